"""CSV and other delimited text: decode it, find the separator, and let pyarrow split it into cells."""

import re
import statistics
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bayes_pjsb.errors import DataError, DataWarning, count, option, warn
from bayes_pjsb.io.columns import is_value, normalize
from bayes_pjsb.io.layout import MAX_CELLS, SAMPLE_ROWS, build_table
from bayes_pjsb.io.options import Options

MAX_COLUMNS = 100_000
MAX_ROW_BYTES = 2**21
_SEPARATORS = "\t;|,"
_ENCODINGS = 'such as "cp1250" (Central European), "cp1251" (Cyrillic) or "utf-16-le"'
_QUOTED = r'"(?:[^"]++|"")*+"'


def read_delimited(raw: bytes, name: str, options: Options) -> pd.DataFrame:
    """The table in a text file's bytes."""
    options.allow("a text file", "sep", "decimal", "thousands", "encoding", "header")
    # Old DOS programs end a file with Ctrl-Z.
    text = normalize(_decode(raw, name, options.encoding).rstrip("\x1a"))
    if "\0" in text:
        raise _not_text(name)
    if re.match(r'(?i)\s*(<(\?xml|!doctype|html|table)|\[\s*[\[{]|\{\s*")', text):
        raise DataError(f"{name} holds HTML, XML or JSON, not a table. Export the table as CSV.")
    # Excel may name the separator on a first line of its own.
    hint = re.match(r'"?sep=([ -!#-~\t])"?\n', text)
    start = options.header or (2 if hint else 1)
    text = "".join(text.split("\n", min(start - 1, len(text)))[start - 1 :])
    sample = _sample(text)
    sep = options.sep or (hint[1] if hint else _find_separator(sample))
    text = _remove_padding(text, sep)
    _check_quotes(text, sep, start, name)
    usual = statistics.mode([len(_pieces(line, sep)) for line in sample]) or 1
    # Most files are their own tidy text, which spares a copy.
    unchanged = len(raw) == len(text) and raw.isascii() and b"\r" not in raw and sep != " "
    grid, lengths = _split(raw if unchanged else text.encode(), sep, usual, start, name)
    if _has_row_names(grid, lengths, sep, text[:1] == '"'):
        grid.iloc[0] = grid.iloc[0].shift()
        lengths.iloc[0] += 1
    return build_table(grid, name, options, sep, lengths)


def _not_text(name: str) -> DataError:
    return DataError(
        f"{name} is damaged, or is not a CSV, TSV, workbook, Parquet, Stata or SPSS file. Export it again. "
        f"If it is text in neither UTF-8 nor Windows-1252, pass its {option('encoding')}, {_ENCODINGS}."
    )


def _decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The file's text: in the given encoding, or that of its byte-order mark, or UTF-8, or Windows-1252."""
    from bs4 import UnicodeDammit

    if encoding:
        try:
            return raw.decode(encoding)
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"{name} is not valid {encoding} at line {line}. Pass another encoding."
            ) from error
    decoded = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252"])
    text = decoded.unicode_markup or ""
    used = decoded.original_encoding or ""
    if decoded.contains_replacement_characters or not used.startswith(("utf-", "cp1252")):
        raise _not_text(name)
    word = re.search(r"\w{0,9}[^\0-\x7f]\w{0,9}", text) if used == "cp1252" else None
    if word and "\0" not in text:
        warn(
            f"{name} is not Unicode, and was read as Windows-1252. If {word[0]!r} is right, pass "
            f"{option('encoding', 'cp1252')} to say so. If not, pass the true one, {_ENCODINGS}.",
            DataWarning,
        )
    return text


def _sample(text: str) -> list[str]:
    """The first lines that are not blank, with 0 for each quoted cell, so that separators can be counted."""
    filled = (line[0][: 2**16] + "\n" for line in re.finditer(".+", text) if line[0].strip())
    start = "".join(islice(filled, SAMPLE_ROWS))
    # R's write.table writes a quote inside a cell as \".
    start = re.sub(r'\\"(?![\t;|,\n])', "", start)
    return re.sub(rf"(?<![^\s;|,]){_QUOTED}", "0", start).rstrip("\n").split("\n")


def _pieces(line: str, sep: str) -> list[str]:
    return line.split() if sep == " " else line.split(sep)


