"""The basis of a smooth: penalised cubic splines, continued as straight lines beyond the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_pjsb.arrays import Array

# The k that a basis starts from, unless the formula gives one.
FIRST_SIZE = 10
# A variable is skewed if its central 95% reach this many times as far to one side of the median as to the other,
# and a value is far out at this many interquartile ranges from it. Whole numbers cannot tie with either.
_SKEWED = 2.000001
_FAR = 4.000001
# The size of the curve that is straight in the stretched variable, beside that of the smoothest bent one.
_STRETCHED_LINE = 3.0


@dataclass(frozen=True)
class Axis:
    """A variable's range as the interval from 0 to 1, on which knots are equally spaced.

    With a long tail the variable is first replaced by asinh((x − `origin`) / `scale`), which is like a logarithm far
    from the origin. Otherwise nearly all rows would lie between two knots.
    """

    low: float
    high: float
    origin: float = 0.0
    scale: float | None = None

    @classmethod
    def of(cls, x: Array, weights: Array) -> "Axis":
        """The axis for these values, stretched if they are skewed or some lie far out."""
        plain = cls(float(x.min()), float(x.max()))

        def stretched(origin: float, unstretched: float) -> Axis:
            """An asinh axis that is nearly linear for the share `unstretched` of the rows nearest the origin."""
            away = x != origin
            distances = np.abs(x - origin)[away]
            scale = np.quantile(distances, unstretched, weights=weights[away], method="inverted_cdf")
            return replace(plain, origin=float(origin), scale=float(scale))

        levels = [0.025, 0.25, 0.5, 0.75, 0.975]
        bottom, lower, median, upper, top = np.quantile(x, levels, weights=weights, method="inverted_cdf")
        far_below = median - plain.low > _FAR * (upper - lower)
        far_above = plain.high - median > _FAR * (upper - lower)
        if top - median > _SKEWED * (median - bottom) and not far_below:
            return stretched(plain.low, 0.02)
        if median - bottom > _SKEWED * (top - median) and not far_above:
            return stretched(plain.high, 0.02)
        return stretched(median, 0.5) if far_below or far_above else plain

    def grid(self, size: int) -> Array:
        """A grid of `size` values of x, equally spaced on the axis."""
        if self.scale is None:
            return np.linspace(self.low, self.high, size)
        ends = np.arcsinh((np.array([self.low, self.high]) - self.origin) / self.scale)
        values = self.origin + self.scale * np.sinh(np.linspace(ends[0], ends[1], size))
        values[[0, -1]] = [self.low, self.high]
        return np.asarray(values)

    def share(self, x: Array) -> Array:
        """How far along the range each value lies, without any stretching."""
        return np.asarray((x - self.low) / (self.high - self.low))

    def place(self, x: Array) -> tuple[Array, Array]:
        """Each value's place on the axis, and the derivative of that by its `share`."""
        if self.scale is None:
            return self.share(x), np.ones(len(x))
        start, stop = np.arcsinh((np.array([self.low, self.high]) - self.origin) / self.scale)
        places = (np.arcsinh((x - self.origin) / self.scale) - start) / (stop - start)
        return places, (self.high - self.low) / (stop - start) / np.hypot(x - self.origin, self.scale)


def _knots(count: int) -> Array:
    """Equally spaced knots for `count` cubic B-splines on the interval from 0 to 1."""
    return np.asarray((np.arange(count + 4) - 3) / (count - 3))


