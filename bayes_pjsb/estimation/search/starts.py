"""Starting values, from regressions on the link scale. All are deterministic."""

import numpy as np

from bayes_pjsb.arrays import Array, average
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.family.parameters import BETA, LOG_ALPHA, NU, Guess, Parameter

# The median, and the quantiles one SD on each side of it in a normal distribution.
_LOG_LEVELS = np.log([0.1587, 0.5, 0.8413])
_TILTED_SLOPES = 3


def _regress(problem: Problem, parameter: Parameter, target: Array, weights: Array | None) -> Array:
    """Least squares of each row of `target`, less the offset, on a parameter's columns."""
    name = parameter.name
    predictor = problem.predictors[parameter.name]
    if predictor.scalar:
        return np.atleast_2d(target)
    target = target if predictor.offset is None else target - predictor.offset
    weights = np.ones((1, problem.cases)) if weights is None else weights
    gram = sum(
        chunk.predictors[name].gram(chunk.predictors[name], weights[:, cases])
        for cases, chunk in problem.in_chunks(len(weights))
    )
    # A resample can lose a level, and must still get a start. A smooth starts fairly straight.
    size = predictor.columns.shape[0]
    plain = len(problem.layout.names[problem.layout.slices[name]])
    ridge = 1e-13 * np.trace(gram, axis1=1, axis2=2)[:, None] + 1e-300
    if size > plain:
        stiffness = 10 * weights.sum(axis=1, keepdims=True) / problem.total
        ridge = ridge + np.where(np.arange(size) < plain, 0, stiffness)
    moment = predictor.score(target * weights)
    return np.asarray(np.linalg.solve(gram + ridge[:, None] * np.eye(size), moment[:, :, None])[:, :, 0])


def _fitted(problem: Problem, parameter: Parameter, target: Array, weights: Array | None) -> Array:
    """The fitted values of `_regress`, with the offset."""
    predictor = problem.predictors[parameter.name]
    coefficients = _regress(problem, parameter, target, weights)
    points = np.zeros((len(coefficients), problem.layout.size))
    points[:, predictor.where] = coefficients
    return np.asarray(predictor.value(points))


def _quantile_regression(problem: Problem, fitted: Array, level: float) -> tuple[Array, Array]:
    """A rough quantile regression by reweighted least squares, and a robust scale of its residuals."""
    u, weights = problem.interior()
    for _ in range(12):
        residual = u - fitted
        size = np.abs(residual) + 1e-300
        scale = np.exp(average(np.log(size + 1e-9 * average(size, weights)), weights))
        check = np.where(residual > 0, level, 1 - level) / (size / scale + 0.05)
        fitted = _fitted(problem, BETA, u, check if weights is None else check * weights)
    return fitted, scale


def _residual_scale(problem: Problem, residual: Array) -> Array:
    """The residuals' SD, by case if there are enough of them to show how it varies."""
    weights = problem.interior()[1]
    profile = np.ones((1, 1))
    if problem.total >= 2000:
        size = np.log(np.abs(residual) + 1e-3 * average(np.abs(residual), weights))
        profile = np.exp(-_fitted(problem, NU, average(size, weights) - size, weights))
    return np.asarray(profile * np.sqrt(average((residual / profile) ** 2, weights)))


def _start(problem: Problem, fitted: Array, scale: Array, log_alpha: float) -> Array:
    """Starting values, a row for each replicate, for a distribution that has this median and spread."""
    layout = problem.layout
    response = problem.response
    interior = problem.interior()[1]
    standard = dict.fromkeys(problem.predictors, np.zeros(1)) | {LOG_ALPHA.name: np.array(log_alpha)}
    low, middle, high = layout.family.distribution(standard).continuous.ppf_of_log(_LOG_LEVELS)
    # The groups of the quantile take about half of the variance.
    shared = [block for block in layout.groups if block.parameter.in_link_units]
    scale = scale * np.sqrt(0.5) if shared else scale
    delta = (high - low) / (2 * scale + 1e-100)

    def share(cases: Array) -> Array:
        return average(cases, problem.weights)

    log_odds = {
        limit: np.log((share(response.at(limit)) + 1e-6) / share(~response.at_a_limit))
        for limit in layout.family.masses
    }
    guess = Guess(fitted - middle / delta, np.log(delta), np.full((1, 1), log_alpha), log_odds)
    points = np.zeros((problem.replicates, layout.size))
    for predictor in problem.predictors.values():
        parameter = predictor.parameter
        weights = interior if parameter.mass is None else problem.weights
        points[:, predictor.where] = _regress(problem, parameter, parameter.start(guess), weights)
    for block in layout.groups:
        sd = scale.mean() / np.sqrt(len(shared) * block.size) if block in shared else 0.3
        points[:, block.where] = sd * np.eye(block.size)[np.tril_indices(block.size)]
    return points


def _shape_tilts(problem: Problem) -> Array:
    """Changes to a start: none, and then each of the first slopes of log α up and down.

    A change in the spread can be put down to either tail, so such a slope may have a maximum of each sign.
    """
    layout = problem.layout
    tilts = [np.zeros(layout.size)]
    if problem.family.free_alpha:
        where = layout.slices[LOG_ALPHA.name]
        for position in range(where.start + 1, where.stop)[:_TILTED_SLOPES]:
            # This is the slope's own coordinate, whose column has a mean square of 1.
            tilt = 0.75 * np.eye(layout.size)[np.flatnonzero(problem.factor[:, position])[-1]]
            tilts += [tilt, -tilt]
    return np.array(tilts)


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def starts(problem: Problem) -> Array:
    """Starting values: replicates by starts by parameters. There are several where there may be several maxima."""
    u, weights = problem.interior()
    fitted = _fitted(problem, BETA, u, weights)
    plain = _start(problem, fitted, _residual_scale(problem, u - fitted), 0.0)
    if problem.family.log_concave:
        return plain[:, None] + _shape_tilts(problem)
    lower, median, upper = (_quantile_regression(problem, fitted, level) for level in (0.25, 0.5, 0.75))
    if problem.layout.groups:
        return _start(problem, *median, 0.0)[:, None]
    robust = [(median, 0.0), (lower, 0.0), (upper, 0.0)]
    if problem.family.free_alpha:
        robust += [(median, -0.7), (median, 1.0), (upper, -0.7), (lower, 1.0)]
    return np.stack([plain, *(_start(problem, *fit, log_alpha) for fit, log_alpha in robust)], axis=1)
