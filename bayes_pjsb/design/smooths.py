"""A formula's s(x) as columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.encoding import evaluate_numbers
from bayes_pjsb.design.splines import FIRST_SIZE, Basis, smooth_basis
from bayes_pjsb.design.terms import Smooth
from bayes_pjsb.errors import DataError
from bayes_pjsb.formula.limits import check_width
from bayes_pjsb.formula.parsing import SmoothTerm
from bayes_pjsb.tables import is_label, label_text


class SmoothEncoder:
    """The encoder of s(x): one smooth, or one for each level of a factor `by`.

    It learns each spline basis from `frame`, unless `bases` has one under the smooth's name.
    """

    def __init__(
        self, term: SmoothTerm, frame: pd.DataFrame, weights: Array | None, bases: Mapping[str, Basis]
    ):
        self._term = term
        self._state: dict[str, Any] = {}
        if term.variable.column and is_label(frame[term.variable.column]):
            raise DataError(
                f"s({term.variable.text}) needs numbers, and that is a factor. Write it without s()."
            )
        self._factor = None
        if term.by is not None:
            read = term.by.columns(frame.columns)
            if len(read) == 1 and (term.by.labels or (term.by.column and is_label(frame[read[0]]))):
                self._factor = read[0]
        self._levels: list[str | None] = [None]
        if self._factor is not None:
            self._levels = list(map(label_text, pd.factorize(frame[self._factor], sort=True)[1]))
        check_width(len(self._levels) * (term.k or FIRST_SIZE), len(frame), f"s({term.variable.text})")
        x = self._x(frame)
        counts = np.ones(len(frame)) if weights is None else weights
        self._bases = [
            bases.get(term.name(level)) or smooth_basis(x, by, counts, term.k, self._origin(by, counts))
            for level, by in zip(self._levels, self._by(frame), strict=True)
        ]

    def _origin(self, by: Array, counts: Array) -> float:
        """The value of a numeric `by` at which its smooth vanishes.

        Beside s(x) that is where s(x) alone is the curve: at the mean, or at the lower of two values.
        """
        if self._factor is not None or not self._term.deviation:
            return 0.0
        two_values = np.all((by == by.min()) | (by == by.max()))
        return float(by.min() if two_values else np.average(by, weights=counts))

    def _x(self, frame: pd.DataFrame) -> Array:
        return evaluate_numbers(self._term.variable, frame, self._state)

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
            name = self._term.name(level)
            names = tuple(f"{name}.{j + 1}" for j in range(basis.size))
            matrix = basis(x) * (by - basis.by_origin)[:, None]
            smooths.append(Smooth(names, matrix, self._term, level, x, by, basis))
        return smooths
