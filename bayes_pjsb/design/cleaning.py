"""A column of the data as numbers or labels, and a column of new rows in the same type."""

import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import DataError, DataWarning, count, first, warn
from bayes_pjsb.io.columns import FLOAT_LIMIT, exact_integers
from bayes_pjsb.io.numerals import parse_number
from bayes_pjsb.tables import in_formula, is_label, label_text, name_rows, unknown_level

# Text that is all numbers counts as a factor only up to this many levels.
_MOST_CODES = 20

_ROUNDED = "Column {!r} holds labels of 16 digits or more as floats, which have lost their last digits"
_READ_EXACTLY = "Read the file with read_table, or read that column as text."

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
        # Emptying the cells beyond a limit would drop just the smallest or largest values.
        censored = column[stray].astype(str).str.match(r"\s*[<≤>≥]").any()
        advice = "Put a number in each of those cells" if censored else "Correct those cells or empty them"
        raise DataError(
            f"Column {column.name!r} must hold numbers, but has text in {count(int(stray.sum()), 'row')} "
            f"{name_rows(frame, stray)}: {words}. {advice}{remedy}."
        )
    return pd.Series(numbers.to_numpy(dtype=float, na_value=np.nan), index=column.index, name=column.name)


def as_decimals(column: pd.Series, frame: pd.DataFrame, bounds: Collection[float] = ()) -> pd.Series:
    """The column as floats, where a float32 or float16 becomes the decimal that it prints as: 0.8 stays 0.8.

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
    alike = [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]
    if alike:
        warn(
            f"Column {name!r} has levels that differ only in case, spaces or a like detail: "
            f"{'; '.join(alike[:3])}. They count as different levels. If they are the same, give them one spelling.",
            DataWarning,
        )


def _factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's code, −1 if it is missing, and the distinct values."""
    try:
        codes, levels = pd.factorize(column if column.dtype.kind in "mM" else column.astype(object))
    except TypeError:
        raise DataError(f"Column {column.name!r} holds lists or the like. Give it one value a row.") from None
    return codes, levels


def _check_not_numbers(column: pd.Series, frame: pd.DataFrame, codes: Array, levels: pd.Index) -> None:
    """Refuse text that is more likely a measurement than a factor: numbers, perhaps with a stray word."""
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    numeric = numbers.notna().to_numpy()
    if not numeric.any():
        return
    rows = np.bincount(codes[codes >= 0])
    words = rows[~numeric].sum()
    as_factor = f"if it is a factor, write C({in_formula(column.name)})"
    many = numeric.sum() > _MOST_CODES
    if words:
        true_numbers = not all(isinstance(level, str) for level in levels[numeric])
        few_words = words <= max(1, rows.sum() // 10) < rows.sum() - words
        if many or true_numbers or few_words:
            as_numbers(column, frame, f"; {as_factor}")
    elif many or not all(float(number).is_integer() for number in numbers):
        raise DataError(
            f"Column {column.name!r} holds numbers stored as text. Convert it with pandas.to_numeric; {as_factor}."
        )
    elif numbers.nunique() < len(set(map(label_text, levels))):
        alike = first(map(repr, levels[numbers.duplicated(keep=False).to_numpy()]))
        warn(
            f"Column {column.name!r} is taken as a factor, in which {alike} are different levels. If it holds "
            f"numbers, convert it with pandas.to_numeric; {as_factor}.",
            DataWarning,
        )


def _clean_numbers(column: pd.Series, frame: pd.DataFrame, declared: bool) -> pd.Series:
    """A column of numbers as floats, unless they are labels too long for floats to tell apart."""
    numbers = as_numbers(column, frame)
    if not declared or not (numbers.abs() >= FLOAT_LIMIT).any():
        return numbers
    identifiers = exact_integers(column.astype(object))
    if identifiers is not None:
        return pd.Series(identifiers, index=column.index, name=column.name)
    if np.isfinite(numbers.abs().max()):
        warn(
            f"{_ROUNDED.format(column.name)}, and different ones may have become equal. {_READ_EXACTLY}",
            DataWarning,
        )
    return numbers


def _clean_text(column: pd.Series, frame: pd.DataFrame, declared: bool) -> pd.Series:
    """A column of objects as numbers if none is text, and otherwise as text labels."""
    codes, levels = _factorize(column)
    has_text = any(isinstance(level, str) for level in levels)
    if not has_text and pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().all():
        return _clean_numbers(column, frame, declared)
    if not declared:
        _check_not_numbers(column, frame, codes, levels)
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
    if dtype.kind in "biu" and not column.hasnans and int(column.max()) < 2**63:
        return column.astype(bool if dtype.kind == "b" else np.int64)
    return _clean_numbers(column, frame, declared)


def _as_times(values: Any, kind: str) -> pd.Index:
    if kind == "m":
        return pd.to_timedelta(values, errors="coerce")
    return pd.to_datetime(values, errors="coerce", format="ISO8601", utc=True)


def _value(label: Any) -> Any:
    """The number that a label spells, exactly, or else the label."""
    number = parse_number(label, ".") if isinstance(label, str) else None
    return number.value if number and not number.unit else label


def _matching(found: pd.Index, levels: pd.Index, name: object) -> list[Any]:
    """The level that each value stands for, by value or else by spelling. One that has none becomes text."""
    if found.dtype.kind in "mM":
        # pandas spells a time by what else is in its column, so compare the times themselves.
        known = dict(zip(_as_times(levels.astype(str), found.dtype.kind), levels, strict=True))
        times = _as_times(found, found.dtype.kind)
        return [known.get(time, text) for time, text in zip(times, found.astype(str), strict=True)]
    known = {key: level for level in levels for key in (label_text(level), level)}
    # A file gives 7 for "007" unless it holds "7" too.
    spellings: dict[Any, list[Any]] = {}
    for level in levels:
        spellings.setdefault(_value(level), []).append(level)
    matched = []
    for value in found:
        if isinstance(value, float) and FLOAT_LIMIT <= abs(value) < np.inf and levels.dtype.kind != "f":
            raise DataError(f"{_ROUNDED.format(name)}. {_READ_EXACTLY}")
        alike = [] if isinstance(value, str) else spellings.get(value, [])
        if len(alike) > 1:
            raise DataError(
                f"{label_text(value)} in column {name!r} may be the level {alike[0]!r} or {alike[1]!r}. Give the "
                "column as text, such as by pandas.read_csv(path, dtype=str)."
            )
        keys = [value, label_text(value), str(value), *alike]
        if levels.dtype.kind == "f":
            # A model stores a column of Decimal as floats.
            keys.append(float(value) if isinstance(value, Decimal) else _value(value))
        elif levels.dtype.kind in "iu":
            keys.append(_value(value))
        matched.append(next((known[key] for key in keys if key in known), label_text(value)))
    return matched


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
    matched = pd.Series(_matching(found, levels, column.name), dtype=object)
    if categorical:
        unseen = ~matched.isin(levels).to_numpy()
        if unseen.any() and dtype.ordered and measured:
            # It has no place in the order, so no comparison with it has an answer.
            raise unknown_level(column.name, column, unseen[codes], levels, frame)
        if unseen.any():
            dtype = pd.CategoricalDtype([*levels, *matched[unseen].unique()], dtype.ordered)
        matched = matched.astype(dtype)
    return matched.take(codes).set_axis(column.index).rename(column.name)
