"""Covariances of the estimates. Each is kept as a root S with covariance S S′, which loses no digits."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from bayes_pjsb.arrays import Array, sum_by
from bayes_pjsb.design.dependence import Dependence
from bayes_pjsb.estimation.likelihood import case_scores
from bayes_pjsb.estimation.mixed.group_columns import GroupColumns
from bayes_pjsb.estimation.mixed.laplace import case_slopes
from bayes_pjsb.estimation.mixed.modes import find_modes
from bayes_pjsb.estimation.mixed.quadrature import Quadrature
from bayes_pjsb.estimation.problem import Problem, Whitened
from bayes_pjsb.estimation.search.optimum import Optimum
from bayes_pjsb.family.parameters import LOG_ALPHA

# The most of a variance that the fit is taken to have removed, and the work up to which that share is computed.
_MOST_ABSORBED = 0.75
_MOST_WORK = 2e9
_STEP = 1e-4


def inverse_root(information: Array) -> Array:
    """An upper triangular root of the inverse of each positive definite matrix."""
    factor = np.linalg.cholesky(information)
    if len(factor) == 1:
        return np.asarray(lapack.dtrtri(factor[0].T)[0][None])
    return np.asarray(np.linalg.inv(factor).mT)


def estimates(problem: Problem, optimum: Optimum) -> tuple[Array, Array]:
    """Each replicate's θ and the root of its inverse information, in the user's units. NaN roots mark failures."""
    roots = np.full(optimum.information.shape, np.nan)
    roots[optimum.converged] = problem.basis @ inverse_root(optimum.information[optimum.converged])
    return problem.unwhiten(optimum.theta), roots


def standard_errors(root: Array) -> Array:
    return np.asarray(np.hypot.reduce(root, axis=-1, initial=0))


def weighted_scores(problem: Problem, theta: Array) -> Array:
    """Each row's score times its weight, in the user's units: parameters by cases."""
    scores = problem.factor.T @ case_scores(problem, problem.whiten(theta))
    return np.asarray(scores if problem.weights is None else scores * problem.weights)


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def cluster_scores(problem: Problem, point: Whitened, clusters: Array) -> Array:
    """Each cluster's score, in whitened coordinates: parameters by clusters.

    With group effects it is the marginal likelihood's. That is exact for clusters that hold whole groups. A group
    that crosses clusters is followed at its mode, as in Laplace's approximation.
    """
    if not problem.layout.groups:
        weights = 1.0 if problem.weights is None else problem.weights
        return sum_by(case_scores(problem, point) * weights, clusters)
    columns = GroupColumns.of(problem.layout, problem.predictors)
    of_group = np.zeros(columns.groups, dtype=int)
    of_group[columns.codes] = clusters
    if problem.nodes > 1 and np.array_equal(of_group[columns.codes], clusters):
        return sum_by(Quadrature(problem).group_scores(point), of_group)
    modes = find_modes(problem, point, columns)
    slopes, by_entry = case_slopes(modes)
    scores = problem.by_coefficients(slopes)
    scores[columns.entries[:, 0]] = by_entry
    for name, loading, index in zip(columns.names, modes.loadings, columns.index, strict=True):
        # An effect that other clusters inform too follows θ, and so moves this cluster's likelihood.
        owner = np.zeros(columns.size, dtype=int)
        owner[index] = clusters
        crosses = np.bincount(index, owner[index] != clusters, columns.size)[index] > 0
        scores += modes.sensitivity[index].T * (crosses * loading * modes.derivatives.first[name])
    return sum_by(scores, clusters)


def sandwich_root(
    problem: Problem, theta: Array, root: Array, penalties: Array, dependence: Dependence
) -> Array:
    """The root of the sandwich: HC0 for independent cases, and otherwise from the scores of the units."""
    point = problem.whiten(theta)
    whitened = problem.factor @ root
    if dependence.units is None:
        scores = case_scores(problem, point) * (1.0 if problem.weights is None else np.sqrt(problem.weights))
    else:
        scores = dependence.variance_root(cluster_scores(problem, point, dependence.units))
    totals = whitened.T @ scores
    meat = totals @ totals.T
    # A smooth's bands allow for its bias by the variance that its penalty stands for.
    meat += (root.T * penalties) @ root
    values, vectors = np.linalg.eigh(meat)
    return np.asarray(root @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def leverage_correction(problem: Problem, theta: Array, root: Array, dependence: Dependence) -> Array | None:
    """The matrix that widens a sandwich's root for the leverage of its units; None if that is too much work.

    Where the information is I, fitting takes Hᵤ Σs from the score sᵤ of a unit with the information Hᵤ. So the
    estimate Σ Kᵤᵥ sᵤ sᵥ′ has the mean I − B, with B = Σ Kᵤᵥ Hᵤ Hᵥ (as in Kauermann and Carroll, 2001).
    Dividing the root by √(I − B) would remove the bias. It is divided by I − B, as in HC3 and the jackknife, since a
    variance that rests on a few heavy units also varies more than its degrees of freedom say.
    """
    assert dependence.units is not None
    size = len(root)
    if (problem.cases + dependence.size * size) * size**2 > _MOST_WORK:
        return None
    units = dependence.units
    if dependence.fractions is not None:
        dependence = replace(dependence, fractions=0 * dependence.fractions)
    point = problem.whiten(theta)
    # The information on α is a small difference of noisy terms, and that noise would pass for leverage.
    shape = problem.layout.positions(LOG_ALPHA) if LOG_ALPHA.name in problem.layout.slices else np.arange(0)
    at_one_shape = np.linalg.qr(root[shape].T, mode="complete")[0][:, len(shape) :]
    directions = problem.factor @ root @ at_one_shape
    scores = cluster_scores(problem, point, units)
    absorbed = np.zeros((directions.shape[1], directions.shape[1]))
    for direction in directions.T:
        moved = cluster_scores(problem, Whitened(point + _STEP * direction), units)
        part = dependence.variance_root(directions.T @ (moved - scores) / _STEP)
        absorbed += part @ part.T
    shares, vectors = np.linalg.eigh(absorbed)
    shares = np.minimum(shares, _MOST_ABSORBED)
    vectors = at_one_shape @ vectors
    inflation = np.eye(size) + (vectors * shares / (1 - shares)) @ vectors.T
    return np.asarray(root @ inflation @ np.linalg.solve(problem.factor @ root, problem.factor))


def se_of_total(values: Array, weights: Array) -> float:
    """The standard error of a weighted sum over independent cases."""
    return float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))
