"""Whatever the user passes as data, as a pandas frame whose columns are numbers or labels."""

import keyword
import os
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.files import read_table
from bayes_pjsb.errors import DataError, DataWarning, count, first, nearest, warn

# Text that is all numbers counts as a factor only up to this many levels.
_MOST_CODES = 20
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# 2024-03-31 or 2024-03; 31/03/2024 or 3.31.24; 31 Mar 2024; March 31, 2024 or Mar-24. A time may follow.
_DATE = re.compile(
    r"(?:(?:1[6-9]|2[01])\d\d[-/](?:0[1-9]|1[0-2])|\d{4}([-/.])\d\d?\1\d\d?|[0-3]?\d([-/.])[0-3]?\d\2(?:\d\d){1,2}"
    rf"|(?:\d\d?[-./ ]*)?{_MONTH}[-./ ]*(?:\d\d?,? )?(?:\d\d){{1,2}})(?:[T ]\d\d?:.*)?",
    re.IGNORECASE,
)


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or polars frame, a dict of columns or a path, as a frame with text for column names."""
    if isinstance(data, str | os.PathLike):
        data = read_table(data)
    elif isinstance(data, Mapping):
        try:
            one_row = bool(data) and all(np.ndim(value) == 0 for value in data.values())
            data = pd.DataFrame([dict(data)] if one_row else dict(data))
        except (TypeError, ValueError) as error:
            raise DataError(f"The columns do not form a table: {error}. Give each one value a row.") from None
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a pandas or polars frame, a dict of columns or a path, not a {type(data).__name__}."
        )
    return data if all(isinstance(name, str) for name in data.columns) else data.rename(columns=str)


def case_name(label: object, frame: pd.DataFrame | None = None) -> str:
    """A label of an index as text. A row of a `frame` that came from a file, with no index, is "line 12"."""
    if (
        frame is not None
        and "first_line" in frame.attrs
        and frame.index.dtype.kind == "i"
        and not frame.index.name
    ):
        return f"line {label + frame.attrs['first_line']}"
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def name_rows(frame: pd.DataFrame, chosen: Array) -> str:
    """'(first: Chad, Niger)': where the rows of a mask are, by their lines too if they came from a file."""
    labels = frame.index[chosen][:3]
    start = frame.attrs.get("first_line")
    if start is not None and labels.dtype.kind == "i" and labels.name is None:
        return f"(first: {first(f'row {label} on line {label + start} of the file' for label in labels)})"
    return f"(first: {first(labels)})"


def find_column(name: str, columns: Collection[str], taken: Collection[str] = ()) -> str:
    """The name; or, if no column has it, the only one that differs just in letter case and is not `taken`."""
    if name in columns:
        return name
    alike = [column for column in columns if column.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 and alike[0] not in taken else name


def select(frame: pd.DataFrame, names: Collection[str], hint: str = "") -> dict[str, pd.Series]:
    """These columns, each of which must occur once."""
    found: dict[str, str] = {}
    taken = set(names)
    for name in dict.fromkeys(names):
        found[name] = column = find_column(name, frame.columns, taken)
        taken.add(column)
        if column not in frame.columns:
            listed = first(map(repr, frame.columns), 12) + (", …" if frame.shape[1] > 12 else "")
            raise DataError(
                f"The data have no column {name!r}.{hint or nearest(name, frame.columns)} "
                f"Their columns are: {listed or 'none'}."
            )
        if not frame.columns.is_unique and (frame.columns == column).sum() > 1:
            raise DataError(f"The data have more than one column named {name!r}. Rename all but one.")
    return {name: frame[column] for name, column in found.items()}


def in_formula(name: object) -> str:
    """A column's name as a formula must spell it."""
    text = str(name)
    return text if text.isidentifier() and not keyword.iskeyword(text) else f"`{text}`"


def is_label(column: pd.Series) -> bool:
    return column.dtype.kind not in "biuf"


def label_text(value: object) -> str:
    """One spelling for a level, whether it was read as 1, 1.0 or '1'."""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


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


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that later edits of the user's frame cannot reach. From pandas 3 it costs nothing."""
    return frame.copy(deep=pd.__version__.startswith("2."))


def row_values(option: str, values: Any, frame: pd.DataFrame) -> pd.Series:
    """An option that gives a value for each row, as a column's name or as the values."""
    if isinstance(values, str):
        return select(frame, [values])[values]
    if np.shape(values) != (len(frame),):
        raise DataError(
            f"{option} has shape {np.shape(values)}, but the data have {count(len(frame), 'row')}. "
            "Pass one value a row, or a column's name."
        )
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        raise DataError(
            f"The index of {option} differs from the data's, so their rows may not match. "
            "Make it a column of the data and pass its name."
        )
    return pd.Series(np.asarray(values), index=frame.index, name=option)


def find_rows(frame: pd.DataFrame, labels: Any) -> Array:
    """A mask of the rows that have a label, or any of several, in the index."""
    one = not pd.api.types.is_list_like(labels) or (isinstance(labels, tuple) and frame.index.nlevels > 1)
    wanted = [labels] if one else list(labels)
    for label in wanted:
        if isinstance(label, bool | np.bool_) or not frame.index.isin([label]).any():
            raise DataError(
                f"No row of the model has the label {label!r}.{nearest(label, map(str, frame.index[:5000]))} "
                f"Use labels of the data's index, such as {first(map(repr, frame.index))}."
            )
    return np.asarray(frame.index.isin(wanted))


def unknown_level(
    name: object, column: pd.Series, rows: Array, levels: Collection[object], frame: pd.DataFrame
) -> DataError:
    named = first(map(repr, column[rows].drop_duplicates().tolist()))
    return DataError(
        f"{name!r} has a level that the model does not know, {named}, in {count(int(rows.sum()), 'row')} "
        f"{name_rows(frame, rows)}. Its levels are {first(map(repr, levels), 12)}. Recode or drop those rows."
    )


def not_finite(name: str, rows: Array, frame: pd.DataFrame) -> DataError:
    return DataError(
        f"{name!r} is infinite or undefined in {count(int(rows.sum()), 'row')} {name_rows(frame, rows)}. "
        "Correct or drop those rows, or change the term."
    )


def check_finite(name: str, values: Array, frame: pd.DataFrame) -> Array:
    """The values, if none is infinite or undefined."""
    if not (finite := np.isfinite(values)).all():
        raise not_finite(name, ~finite, frame)
    return values