def _find_separator(lines: list[str]) -> str:
    """The separator that gives most lines one length; between equals, the one that leaves most numbers."""
    # One column of decimal commas must not be cut in two.
    if not re.search(f"[{_SEPARATORS}]", lines[0]) and all(map(is_value, lines[1:])):
        return ";"
    # Labels hold spaces too, so these must part every row alike, and no other separator may be in use.
    others = re.search(r"[\t;|]|(?<!\d),|,(?!\d)", "\n".join(lines))
    widths = {len(_pieces(line, " ")) for line in lines[1:]}
    named = len(_pieces(lines[0], " "))
    # R's row names have no cell in the header. Under one bare name, "5 mg" is more likely a label.
    row_names = widths == {named + 1} and (named > 1 or lines[0] == "0")
    if not others and (widths == {named} or row_names) and _score(lines[1:], " ")[1] > 0:
        return " "
    scores = {sep: _score(lines, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best][0] else ";"


def _score(lines: list[str], sep: str) -> tuple[int, float]:
    """How many lines this separator cuts into equally many cells, and the share of cells that are numbers."""
    rows = [_pieces(line, sep) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    # A title or a note may hold any character, so a separator has to reach the table itself.
    if not widths or widths.total() < 2 <= len(rows):
        return 0, 0.0
    cells = [cell.strip() for row in rows[-20:] for cell in row[:50]]
    return max(widths.values()), sum(map(is_value, cells)) / len(cells)


def _remove_padding(text: str, sep: str) -> str:
    """The text without the spaces that pyarrow would take for empty cells, or that would hide a quote from it."""
    if sep == " ":
        # R's write.table writes a quote inside a cell as \".
        text = text.replace('\\"', '""')
        return re.sub(rf"(?m)({_QUOTED})|^ +| +$|( ) +", r"\1\2", text)
    if '"' in text and (' "' in text or '" ' in text):
        return re.sub(rf"(?<![^\n{re.escape(sep)}]) *+({_QUOTED}) *", r"\1", text)
    return text


def _check_quotes(text: str, sep: str, start: int, name: str) -> None:
    """Refuse a quote that opens a cell and does not close it: pyarrow would swallow the rows that follow."""
    if '"' not in text:
        return
    inner = rf"[^\n{re.escape(sep)}]"
    valid = re.match(rf'(?:[^"]++|(?<={inner})"|{_QUOTED}(?!{inner}))*+', text)
    if valid and valid.end() < len(text):
        line = start + text.count("\n", 0, valid.end())
        raise DataError(
            f"{name} cannot be split into cells from line {line}. Look there for a stray or unclosed quote; "
            'one inside a quoted cell is written twice ("").'
        )


def _parse(data: bytes, sep: str, width: int, name: str) -> tuple[pa.Table, list[csv.InvalidRow]]:
    """The rows that have this many cells, as text, and the rows that do not."""
    others = []

    def set_aside(row: csv.InvalidRow) -> str:
        others.append(row)
        return "skip"

    types = dict.fromkeys(map(str, range(width)), pa.large_string())
    # With threads, pyarrow does not number the rows that it sets aside.
    reading = csv.ReadOptions(column_names=list(types), use_threads=False, block_size=MAX_ROW_BYTES)
    parsing = csv.ParseOptions(
        delimiter=sep,
        newlines_in_values=b'"' in data,
        ignore_empty_lines=False,
        invalid_row_handler=set_aside,
    )
    converting = csv.ConvertOptions(
        column_types=types, null_values=[""], strings_can_be_null=True, check_utf8=False
    )
    try:
        return csv.read_csv(pa.py_buffer(data or b"\n"), reading, parsing, converting), others
    except pa.ArrowInvalid as error:
        raise DataError(f"{name} has a row past the limit of 2 MiB. Save the table as Parquet.") from error


def _split(data: bytes, sep: str, usual: int, start: int, name: str) -> tuple[pd.DataFrame, pd.Series]:
    """The grid of cells and the number of cells in each row, both indexed by the line on which a row starts."""
    _check_size(data, usual, name)
    table, others = _parse(data, sep, usual, name)
    lengths = np.full(len(table) + len(others), usual)
    if others:
        # pyarrow takes rows of one length only, so the others are filled up and put back in their places.
        places = np.array([row.number - 1 for row in others])
        lengths[places] = [row.actual_columns for row in others]
        width = int(lengths.max())
        _check_size(data, width, name)
        padded = "".join(row.text + sep * (width - row.actual_columns) + "\n" for row in others)
        rest, _ = _parse(padded.encode(), sep, width, name)
        table = pa.concat_tables([table, rest], promote_options="default")
        table = table.take(np.argsort(np.append(np.flatnonzero(lengths == usual), places)))
    lines = pd.RangeIndex(start, start + len(table))
    if b'"' in data and len(table) <= data.count(b"\n", 0, -1):
        # A quoted cell may run over several lines.
        breaks = sum(pc.count_substring(column, "\n").fill_null(0).to_numpy() for column in table.columns)
        lines = lines + np.cumsum(breaks) - breaks
    grid = pd.DataFrame(dict(enumerate(map(_stripped, table.columns))), index=lines, copy=False)
    filled = np.any([column.notna() for _, column in grid.items()], axis=0)
    if filled.all():
        return grid, pd.Series(lengths, index=lines)
    return grid.loc[filled], pd.Series(lengths[filled], index=lines[filled])


def _stripped(column: pa.ChunkedArray) -> Any:
    """A column's cells without white space at their ends, missing if nothing else is left."""
    # Most columns hold no space or control character at all, which is much quicker to see in their bytes.
    contents = (np.frombuffer(chunk.buffers()[2] or b"", np.uint8) for chunk in column.chunks)
    if any(content.min(initial=255) <= ord(" ") for content in contents):
        column = pc.utf8_trim_whitespace(column)
        column = pc.if_else(pc.equal(column, ""), None, column)
    return pd.arrays.ArrowStringArray(column)


def _check_size(data: bytes, width: int, name: str) -> None:
    """Refuse a file in which a few very long rows would make a huge, mostly empty grid."""
    if width <= 20:
        return
    rows = data.count(b"\n")
    if width > MAX_COLUMNS or rows * width > max(MAX_CELLS, 2 * len(data)):
        raise DataError(
            f"{name} has {count(rows, 'line')} of up to {width:,} cells. The limit is {MAX_COLUMNS:,} columns, "
            f"and {MAX_CELLS:,} cells if most are absent. Correct the longest line, or pass the right sep."
        )


def _has_row_names(grid: pd.DataFrame, lengths: pd.Series, sep: str, quoted: bool) -> bool:
    """Whether each row starts with a name of its own that has no cell in the header, as R's write.table has it."""
    if len(grid) < 2 or not lengths.iloc[1:].eq(lengths.iloc[0] + 1).all():
        return False
    names = grid.iloc[1:, 0]
    # Otherwise the extra cell may come from a decimal comma, or from a space in a label.
    unambiguous = quoted or sep == "\t" or (sep == " " and is_value(names.iloc[0]))
    return bool(unambiguous and names.is_unique and grid.iloc[1:, lengths.iloc[0]].notna().any())
