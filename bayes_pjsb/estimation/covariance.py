"""Covariances of the estimates. Each is kept as a root S with covariance S S′, which loses no digits."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.likelihood import case_scores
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


def sandwich_root(problem: Problem, theta: Array, root: Array, clusters: Array | None) -> Array:
    """The root of the HC0 sandwich or, given each case's cluster, of the CR0 one times G / (G − 1)."""
    scores = (problem.factor @ root).T @ case_scores(problem, problem.factor @ theta)
    weights = 1.0 if problem.weights is None else problem.weights
    if clusters is None:
        totals = scores * np.sqrt(weights)
    else:
        totals = np.array([np.bincount(clusters, row) for row in scores * weights])
        totals *= np.sqrt(totals.shape[1] / (totals.shape[1] - 1))
    values, vectors = np.linalg.eigh(totals @ totals.T)
    return np.asarray(root @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def se_of_total(values: Array, weights: Array) -> float:
    """The standard error of a weighted sum over independent cases."""
    return float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))
