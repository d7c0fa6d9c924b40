"""Columns with names: plain, indexed by a group, or penalised."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_pjsb.arrays import Array, Matrix, average, dense

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Term:
    """Plain columns on some rows, each with a coefficient of its own."""

    names: tuple[str, ...]
    matrix: Matrix

    @property
    def intercept(self) -> int | None:
        """The position of the intercept, if there is one."""
        return self.names.index(INTERCEPT) if INTERCEPT in self.names else None

    def take(self, rows: slice | Array) -> Self:
        return replace(self, matrix=self.matrix[rows])


@dataclass(frozen=True, eq=False)
class Grouping(Term):
    """Columns with a coefficient for each group. `codes` are positions in `levels`, which label the columns `by`."""

    name: str
    by: tuple[str, ...]
    levels: pd.Index
    codes: Array

    def take(self, rows: slice | Array) -> Self:
        return replace(self, matrix=self.matrix[rows], codes=self.codes[rows])


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    """The curved part of a smooth. Its coefficients are Normal(0, 1 / λ), so 1 / √λ is its typical size.

    Attributes
    ----------
    x, by
        Each row's value of the variable, and the factor by which the smooth enters there: 0 outside its level.
    linear
        The plain terms that hold its straight part.
    variable, by_name, level
        The variable as the formula has it; any `by` likewise; and the level of that, if it is a factor.
    smoothness
        λ, if the formula fixes it.
    basis, scale
        `matrix` is basis(x) times by / scale.
    """

    name: str
    x: Array
    by: Array
    linear: tuple[str, ...]
    variable: str
    by_name: str | None
    level: str | None
    smoothness: float | None
    basis: Callable[[Array], Array]
    scale: float

    def take(self, rows: slice | Array) -> Self:
        return replace(self, matrix=self.matrix[rows], x=self.x[rows], by=self.by[rows])


def sample_sd(centred: Array, weights: Array | None) -> Array:
    """Of each row of values whose mean is zero, as a column."""
    total = centred.shape[1] if weights is None else weights.sum(axis=1, keepdims=True)
    return np.asarray(np.sqrt(average(centred**2, weights) * total / np.where(total > 2, total - 1, total)))


def column_moments(matrix: Matrix, weights: Array | None) -> tuple[Array, Array]:
    """Each column's mean and SD. A constant column has its size for an SD."""
    if sparse.issparse(matrix):
        matrix = sparse.csc_array(matrix)
        pieces = [
            column_moments(dense(matrix[:, j : j + 20]), weights) for j in range(0, matrix.shape[1], 20)
        ]
        means, sds = map(np.concatenate, zip(*pieces, strict=True))
        return means, sds
    w = None if weights is None else weights[None]
    mean = average(matrix.T, w)
    sd = sample_sd(matrix.T - mean, w)[:, 0]
    return mean[:, 0], np.where(np.ptp(matrix, axis=0) > 0, sd, np.abs(matrix[0]) + (matrix[0] == 0))
