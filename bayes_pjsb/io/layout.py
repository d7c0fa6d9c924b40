"""Find the table among a file's rows: below any title, above any notes or totals."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.errors import DataError, DataWarning, count, first, option, warn
from bayes_pjsb.io.columns import convert_columns, is_missing
from bayes_pjsb.io.numerals import is_number
from bayes_pjsb.io.options import Options

# Stripped text, or a workbook's own numbers and dates. An empty cell is "".
Row = tuple[Any, ...]

SAMPLE_ROWS = 200
_TITLE_ROWS = 30
TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def build_table(
    rows: list[Row], lines: list[int], name: str, options: Options, sep: str | None = None
) -> pd.DataFrame:
    """The table in these rows, none of them blank. `sep` is None for a workbook."""
    if options.header is not None and options.header not in lines:
        raise DataError(f"{name} has nothing on line {options.header}. Pass the line of the names as header.")
    if len(rows) < 2:
        return pd.DataFrame()
    top = lines.index(options.header) if options.header else find_header(rows, lines, name)
    header = rows[top]
    # Files that were joined end to end repeat their header.
    kept = [i for i in range(top + 1, len(rows)) if rows[i] != header]
    rows, lines = [rows[i] for i in kept], [lines[i] for i in kept]
    end = _find_notes(rows, lines, header)
    rows, lines, notes = rows[:end], lines[:end], lines[end:]
    if sep is not None:
        _check_lengths(rows, lines, header, name, sep)
    columns = name_columns(header, rows, name)
    table = pd.DataFrame(convert_columns(columns, lines, name, options, sep))
    if notes:
        warn(f"{name}: left out {count(len(notes), 'line')} of notes, from line {notes[0]}.", DataWarning)
    if len(rows) > 2 and (label := _total_label(rows)):
        if _adds_up(table):
            warn(f"{name}: left out line {lines[-1]} ({label!r}), which sums up the others.", DataWarning)
            # Its label and its gaps may have changed the columns' types, so they are worked out again.
            columns, lines = {key: cells[:-1] for key, cells in columns.items()}, lines[:-1]
            table = pd.DataFrame(convert_columns(columns, lines, name, options, sep))
        else:
            warn(f"{name}: line {lines[-1]} is labelled {label!r}. Delete it if it is no case.", DataWarning)
    if lines and lines[-1] - lines[0] == len(lines) - 1:
        table.attrs["first_line"] = lines[0]
    return table


def _filled(row: Row) -> set[int]:
    return {i for i, cell in enumerate(row) if cell != ""}


def find_header(rows: list[Row], lines: list[int], name: str) -> int:
    """The first row that spans the table, unless a better row of names follows it."""
    sample = rows[:SAMPLE_ROWS]
    body = sample[len(sample) // 2 :]
    columns = list(zip_longest(*body, fillvalue=""))
    filled = [sum(cell != "" for cell in cells) for cells in columns]
    used = {i for i, number in enumerate(filled) if 2 * number >= max(filled)}
    numeric = {i for i in used if 2 * sum(map(is_number, columns[i])) >= filled[i]}

    def span(at: int) -> int:
        return len(_filled(rows[at]) & used)

    def numbers_in(at: int) -> list[Any]:
        return [rows[at][i] for i in sorted(numeric & _filled(rows[at]))]

    def names_columns(at: int) -> bool:
        cells = numbers_in(at)
        return 2 * len(cells) > len(numeric) and not any(
            is_number(cell) or is_missing(cell) for cell in cells
        )

    # pandas and R leave the first column, their index, with no name.
    spanning = [i for i in range(len(sample)) if 2 * span(i) > len(used) or _filled(rows[i]) == used - {0}]
    top = spanning[0] if spanning else 0
    for at in spanning[1:_TITLE_ROWS]:
        # The data have begun, and a later row of words must not turn them into a title.
        if span(at) == len(used) and any(map(is_number, numbers_in(at))):
            break
        if not names_columns(at) or rows[at] == rows[top]:
            continue
        apart = lines[at] > lines[at - 1] + 1 or str(rows[top][0]).startswith("#")
        if span(at) > span(top) or (at == top + 1 and apart and span(at) == span(top)):
            top = at
        elif at == top + 1 and len(numeric) > 1 and len(rows) > at + 1:
            raise DataError(
                f"{name}: lines {lines[top]} and {lines[at]} both look like column names. Pass "
                f"{option('header', lines[at])} if the first is a title; if the second holds units, delete it."
            )
    cells = numbers_in(top)
    years = len(cells) > 1 and all(re.fullmatch(r"(19|20)\d\d", str(cell)) for cell in cells)
    if cells and all(map(is_number, cells)) and not years:
        raise DataError(
            f"{name}: line {lines[top]} holds numbers where the column names should be. Add a line of names, "
            f"or pass the line that has them, such as {option('header', 1)}. If cells are split wrongly, pass sep."
        )
    return top


def _find_notes(rows: list[Row], lines: list[int], header: Row) -> int:
    """Where the notes under the table begin: lone words, set apart from it or plainly not a part of it."""
    named = _filled(header)
    if len(named) < 2:
        return len(rows)
    left, end = min(named), len(rows)
    for at in range(len(rows) - 1, 0, -1):
        filled = _filled(rows[at])
        cell = rows[at][min(filled)]
        if len(filled) > 1 or min(filled) > left or not isinstance(cell, str) or is_number(cell):
            break
        among_numbers = len(rows[0]) > left and is_number(rows[0][left]) and not is_missing(cell)
        if lines[at] > lines[at - 1] + 1 or len(rows[at]) == 1 or among_numbers:
            end = at
    return end


def _check_lengths(rows: list[Row], lines: list[int], header: Row, name: str, sep: str) -> None:
    """A cell too many or too few moves values into their neighbours' columns."""
    width, lengths = len(header), Counter(map(len, rows))
    if set(lengths) <= {width}:
        return
    for row, line in zip(rows, lines, strict=True):
        if any(row[width:]):
            raise DataError(
                f"{name}: line {line} has {count(len(row), 'cell')}, but the header has {width}. Put quotes "
                f"round cells that hold {sep!r} and give every column a name (row names too), or pass the "
                "right sep or header."
            )
    # Some programs end every row, or only the header, with a separator.
    usual = max(lengths, key=lambda length: (lengths[length], length == width))
    fitting = (width, usual if usual > max(_filled(header)) else width)
    if odd := [line for row, line in zip(rows, lines, strict=True) if len(row) not in fitting]:
        warn(
            f"{name}: the header has {count(width, 'cell')}, unlike {count(len(odd), 'line')} (first: "
            f"{first(odd)}). Their cells fill the columns from the left; check that none is out of place.",
            DataWarning,
        )


