"""A column of the data as numbers or labels, and a column of new rows in the same type."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import DataError, DataWarning, count, first, warn
from bayes_pjsb.tables import in_formula, is_label, label_text, name_rows, unknown_level

# Text that is all numbers counts as a factor only up to this many levels.
_MOST_CODES = 20

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"

# 2024-03-31 or 2024-03; 31/03/2024 or 3.31.24; 31 Mar 2024; March 31, 2024 or Mar-24. A time may follow.
_DATE = re.compile(
    r"(?:(?:1[6-9]|2[01])\d\d[-/](?:0[1-9]|1[0-2])|\d{4}([-/.])\d\d?\1\d\d?|[0-3]?\d([-/.])[0-3]?\d\2(?:\d\d){1,2}"
    rf"|(?:\d\d?[-./ ]*)?{_MONTH}[-./ ]*(?:\d\d?,? )?(?:\d\d){{1,2}})(?:[T ]\d\d?:.*)?",
    re.IGNORECASE,
)


def as_numbers(column: pd.Series, frame: pd.DataFrame, remedy: str = "") -> pd.Series:
    """The column as floats. A word in it is an error that names the row."""
    if column.dtype == np.float64:
        return column
    if column.dtype.kind in "mMc":
        raise DataError(
            f"Column {column.name!r} holds {column.dtype} values. Turn it into plain numbers, such as days "
            "since a start, or into text labels."
        )
    numbers = pd.to_numeric(column.astype(object), errors="coerce") if is_label(column) else column
    stray = (numbers.isna() & column.notna()).to_numpy()
    if stray.any():
        words = first(repr(str(word)[:40]) for word in column[stray].unique())
        raise DataError(
            f"Column {column.name!r} must hold numbers, but has text in {count(int(stray.sum()), 'row')} "
            f"{name_rows(frame, stray)}: {words}. Correct those cells or empty them{remedy}."
        )
    return pd.Series(numbers.to_numpy(dtype=float, na_value=np.nan), index=column.index, name=column.name)


def as_decimals(column: pd.Series, frame: pd.DataFrame, bounds: Collection[float] = ()) -> pd.Series:
    """As `as_numbers`, but a float32 or float16 becomes the decimal that it prints as, so 0.8 stays 0.8.

    A value that one of `bounds` would be stored as becomes that bound.
    """
    numbers = as_numbers(column, frame)
    if column.dtype.kind != "f":
        return numbers
    stored = np.dtype(getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype)))
    if stored.itemsize >= 8:
        return numbers
    codes, distinct = pd.factorize(numbers.to_numpy(), use_na_sentinel=False)
    decimals = distinct.astype(stored).astype("S16").astype(float)
    for bound in bounds:
        with np.errstate(over="ignore"):
            decimals[np.isfinite(distinct) & (distinct == stored.type(bound))] = bound
    return pd.Series(decimals[codes], index=column.index, name=column.name)


def _warn_of_dates(name: object, levels: Collection[str]) -> None:
    dates = [level for level in levels if _DATE.fullmatch(level.strip())]
    if 2 * len(dates) > len(levels):
        warn(
            f"Column {name!r} holds dates, such as {dates[0]!r}, and is taken as a factor with "
            f"{count(len(levels), 'level')}. For a trend, turn it into numbers, such as days since a start, by "
            f"pandas.to_datetime. If it is a factor, write C({in_formula(name)}).",
            DataWarning,
        )


def _warn_of_lookalikes(name: object, levels: Collection[object]) -> None:
    spellings: dict[str, list[str]] = {}
    for level in map(str, levels):
        plain = "".join(unicodedata.normalize("NFKC", level).split()).casefold().rstrip(".")
        spellings.setdefault(plain, []).append(level)
    if alike := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        warn(
            f"Column {name!r} has levels that differ only in case, spaces or a like detail: "
            f"{'; '.join(alike[:3])}. They count as different levels. If they are the same, give them one spelling.",
            DataWarning,
        )


def _factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    try:
        codes, levels = pd.factorize(column if column.dtype.kind in "mM" else column.astype(object))
    except TypeError:
        raise DataError(f"Column {column.name!r} holds lists or the like. Give it one value a row.") from None
    return codes, levels


def _clean_text(column: pd.Series, frame: pd.DataFrame, declared: bool) -> pd.Series:
    codes, levels = _factorize(column)
    text = np.array([isinstance(level, str) for level in levels], dtype=bool)
    numeric = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if numeric.all() and not text.any():
        return as_numbers(column, frame)
    if not declared and numeric.any():
        rows = np.bincount(codes[codes >= 0])
        words = rows[~numeric].sum()
        remedy = f"; if it is a factor, write C({in_formula(column.name)})"
        many = numeric.sum() > _MOST_CODES
        if words and (
            many or (numeric & ~text).any() or words <= max(1, rows.sum() // 10) < rows.sum() - words
        ):
            as_numbers(column, frame, remedy)
        if many or any(not float(level).is_integer() for level in levels[numeric] if not words):
            raise DataError(
                f"Column {column.name!r} holds numbers stored as text. Convert it with pandas.to_numeric{remedy}."
            )
    spelled = np.array([*map(label_text, levels), None], dtype=object)
    _warn_of_lookalikes(column.name, sorted(set(spelled[:-1])))
    if not declared:
        _warn_of_dates(column.name, spelled[:-1])
    return pd.Series(spelled[codes], index=column.index, name=column.name, dtype=object)


def clean(column: pd.Series, frame: pd.DataFrame, declared: bool = False) -> pd.Series:
    """A covariate as NumPy numbers, text or categories. `declared` says that it is meant as a factor."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype.kind not in "biuf":
            # Categories such as 1 and '1' merge, as they do in a column of text.
            codes, texts = pd.factorize(pd.Index(list(map(str, dtype.categories)), dtype=object))
            merged = pd.Categorical.from_codes(np.append(codes, -1)[column.cat.codes], texts, dtype.ordered)
            column = pd.Series(merged, index=column.index, name=column.name)
            _warn_of_lookalikes(column.name, column.dropna().unique())
        return column
    if dtype.kind in "mM" and declared:
        return column.astype(str).astype(object).where(column.notna(), None)
    if dtype.kind in "OUS":
        return _clean_text(column, frame, declared)
    if dtype.kind in "biu" and not column.hasnans:
        return column.astype(bool if dtype.kind == "b" else np.int64)
    return as_numbers(column, frame)


