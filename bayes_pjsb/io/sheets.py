"""The limits on a workbook's sheets, checked before calamine sees them.

calamine lays out a sheet's whole range in memory, at 32 bytes a cell, and ends the process if that fails: one
far-off cell in a tiny file can ask for gigabytes. An .xls sheet cannot pass the limit.
"""

import re
import zipfile
from itertools import accumulate
from pathlib import Path
from xml.etree import ElementTree

from bayes_pjsb.errors import DataError
from bayes_pjsb.io.archives import check_unpacked_size

MAX_CELLS = 20_000_000
# Excel's own limit.
MAX_ROWS = 2**20
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_BOOK = "xl/workbook.xml"


def check_book(file: Path) -> None:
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
                ends = accumulate(int(cell.get(f"{_TABLE}number-columns-repeated", 1)) for cell in element)
                for end, cell in zip(ends, element, strict=True):
                    if any(key.endswith(("value", "value-type")) for key in cell.attrib):
                        height, width = line, max(width, end)
                _check_range(f"{file}: its content", height, width, earlier)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                earlier, line, height, width = earlier + height * width, 0, 0, 0


def survey_sheet(file: Path, title: str) -> dict[tuple[int, int], str]:
    """Check the range of an .xlsx sheet, and give the places of errors such as #DIV/0!, which calamine blanks."""
    if not zipfile.is_zipfile(file) or not zipfile.Path(file, _BOOK).exists():
        return {}
    with zipfile.ZipFile(file) as archive:
        book, links = (ElementTree.fromstring(archive.read(p)) for p in (_BOOK, "xl/_rels/workbook.xml.rels"))
        sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
        key = next(value for name, value in sheet.items() if name.endswith("}id"))
        part = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        xml = archive.read("xl/" + part.removeprefix("/").removeprefix("xl/"))
    name = f"{file}: sheet {title!r}"
    if declared := re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', xml):
        _check_range(name, int(declared[2]), _column(declared[1]))
    height = max(map(int, re.findall(rb'row r="(\d+)"', xml)), default=0)
    _check_range(name, height, max(map(_column, set(re.findall(rb' r="([A-Z]+)', xml))), default=0))
    errors = re.findall(rb' r="([A-Z]+)(\d+)"[^<>]* t="e"[^<>/]*>(?:<f[^<]*(?:</f>)?)?<v>([^<]+)', xml)
    return {(int(row), _column(letters)): text.decode() for letters, row, text in errors}


def _column(letters: bytes) -> int:
    """1 for A, 27 for AA."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _check_range(name: str, height: int, width: int, earlier: int = 0) -> None:
    if earlier + height * width > MAX_CELLS or height > MAX_ROWS:
        raise DataError(
            f"{name} spans at least {height:,} rows by {width:,} columns, and the limit is {MAX_CELLS:,} cells "
            f"in {MAX_ROWS:,} rows. Copy the table to a new workbook, or save it as CSV."
        )
