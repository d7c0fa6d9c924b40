"""Split CSV and TSV text into cells.

The csv module does the splitting, not pandas, because it tells each row's line and length: pandas pads a
short row and turns the start of a long one into an index, both in silence.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

import pandas as pd

from bayes_pjsb.data.files.decoding import decode
from bayes_pjsb.data.files.layout import SAMPLE_ROWS, Row, build_table
from bayes_pjsb.data.files.numerals import is_number
from bayes_pjsb.data.files.options import Options
from bayes_pjsb.errors import DataError

_SEPARATORS = "\t;|,"


def read_delimited(raw: bytes, name: str, options: Options) -> pd.DataFrame:
    """The table in a text file's bytes."""
    options.allow("a text file", "sep", "decimal", "thousands", "encoding", "header")
    text = decode(raw, name, options.encoding)
    sep = options.sep
    # Excel's own hint. Its line is left empty, so that the others keep their numbers.
    if hint := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        sep, text = sep or hint[1], text[hint.end() :]
    skipped = (options.header or 1) - 1
    sep = sep or _find_separator(text, skipped)
    try:
        rows, lines = _split(text, sep, name, skipped)
    except DataError:
        # The csv module takes padding before an opening quote, but not after a closing one.
        rows, lines = _split(re.sub(rf'" +(?={re.escape(sep)}|[\r\n]|$)', '"', text), sep, name, skipped)
    return build_table(rows, lines, name, options, sep=sep)


def _split(text: str, sep: str, name: str, skipped: int) -> tuple[list[Row], list[int]]:
    """The rows that are not blank, and the line on which each starts."""
    source: Iterable[str] = islice(io.StringIO(text, newline=""), skipped, None)
    if sep == " ":
        source = (line.strip() + "\n" for line in source)
    # Unless strict, a quote that is never closed swallows the rows after it.
    reader = csv.reader(source, delimiter=sep, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    lines = []
    line = skipped + 1
    try:
        for cells in reader:
            if any(row := tuple(map(str.strip, cells))):
                rows.append(row)
                lines.append(line)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{name} cannot be split into cells from line {line} ({error}). Look there for a stray or "
            'unclosed quote; one inside a quoted cell is written twice ("").'
        ) from error
    return rows, lines


def _find_separator(text: str, skipped: int) -> str:
    """The separator that gives most lines one length; between equals, the one that leaves most numbers."""
    source = islice(io.StringIO(text[: 2**20], newline=""), skipped, None)
    lines = list(islice((line.strip("\r\n")[: 2**16] for line in source if line.strip()), SAMPLE_ROWS))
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