def _as_times(values: Any, kind: str) -> pd.Index:
    if kind == "m":
        return pd.to_timedelta(values, errors="coerce")
    return pd.to_datetime(values, errors="coerce", format="ISO8601", utc=True)


def _matching(found: pd.Index, levels: pd.Index) -> list[Any]:
    """The level that each value stands for, by value or else by spelling. One that has none becomes text."""
    known = {key: level for level in levels for key in (label_text(level), level)}
    if found.dtype.kind in "mM":
        # pandas spells a time by what else is in its column, so compare the times themselves.
        known = dict(zip(_as_times(levels.astype(str), found.dtype.kind), levels, strict=True))
        times = _as_times(found, found.dtype.kind)
        return [known.get(time, text) for time, text in zip(times, found.astype(str), strict=True)]
    # A model holds a column of Decimal as floats.
    numbers = pd.to_numeric(found, errors="coerce") if levels.dtype.kind == "f" else found
    keys = (
        (value, label_text(value), str(value), number) for value, number in zip(found, numbers, strict=True)
    )
    return [next((known[key] for key in each if key in known), each[1]) for each in keys]


def conform(column: pd.Series, trained: pd.Series, frame: pd.DataFrame, measured: bool) -> pd.Series:
    """A complete column of new data, in the model's type. Unless it is `measured`, its values are only labels."""
    if measured and not is_label(trained):
        numbers = as_numbers(column, frame)
        whole = trained.dtype.kind == "b" and numbers.isin([0, 1]).all()
        return numbers.astype(bool) if whole else numbers
    dtype = trained.dtype
    if all(pd.api.types.infer_dtype(each) == "string" for each in (trained, column)):
        # Text stands for itself.
        return column.astype(object)
    categorical = isinstance(dtype, pd.CategoricalDtype)
    levels = dtype.categories if categorical else pd.Index(trained.unique())
    codes, found = _factorize(column)
    matched = pd.Series(_matching(found, levels), dtype=object)
    if categorical:
        unseen = ~matched.isin(levels).to_numpy()
        if unseen.any() and dtype.ordered and measured:
            # It has no place in the order, so no comparison with it has an answer.
            raise unknown_level(column.name, column, unseen[codes], levels, frame)
        if unseen.any():
            dtype = pd.CategoricalDtype([*levels, *matched[unseen].unique()], dtype.ordered)
        matched = matched.astype(dtype)
    return matched.take(codes).set_axis(column.index).rename(column.name)
