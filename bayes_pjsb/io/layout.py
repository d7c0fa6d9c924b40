"""Find the table in a grid of cells: below any title, above any notes or totals.

A grid is a frame indexed by line number, with no blank row. A cell is stripped text, a workbook's number or date,
or missing if it is empty.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.errors import DataError, DataWarning, count, first, option, warn
from bayes_pjsb.io.columns import convert_columns, is_missing, is_value
from bayes_pjsb.io.numerals import is_number
from bayes_pjsb.io.options import Options

# The cells of one row, with "" for an empty one.
Row = list[Any]

MAX_CELLS = 20_000_000
SAMPLE_ROWS = 200
_TITLE_ROWS = 30
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def build_table(
    grid: pd.DataFrame, name: str, options: Options, sep: str | None = None, lengths: pd.Series | None = None
) -> pd.DataFrame:
    """The table in a grid. A text file also gives its separator, and the number of cells on each line."""
    if options.header is not None and options.header not in grid.index:
        raise DataError(f"{name} has nothing on line {options.header}. Pass the line of the names as header.")
    if len(grid) < 2:
        return pd.DataFrame()
    top = grid.index.get_loc(options.header) if options.header else _find_header(grid.head(SAMPLE_ROWS), name)
    header = _rows(grid.iloc[top : top + 1])[0]
    body = _without_repeats(grid.iloc[top + 1 :], header)
    if body.empty:
        return pd.DataFrame()
    notes = _count_notes(body, header, lengths)
    if notes:
        warn(
            f"{name}: left out {count(notes, 'line')} of notes, from line {body.index[-notes]}.", DataWarning
        )
        body = body.iloc[:-notes]
    if lengths is not None:
        _check_lengths(body, lengths, header[: lengths.iloc[top]], name)
    body = _name_columns(body, header, name)
    table = convert_columns(body, name, options, sep)
    label = _total_label(body)
    if label and _adds_up(table):
        warn(f"{name}: left out line {body.index[-1]} ({label!r}), which sums up the others.", DataWarning)
        # Its label and its gaps may have changed the columns' types, so they are worked out again.
        body = body.iloc[:-1]
        table = convert_columns(body, name, options, sep)
    elif label:
        warn(f"{name}: line {body.index[-1]} is labelled {label!r}. Delete it if it is no case.", DataWarning)
    if body.index[-1] - body.index[0] == len(body) - 1:
        table.attrs["first_line"] = int(body.index[0])
    return table


def _rows(grid: pd.DataFrame) -> list[Row]:
    return list(grid.to_numpy(dtype=object, na_value="").tolist())


def _filled(row: Row) -> set[int]:
    return {i for i, cell in enumerate(row) if cell != ""}


def _find_header(sample: pd.DataFrame, name: str) -> int:
    """The position of the first row that spans the table, unless a better row of names follows it."""
    rows = _rows(sample)
    lines = sample.index.tolist()
    columns = list(zip(*rows[len(rows) // 2 :], strict=True))
    filled = [sum(cell != "" for cell in cells) for cells in columns]
    used = {i for i, number in enumerate(filled) if 2 * number >= max(filled)}
    numeric = {i for i in used if 2 * sum(map(is_value, columns[i])) >= filled[i]}

    def span(at: int) -> int:
        return len(_filled(rows[at]) & used)

    def numbers_in(at: int) -> list[Any]:
        return [rows[at][i] for i in sorted(numeric & _filled(rows[at]))]

    def names_columns(at: int) -> bool:
        cells = numbers_in(at)
        return 2 * len(cells) > len(numeric) and not any(is_value(cell) or is_missing(cell) for cell in cells)

    # pandas and R leave the first column, their index, with no name.
    spanning = [i for i in range(len(rows)) if 2 * span(i) > len(used) or _filled(rows[i]) == used - {0}]
    top = spanning[0] if spanning else 0
    for at in spanning[1:_TITLE_ROWS]:
        # The data have begun, and a later row of words must not turn them into a title.
        if span(at) == len(used) and any(map(is_value, numbers_in(at))):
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
    if any(map(is_number, cells)) and all(map(is_value, cells)) and not years:
        raise DataError(
            f"{name}: line {lines[top]} holds numbers where the column names should be. Add a line of names "
            "above the data, with a letter in each name. If the cells are split wrongly, pass sep."
        )
    return top


def _without_repeats(body: pd.DataFrame, header: Row) -> pd.DataFrame:
    """The rows other than copies of the header, which files that were joined end to end have."""
    left = min(_filled(header))
    alike = np.flatnonzero(body[left].eq(header[left]).to_numpy(bool, na_value=False))
    repeats = [body.index[at] for at in alike if _rows(body.iloc[at : at + 1]) == [header]]
    return body.drop(repeats) if repeats else body


def _count_notes(body: pd.DataFrame, header: Row, lengths: pd.Series | None) -> int:
    """How many of the last rows are notes: lone words, set apart from the table or plainly not a part of it."""
    if len(_filled(header)) < 2:
        return 0
    left = min(_filled(header))
    rows = _rows(body.tail(SAMPLE_ROWS))
    lines = body.index[-SAMPLE_ROWS:]
    notes = 0
    for at in range(len(rows) - 1, 0, -1):
        filled = _filled(rows[at])
        cell = rows[at][min(filled)]
        if len(filled) > 1 or min(filled) > left or not isinstance(cell, str) or is_value(cell):
            break
        among_numbers = is_value(body.iloc[0, left]) and not is_missing(cell)
        alone = lengths is not None and lengths.iloc[lengths.index.searchsorted(lines[at])] == 1
        if lines[at] > lines[at - 1] + 1 or alone or among_numbers:
            notes = len(rows) - at
    return notes


def _check_lengths(body: pd.DataFrame, lengths: pd.Series, header: Row, name: str) -> None:
    """Report rows with a cell too many or too few, which moves values into their neighbours' columns."""
    width = len(header)
    if lengths.eq(width).all():
        return
    lengths = lengths.loc[body.index]
    too_long = lengths[body.iloc[:, width:].notna().any(axis=1)]
    if len(too_long):
        raise DataError(
            f"{name}: line {too_long.index[0]} has {count(too_long.iloc[0], 'cell')}, but the header has "
            f"{width}. Put quotes round cells that hold the separator and give every column a name, or pass "
            "the right sep or header."
        )
    # Some programs end every row, or only the header, with a separator.
    usual = lengths.mode().tolist()
    fitting = [width] if width in usual or usual[0] <= max(_filled(header)) else [width, usual[0]]
    odd = lengths.index[~lengths.isin(fitting)]
    if len(odd):
        warn(
            f"{name}: the header has {count(width, 'cell')}, unlike {count(len(odd), 'line')} (first: "
            f"{first(odd)}). Their cells fill the columns from the left; check that none is out of place.",
            DataWarning,
        )


