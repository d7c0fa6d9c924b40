"""What was observed of each row, and the rule by which it was rounded or censored."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.family.family import Family
from bayes_pjsb.observation.response import INTERVALS, MASSES, Kind, Observed


def _optional(function: Callable[[Array], Array], values: Array | None) -> Array | None:
    return None if values is None else function(values)


@dataclass(frozen=True)
class Response:
    """An exact value, an interval or a point mass for each row, on the unit scale.

    Attributes
    ----------
    lower, upper
        The ends of an interval, where 0 and 1 stand for an open end. Otherwise both are the value.
    kind
        Each row's `Kind`, or None if all are exact.
    narrow
        The width of each interval that is too narrow to take a difference over, and zero for the other rows.
        Its probability is the density at its middle times that width.
    """

    lower: Array
    upper: Array
    kind: Array | None = None
    narrow: Array | None = None

    @classmethod
    def between(cls, lower: Array, upper: Array, width: Array | float | None = None) -> "Response":
        """From each row's ends. `width` is their distance, if that is known better than by subtraction."""
        if lower is upper and (not lower.size or (lower.min() > 0 and lower.max() < 1)):
            return cls(lower, upper)
        point, low, high = lower == upper, lower == 0, upper == 1
        kind = np.select(
            [point & low, point & high, point, low & high, low, high],
            [Kind.ZERO, Kind.ONE, Kind.EXACT, Kind.ANYWHERE, Kind.BELOW, Kind.ABOVE],
            Kind.BETWEEN,
        ).astype(np.int8)
        scale = np.minimum(np.minimum(lower, 1 - upper), 10 * lower.std())
        narrow = (kind == Kind.BETWEEN) & (upper - lower < 1e-5 * scale)
        width = upper - lower if width is None else width
        return cls(lower, upper, kind, np.where(narrow, width, 0.0) if narrow.any() else None)

    @property
    def middle(self) -> Array:
        """The value, or the middle of the interval."""
        return self.lower if self.lower is self.upper else (self.lower + self.upper) / 2

    def where(self, *kinds: Kind) -> Array:
        """Which rows are of one of these kinds."""
        if self.kind is None:
            return np.full(self.lower.shape, Kind.EXACT in kinds)
        return np.asarray(np.isin(np.arange(len(Kind)), kinds)[self.kind])

    @property
    def is_exact(self) -> bool:
        """Whether every row has a density."""
        return self.kind is None or not self.kind.any()

    def take(self, rows: slice | Array) -> "Response":
        lower = self.lower[rows]
        upper = lower if self.lower is self.upper else self.upper[rows]
        kind, narrow = (_optional(lambda values: values[rows], each) for each in (self.kind, self.narrow))
        return Response(lower, upper, kind, narrow)

    def _computed_kind(self) -> Array | None:
        return self.kind if self.narrow is None or self.kind is None else self.kind * (self.narrow == 0)

    def on_link(self, family: Family) -> Observed:
        """The rows as the likelihood takes them."""
        kind = self._computed_kind()
        if kind is None or not kind.any():
            return Observed(family.to_link(self.middle), {})
        masks = {each: mask for each in Kind if (mask := kind == each).any()}
        if not masks.keys() & INTERVALS:
            return Observed(np.where(kind == Kind.EXACT, family.to_link(self.middle), 0.0), masks)
        a, b = family.to_link(self.lower), family.to_link(self.upper)
        has_a, has_b = np.isfinite(a), np.isfinite(b)
        a, b = np.where(has_a, a, np.where(has_b, b, 0.0)), np.where(has_b, b, np.where(has_a, a, 0.0))
        # Where an end is not used, the two stay apart so that automatic derivatives stay finite.
        lower = np.where(kind == Kind.BELOW, b - 1, a)
        return Observed((a + b) / 2, masks, lower, np.where(kind == Kind.BETWEEN, b, lower + 1))

    def log_jacobian(self, family: Family, bounds: tuple[float, float]) -> Array:
        """What takes each row's log-likelihood from the link scale to the user's."""
        with np.errstate(all="ignore"):
            log_slope = family.log_slope(self.middle)
            value = log_slope - np.log(bounds[1] - bounds[0])
            if self.kind is not None:
                value = np.where(self.kind == Kind.EXACT, value, 0.0)
            if self.narrow is not None:
                value = np.where(self.narrow > 0, log_slope + np.log(self.narrow), value)
        return np.asarray(value)


