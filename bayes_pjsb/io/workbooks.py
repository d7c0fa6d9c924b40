"""Read the cells of an Excel or OpenDocument workbook.

calamine lays out a sheet's whole range in memory, at 32 bytes a cell, and ends the process if that fails: one
far-off cell in a tiny file can ask for gigabytes. So the range is checked first. An .xls sheet cannot be too large.
"""

import re
import zipfile
from datetime import date, datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from bayes_pjsb.errors import DataError, first, nearest, option
from bayes_pjsb.io.archives import check_unpacked_size
from bayes_pjsb.io.columns import normalize
from bayes_pjsb.io.layout import MAX_CELLS, build_table
from bayes_pjsb.io.numerals import is_number
from bayes_pjsb.io.options import Options

# Excel's own limit.
MAX_ROWS = 2**20
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_BOOK = "xl/workbook.xml"


def read_workbook(file: Path, options: Options) -> pd.DataFrame:
    """The table on the chosen sheet, or on the only one that has a table."""
    options.allow("a workbook", "decimal", "thousands", "header", "sheet")
    try:
        _check_book(file)
        # Given a stream, calamine goes by the contents and not by the file's suffix.
        with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            title, grid = _choose(book, file, options.sheet)
    except (DataError, MemoryError):
        raise
    # A damaged part surfaces as almost any error of zipfile, the XML parser or calamine.
    except Exception as error:
        kind = "password-protected" if isinstance(error, PasswordError) else "damaged"
        raise DataError(
            f"{file} is a {kind} workbook. Open it in a spreadsheet and save it again, with no password."
        ) from error
    return build_table(grid, f"{file}, sheet {title!r}", options)


def _choose(book: CalamineWorkbook, file: Path, wanted: str | None) -> tuple[str, pd.DataFrame]:
    """The title and the grid of the sheet to read."""
    sheets = {sheet.name: sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet}
    listed = first(map(repr, sheets), 20)
    if wanted is not None:
        alike = [title for title in sheets if title.casefold() == str(wanted).casefold()]
        if not alike:
            raise DataError(f"{file} has no sheet {wanted!r}. Choose from {listed}.{nearest(wanted, sheets)}")
        title = wanted if wanted in alike else alike[0]
        return title, _grid(book, file, title)
    visible = [title for title, sheet in sheets.items() if sheet.visible == SheetVisibleEnum.Visible]
    tables = {}
    for title in visible:
        grid = _grid(book, file, title)
        if len(visible) == 1 or any(map(is_number, grid.to_numpy()[1:].flat)):
            tables[title] = grid
        if len(tables) > 1:
            break
    if len(tables) != 1:
        raise DataError(
            f"{file} has numbers on {'several' if tables else 'none'} of its sheets ({listed}). "
            f"Name the one to read, such as {option('sheet', next(iter(tables or sheets)))}."
        )
    return tables.popitem()


def _grid(book: CalamineWorkbook, file: Path, title: str) -> pd.DataFrame:
    """The rows that are not blank, indexed by their numbers."""
    errors = _survey_sheet(file, title)
    rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    for (line, column), text in errors.items():
        rows[line - 1][column - 1] = text
    filled = {line: list(map(_cell, row)) for line, row in enumerate(rows, 1) if row.count("") < len(row)}
    return pd.DataFrame(list(filled.values()), index=list(filled), dtype=object).dropna(how="all")


def _cell(value: Any) -> Any:
    if type(value) is float:
        return int(value) if value.is_integer() and abs(value) < 1e16 else value
    # calamine drops the time at midnight, which would give one column two types.
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    # Booleans go as text, since True equals 1 in a set or a dict.
    if isinstance(value, str | bool):
        return normalize(str(value)).strip() or None
    return value


def _check_book(file: Path) -> None:
    """Refuse a ZIP file that is too large or no workbook. The sheets of an .ods count together: all get loaded."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        check_unpacked_size(archive, str(file))
        if _BOOK in archive.namelist():
            return
        if "content.xml" not in archive.namelist():
            raise DataError(f"{file} is a ZIP file but not a workbook. Unpack it, or save it as .xlsx.")
        earlier = line = height = width = 0
        for _, element in ElementTree.iterparse(archive.open("content.xml")):
            if element.tag == f"{_TABLE}table-row":
                line += int(element.get(f"{_TABLE}number-rows-repeated", 1))
                column = 0
                for cell in element:
                    column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                    if any(key.endswith(("value", "value-type")) for key in cell.attrib):
                        height = line
                        width = max(width, column)
                _check_range(f"{file}: its content", height, width, earlier)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                earlier += height * width
                line = height = width = 0


def _survey_sheet(file: Path, title: str) -> dict[tuple[int, int], str]:
    """Check the range of an .xlsx sheet, and give the places of errors such as #DIV/0!, which calamine blanks."""
    if not zipfile.is_zipfile(file) or not zipfile.Path(file, _BOOK).exists():
        return {}
    with zipfile.ZipFile(file) as archive:
        book = ElementTree.fromstring(archive.read(_BOOK))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
        key = next(value for name, value in sheet.items() if name.endswith("}id"))
        part = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        xml = archive.read("xl/" + part.removeprefix("/").removeprefix("xl/"))
    # Cells and rows that have only a format take no room.
    for tag in (b"c", b"row"):
        xml = re.sub(rb"<(?:\w+:)?%b [^<>]*(?:/>|>\s*</(?:\w+:)?%b>)" % (tag, tag), b"", xml)
    height = max(map(int, re.findall(rb' r="[A-Z]*(\d+)"', xml)), default=0)
    width = max(map(_column, set(re.findall(rb' r="([A-Z]+)', xml))), default=0)
    _check_range(f"{file}: sheet {title!r}", height, width)
    errors = re.findall(rb' r="([A-Z]+)(\d+)"[^<>]* t="e"[^<>/]*>(?:<f[^<]*(?:</f>)?)?<v>([^<]+)', xml)
    return {(int(row), _column(letters)): text.decode() for letters, row, text in errors}


def _column(letters: bytes) -> int:
    """The number of a column: 1 for A, 27 for AA."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _check_range(name: str, height: int, width: int, earlier: int = 0) -> None:
    if earlier + height * width > MAX_CELLS or height > MAX_ROWS:
        raise DataError(
            f"{name} spans at least {height:,} rows by {width:,} columns, and the limit is {MAX_CELLS:,} cells "
            f"in {MAX_ROWS:,} rows. Copy the table to a new workbook, or save it as CSV."
        )
