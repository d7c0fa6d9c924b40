"""Give each column of cells its type, and settle the decimal mark."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_pjsb.errors import DataError, DataWarning, option, warn
from bayes_pjsb.io.numerals import Number, is_number, parse_number
from bayes_pjsb.io.options import Options

TEXT = pd.StringDtype("pyarrow")
# From here on, floats skip whole numbers.
FLOAT_LIMIT = 2**53
# Among words, case counts: "None" is a dose, "Nan" a province and "Na" an element.
_MISSING_AMONG_WORDS = frozenset(
    ["NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
) | {".", "..", "-", "--", "–", "—", "?", ":"}
_MISSING_AMONG_NUMBERS = set(map(str.casefold, _MISSING_AMONG_WORDS)) | {"", "missing", "-nan", "...", "#nv"}
# A censored value, such as "<0.35": the sign and the limit.
_CENSORED = re.compile(r"([<>]=?|[≤≥]) ?(.+)")
# Digits alone, or numbers like those of sections: 1.9, 1.10.
_CODE = r"[0-9]+|[1-9][0-9]*\.[1-9][0-9]*"
# Past this many distinct numbers a column is no list of labels, however often a word such as "<LOD" comes.
_MANY = 10


def normalize(text: str) -> str:
    """Text with one spelling for what looks the same on screen, so that one level does not become two."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " "))


def is_missing(cell: object) -> bool:
    """Whether the cell means "no value" in a column of numbers."""
    # "none" typed by a person may mean zero; "None" is Python's.
    return isinstance(cell, str) and (cell == "None" or cell.casefold() in _MISSING_AMONG_NUMBERS)


def _limit(cell: object) -> object:
    """The limit in a censored cell, such as "0.35" in "<0.35". Any other cell is returned as it is."""
    match = _CENSORED.fullmatch(cell) if isinstance(cell, str) else None
    return match[2] if match else cell


def is_value(cell: object) -> bool:
    """Whether the cell is a number, censored or not."""
    return is_number(_limit(cell))


def exact_integers(values: Iterable[Any]) -> Any:
    """Identifiers too long for floats, as integers that allow gaps, or as text past 64 bits. Otherwise None."""
    cells = [None if pd.isna(value) else value for value in values]
    present = [cell for cell in cells if cell is not None]
    if not all(isinstance(cell, int | np.integer | Decimal) and cell == round(cell) for cell in present):
        return None
    largest = max((abs(int(cell)) for cell in present), default=0)
    if largest < FLOAT_LIMIT:
        return None
    if largest >= 2**63:
        return pd.Series([None if cell is None else str(int(cell)) for cell in cells]).array
    return pd.array([None if cell is None else int(cell) for cell in cells], dtype="Int64")


