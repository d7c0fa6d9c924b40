"""Default priors, which scale with the data."""

import numpy as np

from bayes_pjsb.arrays import Array, average, dense
from bayes_pjsb.design.design import Design
from bayes_pjsb.design.terms import column_moments, sample_sd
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


def default_normals(problem: Problem, design: Design) -> tuple[Array, Array, Array]:
    """The default priors' centring matrix, and their means and SDs for each replicate of the batch."""
    layout, (m, s) = problem.layout, _link_moments(problem)
    centring = np.eye(len(layout.names))
    mean, sd = np.zeros((2, len(m), len(layout.names)))
    for parameter in layout.family.parameters:
        where, (centre, wide, narrow, _) = layout.slices[parameter.name], parameter.prior(m, s)
        if parameter.name in layout.scalars:
            mean[:, where], sd[:, where] = centre, wide
            continue
        part = design.parts[parameter.part]
        if part.offset is not None and not parameter.in_link_units:
            centre = centre - np.average(part.offset, weights=design.weights)
        means, sds = column_moments(part.matrix, design.weights)
        if part.intercept is not None:
            intercept = where.start + part.intercept
            sd[:, where] = narrow / sds
            centring[intercept, where] = means
            mean[:, [intercept]], sd[:, [intercept]] = centre, wide
        else:
            # The columns share the intercept's job, as far as they can make up a constant.
            root = np.sqrt(design.counts)
            constant = np.linalg.lstsq(dense(part.matrix) / sds * root[:, None], root)[0] / sds
            mean[:, where], sd[:, where] = (
                centre * constant,
                np.maximum(wide * np.abs(constant), narrow / sds),
            )
    return centring, mean, sd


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
        for name, sd in zip(
            block.sd_names, column_moments(block.term.matrix, design.weights)[1], strict=True
        ):
            priors[name] = Prior("HalfNormal", sigma=block.parameter.prior(m, s).effect_sd / sd)
    for smooth in layout.smooths:
        if smooth.term.smoothness is None:
            priors[smooth.sd_name] = Prior("HalfNormal", sigma=smooth.parameter.prior(m, s).effect_sd)
    return priors


def first_smoothness(problem: Problem) -> Array:
    """A λ for each smooth to start from, at which it bends by a fifth of its default prior's scale."""
    m, s = (moment[0, 0] for moment in _link_moments(problem))
    return np.array([(block.parameter.prior(m, s).effect_sd / 5) ** -2 for block in problem.layout.smooths])
