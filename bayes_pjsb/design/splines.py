"""The basis of a smooth: penalised cubic splines, continued as straight lines beyond the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.encoding import evaluate_numbers
from bayes_pjsb.design.terms import Smooth
from bayes_pjsb.errors import DataError
from bayes_pjsb.formula.limits import check_width
from bayes_pjsb.formula.parsing import SmoothTerm
from bayes_pjsb.tables import is_label, label_text

SIZE = 10


@dataclass(frozen=True)
class Basis:
    """Curves that are orthogonal to each other and to a straight line over the data, the smoothest first.

    The sum of squares of their coefficients is the spline's roughness, in units such that the curves' mean squares
    add up to 1. They are functions of x scaled to [0, 1], and `spline` gives all of them.
    """

    low: float
    high: float
    spline: Any
    size: int

    @classmethod
    def of(cls, x: Array, weights: Array, k: int) -> "Basis":
        """k − 2 curves, or as many as the distinct values of x can tell apart."""
        from scipy.interpolate import BSpline

        values, places = np.unique(x, return_inverse=True)
        if len(values) < 3:
            return cls(0.0, 1.0, None, 0)
        unit, shares = (values - values[0]) / np.ptp(values), np.bincount(places, weights) / weights.sum()
        count = max(min(k, len(values) + 2), 4)
        # Equally spaced knots, with a penalty on the coefficients' second differences (Eilers and Marx, 1996).
        knots, roughness = (np.arange(count + 4) - 3) / (count - 3), np.diff(np.eye(count), 2, axis=0)
        _, sizes, directions = np.linalg.svd(roughness)
        coefficients = directions[: count - 2].T / sizes[: count - 2]
        # A B-spline's coefficients for a straight line are that line at the means of its knots.
        line = np.column_stack([np.ones(count), np.convolve(knots[1:-1], np.ones(3) / 3, "valid")])
        design = BSpline.design_matrix(unit, knots, 3, extrapolate=True) * np.sqrt(shares)[:, None]
        coefficients -= line @ np.linalg.lstsq(design @ line, design @ coefficients)[0]
        _, sizes, directions = np.linalg.svd(design @ coefficients, full_matrices=False)
        kept = min(k - 2, int((sizes > 1e-7 * sizes[0]).sum()))
        coefficients = coefficients @ directions[:kept].T / np.linalg.norm(sizes[:kept])
        # The sign of a singular vector is arbitrary, and a saved fit needs the same one again.
        coefficients *= np.sign(np.sqrt(np.arange(1, count + 1)) ** 3 @ coefficients)
        return cls(values[0], values[-1], BSpline(knots, coefficients, 3), kept)

    def __call__(self, x: Array) -> Array:
        if not self.size:
            return np.empty((len(x), 0))
        unit = (x - self.low) / (self.high - self.low)
        inner = unit.clip(0, 1)
        matrix = self.spline(inner)
        if (beyond := unit != inner).any():
            matrix[beyond] += (unit - inner)[beyond, None] * self.spline(inner[beyond], 1)
        return np.asarray(matrix)


class SmoothEncoder:
    """Encodes s(x) as it learnt to from `frame`: one smooth, or one for each level of a factor `by`."""

    def __init__(self, term: SmoothTerm, frame: pd.DataFrame, weights: Array | None):
        self._term, self._state = term, dict[str, Any]()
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
        check_width(len(self._levels) * (term.k or SIZE), len(frame), f"s({term.variable.text})")
        x, counts = self._x(frame), np.ones(len(frame)) if weights is None else weights
        self._bases = [
            Basis.of(x[by != 0], (counts * by**2)[by != 0], term.k or SIZE) for by in self._by(frame)
        ]
        # A numeric `by` has units, which the size of the smooth must not depend on.
        self._scales = [
            np.sqrt(np.average(by[by != 0] ** 2, weights=counts[by != 0])) if by.any() else 1.0
            for by in self._by(frame)
        ]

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
        term, x, smooths = self._term, self._x(frame), []
        by_name = None if term.by is None else term.by.column or term.by.text
        variable = term.variable.column or term.variable.text
        for level, basis, by, scale in zip(
            self._levels, self._bases, self._by(frame), self._scales, strict=True
        ):
            name = (
                f"s({variable})"
                + ("" if by_name is None else f":{by_name}")
                + ("" if level is None else f"[{level}]")
            )
            names = tuple(f"{name}.{j + 1}" for j in range(basis.size))
            matrix = basis(x) * (by / scale)[:, None]
            smooths.append(
                Smooth(
                    names,
                    matrix,
                    name,
                    x,
                    by,
                    term.linear,
                    variable,
                    by_name,
                    level,
                    term.smoothness,
                    basis,
                    scale,
                )
            )
        return smooths