class _Numerals:
    """The distinct cells of a column, read as numbers with each decimal mark."""

    def __init__(self, cells: pd.Series) -> None:
        self.cells = cells
        self.counts = Counter(cell for cell in cells.dropna().tolist() if not is_missing(cell))
        self.readings: dict[str, dict[Any, Number]] = {".": {}, ",": {}}
        for cell in self.counts:
            for mark, numbers in self.readings.items():
                if type(cell) in (int, float):
                    numbers[cell] = Number(cell, "")
                elif isinstance(cell, str):
                    number = parse_number(str(_limit(cell)), mark)
                    if number:
                        numbers[cell] = number

    def are_numbers(self) -> bool:
        """Whether the column is one of numbers, perhaps with stray words, and not one of labels."""
        readable = self.readings["."] | self.readings[","]
        numeric = [cell for cell in readable if _limit(cell) == cell]
        # Whole numbers beside "<1" or ">5" are often the levels of a factor.
        if numeric and any(type(number.value) is float for number in readable.values()):
            numeric = list(readable)
        mostly = 2 * sum(self.counts[cell] for cell in numeric) >= self.counts.total()
        varied = len(numeric) > max(_MANY, len(self.counts) - len(numeric))
        return bool(numeric) and (mostly or varied)

    def are_codes(self, mark: str) -> bool:
        """Whether reading the cells as numbers would merge labels, such as "007" and "7"."""
        numbers = {cell: number for cell, number in self.readings[mark].items() if _limit(cell) == cell}
        long = any(type(value) is int and abs(value) >= FLOAT_LIMIT for value, _ in numbers.values())
        # Beside stray words, numbers are stored as floats.
        if long and len(numbers) < len(self.counts):
            return True
        if all(re.fullmatch(_CODE, str(cell)) for cell in numbers):
            spellings = {str(cell): value for cell, (value, _) in numbers.items()}
        elif self.cells.dtype == object:
            # A workbook tells text from numbers. In a text file, 0.5 and 0.50 are one measurement.
            spellings = {
                cell: value for cell, (value, unit) in numbers.items() if type(cell) is str and not unit
            }
        else:
            return False
        return len(set(spellings.values())) < len(spellings)

    def votes(self) -> Counter[str]:
        """How many cells can be read only with a point, and only with a comma."""
        votes: Counter[str] = Counter()
        for mark, other in (".,", ",."):
            for cell in self.readings[mark].keys() - self.readings[other].keys():
                votes[mark] += self.counts[cell]
        return votes

    def choose_mark(self, shown: set[str], sep: str | None, name: str) -> str:
        """The decimal mark, from the column's own cells or else from the marks `shown` in the whole file."""
        point = self.readings["."]
        comma = self.readings[","]
        votes = self.votes()
        doubtful = [cell for cell, number in point.items() if comma.get(cell, number) != number]
        if not doubtful:
            return max(".,", key=votes.__getitem__)
        if not votes and _is_point(shown, sep) and not any("," in cell for cell in doubtful):
            return "."
        evidence = set(votes) or shown
        if len(evidence) == 1:
            return min(evidence)
        cell = doubtful[0]
        line = self.cells.index[self.cells.isin([cell])][0]
        raise DataError(
            f"{name}: {cell!r} in column {self.cells.name!r}, line {line}, can be read in two ways. Pass "
            f"{option('decimal', '.')} if it means {point[cell].value}, or {option('decimal', ',')} if it "
            f"means {comma[cell].value}."
        )

    def convert(self, mark: str, missing: list[float]) -> Any:
        """The column as numbers; with stray cells, as objects that are floats or text."""
        numbers = self.readings[mark]
        units: Counter[str] = Counter()
        for cell, number in numbers.items():
            if number.value != 0:
                units[number.unit] += self.counts[cell]
        # A bare 13 among percentages may be 13% or 1300%, so it stays text like any other stray cell.
        usual_unit = max(units, key=units.__getitem__, default="")
        values: dict[Any, Any] = {cell: str(cell) for cell in self.counts}
        for cell, (value, unit) in numbers.items():
            limit = _limit(cell)
            if limit == cell and value in missing and unit != "%":
                values[cell] = np.nan
            elif unit != usual_unit and value != 0:
                continue
            elif limit == cell:
                values[cell] = value
            elif mark == "," or not re.fullmatch(r"-?[0-9.]+", str(limit)):
                values[cell] = cell.removesuffix(limit) + str(value)
        column = [values.get(cell, np.nan) for cell in self.cells.tolist()]
        if any(isinstance(value, str) for value in values.values()):
            return np.array([cell if isinstance(cell, str) else float(cell) for cell in column], dtype=object)
        if all(type(value) is int and abs(value) < 2**63 for value in column):
            return np.array(column, dtype=np.int64)
        identifiers = exact_integers(column)
        return np.array(column, dtype=float) if identifiers is None else identifiers


def _is_point(shown: set[str], sep: str | None) -> bool:
    """Whether 1.234 has a decimal point. In a comma-separated file it has, unless only commas are in use."""
    return shown == {"."} or (sep == "," and shown != {","})


