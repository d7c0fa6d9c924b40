"""Read Parquet, Stata and SPSS files, whose columns already have types."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.errors import DataError
from bayes_pjsb.io.columns import FLOAT_LIMIT, exact_integers
from bayes_pjsb.io.options import Options


def read_parquet(file: Path, options: Options) -> pd.DataFrame:
    """The table, with its index if pandas saved one."""
    from pyarrow import parquet

    with _reading(file, "Parquet", options):
        source = parquet.read_table(file)
        table = restore_identifiers(source.to_pandas(), source)
    # pandas saves attrs in Parquet, and the lines of an earlier file mean nothing in this one.
    table.attrs.pop("first_line", None)
    for label, column in table.items():
        # Left as objects, a database's exact decimals would be taken for labels.
        if column.dtype == object and isinstance(next(iter(column.dropna()), None), Decimal):
            identifiers = exact_integers(column)
            table[label] = column.astype(float) if identifiers is None else identifiers
        table[label] = options.without_codes(_widened(table[label]))
    return table


def restore_identifiers(table: pd.DataFrame, source: Any) -> pd.DataFrame:
    """The table, with the long integers that pandas rounded to floats for a gap taken anew from `source`."""
    for label, column in table.items():
        if column.dtype == np.float64 and column.hasnans and column.abs().max() >= FLOAT_LIMIT:
            cells = source[label]
            identifiers = exact_integers(cells.to_pylist() if hasattr(cells, "to_pylist") else cells)
            if identifiers is not None and len(identifiers) == len(table):
                table[label] = identifiers
    return table


def read_stata(file: Path, options: Options) -> pd.DataFrame:
    """The table, with value labels as levels and years (%ty) as numbers."""
    from pyreadstat import read_dta

    # pandas refuses a repeated label, and tells neither a column's set of labels nor its format; pyreadstat does.
    with _reading(file, "Stata", options), pd.read_stata(file, iterator=True) as reader:
        table = reader.read(convert_categoricals=False)
        label_sets = reader.value_labels()
        # Latin-1 takes any bytes, such as old labels in a file that claims to be UTF-8.
        about = read_dta(str(file), metadataonly=True, encoding="latin1")[1]
    for variable, (name, column) in zip(about.column_names, table.items(), strict=True):
        if about.original_variable_types[variable].startswith("%ty"):
            column = pd.Series([day.year for day in column], name=name)
        key = about.variable_to_label.get(variable, "")
        labels = label_sets.get(key) or label_sets.get(key.encode("latin-1").decode(errors="replace"))
        table[name] = _labelled(column, labels, options)
    return table


def read_spss(file: Path, options: Options) -> pd.DataFrame:
    """The table, with value labels as levels and user-missing values as missing."""
    from pyreadstat import read_sav

    with _reading(file, "SPSS", options):
        table, about = read_sav(str(file), dates_as_pandas_datetime=True)
    for name, column in table.items():
        table[name] = _labelled(column, about.variable_value_labels.get(name), options)
    return table


def _labelled(column: pd.Series, labels: Mapping[Any, str] | None, options: Options) -> pd.Series:
    """A Stata or SPSS column with its value labels in place of its codes. Codes that share a label are one level."""
    column = options.without_codes(_widened(column))
    if column.dtype.kind == "O":
        # Missing text is the empty string.
        column = column.mask(column == "")
    if not labels:
        return column
    named = column.map(labels)
    if named.count() == column.count():
        return options.without_codes(named.astype(pd.CategoricalDtype(list(dict.fromkeys(labels.values())))))
    # A measurement with a label on one code, such as 99 for "refused", is not a factor.
    kept = options.without_codes(named.astype(object))
    column = column.mask(named.notna())
    if not kept.count():
        return column
    if column.dtype.kind != "O":
        # By way of text, so that a float32 0.05 is still 0.05.
        column = column.to_numpy().astype(str).astype(float)
    return kept.where(kept.notna(), column)


@contextmanager
def _reading(file: Path, kind: str, options: Options) -> Iterator[None]:
    """Refuse the options that do not apply, and turn a library's failure into a DataError."""
    options.allow(f"{kind} files")
    try:
        yield
    except (ImportError, MemoryError):
        raise
    # A damaged file surfaces as almost any error of struct, NumPy or Arrow.
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise DataError(
            f"{file} is a damaged or unsupported {kind} file ({cause}). Export it again."
        ) from error


def _widened(column: pd.Series) -> pd.Series:
    """Integers in 64 bits: in one byte, age ** 2 would wrap round without a word.

    A float32 keeps its type, by which a model knows that its 0.05000000075 is the threshold 0.05.
    """
    if column.dtype.kind not in "iu" or column.dtype.itemsize == 8:
        return column
    return column.astype(float if column.hasnans else np.int64)
