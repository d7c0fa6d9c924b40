"""The response on the unit interval, and the weights of its rows."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.table import as_numbers, check_finite, name_rows, row_values
from bayes_pjsb.errors import DataError, DataWarning, SpecError, count, warn

BOUNDARIES = ("error", "inflate", "squeeze")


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


def read_weights(weights: Any, frame: pd.DataFrame) -> Array:
    """A weight for each row, NaN where it is missing."""
    column = row_values("weights", weights, frame)
    values: Array = as_numbers(column, frame).to_numpy(copy=True)
    check_finite(str(column.name), np.where(np.isnan(values), 0, values), frame)
    if (negative := values < 0).any():
        raise DataError(
            f"The weights are negative in {count(int(negative.sum()), 'row')} {name_rows(frame, negative)}. "
            "A weight counts copies of a row, so make each zero or more."
        )
    return values


def _are(rows: Array) -> str:
    return f"{count(int(rows.sum()), 'row')} {'is' if rows.sum() == 1 else 'are'}"


def warn_of_pile_up(name: str, y: Array, bounds: tuple[float, float]) -> None:
    """A continuous law fits a heap at the end of the data by collapsing onto it, with small standard errors."""
    for end in (y.min(), y.max()):
        if end not in bounds and (tied := int(np.count_nonzero(y == end))) > max(10, len(y) / 5):
            warn(
                f"{name!r} is exactly {end:g} in {tied:,} of {len(y):,} rows, at one end of its range, which a "
                "continuous law cannot describe. If that is a limit of the scale, put it in bounds and pass "
                'boundary="inflate"; if the values are censored there, use pm.Censored.',
                DataWarning,
            )


def to_unit(
    name: str, y: Array, frame: pd.DataFrame, bounds: tuple[float, float], boundary: str, total: float
) -> Array:
    """The response scaled to [0, 1]. Only `boundary="inflate"` lets it touch a limit."""
    low, high = bounds
    least, most = y.min(), y.max()
    if least < low or most > high:
        outside = (y < low) | (y > high)
        percent = bounds == (0, 1) and least >= 0 and most <= 100
        remedy = (
            "If these are percentages, pass bounds=(0, 100)"
            if percent
            else "Pass its limits as bounds=(a, b)"
        )
        raise DataError(
            f"{name!r} must lie between {low:g} and {high:g}, but it runs from {least:.10g} to {most:.10g}: "
            f"{_are(outside)} outside {name_rows(frame, outside)}. {remedy}; otherwise correct those rows."
        )
    if least == most:
        raise DataError(f"{name!r} is constant: it is {least:g} in all rows. Model a response that varies.")
    unit = y if bounds == (0, 1) else (y - low) / (high - low)
    if boundary == "squeeze":
        if total <= 1:
            raise DataError(f"The weights add up to {total:g}, too few rows to squeeze. Give them as counts.")
        return np.asarray((unit * (total - 1) + 0.5) / total)
    if boundary == "error" and (unit.min() == 0 or unit.max() == 1):
        found = [
            f"{_are(rows)} exactly {limit:g} {name_rows(frame, rows)}"
            for limit, rows in ((low, unit == 0), (high, unit == 1))
            if rows.any()
        ]
        raise DataError(
            f"{name!r} must lie strictly between {low:g} and {high:g}, but {' and '.join(found)}. Pass "
            'boundary="inflate" to model them as a point mass, or boundary="squeeze" to move all values inward.'
        )
    return unit