def convert_columns(body: pd.DataFrame, name: str, options: Options, sep: str | None) -> pd.DataFrame:
    """The table with typed columns. A column's own cells settle its decimal mark; failing that, the others do."""
    typed: dict[str, Any] = {}
    undecided: dict[str, _Numerals] = {}
    only_if_point: dict[str, pd.Series] = {}
    shown: set[str] = set()
    for label, column in body.items():
        cells = options.without_codes(column)
        sample = _sample(cells)
        if not any(map(is_value, sample)):
            typed[label] = _words(cells, name)
            continue
        plain = _plain_numbers(cells, sample) if options.mark != "," else None
        if plain is not None:
            typed[label] = options.without_codes(pd.Series(plain, name=label, copy=False)).array
            points = [cell for cell in sample if "." in cell]
            if not all(parse_number(cell, ",") for cell in points):
                shown.add(".")
            elif plain.dtype.kind == "f" and not options.mark:
                only_if_point[label] = cells
            continue
        numerals = _Numerals(cells)
        if numerals.are_numbers():
            undecided[label] = numerals
            shown.update(numerals.votes())
        else:
            typed[label] = _words(cells, name)
    if not _is_point(shown, sep):
        undecided |= {label: _Numerals(cells) for label, cells in only_if_point.items()}
    for label, numerals in undecided.items():
        mark = options.mark or numerals.choose_mark(shown, sep, name)
        if options.mark and numerals.votes() and mark not in numerals.votes():
            warn(
                f"{name}: cells of {label!r} do not fit {option('decimal', mark)}, and stay text.",
                DataWarning,
            )
        if numerals.are_codes(mark):
            typed[label] = _words(numerals.cells.map(str, na_action="ignore"), name)
        else:
            typed[label] = numerals.convert(mark, options.missing_numbers(label))
    return pd.DataFrame({label: typed[label] for label in body}, copy=False)


def _sample(cells: pd.Series) -> list[Any]:
    """Some cells that are not missing, from the start of a column and from all along it."""
    spread = cells.head(50).tolist() + [cells.iat[i] for i in range(50, len(cells), len(cells) // 50 + 1)]
    sample = [cell for cell in spread if not pd.isna(cell) and not is_missing(cell)]
    if len(sample) < 20:
        return [cell for cell in cells.dropna().unique() if not is_missing(cell)][:100]
    return sample


def _floats(text: pa.Array) -> pa.Array | None:
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _plain_numbers(cells: pd.Series, sample: list[Any]) -> Any:
    """The values of a text column whose cells are all numbers as a program writes them, or else None."""
    if cells.dtype == object or _floats(pa.array(sample)) is None:
        return None
    text = pa.array(cells)
    floats = _floats(text)
    if floats is None:
        text = pa.array(cells.mask(cells.isin(_MISSING_AMONG_WORDS)))
        floats = _floats(text)
    if floats is None:
        return None
    values = np.require(floats, requirements="W")
    if np.fmax.reduce(values) >= FLOAT_LIMIT or np.fmin.reduce(values) <= -FLOAT_LIMIT:
        return None
    if any("." in cell and not re.fullmatch(_CODE, cell) for cell in sample):
        return values
    spellings = text.unique()
    # Two spellings of one number may be two labels.
    if len(spellings.cast(pa.float64()).unique()) < len(spellings):
        return None
    whole = pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(spellings, "+-"))).as_py()
    return values.astype(np.int64) if whole and not text.null_count else values


def _words(cells: pd.Series, name: str) -> Any:
    """A column that is not numbers, as Booleans or labels."""
    marked = cells.isin(_MISSING_AMONG_WORDS).to_numpy(bool)
    missing = marked | cells.isna().to_numpy()
    if missing.all():
        return np.full(len(cells), np.nan)

    def all_match(pattern: str) -> bool:
        # The first few cells nearly always settle it.
        parts = (cells.iloc[:end].loc[~missing[:end]] for end in (50, None))
        return all(part.astype(TEXT).str.fullmatch(pattern).all() for part in parts)

    if all_match("(?i:true|false)"):
        truth = cells.astype(TEXT).str.lower().isin(["true"]).to_numpy(bool)
        return np.where(missing, np.nan, truth.astype(object)) if missing.any() else truth
    if marked.any():
        # Two spellings of "missing" can be levels: NA among codes (Namibia, North America), and - beside +.
        levels = ["-", "--"] if cells.isin(["+"]).any() else []
        codes = set(cells.loc[~missing].unique()) if all_match("[A-Z]{2,5}") else set()
        if len(codes) > 1 and min(map(len, codes)) == 2 and "YES" not in codes and cells.isin(["NA"]).any():
            levels.append("NA")
            warn(
                f"{name}: 'NA' in column {cells.name!r} is kept as a level, like the codes {min(codes)!r} and "
                f"{max(codes)!r}. If it means a missing value, pass {option('na_values', 'NA')}.",
                DataWarning,
            )
        cells = cells.mask(marked & ~cells.isin(levels))
    if cells.dtype == object:
        return pd.Series(cells.tolist()).array
    return pa.array(cells).to_pandas().array
