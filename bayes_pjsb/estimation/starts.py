"""Starting values, from regressions on the link scale. All are deterministic."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.likelihood import blocks_of, weighted_gram
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.mixture import LIMITS

# The median, and the quantiles one SD on each side of it in a normal law.
_LOG_LEVELS = np.log([0.1587, 0.5, 0.8413])


def _regress(problem: Problem, block: str, target: Array, weights: Array | None) -> Array:
    """Least squares of each row of `target`, less the offset, on a block's columns."""
    where = problem.layout.slices[block]
    target = target - problem.offsets[block] if block in problem.offsets else target
    columns = problem.columns[where]
    if weights is None and not problem.layout.masses:
        gram = (columns @ columns.T)[None]
        moment = np.broadcast_to(target, (len(target), problem.cases)) @ columns.T
    else:
        weights = np.ones((1, problem.cases)) if weights is None else weights
        pieces = blocks_of(problem, len(weights))
        gram = np.sum(
            [weighted_gram(piece, where, where, weights[:, cases]) for cases, piece in pieces], axis=0
        )
        moment = (target * weights) @ columns.T
    # A resample can lose a level, and must still get a start.
    ridge = 1e-13 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
    return np.asarray(np.linalg.solve(gram + ridge * np.eye(len(columns)), moment[:, :, None])[:, :, 0])


def average(values: Array, weights: Array | None) -> Array:
    """The mean of each row, as a column."""
    if weights is None:
        return np.asarray(values.mean(axis=1, keepdims=True))
    return np.asarray((values * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True))


def _fitted(problem: Problem, block: str, target: Array, weights: Array | None) -> Array:
    """The fitted values of `_regress`, with the offset."""
    columns = problem.columns[problem.layout.slices[block]]
    return np.asarray(_regress(problem, block, target, weights) @ columns + problem.offsets.get(block, 0.0))


def _quantile_regression(problem: Problem, fitted: Array, level: float) -> tuple[Array, Array]:
    """A rough fit by reweighted least squares, and a scale for its residuals that outliers barely move."""
    u, weights = problem.interior()
    for _ in range(12):
        residual = u - fitted
        size = np.abs(residual) + 1e-300
        scale = np.exp(average(np.log(size + 1e-9 * average(size, weights)), weights))
        pull = np.where(residual > 0, level, 1 - level) / (size / scale + 0.05)
        fitted = _fitted(problem, "beta", u, pull if weights is None else pull * weights)
    return fitted, scale


def _residual_scale(problem: Problem, residual: Array) -> Array:
    """The residuals' SD, by case if there are enough of them to show how it varies."""
    weights, shape = problem.interior()[1], np.ones((1, 1))
    if problem.cases >= 2000:
        size = np.log(np.abs(residual) + 1e-3 * average(np.abs(residual), weights))
        shape = np.exp(-_fitted(problem, "nu", average(size, weights) - size, weights))
    return np.asarray(shape * np.sqrt(average((residual / shape) ** 2, weights)))


def _start(problem: Problem, fitted: Array, scale: Array, log_alpha: float) -> Array:
    """θ for a law that has this median and spread."""
    layout, weights = problem.layout, problem.interior()[1]
    unit = layout.shape.law(
        np.zeros(1), np.zeros(1), np.array(log_alpha) if layout.shape.free_alpha else None
    )
    low, middle, high = unit.ppf_of_log(_LOG_LEVELS)
    delta = (high - low) / (2 * scale + 1e-100)
    theta = np.full((problem.members, layout.size), log_alpha)
    theta[:, layout.slices["beta"]] = _regress(problem, "beta", fitted - middle / delta, weights)
    theta[:, layout.slices["nu"]] = _regress(problem, "nu", np.log(delta), weights)
    for mass in layout.masses:
        share, inside = (
            average(rows, problem.weights) for rows in (problem.u == LIMITS[mass], np.isfinite(problem.u))
        )
        theta[:, layout.slices[mass]] = _regress(
            problem, mass, np.log((share + 1e-6) / inside), problem.weights
        )
    return theta


@np.errstate(all="ignore")
def starts(problem: Problem) -> Array:
    """Members by starts by parameters: one start if the kernel is log-concave, else several."""
    u, weights = problem.interior()
    fitted = _fitted(problem, "beta", u, weights)
    plain = _start(problem, fitted, _residual_scale(problem, u - fitted), 0.0)
    shape = problem.layout.shape
    if KERNELS[shape.kernel].log_concave:
        return plain[:, None]
    lower, median, upper = (_quantile_regression(problem, fitted, level) for level in (0.25, 0.5, 0.75))
    robust = [(median, 0.0), (lower, 0.0), (upper, 0.0)]
    if shape.free_alpha:
        robust += [(median, -0.7), (median, 1.0), (upper, -0.7), (lower, 1.0)]
    return np.stack([plain, *(_start(problem, *fit, log_alpha) for fit, log_alpha in robust)], axis=1)
