"""Quantiles, means, tail probabilities and contrasts, with their intervals, on the user's scale."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice, check_probabilities
from bayes_pjsb.errors import DataError, SpecError, option
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.prediction.averages import combine, is_curved, needs_draws, weighted_sums
from bayes_pjsb.prediction.cases import Cases, Rows, read_rows
from bayes_pjsb.prediction.delta import DeltaMethod
from bayes_pjsb.prediction.ensemble import Back, Quantity
from bayes_pjsb.prediction.mixture import Mixture, Quantile
from bayes_pjsb.prediction.uncertainty import Method, Uncertainty
from bayes_pjsb.progress import waiting
from bayes_pjsb.tables import as_frame

INTERVAL = ["estimate", "lower", "upper"]
# On the logit scale, the half-width beyond which a probability's interval is too far from linear.
_WIDEST_LINEAR = 1.5


def to_response(spec: Specification, u: Array) -> Array:
    """From the link scale to the user's."""
    return spec.design.observation.from_unit(spec.family.from_link(u))


def quantities(spec: Specification, of: str, q: Any) -> dict[float, Quantity]:
    """The mean, under the key NaN, or the quantile at each level, on the user's scale."""
    if check_choice("of", of, ("quantile", "mean")) == "mean":
        if q is not None:
            raise SpecError(f"A mean has no level q. Leave out q, or pass {option('of', 'quantile')}.")
        return {np.nan: Quantity(lambda mixture: spec.design.observation.from_unit(mixture.moment()))}

    def on_response(quantile: Quantile, mixture: Mixture) -> Array:
        return to_response(spec, quantile(mixture))

    levels = check_probabilities("q", spec.family.q if q is None else q)
    corners = spec.design.bounds if spec.family.masses else ()
    return {level: Quantity(partial(on_response, Quantile(level)), corners) for level in levels}


@waiting("Predicting")
@np.errstate(all="ignore")
def _by_case(
    method: Method, level: float | None, cases: Cases, quantity: Callable[[slice], Quantity], back: Back
) -> Array:
    """(estimate, lower, upper) by cases."""
    table = np.empty((3, len(cases)))
    for run in method.runs(cases):
        table[:, run] = method.summarise(method.measure(quantity(run), cases.take(run)), level or 0.5, back)
    return table


def _table(
    rows: Rows, values: Array, level: float | None, levels: Sequence[float] | None = None
) -> pd.DataFrame:
    """From values that are (estimate, lower, upper) by cases, for each of any levels."""
    filled = np.moveaxis(rows.filled(values), -1, 0).reshape(-1, 3)
    table = pd.DataFrame(filled, index=rows.index.repeat(len(levels or [0])), columns=INTERVAL)
    if levels:
        table.insert(0, "q", np.tile(levels, len(rows.index)))
    return table if level else table.drop(columns=INTERVAL[1:])


def quantiles(spec: Specification, uncertainty: Uncertainty, rows: Rows, levels: list[float]) -> pd.DataFrame:
    """Their intervals are formed on the link scale. Beside a point mass they come from draws."""
    method = uncertainty.draws if spec.family.masses else uncertainty.quickest(rows.cases)

    def at(level: float) -> Array:
        quantity = Quantity(Quantile(level))
        return _by_case(method, uncertainty.level, rows.cases, lambda _: quantity, partial(to_response, spec))

    return _table(rows, np.array([at(level) for level in levels]), uncertainty.level, levels)


def means(spec: Specification, uncertainty: Uncertainty, rows: Rows) -> pd.DataFrame:
    """Their intervals are formed on the logit scale."""
    quantity = Quantity(lambda mixture: logit(np.clip(mixture.moment(), 0, 1 - 1e-15)))
    values = _by_case(
        uncertainty.quickest(rows.cases),
        uncertainty.level,
        rows.cases,
        lambda _: quantity,
        lambda values: spec.design.observation.from_unit(expit(values)),
    )
    return _table(rows, values, uncertainty.level)


