"""A model's columns rewritten in centred variables, which is where default priors apply.

The SD of an uncentred product such as year × group is huge, so a prior that is scaled by it erases the interaction.
Each column is therefore replaced by its residual on the constant and on the lower-order columns of its variables.
Those residuals are the same whatever origin each variable has.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.rank import gram_root, least_squares
from bayes_pjsb.design.terms import Monomial, Term, column_moments


class Centring(NamedTuple):
    """The centred form of a term.

    Attributes
    ----------
    matrix
        Takes the coefficients of the user's columns to those of the centred ones.
    sds
        The SD of each centred column.
    constant
        The coefficients with which the centred columns come closest to 1 in every row.
    """

    matrix: Array
    sds: Array
    constant: Array


def constant_coefficients(term: Term, weights: Array | None = None) -> tuple[Array, bool]:
    """The coefficients with which the columns come closest to 1, and whether they give exactly that."""
    if term.intercept is not None:
        return np.eye(len(term.names))[term.intercept], True
    ones = np.ones(term.matrix.shape[0])
    coefficients = least_squares(term.matrix, ones, weights)
    sizes = np.abs(coefficients) * abs(term.matrix).mean(axis=0)
    return np.where(sizes > 1e-9, coefficients, 0), np.allclose(term.matrix @ coefficients, ones, rtol=1e-7)


def _lower_order(monomials: tuple[Monomial, ...], own: Monomial) -> list[int]:
    """The positions of the columns that `own` contains, as t:f contains t and f. The intercept is not counted."""
    return [
        position
        for position, other in enumerate(monomials)
        if 0 < other.degree < own.degree and other.variables <= own.variables
    ]


def centre(term: Term, weights: Array | None) -> Centring:
    """The term in centred variables."""
    means, sds = column_moments(term.matrix, weights)
    constant, has_constant = constant_coefficients(term, weights)
    # The columns that make up the constant stay as they are.
    movable = constant == 0 if has_constant else np.ones(len(means), dtype=bool)

    # The centred columns are the user's times `transform`.
    transform = np.eye(len(means))
    root = None
    for monomial in dict.fromkeys(term.monomials):
        own = np.flatnonzero(movable & [each == monomial for each in term.monomials])
        lower = _lower_order(term.monomials, monomial)
        if not (own.size and lower):
            continue
        if root is None:
            root = gram_root(term.matrix, weights)
        regressors = np.eye(len(means))[:, lower]
        if has_constant:
            regressors = np.column_stack([regressors, constant])
        transform[:, own] -= regressors @ least_squares(root @ regressors, root[:, own])
        variances = ((root @ transform[:, own]) ** 2).sum(axis=0) - (means @ transform[:, own]) ** 2
        total = term.matrix.shape[0] if weights is None else weights.sum()
        sds[own] = np.sqrt(variances * (total / (total - 1) if total > 2 else 1))
    if has_constant:
        transform[:, movable] -= np.outer(constant, means @ transform[:, movable])

    # In the order of their degrees, each column depends only on earlier ones.
    order = np.argsort(movable * np.array([each.degree for each in term.monomials]), kind="stable")
    square = np.ix_(order, order)
    matrix = np.empty_like(transform)
    matrix[square] = solve_triangular(transform[square], np.eye(len(means)), unit_diagonal=True)
    return Centring(matrix, sds, matrix @ constant)
