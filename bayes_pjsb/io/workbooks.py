"""Read the cells of an Excel or OpenDocument workbook."""

from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from bayes_pjsb.errors import DataError, first, nearest, option
from bayes_pjsb.io.decoding import tidy
from bayes_pjsb.io.layout import Row, build_table
from bayes_pjsb.io.numerals import is_number
from bayes_pjsb.io.options import Options
from bayes_pjsb.io.sheets import check_book, survey_sheet


def read_workbook(file: Path, options: Options) -> pd.DataFrame:
    """The table on the chosen sheet, or on the only one that has a table."""
    options.allow("a workbook", "decimal", "thousands", "header", "sheet")
    try:
        check_book(file)
        # Given a stream, calamine goes by the contents and not by the file's suffix.
        with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            title, rows = _choose(book, file, options.sheet)
    except (DataError, MemoryError):
        raise
    # A damaged part surfaces as almost any error of zipfile, the XML parser or calamine.
    except Exception as error:
        kind = "password-protected" if isinstance(error, PasswordError) else "damaged"
        raise DataError(
            f"{file} is a {kind} workbook. Open it in a spreadsheet and save it again, with no password."
        ) from error
    return build_table(list(rows.values()), list(rows), f"{file}, sheet {title!r}", options)


def _choose(book: CalamineWorkbook, file: Path, wanted: str | None) -> tuple[str, dict[int, Row]]:
    sheets = {sheet.name: sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet}
    listed = first(map(repr, sheets), 20)
    if wanted is not None:
        if wanted not in sheets:
            raise DataError(f"{file} has no sheet {wanted!r}. Choose from {listed}.{nearest(wanted, sheets)}")
        return wanted, _rows(book, file, wanted)
    visible = [title for title, sheet in sheets.items() if sheet.visible == SheetVisibleEnum.Visible]
    tables = {}
    for title in visible:
        rows = _rows(book, file, title)
        if len(visible) == 1 or any(is_number(cell) for row in list(rows.values())[1:] for cell in row):
            tables[title] = rows
        if len(tables) > 1:
            break
    if len(tables) != 1:
        raise DataError(
            f"{file} has numbers on {'several' if tables else 'none'} of its sheets ({listed}). "
            f"Name the one to read, such as {option('sheet', next(iter(tables or sheets)))}."
        )
    return tables.popitem()


def _rows(book: CalamineWorkbook, file: Path, title: str) -> dict[int, Row]:
    """The rows that are not blank, by their numbers."""
    errors = survey_sheet(file, title)
    rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    for (row, column), text in errors.items():
        rows[row - 1][column - 1] = text
    tidied = ((line, tuple(map(_cell, row))) for line, row in enumerate(rows, 1) if row.count("") < len(row))
    return {line: row for line, row in tidied if row.count("") < len(row)}


def _cell(value: Any) -> Any:
    if type(value) is float:
        return int(value) if value.is_integer() and abs(value) < 1e16 else value
    # calamine drops the time at midnight, which would give one column two types.
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    # Booleans go as text, since True equals 1 in a set or a dict.
    return tidy(str(value)).strip() if isinstance(value, str | bool) else value