def exceedance(spec: Specification, uncertainty: Uncertainty, rows: Rows, threshold: Any) -> pd.DataFrame:
    """P(Y > threshold). Its interval is formed on the logit scale or, if it is wide there, comes from draws."""
    low, high = spec.design.bounds
    try:
        limits = np.broadcast_to(np.asarray(threshold, dtype=float), len(rows.index))[rows.complete]
    except (TypeError, ValueError):
        raise SpecError("threshold must be one number, or one number for each row.") from None
    if (outside := ~((limits >= low) & (limits <= high))).any():
        raise SpecError(
            f"threshold must lie on the response's scale, {low:g} to {high:g}, not {limits[outside][0]:g}."
        )
    u = spec.family.to_link((limits - low) / (high - low))

    def log_odds(u: Array, run: slice) -> Quantity:
        def of(mixture: Mixture) -> Array:
            below, above = mixture.log_tails(u[run])
            return np.where(u[run] == np.inf, -np.inf, above - below)

        return Quantity(of)

    method, level = uncertainty.quickest(rows.cases), uncertainty.level
    if not isinstance(method, DeltaMethod):
        return _table(rows, _by_case(method, level, rows.cases, partial(log_odds, u), expit), level)
    values = _by_case(method, level, rows.cases, partial(log_odds, u), np.asarray)
    with np.errstate(invalid="ignore"):
        wide = np.flatnonzero(np.isfinite(values[0]) & ~(values[2] - values[0] <= _WIDEST_LINEAR))
    values = expit(values)
    if wide.size:
        values[:, wide] = _by_case(
            uncertainty.draws, level, rows.cases.take(wide), partial(log_odds, u[wide]), expit
        )
    return _table(rows, values, level)


def read_sides(sides: Sequence[Any]) -> list[pd.DataFrame]:
    """The sides of a contrast as frames whose rows can be paired."""
    frames = [as_frame(side) for side in sides]
    pairs = max(map(len, frames))
    if any(len(frame) not in (1, pairs) for frame in frames):
        raise DataError(
            f"A contrast pairs rows, but its sides have {' and '.join(str(len(frame)) for frame in frames)}. "
            "Give each the same number, or one row for all."
        )
    return frames


def _side_by_side(
    spec: Specification, frames: Sequence[pd.DataFrame], effects: str
) -> tuple[Rows, list[Array]]:
    """The sides' rows encoded together, with the positions of each side's complete rows among the cases."""
    longest = max(frames, key=len)
    grouped = effects in ("fitted", "drawn")
    tables = [spec.design.model_columns(frame, grouped) for frame in frames]
    together = read_rows(spec, pd.concat(tables, ignore_index=True), effects)
    starts = np.cumsum([0, *map(len, frames)])[:-1]
    places = [
        start + np.arange(len(longest)) % len(frame) for start, frame in zip(starts, frames, strict=True)
    ]
    complete = np.all([together.complete[place] for place in places], axis=0)
    among_cases = np.cumsum(together.complete) - 1
    return Rows(longest.index, complete, together.cases), [among_cases[place[complete]] for place in places]


@waiting("Computing contrasts")
@np.errstate(all="ignore")
def contrast(
    spec: Specification,
    uncertainty: Uncertainty,
    sides: Sequence[pd.DataFrame],
    effects: str,
    asked: dict[float, Quantity],
    weights: Array | None,
    listed: bool,
) -> pd.DataFrame:
    """a − b for two sides, and (a − b) − (c − d) for four. With `listed`, the table has a column for q.

    Given `weights` for the pairs, it has one row: their weighted mean.
    """
    average = weights is not None
    rows, places = _side_by_side(spec, sides, effects)
    signed = [(sign, rows.cases.take(place)) for sign, place in zip((1, -1, -1, 1), places, strict=False)]
    method, level, size = uncertainty.quickest(rows.cases), uncertainty.level, len(places[0])
    values = np.empty((len(asked), 3, 1 if average else size))
    if average and not (size and rows.complete.all()):
        raise DataError(
            "An average contrast needs rows, and none with a missing value. Drop those or fill them in."
        )
    shares = np.empty((1, 0)) if weights is None else weights[None] / weights.sum()
    twice = len(sides) == 4
    each_side = [cases for _, cases in signed]
    if needs_draws(method, asked, twice, each_side, shares) if average else is_curved(asked, twice):
        method = uncertainty.draws
    for found, quantity in zip(values, asked.values(), strict=True):
        if average:
            measured = combine(
                *((sign, weighted_sums(method, quantity, cases, shares)) for sign, cases in signed)
            )
            found[:] = method.summarise(measured, level or 0.5)
            continue
        for run in method.runs(max(each_side, key=lambda cases: len(cases.unknown))):
            measured = combine(*((sign, method.measure(quantity, cases.take(run))) for sign, cases in signed))
            found[:, run] = method.summarise(measured, level or 0.5)
    if average:
        rows = Rows(pd.Index(["average"]), np.ones(1, dtype=bool), rows.cases)
    table = _table(rows, values, level, list(asked) if listed else None)
    table.attrs.update(response=spec.design.response_name, q=list(asked), level=level)
    return table
