"""Covariances of the estimates. Each is kept as a root S with covariance S S′, which loses no digits."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.optimum import Optimum
from bayes_pjsb.estimation.problem import Problem

COVARIANCES = ("observed", "robust", "cluster")


def inverse_root(information: Array) -> Array:
    """A root of the inverse of each positive definite matrix."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(information)).mT)


def estimates(problem: Problem, optimum: Optimum) -> tuple[Array, Array]:
    """Each member's θ and the root of its inverse information, in the user's units. NaN roots mark failures."""
    roots = np.full(optimum.information.shape, np.nan)
    roots[optimum.converged] = problem.basis @ inverse_root(optimum.information[optimum.converged])
    return optimum.theta @ problem.basis.T, roots


def standard_errors(root: Array) -> Array:
    return np.asarray(np.hypot.reduce(root, axis=-1, initial=0))


def sandwich_root(root: Array, scores: Array, weights: Array | None, clusters: Array | None) -> Array:
    """The root of the HC0 sandwich or, given each case's cluster, of the CR0 one times G / (G − 1).

    `scores` are by the whitened parameters that `root` maps from, a column for each case.
    """
    if clusters is None:
        totals = scores if weights is None else scores * np.sqrt(weights)
    else:
        weighted = scores if weights is None else scores * weights
        totals = np.array([np.bincount(clusters, row) for row in weighted])
        totals *= np.sqrt(totals.shape[1] / (totals.shape[1] - 1))
    values, vectors = np.linalg.eigh(totals @ totals.T)
    return np.asarray(root @ (vectors * np.sqrt(np.maximum(values, 0))))
