"""Split CSV and TSV text into cells.

What pyarrow cannot take as plain goes to the csv module, because that tells each row's line and length: pandas
pads a short row and turns the start of a long one into an index, both in silence.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from bayes_pjsb.errors import DataError
from bayes_pjsb.io.decoding import decode, tidy
from bayes_pjsb.io.layout import SAMPLE_ROWS, Row, build_table, find_header
from bayes_pjsb.io.numerals import is_number
from bayes_pjsb.io.options import Options
from bayes_pjsb.io.plain import read_plain

_SEPARATORS = "\t;|,"


def read_delimited(raw: bytes, name: str, options: Options) -> pd.DataFrame:
    """The table in a text file's bytes."""
    options.allow("a text file", "sep", "decimal", "thousands", "encoding", "header")
    # Old DOS programs end a file with Ctrl-Z.
    text = tidy(decode(raw, name, options.encoding).rstrip("\x1a"))
    if "\0" in text or len(re.findall(r"[\x01-\x08\x0e-\x1a]", text[:4096])) > len(text[:4096]) / 100:
        raise DataError(f"{name} is damaged, is not text, or has another encoding. Export it again as CSV.")
    if re.match(r'(?i)\s*(<(\?xml|!doctype|html|table)|\[\s*[\[{]|\{\s*")', text):
        raise DataError(f"{name} holds HTML, XML or JSON, not a table. Export the table as CSV.")
    # Excel may name the separator on a first line of its own.
    hint = re.match(r'"?sep=([^"\n])"?\n', text)
    start = options.header or (2 if hint else 1)
    sep = options.sep or (hint[1] if hint else _find_separator(text, start))
    # Most files are their own tidy text, which spares a copy.
    same = len(raw) == len(text) and raw.isascii() and b"\r" not in raw
    try:
        return _read(text, raw if same else text.encode(), sep, start, name, options)
    except csv.Error:
        # The csv module takes padding before an opening quote, but not after a closing one.
        text = re.sub(rf'" +(?={re.escape(sep)}|\n|$)', '"', text)
    try:
        return _read(text, text.encode(), sep, start, name, options)
    except csv.Error as error:
        raise DataError(
            f"{name} cannot be split into cells {error}. Look there for a stray or unclosed quote; one inside "
            'a quoted cell is written twice ("").'
        ) from error


def _read(text: str, data: bytes, sep: str, start: int, name: str, options: Options) -> pd.DataFrame:
    source = _rows(text, sep, start)
    rows = dict(islice(source, SAMPLE_ROWS))
    if len(rows) == SAMPLE_ROWS and (options.header is None or options.header in rows):
        head, lines = list(rows.values()), list(rows)
        top = 0 if options.header else find_header(head, lines, name)
        if (table := read_plain(data, head[top:], lines[top], sep, name, options)) is not None:
            return table
    rows.update(source)
    return build_table(list(rows.values()), list(rows), name, options, sep)


def _lines(text: str, start: int) -> Iterator[str]:
    return islice((line[0] for line in re.finditer(".*\n|.+", text)), start - 1, None)


def _rows(text: str, sep: str, start: int) -> Iterator[tuple[int, Row]]:
    """The rows that are not blank, each with the line on which it starts."""
    lines = (line.strip() + "\n" for line in _lines(text, start)) if sep == " " else _lines(text, start)
    # Unless strict, a quote that is never closed swallows the rows after it.
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    line = start
    try:
        for cells in reader:
            if any(row := tuple(map(str.strip, cells))):
                yield line, row
            line = start + reader.line_num
    except csv.Error as error:
        raise csv.Error(f"from line {line} ({error})") from error


def _find_separator(text: str, start: int) -> str:
    """The separator that gives most lines one length; between equals, the one that leaves most numbers."""
    filled = (line.strip("\n")[: 2**16] for line in _lines(text[: 2**20], start) if line.strip())
    lines = list(islice(filled, SAMPLE_ROWS))
    if not lines:
        return ","
    # One column of decimal commas, which must not be cut in two.
    if not re.search(f"[{_SEPARATORS}]", lines[0]) and all(map(is_number, lines[1:])):
        return ";"
    scores = {sep: _score(lines, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] == 0:
        agreeing, numbers = _score([line.strip() for line in lines], " ")
        return " " if agreeing == len(lines) and numbers > 0 else ";"
    return best


def _score(lines: list[str], sep: str) -> tuple[int, float]:
    rows = [next(csv.reader([line], delimiter=sep, skipinitialspace=True)) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    # A title or a note may hold any character, so a separator has to reach the table itself.
    if widths.total() < 2 <= len(rows) or not widths:
        return 0, 0.0
    cells = [cell.strip() for row in rows[-20:] for cell in row[:50]]
    return max(widths.values()), sum(map(is_number, cells)) / len(cells)
