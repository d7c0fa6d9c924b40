"""Newton's method with step control, on a batch of points at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.problem import Evaluation

# Points, and the replicate of the batch that each belongs to.
Objective: TypeAlias = Callable[[Array, Array], Evaluation]

ITERATIONS = 200
# The least eigenvalue of an information matrix with a unit diagonal that counts as positive.
_FLAT = 1e-12
_LONGEST_STEP = 2.0
_MOST_FALLS = 6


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
    tolerance
        The longest last step. The information is that before this step, so it bounds its relative error.
    slack
        How far the value may fall in a step, for an objective that is itself an approximation. If it falls again
        and again, the approximation is too rough, and the search gives up as at the iteration limit.
    """

    size: float
    unitless: Array
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    settle: bool = False
    free: Array | None = None
    tolerance: float = 1e-6
    slack: float = 0.0


class Search(NamedTuple):
    """Where each start ended. `exhausted` marks those stopped by the iteration limit."""

    theta: Array
    value: Array
    information: Array
    converged: Array
    exhausted: Array

    def take(self, points: Array) -> "Search":
        return Search(*(field[points] for field in self))


def _direction(score: Array, information: Array, free: Array | None) -> tuple[Array, Array]:
    """An uphill step, which is Newton's where the information is positive definite, and whether it is."""
    if free is not None:
        step, definite = _direction(score @ free, free.T @ information @ free, None)
        return step @ free.T, definite
    scale = 1 / np.sqrt(np.abs(information.diagonal(axis1=1, axis2=2)) + 1e-100)
    scaled = information * scale[:, :, None] * scale[:, None, :]
    if len(score) == 1:
        # A Cholesky factor costs far less than the eigenvalues, and serves if the matrix is plainly definite.
        factor, solution, failed = lapack.dposv(scaled[0], (score * scale)[0])
        if not failed and factor.diagonal().min() > 1e-4:
            return solution * scale, np.ones(1, dtype=bool)
    values, vectors = np.linalg.eigh(scaled)
    along = ((score * scale)[:, None, :] @ vectors)[:, 0] / np.maximum(np.abs(values), _FLAT)
    return (vectors @ along[:, :, None])[:, :, 0] * scale, values[:, 0] > _FLAT


def _is_finite(found: Evaluation) -> Array:
    return np.asarray(np.isfinite(found.value + found.score.sum(axis=1) + found.information.sum(axis=(1, 2))))


def _line_search(
    objective: Objective, theta: Array, here: Evaluation, step: Array, replicates: Array, rules: Rules
) -> tuple[Array, Evaluation, Array]:
    """Shorten each step until the value rises. Returns the new points, the objective there, and which moved."""
    gain = (step * here.score).sum(axis=1)
    noise = 1e-13 * (np.abs(here.value) + rules.size) + rules.slack
    length = _LONGEST_STEP / np.maximum(np.abs(step * rules.unitless).max(axis=1), _LONGEST_STEP)
    moved, trying = np.zeros(len(theta), dtype=bool), np.arange(len(theta))
    while trying.size:
        trial = theta[trying] + length[trying, None] * step[trying]
        found = objective(trial, replicates[trying])
        rose = _is_finite(found) & (found.value >= (here.value + 1e-4 * length * gain - noise)[trying])
        if len(trying) == len(theta) and rose.all():
            return trial, found, rose
        theta[trying[rose]], moved[trying[rose]] = trial[rose], True
        for kept, new in zip(here, found, strict=True):
            kept[trying[rose]] = new[rose]
        length *= 0.3
        trying = trying[~rose & ((length * gain)[trying] > 1e-16 * rules.size)]
    return theta, here, moved


@np.errstate(all="ignore")
def newton(objective: Objective, start: Array, replicates: Array, rules: Rules) -> Search:
    """Maximise from each row of `start`. A point converges only at a verified local maximum."""
    theta, here = start.copy(), objective(start, replicates)
    usable = _is_finite(here)
    ended = Search(
        theta, np.where(usable, here.value, -np.inf), here.information, *np.zeros((2, len(theta)), dtype=bool)
    )
    live, falls = np.flatnonzero(usable), np.zeros(len(theta))
    here = here if usable.all() else here.take(live)
    for _ in range(ITERATIONS):
        if not live.size:
            break
        step, definite = _direction(here.score, here.information, rules.free)
        # Twice the rise that the step promises. Towards a supremum at infinity it vanishes too, but the steps
        # stay long.
        gain = (step * here.score).sum(axis=1)
        level = gain < 0.1 * rules.tolerance**2 * rules.size
        still = np.abs(step * rules.unitless).max(axis=1) < rules.tolerance
        done = level & still & definite
        away = ((theta[live] < rules.lower) | (theta[live] > rules.upper)).any(axis=1)

        # The last step is too short to need a check, and doubles the digits.
        theta[live[done]] += step[done]
        ended.value[live[done]] += gain[done] / 2
        ended.converged[live[done]] = True
        if not (going := ~(away | (level & (still | rules.settle)))).all():
            live, here, step = live[going], here.take(going), step[going]
            if not live.size:
                break

        theta[live], here, moved = _line_search(objective, theta[live], here, step, replicates[live], rules)
        if rules.slack:
            falls[live] += here.value < ended.value[live] - rules.slack / 100
            ended.exhausted[live] = falls[live] > _MOST_FALLS
            moved &= ~ended.exhausted[live]
        ended.value[live], ended.information[live] = here.value, here.information
        if not moved.all():
            live, here = live[moved], here.take(moved)
    ended.exhausted[live] = True
    return ended
