"""Read Parquet and Stata files, whose columns already have types."""

from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_pjsb.errors import DataError
from bayes_pjsb.io.options import Options


def read_parquet(file: Path, options: Options) -> pd.DataFrame:
    """The table, with its index if pandas saved one."""
    with _reading(file, "Parquet", options):
        table = pd.read_parquet(file)
    # pandas saves attrs in Parquet, and the lines of an earlier file mean nothing in this one.
    table.attrs.pop("first_line", None)
    for label, column in table.items():
        # Left as objects, a database's exact decimals would be taken for labels.
        if column.dtype == object and isinstance(next(iter(column.dropna()), None), Decimal):
            table[label] = column.astype(float)
        table[label] = options.without_codes(_widened(table[label]))
    return table


def read_stata(file: Path, options: Options) -> pd.DataFrame:
    """The table, with value labels as levels. Codes that share a label are one level."""
    from pyreadstat import read_dta

    # pandas refuses a repeated label, and does not tell which set of labels a column has; pyreadstat does.
    with _reading(file, "Stata", options), pd.read_stata(file, iterator=True) as reader:
        table, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # Latin-1 takes any bytes, such as old labels in a file that claims to be UTF-8.
        about = read_dta(str(file), metadataonly=True, encoding="latin1")[1] if sets else None
    for at, (label, column) in enumerate(table.items()):
        column = options.without_codes(_widened(column))
        key = about.variable_to_label.get(about.column_names[at], "") if about else ""
        if labels := sets.get(key) or sets.get(key.encode("latin-1").decode(errors="replace")):
            named = column.map(labels)
            # A measurement with a label on one code, such as 99 for "refused", is not a factor.
            if named.count() < column.count():
                column = named.astype(object).where(named.notna(), column.astype(float))
            else:
                column = named.astype(pd.CategoricalDtype(list(dict.fromkeys(labels.values()))))
            column = options.without_codes(column).infer_objects()
        elif pd.api.types.is_string_dtype(column):
            # Stata's missing text is the empty string.
            column = column.mask(column == "")
        table[label] = column
    return table


@contextmanager
def _reading(file: Path, kind: str, options: Options) -> Iterator[None]:
    options.allow(f"a {kind} file")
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
    """Numbers in 64 bits: in one byte, age ** 2 would wrap round without a word."""
    if column.dtype.kind not in "iuf" or column.dtype.itemsize == 8:
        return column
    return column.astype(float if column.hasnans or column.dtype.kind == "f" else np.int64)
