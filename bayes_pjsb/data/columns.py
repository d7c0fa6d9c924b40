"""The columns that a formula reads: from the model's table, and in the same types from new rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.formula import Formula, parse, quoting_hint
from bayes_pjsb.data.table import as_frame, as_numbers, clean, conform, name_rows, select
from bayes_pjsb.errors import DataError, DataWarning, SpecError, count, first, warn


def _missing(columns: dict[str, pd.Series], rows: int) -> Array:
    missing = np.zeros(rows, dtype=bool)
    for column in columns.values():
        missing |= pd.isna(column.array if column.dtype.kind == "O" else column.to_numpy())
    return missing


def assemble(columns: dict[str, pd.Series], table: pd.DataFrame, kept: Array) -> pd.DataFrame:
    """The kept rows of these columns, as one frame."""
    frame = pd.DataFrame(columns, index=table.index, copy=False)
    frame = frame if kept.all() else frame[kept]
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame = frame.assign(**{name: frame[name].cat.remove_unused_categories()})
    if "first_line" in table.attrs:
        frame.attrs["first_line"] = table.attrs["first_line"]
    return frame


def read_columns(
    text: str, table: pd.DataFrame, weights: Any, alpha_formula: str | None = None
) -> tuple[Formula, dict[str, pd.Series], list[str]]:
    """The formula, the cleaned columns that it reads, and which of them are covariates."""
    names = [name for name in table.columns if not (isinstance(weights, str) and name == weights)]
    try:
        formula = parse(text, names, alpha_formula)
    except SpecError as error:
        raise SpecError(f"{error}{quoting_hint(text, names)}") from None
    expressions = formula.covariates()
    covariates = list(dict.fromkeys(name for term in expressions for name in term.columns(table.columns)))
    labels = {name for term in expressions for name in term.labels}
    measured = formula.response.columns(table.columns)
    columns = {
        name: clean(column, table, name in labels) if name in covariates else as_numbers(column, table)
        for name, column in select(table, measured + covariates, quoting_hint(text, names)).items()
    }
    return formula, columns, covariates


def usable_rows(columns: dict[str, pd.Series], table: pd.DataFrame, missing: str) -> Array:
    """A mask of the rows that lack no value. The others are a warning or an error, as `missing` says."""
    lacking = _missing(columns, len(table))
    if lacking.any():
        where = first((repr(name) for name, column in columns.items() if column.hasnans), 10)
        found = f"{count(int(lacking.sum()), 'row')} of {len(table):,} with a missing value in {where}"
        if missing == "error" or lacking.all():
            remedy = "Fill them in" if lacking.all() else 'Fill them in, or pass missing="drop"'
            raise DataError(f"The data have {found} {name_rows(table, lacking)}. {remedy}.")
        warn(f"Dropped {found} {name_rows(table, lacking)}.", DataWarning)
    return ~lacking


def read_new(
    new: Any, formula: Formula, trained: pd.DataFrame, covariates: Sequence[str]
) -> tuple[pd.Index, Array, pd.DataFrame]:
    """The index of new rows, a mask of those that lack nothing, and their covariates in the model's types."""
    table = as_frame(new)
    computed = {
        name for term in formula.covariates() for name in set(term.columns(trained.columns)) - term.labels
    }
    columns = {
        name: conform(column, trained[name], table, name in computed)
        for name, column in select(table, covariates).items()
    }
    complete = ~_missing(columns, len(table))
    return table.index, complete, assemble(columns, table, complete)
