"""The basis of a smooth: penalised cubic splines in each variable, and their products for a surface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.formula.smooths import Piece, Role, Variable

# The k that a curve's basis starts from, unless the formula gives one.
FIRST_SIZE = 10
# A variable is skewed if its central 95% reach this many times as far to one side of the median as to the other,
# and a value is far out at this many interquartile ranges from it. Whole numbers cannot tie with either.
_SKEWED = 2.000001
_FAR = 4.000001
# Knots at quantiles cope with a variable unless it reaches this many interquartile ranges from its median.
_VERY_FAR = 10.000001
# The size of the curve that is straight in the stretched variable, beside that of the smoothest bent one.
_STRETCHED_LINE = 3.0


@dataclass(frozen=True)
class Axis:
    """A variable's range as the interval from 0 to 1, on which the knots are placed.

    With a long tail the variable is first replaced by asinh((x − `origin`) / `scale`), which is like a logarithm far
    from the origin. Otherwise nearly all rows would lie between two knots.

    With a `period` the interval is one cycle, counted from x = 0. `low` and `high` are then the cycle to display.
    """

    low: float
    high: float
    origin: float = 0.0
    scale: float | None = None
    period: float | None = None

    @classmethod
    def cyclic(cls, x: Array, period: float) -> "Axis":
        """The axis of one cycle. It displays 0 to `period`, unless the values lie in another, as −180 to 180 do."""
        shifted = np.ptp(x) <= period and (x.min() < 0 or x.max() > period)
        low = float(x.min()) if shifted else 0.0
        return cls(low, low + period, period=period)

    @classmethod
    def of(cls, x: Array, weights: Array, reach: float = 0.0) -> "Axis":
        """The axis for these values, stretched if they are skewed or some lie far out.

        It stays plain if all lie within `reach` interquartile ranges of the median.
        """
        plain = cls(float(x.min()), float(x.max()))
        if np.all((x == plain.low) | (x == plain.high)):
            return plain

        def stretched(origin: float, unstretched: float) -> Axis:
            """An asinh axis that is nearly linear for the share `unstretched` of the rows nearest the origin."""
            away = x != origin
            distances = np.abs(x - origin)[away]
            scale = np.quantile(distances, unstretched, weights=weights[away], method="inverted_cdf")
            return replace(plain, origin=float(origin), scale=float(scale))

        levels = [0.025, 0.25, 0.5, 0.75, 0.975]
        bottom, lower, median, upper, top = np.quantile(x, levels, weights=weights, method="inverted_cdf")
        if max(median - plain.low, plain.high - median) < reach * (upper - lower):
            return plain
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
        if self.period is not None:
            return x / self.period % 1, np.ones(len(x))
        if self.scale is None:
            return self.share(x), np.ones(len(x))
        start, stop = np.arcsinh((np.array([self.low, self.high]) - self.origin) / self.scale)
        places = (np.arcsinh((x - self.origin) / self.scale) - start) / (stop - start)
        return places, (self.high - self.low) / (stop - start) / np.hypot(x - self.origin, self.scale)

    def wrapped(self, x: Array) -> Array:
        """The values as they are or, on a cycle, moved into the one that is displayed."""
        if self.period is None:
            return x
        # Rounding makes values that are whole cycles apart equal again.
        return np.asarray(self.low + self.period * (self.share(x).round(9) % 1))


def _knots(count: int) -> Array:
    """Equally spaced knots for `count` cubic B-splines on the interval from 0 to 1."""
    return np.asarray((np.arange(count + 4) - 3) / (count - 3))


def _p_spline(places: Array, k: int) -> tuple[Array, Array]:
    """Equally spaced knots, and the B-spline coefficients of curves that each have a roughness of 1.

    The penalty is on the coefficients' second differences (Eilers and Marx, 1996), so it spares a line.
    """
    count = max(min(k, len(places) + 2), 4)
    _, sizes, directions = np.linalg.svd(np.diff(np.eye(count), 2, axis=0))
    return _knots(count), directions[: count - 2].T / sizes[: count - 2]


def _natural_spline(places: Array, k: int) -> tuple[Array, Array]:
    """As `_p_spline` for a natural cubic spline, mgcv's "cr", with knots at quantiles of the distinct places.

    A surface can afford few knots in each variable, so they go where the data are. The penalty is ∫ f″².
    """
    from scipy.interpolate import make_interp_spline

    inner = np.quantile(places, np.linspace(0, 1, min(k, len(places))))
    spline = make_interp_spline(inner, np.eye(len(inner)), bc_type="natural")
    # f″ is linear between knots and 0 at the ends, so ∫ f″² = c′Bc for its values c at the others.
    gaps = np.diff(inner)
    B = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    roughness = np.linalg.cholesky(B).T @ spline(inner[1:-1], 2)
    return spline.t, spline.c @ np.linalg.pinv(roughness)


@dataclass(frozen=True, eq=False)
class Margin:
    """A cubic spline basis in one variable, continued as straight lines beyond the data unless it is cyclic.

    Its curves are orthogonal to a constant over the data, and to a straight line unless it is cyclic. The smoothest
    comes first.
    The sum of squares of their coefficients is the spline's roughness, in units such that the curves' mean squares
    add up to 1.

    Attributes
    ----------
    coefficients
        Of the B-splines on the axis: a column for each curve.
    slopes
        What each curve adds per unit of the axis's `share`, to be orthogonal to a straight line in x.
    mean, sd
        Of x. They standardise the straight line that multiplies the other variable's curves in a surface.
    knots
        On the axis, unless they are equally spaced.
    """

    axis: Axis
    coefficients: Array
    slopes: Array
    mean: float = 0.0
    sd: float = 1.0
    knots: Array | None = None

    @classmethod
    def of(cls, x: Array, weights: Array, k: int, axis: Axis, natural: bool = False) -> "Margin":
        """The basis of size k on this axis, or a smaller one if x has few distinct values."""
        if axis.period is not None:
            return cls._cyclic(x, weights, k, axis)
        mean = float(np.average(x, weights=weights))
        sd = float(np.sqrt(np.average((x - mean) ** 2, weights=weights)))
        return replace(cls._open(x, weights, k, axis, natural), mean=mean, sd=sd or 1.0)

    @classmethod
    def _cyclic(cls, x: Array, weights: Array, k: int, axis: Axis) -> "Margin":
        """The periodic basis with k − 1 curves, whose penalty wraps round too."""
        from scipy.interpolate import BSpline

        values, positions = np.unique(axis.wrapped(x), return_inverse=True)
        if len(values) < 2:
            return cls(axis, np.empty((0, 0)), np.empty(0))
        shares = np.bincount(positions, weights) / weights.sum()
        count = max(min(k, len(values)), 3)
        # Second differences round a circle multiply a wave of frequency ω by 2 − 2 cos ω, so waves are the penalty's
        # eigenvectors: a cosine and a sine of each frequency. The last three B-splines repeat the first three.
        order = np.arange(count - 1)
        frequencies = 2 * np.pi * (order // 2 + 1) / count
        waves = np.cos(np.outer(np.arange(count + 3), frequencies) - np.pi / 2 * (order % 2))
        coefficients = waves / np.linalg.norm(waves[:count], axis=0) / (2 - 2 * np.cos(frequencies))
        curves = BSpline(_knots(count + 3), coefficients, 3)(axis.place(values)[0])
        levels = shares @ curves
        sizes = np.sqrt(shares @ (curves - levels) ** 2)
        kept = sizes > 1e-7 * sizes.max()
        return cls(axis, (coefficients - levels)[:, kept] / np.linalg.norm(sizes), np.zeros(kept.sum()))

    @classmethod
    def _open(cls, x: Array, weights: Array, k: int, axis: Axis, natural: bool) -> "Margin":
        """The Demmler–Reinsch basis: k − 2 orthogonal curves, or as many as the values of x can tell apart."""
        from scipy.interpolate import BSpline

        values, positions = np.unique(x, return_inverse=True)
        if len(values) < 3:
            return cls(axis, np.empty((0, 0)), np.empty(0))
        root_shares = np.sqrt(np.bincount(positions, weights) / weights.sum())[:, None]
        places = axis.place(values)[0]
        knots, coefficients = (_natural_spline if natural else _p_spline)(places, k)
        count = len(coefficients)
        design = BSpline.design_matrix(places, knots, 3, extrapolate=True) * root_shares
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
        return cls(axis, coefficients * signs, slopes @ rotation * signs, knots=knots if natural else None)

    @property
    def size(self) -> int:
        """The number of curves."""
        return len(self.slopes)

    @property
    def k(self) -> int:
        """The size of the basis, counting a constant and any straight line."""
        return self.size + (1 if self.axis.period else 2)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import BSpline

        knots = _knots(len(self.coefficients)) if self.knots is None else self.knots
        return BSpline(knots, self.coefficients, 3)

    def __call__(self, x: Array) -> Array:
        """The basis matrix, with a row for each value and a column for each curve."""
        if not self.size:
            return np.empty((len(x), 0))
        if self.axis.period is not None:
            return np.asarray(self._spline(self.axis.place(x)[0]))
        inner = x.clip(self.axis.low, self.axis.high)
        places, stretch = self.axis.place(inner)
        matrix = self._spline(places)
        beyond = x != inner
        if beyond.any():
            distance = (self.axis.share(x) - self.axis.share(inner)) * stretch
            matrix[beyond] += distance[beyond, None] * self._spline(places[beyond], 1)
        if self.axis.scale is not None:
            matrix += self.axis.share(x)[:, None] * self.slopes
        return np.asarray(matrix)

    def factor(self, x: Array, role: Role) -> Array:
        """The columns that the variable brings to a piece of a smooth."""
        if role is Role.CURVED:
            return self(x)
        return ((x - self.mean) / self.sd)[:, None] if role is Role.STRAIGHT else np.ones((len(x), 1))


@dataclass(frozen=True, eq=False)
class Basis:
    """The basis of a smooth: a margin for each of its variables.

    Its columns are multiplied by (by − `by_origin`) / `by_scale`, so that the units of a numeric `by` do not matter.
    """

    margins: tuple[Margin, ...]
    by_origin: float = 0.0
    by_scale: float = 1.0

    def __call__(self, x: Array, piece: Piece) -> Array:
        """A piece's columns for one unit of `by`: all products of one column from each margin.

        `x` has a column for each variable.
        """
        matrix = np.full((len(x), 1), 1 / self.by_scale)
        for margin, values, role in zip(self.margins, x.T, piece, strict=True):
            factor = margin.factor(values, role)
            matrix = (matrix[:, :, None] * factor[:, None]).reshape(len(x), matrix.shape[1] * factor.shape[1])
        return matrix


def smooth_basis(
    x: Array, by: Array, counts: Array, variables: Sequence[Variable], by_origin: float = 0.0
) -> Basis:
    """The basis for the rows in which a smooth acts: those where `by` is not at its origin."""
    rows = by != by_origin
    if not rows.any():
        return Basis((Margin(Axis(0.0, 0.0), np.empty((0, 0)), np.empty(0)),) * len(variables), by_origin)
    squares = (by[rows] - by_origin) ** 2
    weights = counts[rows] * squares
    is_surface = len(variables) > 1
    reach = _VERY_FAR if is_surface else 0.0
    margins = []
    for values, variable in zip(x[rows].T, variables, strict=True):
        period = variable.period
        axis = Axis.cyclic(values, period) if period else Axis.of(values, weights, reach)
        # A stretched axis spends knots on both ends, where there are few rows.
        first = FIRST_SIZE if axis.scale is None else 2 * FIRST_SIZE
        margins.append(Margin.of(values, weights, variable.k or first, axis, natural=is_surface))
    return Basis(tuple(margins), by_origin, float(np.sqrt(np.average(squares, weights=counts[rows]))))
