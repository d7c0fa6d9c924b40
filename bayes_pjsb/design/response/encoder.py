"""Reading the response from a table, by a model's options, with every check of it."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.design.cleaning import as_decimals
from bayes_pjsb.design.encoding import evaluate_numbers
from bayes_pjsb.design.response.grids import (
    COARSE,
    allow_for_decimals,
    grid_step,
    is_resolution,
    nearest_grid,
)
from bayes_pjsb.errors import DataError, DataWarning, SpecError, count, in_python, option, warn
from bayes_pjsb.formula.expression import Expression
from bayes_pjsb.formula.parsing import Formula
from bayes_pjsb.observation.coarsened import Recording, Response
from bayes_pjsb.observation.response import INTERVALS, MASSES, Kind
from bayes_pjsb.options import ModelOptions
from bayes_pjsb.tables import check_finite, name_rows, select

BOUNDARIES = ("error", "inflate", "squeeze")
Threshold: TypeAlias = float | str | None

# On the unit scale, a distance from a limit that rounding alone can account for.
_ROUNDING = 1e-13


def _are(rows: Array) -> str:
    return f"{count(int(rows.sum()), 'row')} {'is' if rows.sum() == 1 else 'are'}"


def evaluate_response(expression: Expression, frame: pd.DataFrame) -> Array:
    """A response or one end of it: a number for each row, which may be missing or infinite."""
    value = frame[expression.column] if expression.column else expression.evaluate(frame, {})
    try:
        return np.full(len(frame), np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise DataError(
            f"{expression.text!r} must give one number for each row. Check its columns."
        ) from None


def _depends_on_other_rows(expression: Expression, frame: pd.DataFrame) -> bool:
    """Whether a row at an extreme of the expression, or of a column in it, has another value when it stands alone."""
    together = evaluate_response(expression, frame)
    inputs = frame[expression.columns(frame.columns)].select_dtypes("number").to_numpy(dtype=float)
    values = np.column_stack([together, inputs])
    finite = np.isfinite(values)
    least = np.where(finite, values, np.inf).argmin(axis=0)
    greatest = np.where(finite, values, -np.inf).argmax(axis=0)
    for row in {*least, *greatest}:
        try:
            alone = evaluate_response(expression, frame.iloc[[row]])
        except DataError:
            return True
        if not np.isclose(alone[0], together[row], rtol=1e-12, atol=0, equal_nan=True):
            return True
    return False


def check_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(bounds, str) else bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < high - low < np.inf:
        raise SpecError(
            f"bounds must be two finite numbers, the lower first, such as (0, 100), not {bounds!r}."
        )
    return low, high


def check_censor(censor: Any) -> tuple[Threshold, Threshold]:
    """The two thresholds, each a number, a column's name or None."""
    ends = (None, None) if censor is None else censor
    if not (
        isinstance(ends, tuple | list | np.ndarray)
        and len(ends) == 2
        and all(
            isinstance(end, str | None) or (isinstance(end, numbers.Real) and not np.isnan(float(end)))
            for end in ends
        )
    ):
        raise SpecError(
            "censor must be a lower and an upper threshold, each a number, a column's name or None, such as "
            f"(0.01, None), not {censor!r}."
        )
    below, above = (end if isinstance(end, str | None) else float(end) for end in ends)
    return below, above


def _check_resolution(resolution: Any, bounds: tuple[float, float]) -> float | None:
    if resolution is None:
        return None
    if isinstance(resolution, bool) or not (
        isinstance(resolution, numbers.Real) and 0 < float(resolution) <= np.ptp(bounds) / 2
    ):
        raise SpecError(
            f"resolution must be the step between recorded values, above 0 and at most {np.ptp(bounds) / 2:g} for the "
            f"bounds {bounds[0]:g} and {bounds[1]:g}, not {resolution!r}. Pass the scale's limits as "
            f"{in_python('bounds=(a, b)', option('bounds'))}."
        )
    return float(resolution)


