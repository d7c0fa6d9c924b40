"""A formula's s(x) or s(x, z) as columns."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.encoding import evaluate_numbers
from bayes_pjsb.design.splines import FIRST_SIZE, Axis, Basis, smooth_basis
from bayes_pjsb.design.terms import Smooth
from bayes_pjsb.errors import DataError
from bayes_pjsb.formula.limits import check_width
from bayes_pjsb.formula.smooths import SmoothTerm, Variable
from bayes_pjsb.tables import is_label, label_text

# A surface starts with about one column for each case, since more could pass through them all. These are the least k
# of a variable, and the greatest for a coarse and for a fine surface.
_LEAST, _COARSE, _FINE = 5, 8, 12
# A band knows nothing of what its basis lacks, and it takes many rows for the residuals to show that. Up to so many
# rows, and so many levels of `by`, a surface can start fine.
_MOST_FINE_ROWS = 30_000
_MOST_FINE_LEVELS = 2


class SmoothEncoder:
    """The encoder of s(x): one smooth, or one for each level of a factor `by`.

    It learns each spline basis from `frame`, unless `bases` has one under the smooth's name. `fine` asks for
    the finer first basis of a surface.
    """

    def __init__(
        self,
        term: SmoothTerm,
        frame: pd.DataFrame,
        weights: Array | None,
        bases: Mapping[str, Basis],
        fine: bool,
    ):
        self._term = term
        self._state: dict[str, Any] = {}
        for variable in term.variables:
            column = variable.expression.column
            if column and is_label(frame[column]):
                remedy = (
                    f"Write s(x, by={variable.expression.text})"
                    if term.is_surface
                    else "Write it without s()"
                )
                raise DataError(
                    f"s({term.variable_name}) needs numbers, and {column!r} is a factor. {remedy}."
                )
        self._factor = None
        if term.by is not None:
            read = term.by.columns(frame.columns)
            if len(read) == 1 and (term.by.labels or (term.by.column and is_label(frame[read[0]]))):
                self._factor = read[0]
        self._levels: list[str | None] = [None]
        if self._factor is not None:
            self._levels = list(map(label_text, pd.factorize(frame[self._factor], sort=True)[1]))
        counts = np.ones(len(frame)) if weights is None else weights
        variables = self._sized_surface(counts, fine) if term.is_surface else term.variables
        size = prod(variable.k or FIRST_SIZE for variable in variables)
        check_width(len(self._levels) * size, len(frame), f"s({term.variable_name})")
        x = self._x(frame)
        for variable, values in zip(term.variables, x.T, strict=True):
            if variable.period and not np.ptp(Axis.cyclic(values, variable.period).wrapped(values)):
                raise DataError(
                    f"With a period of {variable.period:g}, every value of {variable.name!r} is the same point of the "
                    "cycle. Give the length of one cycle in the variable's own units, such as 12 for months."
                )
        self._bases = [
            bases.get(term.name(level)) or smooth_basis(x, by, counts, variables, self._origin(by, counts))
            for level, by in zip(self._levels, self._by(frame), strict=True)
        ]

    def _sized_surface(self, counts: Array, fine: bool) -> tuple[Variable, ...]:
        """The variables, each with the k that the formula gives or the one to start from."""
        levels = len(self._levels)
        fine = fine and levels <= _MOST_FINE_LEVELS and len(counts) <= _MOST_FINE_ROWS
        first = int(np.clip(np.sqrt(counts.sum() / levels), _LEAST, _FINE if fine else _COARSE))
        return tuple(replace(each, k=each.k or first) for each in self._term.variables)

    def _origin(self, by: Array, counts: Array) -> float:
        """The value of a numeric `by` at which its smooth vanishes.

        Beside s(x) that is where s(x) alone is the curve: at the mean, or at the lower of two values.
        """
        if self._factor is not None or not self._term.deviation:
            return 0.0
        two_values = np.all((by == by.min()) | (by == by.max()))
        return float(by.min() if two_values else np.average(by, weights=counts))

    def _x(self, frame: pd.DataFrame) -> Array:
        variables = self._term.variables
        return np.column_stack([evaluate_numbers(each.expression, frame, self._state) for each in variables])

    def _by(self, frame: pd.DataFrame) -> list[Array]:
        if self._term.by is None:
            return [np.ones(len(frame))]
        if self._factor is None:
            return [evaluate_numbers(self._term.by, frame, self._state)]
        codes, levels = pd.factorize(frame[self._factor])
        labels = np.array(list(map(label_text, levels)))
        return [(labels == level)[codes].astype(float) for level in self._levels]

    def __call__(self, frame: pd.DataFrame) -> list[Smooth]:
        x = self._x(frame)
        smooths = []
        for level, basis, by in zip(self._levels, self._bases, self._by(frame), strict=True):
            for piece in self._term.pieces(curved=True):
                matrix = basis(x, piece)
                matrix *= (by - basis.by_origin)[:, None]
                name = self._term.name(level, piece)
                names = tuple(f"{name}.{j + 1}" for j in range(matrix.shape[1]))
                smooths.append(Smooth(names, matrix, self._term, level, x, by, basis, piece))
        return smooths
