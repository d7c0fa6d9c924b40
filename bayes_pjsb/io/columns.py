"""Give each column of cells its type, and settle the decimal mark."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_pjsb.errors import DataError, DataWarning, option, warn
from bayes_pjsb.io.numerals import Number, parse_number
from bayes_pjsb.io.options import Options

TEXT = pd.StringDtype("pyarrow")
# Among words, case counts: "None" is a dose, "Nan" a province and "Na" an element.
MISSING_AMONG_WORDS = frozenset(
    ["", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
) | {".", "..", "-", "--", "–", "—", "?", ":"}
_MISSING_AMONG_NUMBERS = set(map(str.casefold, MISSING_AMONG_WORDS)) | {"missing", "-nan", "...", "#nv"}
_PLAIN = re.compile(r"[0-9.eE+\-]*")
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
# Past this many distinct numbers a column is no list of labels, however often a word such as "<LOD" comes.
_MANY = 10


def is_missing(cell: object) -> bool:
    """Whether the cell means "no value" in a column of numbers."""
    # "none" typed by a person may mean zero; "None" is Python's.
    return isinstance(cell, str) and (cell == "None" or cell.casefold() in _MISSING_AMONG_NUMBERS)


@dataclass(frozen=True)
class _Numerals:
    """A column of numbers whose decimal mark is still open."""

    cells: Sequence[Any]
    counts: Counter[Any]
    readings: dict[str, dict[Any, Number]]

    def votes(self) -> Counter[str]:
        """How many cells can be read with only this mark."""
        point, comma = self.readings["."].keys(), self.readings[","].keys()
        only = {".": point - comma, ",": comma - point}
        return +Counter({mark: sum(self.counts[cell] for cell in cells) for mark, cells in only.items()})

    def doubtful(self) -> list[str]:
        """The cells whose value depends on the mark."""
        comma = self.readings[","]
        return [cell for cell, number in self.readings["."].items() if comma.get(cell, number) != number]


def convert_columns(
    columns: dict[str, Sequence[Any]], lines: Sequence[int], name: str, options: Options, sep: str | None
) -> dict[str, Any]:
    """Typed columns. A column's own cells settle its decimal mark; failing that, the other columns do."""
    mark = options.mark
    typed: dict[str, Any] = {}
    undecided: dict[str, _Numerals] = {}
    shown: set[str] = set()
    for label, cells in columns.items():
        if codes := options.codes(label):
            cells = ["" if cell in codes else cell for cell in cells]
        if (plain := plain_numbers(cells, mark)) is not None:
            values, has_point = plain
            typed[label] = options.without_codes(pd.Series(values, name=label))
            if has_point:
                shown.add(".")
        elif numerals := _numerals(cells):
            undecided[label] = numerals
            shown.update(numerals.votes())
        else:
            typed[label] = words(pd.Series(cells, dtype=object))
    for label, numerals in undecided.items():
        if mark and numerals.votes() and mark not in numerals.votes():
            warn(
                f"{name}: cells of {label!r} do not fit {option('decimal', mark)}, and stay text.",
                DataWarning,
            )
        chosen = mark or _choose_mark(numerals, shown, sep)
        if chosen is None:
            cell = numerals.doubtful()[0]
            line = lines[numerals.cells.index(cell)]
            point, comma = (numerals.readings[each][cell].value for each in ".,")
            raise DataError(
                f"{name}: {cell!r} in column {label!r}, line {line}, can be read "
                f"in two ways. Pass {option('decimal', '.')} if it means {point}, or {option('decimal', ',')} "
                f"if it means {comma}."
            )
        typed[label] = _numbers(numerals, chosen, options.codes(label))
    return {label: typed[label] for label in columns}


def plain_numbers(cells: Sequence[Any], mark: str | None) -> tuple[Any, bool] | None:
    """The quick way for numbers as a program writes them: the values, and whether they show a point."""
    try:
        joined = "".join(cells)
        if not _PLAIN.fullmatch(joined):
            cells = ["" if cell in MISSING_AMONG_WORDS else cell for cell in cells]
            joined = "".join(cells)
        if not joined or not _PLAIN.fullmatch(joined):
            return None
        if not any(sign in joined for sign in ".eE"):
            return np.array(cells, dtype=np.int64), False
        has_point = "." in joined
        doubtful = mark is None and all(_MAY_BE_GROUPED.fullmatch(cell) for cell in cells if "." in cell)
        if has_point and (mark == "," or doubtful):
            return None
        return np.array([cell or "nan" for cell in cells], dtype=float), has_point
    except (TypeError, ValueError, OverflowError):
        return None