@dataclass(frozen=True, eq=False)
class Basis:
    """A P-spline basis in Demmler–Reinsch form.

    Its curves are orthogonal to each other and to a straight line over the data, the smoothest first.
    The sum of squares of their coefficients is the spline's roughness, in units such that the curves' mean squares
    add up to 1.

    Attributes
    ----------
    coefficients
        Of the B-splines on the axis: a column for each curve.
    slopes
        What each curve adds per unit of the axis's `share`, to be orthogonal to a straight line in x.
    by_origin, by_scale
        The curves are multiplied by (by − `by_origin`) / `by_scale`, so that the units of a numeric `by` do not matter.
    """

    axis: Axis
    coefficients: Array
    slopes: Array
    by_origin: float = 0.0
    by_scale: float = 1.0

    @classmethod
    def of(cls, x: Array, weights: Array, k: int | None, axis: Axis | None = None) -> "Basis":
        """The basis with k − 2 curves, or as many as the distinct values of x can tell apart."""
        from scipy.interpolate import BSpline

        values, positions = np.unique(x, return_inverse=True)
        if len(values) < 3:
            plain = Axis(float(min(values, default=0)), float(max(values, default=0)))
            return cls(plain, np.empty((0, 0)), np.empty(0))
        axis = axis or Axis.of(x, weights)
        # A stretched axis spends knots on both ends, where there are few rows.
        k = k or (FIRST_SIZE if axis.scale is None else 2 * FIRST_SIZE)
        root_shares = np.sqrt(np.bincount(positions, weights) / weights.sum())[:, None]
        count = max(min(k, len(values) + 2), 4)
        knots = _knots(count)
        design = BSpline.design_matrix(axis.place(values)[0], knots, 3, extrapolate=True) * root_shares

        # The penalty is on the coefficients' second differences (Eilers and Marx, 1996), so it spares a line.
        _, sizes, directions = np.linalg.svd(np.diff(np.eye(count), 2, axis=0))
        coefficients = directions[: count - 2].T / sizes[: count - 2]
        # A B-spline's coefficients for a straight line are that line at the means of its knots.
        line = np.column_stack([np.ones(count), np.convolve(knots[1:-1], np.ones(3) / 3, "valid")])
        coefficients -= line @ np.linalg.lstsq(design @ line, design @ coefficients)[0]
        if axis.scale is not None:
            # A line on a stretched axis is a curve in x, and the smoothest one.
            size = np.linalg.norm(design @ coefficients, 2) / np.linalg.qr(design @ line).R[1, 1]
            coefficients = np.column_stack([_STRETCHED_LINE * size * line[:, 1], coefficients])

        straight = np.column_stack([np.ones(len(values)), axis.share(values)]) * root_shares
        curves = design @ coefficients
        levels, slopes = -np.linalg.lstsq(straight, curves)[0]
        _, sizes, directions = np.linalg.svd(curves + straight @ [levels, slopes], full_matrices=False)
        kept = min(k - 2, int((sizes > 1e-7 * sizes[0]).sum()))
        rotation = directions[:kept].T / np.linalg.norm(sizes[:kept])
        coefficients = (coefficients + levels) @ rotation
        # The sign of a singular vector is arbitrary.
        signs = np.sign(np.sqrt(np.arange(1, count + 1)) ** 3 @ coefficients)
        return cls(axis, coefficients * signs, slopes @ rotation * signs)

    @property
    def size(self) -> int:
        """The number of curves."""
        return len(self.slopes)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(_knots(len(self.coefficients)), self.coefficients, 3)

    def __call__(self, x: Array) -> Array:
        """The basis matrix for one unit of `by`, with a row for each value and a column for each curve."""
        if not self.size:
            return np.empty((len(x), 0))
        inner = x.clip(self.axis.low, self.axis.high)
        places, stretch = self.axis.place(inner)
        matrix = self._spline(places)
        beyond = x != inner
        if beyond.any():
            distance = (self.axis.share(x) - self.axis.share(inner)) * stretch
            matrix[beyond] += distance[beyond, None] * self._spline(places[beyond], 1)
        if self.axis.scale is not None:
            matrix += self.axis.share(x)[:, None] * self.slopes
        return np.asarray(matrix / self.by_scale)


def smooth_basis(
    x: Array, by: Array, counts: Array, k: int | None, by_origin: float = 0.0, axis: Axis | None = None
) -> Basis:
    """The basis for the rows in which a smooth acts: those where `by` is not at its origin."""
    rows = by != by_origin
    squares = (by[rows] - by_origin) ** 2
    basis = Basis.of(x[rows], counts[rows] * squares, k, axis)
    by_scale = np.sqrt(np.average(squares, weights=counts[rows])) if rows.any() else 1.0
    return replace(basis, by_origin=by_origin, by_scale=float(by_scale))
