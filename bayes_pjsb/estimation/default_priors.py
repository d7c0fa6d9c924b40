"""Default priors, which scale with the data."""

from typing import Any

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.design import Design
from bayes_pjsb.estimation.layout import PART_OF, group_terms
from bayes_pjsb.estimation.priors import Prior
from bayes_pjsb.estimation.problem import Penalty, Problem
from bayes_pjsb.estimation.starts import average


def column_moments(matrix: Array, weights: Array | None) -> tuple[Array, Array]:
    """Each column's mean and SD. A constant column has its size for an SD."""
    w = None if weights is None else weights[None]
    mean = average(matrix.T, w)
    sd = _sample_sd(matrix.T - mean, w)[:, 0]
    return mean[:, 0], np.where(np.ptp(matrix, axis=0) > 0, sd, np.abs(matrix[0]) + (matrix[0] == 0))


def _sample_sd(centred: Array, weights: Array | None) -> Array:
    total = centred.shape[1] if weights is None else weights.sum(axis=1, keepdims=True)
    return np.asarray(np.sqrt(average(centred**2, weights) * total / np.where(total > 2, total - 1, total)))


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
    """The sample q-quantile of u less any offset, and its SD, for each member."""
    u, weights = problem.interior()
    u = u - problem.offsets.get("beta", 0.0)
    return _sample_quantile(u, weights, problem.layout.shape.q), _sample_sd(u - average(u, weights), weights)


def default_normals(problem: Problem, design: Design) -> tuple[Array, Array, Array]:
    """The default priors' centring matrix, and their means and SDs for each member of the batch."""
    layout = problem.layout
    m, s = _link_moments(problem)
    centring = np.eye(layout.size)
    mean, sd = np.zeros((len(m), layout.size)), np.full((len(m), layout.size), 1.5)
    # The centre of the predictor, and the prior SDs of an intercept and of a standardised slope.
    scales: dict[str, Any] = {"beta": (m, 2.5 * s, 2.5 * s), "nu": (-np.log(s), 2.5, 1.0)}
    for block, where in layout.slices.items():
        if block not in PART_OF:
            continue
        part = design.parts[PART_OF[block]]
        centre, wide, narrow = scales.get(block, (np.zeros(1), 2.5, 2.5))
        if block != "beta" and part.offset is not None:
            centre = centre - np.average(part.offset, weights=design.weights)
        means, sds = column_moments(part.matrix, design.weights)
        if "Intercept" in part.names:
            intercept = where.start + part.names.index("Intercept")
            sd[:, where] = narrow / sds
            centring[intercept, where] = means
            mean[:, [intercept]], sd[:, [intercept]] = centre, wide
        else:
            # The columns share the intercept's job, as far as they can make up a constant.
            root = np.sqrt(design.counts)
            constant = np.linalg.lstsq(part.matrix / sds * root[:, None], root)[0] / sds
            mean[:, where], sd[:, where] = (
                centre * constant,
                np.maximum(wide * np.abs(constant), narrow / sds),
            )
    return centring, mean, sd


def default_penalty(problem: Problem, design: Design) -> Penalty:
    """The default priors of each member of a batch, from its own response."""
    centring, mean, sd = default_normals(problem, design)
    return Penalty(centring @ problem.basis, mean, sd**-2)


def default_spreads(problem: Problem, design: Design) -> dict[str, Prior]:
    spreads = {}
    for name, block, group in group_terms(design):
        scale = float(_link_moments(problem)[1][0, 0]) if block == "beta" else 0.5
        for column, sd in zip(group.names, column_moments(group.matrix, design.weights)[1], strict=True):
            spreads[f"sd_{name}[{column}]"] = Prior("HalfNormal", sigma=scale / sd)
    return spreads