@dataclass(frozen=True)
class Outcome:
    """A response and its options. `cases` is the n of squeezing; `origin` and `decimals` are those of `Recording`."""

    formula: Formula
    bounds: tuple[float, float]
    boundary: str
    resolution: float | None
    censor: tuple[Threshold, Threshold]
    cases: float = 0.0
    origin: float = 0.0
    decimals: int | None = None

    @classmethod
    def of(cls, formula: Formula, options: ModelOptions) -> "Outcome":
        """The options, if they have a meaning together."""
        bounds = check_bounds(options.bounds)
        boundary = check_choice("boundary", options.boundary, BOUNDARIES)
        resolution = _check_resolution(options.resolution, bounds)
        censor = check_censor(options.censor)
        if "boundary" in formula.parts:
            if boundary == "squeeze":
                raise SpecError(
                    "A formula's third part models point masses, and does not go with "
                    f"{option('boundary', 'squeeze')}. Leave one of them out."
                )
            boundary = "inflate"
        ruled = resolution is not None or censor != (None, None)
        if formula.ends and ruled:
            raise SpecError(
                f"interval(lo, hi) already says what is known of each row. Leave out {option('resolution')} "
                f"and {option('censor')}, and leave the open end of a censored row empty."
            )
        if boundary == "squeeze" and (ruled or formula.ends):
            raise SpecError(
                f"{option('boundary', 'squeeze')} moves exact values, and has no meaning for rounded, "
                "censored or interval ones. Leave it out."
            )
        if boundary == "inflate" and resolution is not None:
            raise SpecError(
                f"With {option('resolution')}, a value at a limit is an ordinary class, so there is no point "
                f"mass to model. Leave out {option('boundary', 'inflate')} and the formula's third part."
            )
        return cls(formula, bounds, boundary, resolution, censor)

    @property
    def name(self) -> str:
        return self.formula.response.column or self.formula.response.text

    def settled(self, frame: pd.DataFrame, cases: float) -> "Outcome":
        """With what the model's own rows decide. A grid runs through zero or, failing that, the lower bound."""
        if self.boundary == "squeeze" and cases <= 1:
            raise DataError(f"The weights add up to {cases:g}, too few rows to squeeze. Give them as counts.")
        if self.resolution is None:
            return replace(self, cases=cases)
        y = evaluate_numbers(self.formula.response, frame, {})
        grid = nearest_grid(y[~self.recording(frame).beyond_thresholds(y)], self.bounds, self.resolution)
        return replace(self, cases=cases, origin=grid.origin, decimals=grid.decimals)

    def recording(self, frame: pd.DataFrame) -> Recording:
        """The rule for these rows. A missing threshold means that the row has none."""
        ends = []
        for end in self.censor:
            if isinstance(end, str):
                ends.append(as_decimals(select(frame, [end])[end], frame).to_numpy())
            else:
                ends.append(None if end is None else np.full(len(frame), end))
        (low, high), (below, above) = self.bounds, ends
        least, most = (
            limit if end is None else np.where(np.isnan(end), limit, end)
            for end, limit in zip(ends, self.bounds, strict=True)
        )
        if np.any(wrong := ~(np.less(least, most) & (least >= low) & (most <= high))):
            raise DataError(
                f"censor needs a lower threshold below the upper one, both from {low:g} to {high:g}, but "
                f"{_are(wrong)} otherwise {name_rows(frame, wrong)}. Give them on the response's scale."
            )
        return Recording(self.bounds, self.resolution, self.origin, below, above, self.decimals)

    def _check_within(self, name: str, y: Array, frame: pd.DataFrame) -> None:
        (low, high), least, most = self.bounds, y.min(), y.max()
        if least >= low and most <= high:
            return
        outside, limits = (y < low) | (y > high), in_python("bounds=(a, b)", option("bounds"))
        if self.bounds == (0, 1) and least >= 0 and 1.5 < most <= 100 and outside.mean() > 0.1:
            remedy = (
                f"If these are percentages, pass {option('bounds', (0, 100))}; otherwise correct those rows."
            )
        elif outside.mean() > 0.1:
            remedy = f"Pass its limits as {limits}; otherwise correct those rows."
        else:
            remedy = f"Correct or drop those rows; if the scale has other limits, pass them as {limits}."
        raise DataError(
            f"{name!r} must lie between {low:g} and {high:g}, but it runs from {least:.10g} to {most:.10g}: "
            f"{_are(outside)} outside {name_rows(frame, outside)}. {remedy}"
        )

    def check_repeatable(self, frame: pd.DataFrame) -> None:
        """Refuse to read other rows than the model's, `frame`, if a row's response depends on the rows beside it."""
        for expression in self.formula.ends or (self.formula.response,):
            if not expression.column and _depends_on_other_rows(expression, frame):
                raise SpecError(
                    f"Cannot compute the response {expression.text!r} for new or held-out rows, because its value "
                    "depends on the other rows. Compute it as a column first, or write its constants as numbers."
                )

    def _read_end(self, end: Expression, frame: pd.DataFrame, bound: float, infinity: float) -> Array:
        """One end of each row's interval. An open end, left empty or written as `infinity`, is the `bound`."""
        values = evaluate_response(end, frame)
        empty = frame[end.columns(frame.columns)].isna().any(axis=1).to_numpy()
        values[empty | (values == infinity)] = bound
        self._check_within(end.text, check_finite(end.column or end.text, values, frame), frame)
        return values

    def _read_interval(self, frame: pd.DataFrame, recording: Recording) -> tuple[Array, Response]:
        assert self.formula.ends is not None
        lower = self._read_end(self.formula.ends[0], frame, self.bounds[0], -np.inf)
        upper = self._read_end(self.formula.ends[1], frame, self.bounds[1], np.inf)
        reversed_ = lower > upper
        if reversed_.any():
            raise DataError(
                f"In {self.name}, the lower end is above the upper one in {count(int(reversed_.sum()), 'row')} "
                f"{name_rows(frame, reversed_)}. Swap or correct them."
            )
        width = (upper - lower) / np.ptp(self.bounds)
        return (lower + upper) / 2, Response.between(
            recording.to_unit(lower), recording.to_unit(upper), width
        )

    def read(self, frame: pd.DataFrame) -> tuple[Array, Response, Recording]:
        """The response of rows that lack no value: as given, as what is known of each, and with its rule."""
        recording = self.recording(frame)
        if self.formula.ends:
            return *self._read_interval(frame, recording), recording
        y = evaluate_numbers(self.formula.response, frame, {})
        self._check_within(self.name, y, frame)
        if self.boundary == "squeeze":
            unit = (recording.to_unit(y) * (self.cases - 1) + 0.5) / self.cases
            return y, Response(unit, unit), recording
        if self.resolution is not None:
            # New rows may have fewer decimals than the model's.
            grid = allow_for_decimals(recording, y)
            self._check_on_grid(grid, y, frame)
            y = grid.restored(y)
        return y, recording.response(y), recording

    def _check_on_grid(self, grid: Recording, y: Array, frame: pd.DataFrame) -> None:
        off = grid.off_grid(y)
        if off.any():
            steps = grid.steps(y[off])
            farthest = y[off][np.abs(steps - steps.round()).argmax()]
            raise DataError(
                f"With a resolution of {self.resolution:g}, {self.name!r} must move in steps of that size, but "
                f"{_are(off)} off that grid {name_rows(frame, off)}, such as {farthest:.10g}. Pass the step that it "
                "was rounded to; for steps that differ, write interval(lo, hi) ~ …."
            )

    def _coarse_step(self, y: Array) -> float | None:
        """The `resolution` to advise, if the response lies on a grid that is coarse beside its spread."""
        step = None if self.formula.ends else grid_step(y, self.bounds)
        if step is not None and step > COARSE * y.std() and is_resolution(step, y, self.bounds):
            return step
        return None

    def check_limits(
        self, response: Response, frame: pd.DataFrame, masses: tuple[Kind, ...], y: Array | None = None
    ) -> None:
        """Refuse rows exactly at a limit that has no point mass. Given a whole sample `y`, look for its grid."""
        found = []
        for limit, kind in zip(self.bounds, sorted(MASSES), strict=True):
            rows = response.where(kind)
            if kind not in masses and rows.any():
                found.append(f"{_are(rows)} exactly {limit:g} {name_rows(frame, rows)}")
        if not found:
            return
        inflate = f"{option('boundary', 'inflate')} to model them as a point mass"
        step = None if y is None else self._coarse_step(y[~response.where(*INTERVALS)])
        if step is None:
            remedy = f"Pass {inflate}, {option('resolution')} if the values are rounded"
        else:
            remedy = (
                f"Pass {option('resolution', step)}, since it moves in steps of {step:g}: a value at a limit is then "
                f"an ordinary class. Otherwise pass {inflate}"
            )
        raise DataError(
            f"{self.name!r} must lie strictly between {self.bounds[0]:g} and {self.bounds[1]:g}, but "
            f"{' and '.join(found)}. {remedy}, {option('censor')} for a detection limit, or "
            f"{option('boundary', 'squeeze')} to move all values inward."
        )

    def check_sample(self, y: Array, response: Response, frame: pd.DataFrame) -> tuple[Kind, ...]:
        """Whether a model can be fitted to this response. Returns its point masses."""
        occurring = (
            {Kind.EXACT}
            if response.kind is None
            else set(map(Kind, np.flatnonzero(np.bincount(response.kind)).tolist()))
        )
        if occurring <= {Kind.BELOW, Kind.ANYWHERE} or occurring <= {Kind.ABOVE, Kind.ANYWHERE}:
            raise DataError(
                f"All rows of {self.name!r} are open to the same side, so they say nothing of where the values lie. "
                "Check the thresholds or the ends; a model needs some rows that are not censored that way."
            )
        if y.min() == y.max() and np.ptp(response.lower) == 0:
            raise DataError(
                f"{self.name!r} is constant: it is {y[0]:g} in all rows. Model a response that varies."
            )
        if (
            occurring <= {Kind.BELOW, Kind.ABOVE, Kind.ANYWHERE}
            and len(np.setdiff1d([response.lower, response.upper], [0, 1])) < 2
        ):
            raise DataError(
                f"{self.name!r} only says on which side of one value each row lies, which cannot tell a shift from a "
                "spread. Use a logistic regression."
            )
        masses = tuple(sorted(occurring & MASSES)) if self.boundary == "inflate" else ()
        self.check_limits(response, frame, masses, y)
        if "boundary" in self.formula.parts and not masses:
            raise DataError(
                f"{self.name!r} is never exactly at a limit, so leave out the formula's third part."
            )
        for mass, opened in ((Kind.ZERO, Kind.BELOW), (Kind.ONE, Kind.ABOVE)):
            if mass in masses and occurring & {opened, Kind.ANYWHERE}:
                raise DataError(
                    f"{self.name!r} has a point mass at {self.bounds[mass == Kind.ONE]:g} and rows that are open "
                    "towards it, which may or may not belong to it. Give the rows at that limit a threshold too."
                )
        self._warn_of_heaps(y, response, frame)
        return masses

    def _warn_of_heaps(self, y: Array, response: Response, frame: pd.DataFrame) -> None:
        if response.kind is not None:
            exact = response.kind == Kind.EXACT
            unit = np.where(exact, response.lower, 0.5)
        else:
            exact, unit = np.True_, response.lower
        if unit.min() < _ROUNDING or unit.max() > 1 - _ROUNDING:
            # A response may be tiny throughout, but it cannot be measured that close to its upper limit.
            near = (unit > 1 - _ROUNDING) | (unit < _ROUNDING * min(1e3 * np.median(unit), 1))
            if near.any():
                warn(
                    f"In {self.name!r}, {_are(near)} within rounding of a limit {name_rows(frame, near)}. The link "
                    "puts them far out, where they move the whole fit. If they stand for the limit, set them to it and "
                    f"pass {option('boundary', 'inflate')}; or pass {option('censor')}.",
                    DataWarning,
                )
        # A continuous distribution fits a heap at the end of the data by collapsing onto it.
        for end, censor in ((y.min(), (y.min(), None)), (y.max(), (None, y.max()))):
            if end not in self.bounds and (tied := int(np.count_nonzero((y == end) & exact))) > max(
                10, len(y) / 5
            ):
                warn(
                    f"{self.name!r} is exactly {end:g} in {tied:,} of {len(y):,} rows, at one end of its range, which "
                    f"a continuous distribution cannot describe. For a top code or a detection limit, pass "
                    f"{option('censor', censor)}; for a rounded score, {option('resolution')}; and if that is a "
                    f"limit of the scale, put it in bounds and pass {option('boundary', 'inflate')}.",
                    DataWarning,
                )
