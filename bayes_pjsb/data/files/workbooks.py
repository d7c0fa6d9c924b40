"""Read the cells of an Excel workbook."""

import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import pandas as pd

from bayes_pjsb.data.files.archives import check_unpacked_size
from bayes_pjsb.data.files.decoding import tidy
from bayes_pjsb.data.files.layout import Row, build_table
from bayes_pjsb.data.files.numerals import is_number
from bayes_pjsb.data.files.options import Options
from bayes_pjsb.errors import DataError, first, nearest

MAX_CELLS = 20_000_000
# Excel's own limit.
MAX_ROWS = 2**20

_Grid = tuple[list[Row], list[int]]


def read_workbook(file: Path, options: Options) -> pd.DataFrame:
    """The table on the chosen sheet, or on the only one that has a table."""
    options.allow("a workbook", "decimal", "thousands", "header", "sheet")
    try:
        # Given a stream, openpyxl does not insist on the file's suffix.
        with file.open("rb") as stream:
            sheet, grid = _read_sheet(stream, str(file), options.sheet)
    except (DataError, MemoryError):
        raise
    # A damaged part surfaces as almost any error of zipfile, the XML parser or openpyxl.
    except Exception as error:
        raise DataError(
            f"{file} is a damaged workbook. Open it in a spreadsheet and save it again."
        ) from error
    return build_table(*grid, f"{file}, sheet {sheet!r}", options)


def _read_sheet(stream: IO[bytes], name: str, wanted: str | None) -> tuple[str, _Grid]:
    with zipfile.ZipFile(stream) as archive:
        check_unpacked_size(archive, name)
        if not any(part.endswith("workbook.xml") for part in archive.namelist()):
            raise DataError(
                f"{name} is a ZIP file but not an .xlsx workbook. Unpack it, or save it as .xlsx."
            )
    import openpyxl

    with warnings.catch_warnings():
        # These concern styles and extensions that would be lost on saving, which we never do.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(
            openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        ) as book:
            return _choose({sheet.title: sheet for sheet in book.worksheets}, name, wanted)


def _choose(sheets: dict[str, Any], name: str, wanted: str | None) -> tuple[str, _Grid]:
    listed = first(map(repr, sheets), 20)
    if wanted is not None:
        if wanted not in sheets:
            raise DataError(f"{name} has no sheet {wanted!r}. Choose from {listed}.{nearest(wanted, sheets)}")
        return wanted, _cells(sheets[wanted], name)
    tables: dict[str, _Grid] = {}
    visible = {title: sheet for title, sheet in sheets.items() if sheet.sheet_state == "visible"}
    for title, sheet in visible.items():
        rows, lines = _cells(sheet, name)
        if len(visible) == 1 or any(is_number(cell) for row in rows[1:] for cell in row):
            tables[title] = rows, lines
        if len(tables) > 1:
            break
    if len(tables) != 1:
        raise DataError(
            f"{name} has numbers on {'several' if tables else 'none'} of its sheets ({listed}). "
            f"Name the one to read, such as sheet={next(iter(tables or sheets))!r}."
        )
    return tables.popitem()


def _cells(sheet: Any, name: str) -> _Grid:
    """The rows that are not blank, and their numbers."""
    _check_range(sheet.max_row or 0, sheet.max_column or 0, sheet.title, name)
    # Some programs declare too small a range, at which openpyxl would stop in silence.
    sheet.reset_dimensions()
    rows, lines, width = [], [], 0
    for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
        width = max(width, len(cells))
        _check_range(line, width, sheet.title, name)
        if cells.count(None) < len(cells):
            rows.append(cells)
            lines.append(line)
    # Tidied only now, so that a sheet past the limit is refused before this slower work.
    tidied = {line: tuple(map(_cell, cells)) for line, cells in zip(lines, rows, strict=True)}
    filled = {line: row for line, row in tidied.items() if row.count("") < len(row)}
    return [row + ("",) * (width - len(row)) for row in filled.values()], list(filled)


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    # Booleans go as text, since True equals 1 in a set or a dict.
    return tidy(str(value)).strip() if isinstance(value, str | bool) else value


def _check_range(height: int, width: int, title: str, name: str) -> None:
    if height * width > MAX_CELLS or height > MAX_ROWS:
        raise DataError(
            f"{name}: sheet {title!r} spans at least {height:,} rows by {width:,} columns, and the limit is "
            f"{MAX_CELLS:,} cells in {MAX_ROWS:,} rows. Copy the table to a new workbook, or save it as CSV."
        )