@dataclass(frozen=True)
class Recording:
    """How a true value becomes a recorded one, on the user's scale.

    Attributes
    ----------
    resolution, origin
        A recorded value is `origin` plus a whole number of steps of `resolution`.
    below, above
        Each row's censoring thresholds, with NaN where it has none.
    decimals
        The decimals that the grid's values were saved with, if these change them: 2 for thirds saved as 4.33.
    """

    bounds: tuple[float, float]
    resolution: float | None = None
    origin: float = 0.0
    below: Array | None = None
    above: Array | None = None
    decimals: int | None = None

    @property
    def coarsens(self) -> bool:
        return not (self.resolution is None and self.below is None and self.above is None)

    def take(self, rows: slice | Array) -> "Recording":
        below, above = (_optional(lambda values: values[rows], each) for each in (self.below, self.above))
        return replace(self, below=below, above=above)

    def to_unit(self, y: Array) -> Array:
        low, high = self.bounds
        return y if self.bounds == (0, 1) else (y - low) / (high - low)

    def from_unit(self, unit: Array) -> Array:
        """The user's scale. A limit comes out exactly."""
        low, high = self.bounds
        return np.where(unit == 1, high, low + (high - low) * unit)

    def steps(self, y: Array | float) -> Array:
        """The place of each value on the grid."""
        assert self.resolution is not None
        return np.asarray((y - self.origin) / self.resolution)

    @property
    def _tolerance(self) -> float:
        """How far from its place on the grid a recorded value may be, in steps."""
        assert self.resolution is not None
        rounding = 0.0 if self.decimals is None else 0.5 * 10.0**-self.decimals
        return 1e-3 + rounding / self.resolution

    def beyond_thresholds(self, y: Array) -> Array:
        """Which values lie strictly beyond one of their row's thresholds."""
        below = np.nan if self.below is None else self.below
        above = np.nan if self.above is None else self.above
        return np.asarray((y < below) | (y > above))

    def off_grid(self, y: Array) -> Array:
        """Which values lie between the steps, other than those beyond a threshold."""
        steps = self.steps(y)
        off = np.abs(steps - steps.round()) > self._tolerance + 1e-15 * np.abs(steps)
        return np.asarray(off & ~self.beyond_thresholds(y))

    def restored(self, y: Array) -> Array:
        """Recorded values as they were before they lost decimals: 13/3 for 4.33."""
        if self.decimals is None:
            return y
        exact = np.clip(self._grid_value(self.steps(y).round()), *self.bounds)
        return np.where(self.beyond_thresholds(y), y, exact)

    def _grid_value(self, step: Array) -> Array:
        assert self.resolution is not None
        value = self.origin + step * self.resolution
        # 3 × 0.1 is not 0.3, which is what the data hold.
        return np.asarray(
            value.round(12 - int(np.floor(np.log10(self.resolution)))) if self.resolution > 1e-6 else value
        )

    def _last_steps(self) -> tuple[Array | float, Array | float]:
        """The lowest and highest recorded place, each of whose classes reaches to its bound."""
        low = self.bounds[0] if self.below is None else np.fmax(self.below, self.bounds[0])
        high = self.bounds[1] if self.above is None else np.fmin(self.above, self.bounds[1])
        slack = self._tolerance
        least = np.maximum(np.floor(self.steps(low) + slack), np.ceil(self.steps(self.bounds[0]) - slack))
        most = np.minimum(np.ceil(self.steps(high) - slack), np.floor(self.steps(self.bounds[1]) + slack))
        return least, most

    def classes(self) -> Array:
        """Every value that a rounded response can be recorded as."""
        least, most = self._last_steps()
        return np.clip(self._grid_value(np.arange(np.min(least), np.max(most) + 1)), *self.bounds)

    def record(self, y: Array) -> Array:
        """True values as they would be written down. One that is written so already, such as 4.33, stays."""
        if self.resolution is not None:
            steps = self.steps(y)
            place = np.clip(steps.round(), *self._last_steps())
            recorded = np.clip(self._grid_value(place), *self.bounds)
            if self.decimals is None:
                return np.asarray(recorded)
            written = (y == np.round(y, self.decimals)) & (np.abs(steps - place) <= self._tolerance)
            return np.where(written, y, recorded)
        y = y if self.below is None else np.fmax(y, self.below)
        return y if self.above is None else np.fmin(y, self.above)

    def response(self, y: Array) -> Response:
        """What recorded values say of the true ones."""
        low, high = self.bounds
        if self.resolution is not None:
            least, most = self._last_steps()
            step = np.clip(self.steps(y).round(), least, most)
            lower = np.where(step == least, low, self.origin + (step - 0.5) * self.resolution)
            upper = np.where(step == most, high, self.origin + (step + 0.5) * self.resolution)
            return Response.between(self.to_unit(lower), self.to_unit(upper), self.resolution / (high - low))
        if not self.coarsens:
            unit = self.to_unit(y)
            return Response.between(unit, unit)
        lower = upper = y
        if self.below is not None:
            censored = (y <= self.below) & (self.below > low)
            lower, upper = np.where(censored, low, lower), np.where(censored, self.below, upper)
        if self.above is not None:
            censored = (y >= self.above) & (self.above < high)
            lower, upper = np.where(censored, self.above, lower), np.where(censored, high, upper)
        return Response.between(self.to_unit(lower), self.to_unit(upper))

    def values(self, drawn: Observed, family: Family) -> Array:
        """Draws on the link scale as true values on the user's. Only a point mass gives a limit."""
        y = np.clip(self.from_unit(family.from_link(drawn.u)), *np.nextafter(self.bounds, self.bounds[::-1]))
        for kind, limit in zip(sorted(MASSES), self.bounds, strict=True):
            y = np.where(drawn.where(kind), limit, y)
        return np.asarray(y)