def _name_columns(body: pd.DataFrame, header: Row, name: str) -> pd.DataFrame:
    """The columns under names that differ, without those that are empty and unnamed."""
    columns: dict[str, pd.Series] = {}
    labels = [" ".join(str(cell).splitlines()) for cell in header]
    for i, label in enumerate(labels):
        if not label and body[i].isna().all():
            continue
        unique = label or f"Unnamed: {i}"
        copies = 0
        while unique in columns or (copies and unique in labels):
            copies += 1
            unique = f"{label}.{copies}"
        if copies:
            warn(f"{name}: two columns are named {label!r}. The later one is now {unique!r}.", DataWarning)
        columns[unique] = body[i]
    return pd.DataFrame(columns, copy=False)


def _total_label(body: pd.DataFrame) -> str | None:
    """The last row's label, if it reads like "Total" and no other row has it."""
    last = _rows(body.tail(1))[0]
    at = min(_filled(last))
    label = str(last[at])
    if len(body) > 2 and _TOTAL.fullmatch(label) and body.iloc[:, at].eq(label).sum() == 1:
        return label
    return None


def _adds_up(table: pd.DataFrame) -> bool:
    """Whether the last row is the sum or mean of the others, in half or more of the columns that it fills."""
    numbers = table.select_dtypes("number").astype(float)
    numbers = numbers.loc[:, np.isfinite(numbers.iloc[-1])]
    last = numbers.iloc[-1]
    rest = numbers.iloc[:-1]
    matches = np.isclose(last, rest.sum(), rtol=1e-3) | np.isclose(last, rest.mean(), rtol=1e-3)
    return bool(matches.any() and matches.mean() >= 0.5)