def _numerals(cells: Sequence[Any]) -> _Numerals | None:
    """The column's readings, if it is mostly numbers."""
    counts = Counter(cell for cell in cells if not is_missing(cell))
    readings: dict[str, dict[Any, Number]] = {".": {}, ",": {}}
    for cell in counts:
        for mark, numbers in readings.items():
            if type(cell) in (int, float):
                numbers[cell] = Number(cell, "")
            elif isinstance(cell, str) and (number := parse_number(cell, mark)):
                numbers[cell] = number
    numeric = readings["."].keys() | readings[","].keys()
    mostly = 2 * sum(counts[cell] for cell in numeric) >= counts.total()
    varied = len(numeric) > max(_MANY, len(counts) - len(numeric))
    return _Numerals(cells, counts, readings) if numeric and (mostly or varied) else None


def _choose_mark(numerals: _Numerals, shown: set[str], sep: str | None) -> str | None:
    votes, doubtful = numerals.votes(), numerals.doubtful()
    if not doubtful:
        return max(".,", key=votes.__getitem__)
    # In a comma-separated file, 1.234 is what it is in every program, unless commas alone are in use.
    if not votes and sep == "," and shown != {","} and not any("," in cell for cell in doubtful):
        return "."
    evidence = set(votes) or shown
    return next(iter(evidence)) if len(evidence) == 1 else None


def _numbers(numerals: _Numerals, mark: str, codes: list[Any]) -> Any:
    numbers, counts = numerals.readings[mark], numerals.counts
    units: Counter[str] = Counter()
    for cell, number in numbers.items():
        units[number.unit] += counts[cell] * (number.value != 0)
    # A bare 13 among percentages may be 13% or 1300%, so it stays text like any other stray cell.
    unit = max(units, key=units.__getitem__, default="")
    values = {cell: value for cell, (value, own) in numbers.items() if own == unit or value == 0}
    values |= {cell: np.nan for cell, (value, own) in numbers.items() if value in codes and own != "%"}
    if strays := counts.keys() - values.keys():
        mixed = {cell: float(value) for cell, value in values.items()} | {cell: str(cell) for cell in strays}
        return pd.Series([mixed.get(cell, np.nan) for cell in numerals.cells], dtype=object)
    column = [values.get(cell, np.nan) for cell in numerals.cells]
    if all(type(value) is int and abs(value) < 2**63 for value in column):
        return np.array(column, dtype=np.int64)
    whole = {value for value in values.values() if type(value) is int}
    # Long identifiers that floats cannot tell apart would merge their groups.
    if len(set(map(float, whole))) < len(whole):
        return words(pd.Series(numerals.cells, dtype=object))
    return np.array(column, dtype=float)


def words(cells: pd.Series) -> pd.Series:
    """A column that is not numbers, as booleans or labels."""
    missing = cells.isin(MISSING_AMONG_WORDS).to_numpy(bool, copy=True)

    def all_match(pattern: str) -> bool:
        # The first few cells nearly always settle it.
        parts = (cells.iloc[:end].loc[~missing[:end]] for end in (50, None))
        return all(part.astype(TEXT).str.fullmatch(pattern).all() for part in parts)

    if missing.all():
        return pd.Series(np.nan, cells.index)
    if all_match("(?i:true|false)"):
        truth = cells.astype(TEXT).str.lower().eq("true").astype(bool)
        return truth.astype(object).mask(missing) if missing.any() else truth
    # Two spellings of "missing" can be levels: NA among codes (Namibia, North America), and - beside +.
    codes = set(cells.loc[~missing].unique()) if all_match("[A-Z]{2,5}") else set()
    if len(codes) > 1 and min(map(len, codes)) == 2 and "YES" not in codes:
        missing &= cells.ne("NA").to_numpy(bool)
    if cells.eq("+").any():
        missing &= ~cells.isin(["-", "--"]).to_numpy(bool)
    kept = cells.mask(missing) if missing.any() else cells
    return pd.Series(kept.tolist()) if cells.dtype == object else pa.array(kept).to_pandas()
