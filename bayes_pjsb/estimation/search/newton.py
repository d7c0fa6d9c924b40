"""Newton's method with step control, on a batch of points at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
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
# How often one step may be shortened. Where there is no curvature, a step can be 1e100 too long.
_MOST_TRIALS = 250
# So many steps that gain nothing, and yet get no shorter, show that the objective has levelled off.
_MOST_STALLS = 3


@dataclass(frozen=True)
class Rules:
    """The stopping rules and limits of a search.

    Attributes
    ----------
    size
        The number of cases, which sets the rounding error of the objective.
    unitless
        Coordinates on a log or logit scale, whose steps can be judged without the information.
    in_link_units
        Coefficients that move with the response, whose steps are judged against its spread.
    least_precision
        One over the square of the largest that this spread can be.
    evaluations
        How often the objective may be evaluated for one start. The step that passes this number is the last.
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
    in_link_units: slice = field(default_factory=lambda: slice(0))
    least_precision: float = 0.0
    evaluations: int = 3000


class Search(NamedTuple):
    """Where each start ended. `exhausted` marks those that used up their iterations or evaluations."""

    theta: Array
    value: Array
    information: Array
    converged: Array
    exhausted: Array

    def take(self, points: Array) -> "Search":
        return Search(*(values[points] for values in self))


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


def _relative_length(step: Array, information: Array, rules: Rules) -> Array:
    """The length of each step, in units of the longest that may end a search.

    The information of the best known coefficient gives the response's spread. A coefficient that runs off loses
    its own information, so that its steps would look short beside its standard error.
    """
    length = np.abs(step * rules.unitless).max(axis=1) / rules.tolerance
    diagonal = information.diagonal(axis1=1, axis2=2)
    precision = diagonal[:, rules.in_link_units].max(axis=1, initial=0) / rules.size
    longest = np.abs(step[:, rules.in_link_units]).max(axis=1, initial=0)
    in_spreads = longest * np.sqrt(np.maximum(precision, rules.least_precision))
    return np.asarray(np.maximum(length, in_spreads / min(10 * rules.tolerance, 2e-4)))


def _line_search(
    objective: Objective, points: Array, here: Evaluation, step: Array, replicates: Array, rules: Rules
) -> tuple[Array, Evaluation, Array, Array]:
    """Backtracking line search. Returns the new points, the objective there, which moved, and the trials of each."""
    gain = (step * here.score).sum(axis=1)
    noise = 1e-13 * (np.abs(here.value) + rules.size) + rules.slack
    length = _LONGEST_STEP / np.maximum(np.abs(step * rules.unitless).max(axis=1), _LONGEST_STEP)
    moved = np.zeros(len(points), dtype=bool)
    trials = np.zeros(len(points))
    trying = np.arange(len(points))
    for _ in range(_MOST_TRIALS):
        trials[trying] += 1
        trial = points[trying] + length[trying, None] * step[trying]
        found = objective(trial, replicates[trying])
        rose = _is_finite(found) & (found.value >= (here.value + 1e-4 * length * gain - noise)[trying])
        if len(trying) == len(points) and rose.all():
            return trial, found, rose, trials
        points[trying[rose]] = trial[rose]
        moved[trying[rose]] = True
        for kept, new in zip(here, found, strict=True):
            kept[trying[rose]] = new[rose]
        length *= 0.3
        trying = trying[~rose & ((length * gain)[trying] > 1e-16 * rules.size)]
        if not trying.size:
            break
    return points, here, moved, trials


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def newton(objective: Objective, start: Array, replicates: Array, rules: Rules) -> Search:
    """Maximise from each row of `start`. A point converges only at a verified local maximum."""
    points = start.copy()
    here = objective(start, replicates)
    usable = _is_finite(here)
    converged = np.zeros(len(points), dtype=bool)
    exhausted = np.zeros(len(points), dtype=bool)
    ended = Search(points, np.where(usable, here.value, -np.inf), here.information, converged, exhausted)
    live = np.flatnonzero(usable)
    falls, stalls, evaluations = np.zeros((3, len(points)))
    last_length = np.full(len(points), np.inf)
    here = here if usable.all() else here.take(live)
    for _ in range(ITERATIONS):
        if not live.size:
            break
        step, definite = _direction(here.score, here.information, rules.free)
        # Twice the rise that the step promises. Towards a supremum at infinity it vanishes too, but the steps
        # stay long.
        gain = (step * here.score).sum(axis=1)
        level = gain < 0.1 * rules.tolerance**2 * rules.size
        outside = (points[live] < rules.lower) | (points[live] > rules.upper)
        stopped = np.asarray(outside.any(axis=1))
        if level.any():
            length = _relative_length(step, here.information, rules)
            stalls[live] += level & (length > 0.8 * last_length[live])
            last_length[live[level]] = length[level]
            still = level & (length < 1)
            stopped |= still | (level & rules.settle) | (stalls[live] >= _MOST_STALLS)

            # The last step is too short to need a check, and doubles the digits.
            done = still & definite
            points[live[done]] += step[done]
            ended.value[live[done]] += gain[done] / 2
            ended.converged[live[done]] = True
        if stopped.any():
            live = live[~stopped]
            if not live.size:
                break
            here = here.take(~stopped)
            step = step[~stopped]

        points[live], here, moved, trials = _line_search(
            objective, points[live], here, step, replicates[live], rules
        )
        evaluations[live] += trials
        spent = evaluations[live] > rules.evaluations
        if rules.slack:
            falls[live] += here.value < ended.value[live] - rules.slack / 100
            spent |= falls[live] > _MOST_FALLS
        ended.value[live] = here.value
        ended.information[live] = here.information
        going = moved & ~spent
        if not going.all():
            ended.exhausted[live] = spent
            live = live[going]
            here = here.take(going)
    ended.exhausted[live] = True
    return ended
