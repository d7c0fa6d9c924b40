"""Newton's method with step control, on a batch of points at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.problem import Evaluation

# Points, and the member of the batch that each belongs to.
Objective: TypeAlias = Callable[[Array, Array], Evaluation]

ITERATIONS = 200
# The least eigenvalue of an information matrix with a unit diagonal that counts as positive.
_FLAT = 1e-12
_LONGEST_STEP = 2.0
# The information is that of the point before the last step, so this bounds its relative error.
_SHORTEST_STEP = 1e-6


@dataclass(frozen=True)
class Rules:
    """When to stop.

    Attributes
    ----------
    size
        The number of cases, which sets the rounding error of the objective.
    unitless
        Coordinates on a log or logit scale, whose steps can be judged without the information.
    lower, upper
        A point that leaves this box has run away.
    settle
        Stop once the value no longer rises, even on a plateau that has no maximum.
    free
        Directions in which the points may move, as columns; by default all.
    """

    size: float
    unitless: Array
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    settle: bool = False
    free: Array | None = None


class Ascent(NamedTuple):
    """Where each start ended. `exhausted` marks those stopped by the iteration limit."""

    theta: Array
    value: Array
    information: Array
    converged: Array
    exhausted: Array

    def take(self, points: Array) -> "Ascent":
        return Ascent(*(field[points] for field in self))


def _direction(score: Array, information: Array, free: Array | None) -> tuple[Array, Array]:
    """An uphill step, which is Newton's where the information is positive definite, and whether it is."""
    if free is not None:
        step, definite = _direction(score @ free, free.T @ information @ free, None)
        return step @ free.T, definite
    scale = 1 / np.sqrt(np.abs(information.diagonal(axis1=1, axis2=2)) + 1e-100)
    values, vectors = np.linalg.eigh(information * scale[:, :, None] * scale[:, None, :])
    along = ((score * scale)[:, None, :] @ vectors)[:, 0] / np.maximum(np.abs(values), _FLAT)
    return (vectors @ along[:, :, None])[:, :, 0] * scale, values[:, 0] > _FLAT


def _usable(found: Evaluation) -> Array:
    return np.asarray(np.isfinite(found.value + found.score.sum(axis=1) + found.information.sum(axis=(1, 2))))


@np.errstate(all="ignore")
def ascend(objective: Objective, start: Array, members: Array, rules: Rules) -> Ascent:
    """Climb from each row of `start`. A point converges only at a verified local maximum."""
    count, k = start.shape
    theta, value, information = start.copy(), np.full(count, -np.inf), np.zeros((count, k, k))
    step, gain, length = np.zeros((count, k)), np.zeros(count), np.ones(count)
    converged, running = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
    for _ in range(ITERATIONS):
        if not (live := running.nonzero()[0]).size:
            break
        trial = theta[live] + length[live, None] * step[live]
        found = objective(trial, members[live])
        noise = 1e-13 * (np.abs(found.value) + rules.size)
        rose = _usable(found) & (found.value >= value[live] + 1e-4 * length[live] * gain[live] - noise)
        if not rose.all():
            fell = live[~rose]
            length[fell] *= 0.3
            running[fell] = length[fell] * gain[fell] > 1e-16 * rules.size
            live, trial, found = live[rose], trial[rose], Evaluation(*(field[rose] for field in found))
        theta[live], value[live], information[live] = trial, found.value, found.information
        newton, definite = _direction(found.score, found.information, rules.free)
        decrement = (newton * found.score).sum(axis=1)
        reach = np.abs(newton * rules.unitless).max(axis=1)
        step[live], gain[live] = newton, decrement
        length[live] = _LONGEST_STEP / np.maximum(reach, _LONGEST_STEP)
        level, still = decrement < 1e-13 * rules.size, reach < _SHORTEST_STEP
        # On the way to a supremum at infinity the decrement vanishes too, but the steps stay long.
        converged[live] = done = level & definite & still
        away = ((trial < rules.lower) | (trial > rules.upper)).any(axis=1)
        running[live] = ~(done | away | (level & (rules.settle | still)))
    # The last step is too short to need a check, and doubles the digits.
    theta[converged] += step[converged]
    value[converged] += 0.5 * gain[converged]
    return Ascent(theta, value, information, converged, running)
