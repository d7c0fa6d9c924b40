"""Read Parquet and Stata files, whose columns already have types."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_pjsb.data.files.options import Options
from bayes_pjsb.errors import DataError


def read_parquet(file: Path, options: Options) -> pd.DataFrame:
    """The table, with its index if pandas saved one."""
    table = _load(pd.read_parquet, file, "Parquet", options)
    for label, column in table.items():
        # Left as objects, a database's exact decimals would be taken for labels.
        if column.dtype == object and isinstance(next(iter(column.dropna()), None), Decimal):
            table[label] = column.astype(float)
    return table


def read_stata(file: Path, options: Options) -> pd.DataFrame:
    """The table, with value labels as levels."""
    table = _load(partial(pd.read_stata, order_categoricals=False), file, "Stata", options)
    for label, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            # A measurement with a label on one code, such as 99 for "refused", is not a factor.
            if not all(isinstance(level, str) for level in column.cat.categories):
                cells = [cell if isinstance(cell, str) else float(cell) for cell in column]
                table[label] = pd.Series(cells, dtype=object).infer_objects()
        elif pd.api.types.is_string_dtype(column):
            # Stata's missing text is the empty string.
            table[label] = column.mask(column == "")
    return table


def _load(reader: Callable[[Path], pd.DataFrame], file: Path, kind: str, options: Options) -> pd.DataFrame:
    options.allow(f"a {kind} file")
    try:
        table = reader(file)
    except (ImportError, MemoryError):
        raise
    # A damaged file surfaces as almost any error of struct, NumPy or Arrow.
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise DataError(
            f"{file} is a damaged or unsupported {kind} file ({cause}). Export it again."
        ) from error
    # pandas saves attrs in Parquet, and the lines of an earlier file mean nothing in this one.
    table.attrs.pop("first_line", None)
    # In one byte, age ** 2 would wrap round without a word.
    wide = {"i": np.int64, "u": np.int64, "f": np.float64}
    narrow = {
        label: dtype for label, dtype in table.dtypes.items() if dtype.kind in wide and dtype.itemsize < 8
    }
    return table.astype(
        {label: float if table[label].hasnans else wide[dtype.kind] for label, dtype in narrow.items()}
    )
