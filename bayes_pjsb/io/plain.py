"""Hand a table to pyarrow if it is as a program writes it: whole rows, one to a line, of bare numbers and words.

Its first rows say which columns are numbers. Whatever else turns up later sends the file to `build_table`.
"""

import csv
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayes_pjsb.io.columns import MISSING_AMONG_WORDS, TEXT, plain_numbers, words
from bayes_pjsb.io.layout import TOTAL, Row, name_columns
from bayes_pjsb.io.numerals import MAY_BE_NUMBER, is_number
from bayes_pjsb.io.options import Options


def read_plain(
    data: bytes, head: list[Row], top: int, sep: str, name: str, options: Options
) -> pd.DataFrame | None:
    """The table that `build_table` would give, or None.

    `data` is tidy text in UTF-8. `head` is its first rows from the header on, which is on line `top`.
    """
    header, samples = head[0], list(zip_longest(*head[1:], fillvalue=""))
    if len(samples) != len(header) or not all(label or any(samples[i]) for i, label in enumerate(header)):
        return None
    numeric = {i: found[0].dtype for i, cells in enumerate(samples) if (found := plain_numbers(cells, "."))}
    shows_point = any(found[1] for cells in samples if (found := plain_numbers(cells, None)))
    is_point = options.mark == "." if options.mark else sep == "," or shows_point
    # A repeated header of years would pass for data.
    if not is_point or all(is_number(header[i]) for i in numeric):
        return None
    if (table := _parse(data, sep, top, [i in numeric for i in range(len(header))])) is None:
        return None
    numbers = {i: _numbers(table[i], numeric[i]) for i in numeric}
    labels = {i: _labels(table[i], samples[i]) for i in range(len(header)) if i not in numeric}
    if any(column is None for column in (numbers | labels).values()):
        return None
    # A row with no number may be blank, or a note if it is the last.
    has_number = np.any([~np.isnan(values) for values in numbers.values()], axis=0)
    has_text = [levels.ne("").to_numpy(bool)[places] for levels, places in labels.values()]
    if not has_number[-1] or not np.any([has_number, *has_text], axis=0).all():
        return None
    columns = {}
    for i, label in enumerate(name_columns(header, head[1:], name)):
        if i in numbers:
            columns[label] = options.without_codes(pd.Series(numbers[i], name=label, copy=False))
        else:
            levels, places = labels[i]
            if codes := options.codes(label):
                levels = levels.mask(levels.isin(list(map(str, codes))), "")
            columns[label] = words(levels).array[places]
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["first_line"] = top + 1
    return frame


def _numbers(cells: pa.ChunkedArray, first_type: np.dtype[Any]) -> Any:
    """The values, or None if they may be identifiers too long for floats to tell apart."""
    values = np.require(cells.to_numpy(), requirements="W")
    if max(np.nanmax(values), -np.nanmin(values)) >= 2**53:
        return None
    return (
        values.astype(np.int64) if first_type.kind == "i" and (values == np.floor(values)).all() else values
    )


def _labels(cells: pa.ChunkedArray, sample: Row) -> Any:
    """The labels and each row's place among them, or None for numbers, a row of totals or an overlong cell."""
    last, places = cells[-1].as_py().strip(), slice(None)
    # Most columns have few labels, and then each is looked at once.
    if 2 * len(set(sample)) < len(sample):
        coded = cells.dictionary_encode().combine_chunks()
        cells, places = coded.dictionary, coded.indices.to_numpy()
    if TOTAL.fullmatch(last) or pc.max(pc.binary_length(cells)).as_py() > csv.field_size_limit():
        return None
    levels = pd.Series(pc.utf8_trim_whitespace(cells), dtype=TEXT)
    doubtful = levels[levels.str.fullmatch(MAY_BE_NUMBER)]
    return None if any(map(is_number, doubtful.unique())) else (levels, places)


def _parse(data: bytes, sep: str, skipped: int, numeric: list[bool]) -> pa.Table | None:
    if sep not in "\t;|,":
        return None
    # pyarrow lets a stray quote pass in silence, and does not tell on which line a row starts.
    cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{sep}]*)'
    if b'"' in data and not pc.match_substring_regex(data, rf"^{cell}(?:[\n{sep}]{cell})*$").as_py():
        return None
    # Whole numbers too are parsed as floats, since pyarrow would take the label 0x1F for 31.
    types = {str(i): pa.float64() if number else pa.large_string() for i, number in enumerate(numeric)}
    try:
        return arrow_csv.read_csv(
            pa.py_buffer(data.rstrip(b"\n") if data.endswith(b"\n\n") else data),
            arrow_csv.ReadOptions(column_names=list(types), skip_rows=skipped),
            arrow_csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=types, null_values=MISSING_AMONG_WORDS),
        )
    except pa.ArrowInvalid:
        return None
