"""Default priors, which scale with the data."""

import numpy as np

from bayes_pjsb.arrays import Array, average
from bayes_pjsb.design.building import rows_behind
from bayes_pjsb.design.centring import centre
from bayes_pjsb.design.design import Design
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.design.splines import FIRST_SIZE
from bayes_pjsb.design.terms import sample_sd
from bayes_pjsb.estimation.problem import Penalty, Problem
from bayes_pjsb.priors.priors import Prior


def _sample_quantile(values: Array, weights: Array | None, q: float) -> Array:
    """Of each row, interpolated as if each value were repeated as often as its weight says."""
    if weights is None:
        return np.asarray(np.quantile(values, q, axis=1, keepdims=True))
    values, weights = np.broadcast_arrays(values, weights)
    order = values.argsort(axis=1)
    values, weights = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1)
    # The mean of the sorted copies over a window one copy wide.
    ends = weights.cumsum(axis=1)
    width = np.minimum(1, ends[:, -1:] / 2)
    start = q * (ends[:, -1:] - width)
    return average(
        values, np.clip(np.minimum(ends, start + width) - np.maximum(ends - weights, start), 0, None)
    )


def _link_moments(problem: Problem) -> tuple[Array, Array]:
    """The sample q-quantile of u less any offset, and its SD, for each replicate."""
    u, weights = problem.interior()
    for predictor in problem.predictors.values():
        if predictor.parameter.in_link_units and predictor.offset is not None:
            u = u - predictor.offset
    return _sample_quantile(u, weights, problem.family.q), sample_sd(u - average(u, weights), weights)


def _shrunk_sds(design: Design, mass: int, sds: Array) -> Array:
    """Prior SDs for the slopes of a point mass that follows the quantile part, whose terms were not chosen for it.

    They are 2.5 for one SD of a column or for the step between its two values, and less where there are under ten
    rows at the limit for each slope.
    """
    part = design.parts["boundary"]
    spreads = sds.copy()
    for j, (_, column) in zip(range(len(sds)), part.columns(), strict=False):
        if part.monomials[j].degree == 1 and np.all((column == column.min()) | (column == column.max())):
            spreads[j] = np.ptp(column) or 1.0
    rows_per_slope = rows_behind(design.response, mass, design.weights) / max(len(sds) - 1, 1)
    return np.asarray(2.5 * np.sqrt(min(rows_per_slope / 10, 1)) / spreads)


def shrunk_slopes(layout: Layout, design: Design) -> list[int]:
    """Where θ has the slopes of point masses that follow the quantile part. Even ML keeps their default priors."""
    if not design.implied_masses:
        return []
    places = (layout.slices[each.name] for each in layout.family.parameters if each.mass is not None)
    intercept = design.parts["boundary"].intercept
    return [j for where in places for j in range(where.start, where.stop) if j - where.start != intercept]


def default_normals(problem: Problem, design: Design) -> tuple[Array, Array, Array]:
    """The default priors' centring matrix, and their means and SDs for each replicate of the batch."""
    layout = problem.layout
    m, s = _link_moments(problem)
    centring = np.eye(len(layout.names))
    mean, sd = np.zeros((2, len(m), len(layout.names)))
    for parameter in layout.family.parameters:
        where = layout.slices[parameter.name]
        prior = parameter.prior(m, s)
        if parameter.name in layout.scalars:
            mean[:, where] = prior.centre
            sd[:, where] = prior.intercept_sd
            continue
        part = design.parts[parameter.part]
        level = prior.centre
        if part.offset is not None and not parameter.in_link_units:
            level = level - np.average(part.offset, weights=design.weights)
        centred = centre(part, design.weights)
        slope_sds = prior.slope_sd / centred.sds
        if parameter.mass is not None and design.implied_masses:
            slope_sds = _shrunk_sds(design, parameter.mass, centred.sds)
        # Without an intercept the columns share its job, as far as they can make up a constant.
        centring[where, where] = centred.matrix
        mean[:, where] = level * centred.constant
        sd[:, where] = np.maximum(prior.intercept_sd * np.abs(centred.constant), slope_sds)
        if part.intercept is not None:
            sd[:, [where.start + part.intercept]] = prior.intercept_sd
    return centring, mean, sd


def with_shrunk_slopes(problem: Problem, design: Design) -> Problem:
    """The likelihood with the default priors of its `shrunk_slopes`, and no others."""
    shrunk = shrunk_slopes(problem.layout, design)
    if not shrunk:
        return problem
    centring, _, sd = default_normals(problem, design)
    rows = np.zeros((len(shrunk), problem.layout.size))
    rows[:, : len(centring)] = centring[shrunk]
    return problem.penalised(rows, sd[0, shrunk] ** -2)


def default_penalty(problem: Problem, design: Design) -> Penalty:
    """The coefficients' default priors for each replicate of a batch, from its own response."""
    centring, mean, sd = default_normals(problem, design)
    return Penalty(centring @ problem.basis[: len(centring)], mean, sd**-2)


def default_sd_priors(problem: Problem, design: Design) -> dict[str, Prior]:
    """For the group effects and the smooths whose smoothness is not given."""
    layout, priors = problem.layout, {}
    if not (layout.groups or layout.smooths):
        return {}
    m, s = (moment[0, 0] for moment in _link_moments(problem))
    for block in layout.groups:
        for name, sd in zip(block.sd_names, centre(block.term, design.weights).sds, strict=True):
            priors[name] = Prior("HalfNormal", sigma=block.parameter.prior(m, s).effect_sd / sd)
    for smooth in layout.smooths:
        if smooth.term.smoothness is None:
            # The j-th curve's size falls as 1 / j². This keeps the last one's, or a larger basis could not bend more.
            widening = max(smooth.term.k / FIRST_SIZE, 1) ** 2
            priors[smooth.sd_name] = Prior(
                "HalfNormal", sigma=widening * smooth.parameter.prior(m, s).effect_sd
            )
    return priors


def first_smoothness(problem: Problem) -> Array:
    """A λ for each smooth to start from, at which it bends by a fifth of its default prior's scale."""
    m, s = (moment[0, 0] for moment in _link_moments(problem))
    return np.array([(block.parameter.prior(m, s).effect_sd / 5) ** -2 for block in problem.layout.smooths])