def name_columns(header: Row, rows: list[Row], name: str) -> dict[str, Sequence[Any]]:
    """The columns under names that differ, without those that are empty and unnamed."""
    columns: dict[str, Sequence[Any]] = {}
    labels = [" ".join(str(cell).splitlines()) for cell in header]
    nothing = ("",) * len(rows)
    for i, (label, cells) in enumerate(zip_longest(labels, zip_longest(*rows, fillvalue=""))):
        cells = cells or nothing
        if not label and cells == nothing:
            continue
        unique = label = label or f"Unnamed: {i}"
        copies = 0
        while unique in columns or (copies and unique in labels):
            copies += 1
            unique = f"{label}.{copies}"
        if copies:
            warn(f"{name}: two columns are named {label!r}. The later one is now {unique!r}.", DataWarning)
        columns[unique] = cells
    return columns


def _total_label(rows: list[Row]) -> str | None:
    """The last row's label, if it reads like "Total" and no other row has it."""
    at = min(_filled(rows[-1]))
    label = str(rows[-1][at])
    return (
        label if TOTAL.fullmatch(label) and sum(row[at : at + 1] == (label,) for row in rows) == 1 else None
    )


def _adds_up(table: pd.DataFrame) -> bool:
    """Whether the last row is the sum or mean of the others, in half or more of the columns that it fills."""
    numbers = table.select_dtypes("number")
    numbers = numbers.loc[:, np.isfinite(numbers.iloc[-1])]
    last, rest = numbers.iloc[-1], numbers.iloc[:-1]
    matches = np.isclose(last, rest.sum(), rtol=1e-3) | np.isclose(last, rest.mean(), rtol=1e-3)
    return bool(matches.any() and matches.mean() >= 0.5)
