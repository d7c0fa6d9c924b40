"""The best verified maximum of each member of a batch."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.estimation.likelihood import BLOCK, blocks_of, evaluate
from bayes_pjsb.estimation.newton import Ascent, Objective, Rules, ascend
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.starts import starts

# Beyond these, the law no longer differs from its limit in any sample.
LOG_ALPHA_RANGE = (-12.0, 25.0)
_WIDEST_LOGIT = 200.0
# From this many cases, a fit to every 13th gives the start.
_LARGE = 20_000


class Optimum(NamedTuple):
    """A row for each member. `maxima` counts the different maxima that its starts reached."""

    theta: Array
    value: Array
    information: Array
    converged: Array
    exhausted: Array
    maxima: Array


def rules_for(problem: Problem) -> Rules:
    layout = problem.layout
    unitless, lower, upper = np.ones(layout.size), np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    unitless[layout.slices["beta"]] = 0
    if layout.shape.free_alpha:
        lower[layout.slices["log_alpha"]], upper[layout.slices["log_alpha"]] = LOG_ALPHA_RANGE
    for mass in layout.masses:
        lower[layout.slices[mass]], upper[layout.slices[mass]] = -_WIDEST_LOGIT, _WIDEST_LOGIT
    return Rules(problem.total, unitless, lower, upper)


def _fits_rounding_error(problem: Problem, theta: Array) -> Array:
    """Whether some case's spread is as small as the rounding of its quantile: an exact fit, not a maximum."""
    exact = np.zeros(len(theta), dtype=bool)
    with np.errstate(all="ignore"):
        for _, block in blocks_of(problem, len(theta)):
            log_delta = block.predictor(theta, "nu")
            if log_delta.max() > 15:
                exact |= (log_delta + np.log(np.abs(block.predictor(theta, "beta"))) > 28).any(axis=1)
    return exact


def climb(problem: Problem, start: Array, objective: Objective | None = None) -> Ascent:
    """Newton's method from starts given as members by starts by parameters."""
    members = np.repeat(np.arange(len(start)), start.shape[1])
    points = start.reshape(len(members), -1)
    ascent = ascend(objective or partial(evaluate, problem), points, members, rules_for(problem))
    return ascent._replace(converged=ascent.converged & ~_fits_rounding_error(problem, ascent.theta))


def best_of(ascent: Ascent, members: int) -> Optimum:
    """Each member's highest verified maximum or, if it has none, its highest point."""
    value, converged = ascent.value.reshape(members, -1), ascent.converged.reshape(members, -1)
    if value.shape[1] == 1:
        return Optimum(*ascent, ascent.converged.astype(int))
    ranked = np.where(converged | ~converged.any(axis=1, keepdims=True), value, -np.inf)
    with np.errstate(invalid="ignore"):
        gaps = np.diff(np.sort(np.where(converged, value, np.nan), axis=1), axis=1)
    # The first of those that tie, so that rounding does not choose between paths to one maximum.
    best = ranked >= ranked.max(axis=1, keepdims=True) - 1e-7
    chosen = best.argmax(axis=1) + value.shape[1] * np.arange(members)
    return Optimum(*ascent.take(chosen), converged.any(axis=1) + (gaps > 1e-4).sum(axis=1))


def _subsample_starts(problem: Problem) -> Array | None:
    """The different maxima of a subsample, which leave a large fit only two or three steps to take."""
    sample = problem.take(np.arange(0, problem.cases, 13))
    if problem.penalty is None and np.linalg.eigvalsh(_grams(sample))[0] < 1e-3:
        return None
    start = _subsample_starts(sample) if sample.cases >= _LARGE else None
    ascent = climb(sample, starts(sample) if start is None else start)
    ascent = ascent.take(ascent.converged)
    distinct = np.unique(ascent.value.round(3), return_index=True)[1]
    return ascent.theta[None, distinct] if distinct.size else None


def _grams(problem: Problem) -> Array:
    """Each block's mean cross-products, which are the identity unless the cases miss a level."""
    gram = np.zeros(problem.factor.shape)
    for where in problem.layout.slices.values():
        gram[where, where] = problem.columns[where] @ problem.columns[where].T / problem.cases
    return gram


def _maximise_batch(problem: Problem, warm: Array | None) -> Optimum:
    if warm is None and problem.members == 1 and problem.cases >= _LARGE:
        warm = _subsample_starts(problem)
    if warm is None:
        return best_of(climb(problem, starts(problem)), problem.members)
    optimum = best_of(
        climb(problem, np.broadcast_to(warm, (problem.members, *warm.shape[1:]))), problem.members
    )
    if (failed := np.flatnonzero(~optimum.converged)).size:
        # A warm start saves time, and must not decide whether an estimate exists.
        again = problem.take(slice(None), failed)
        for field, values in zip(optimum, best_of(climb(again, starts(again)), len(failed)), strict=True):
            field[failed] = values
    return optimum


def maximise(problem: Problem, warm: Array | None = None) -> Optimum:
    """Maximise each member's objective, from `warm` if a nearby optimum is known."""
    start = None if warm is None else warm[None, None]
    if problem.members == 1:
        return _maximise_batch(problem, start)
    batches = chunks(problem.members, BLOCK // problem.cases)
    optima = [_maximise_batch(problem.take(slice(None), batch), start) for batch in batches]
    return Optimum(*map(np.concatenate, zip(*optima, strict=True)))
