"""Keeping weights with their rows."""

import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import DataError


def follow_rows(option: str, values: Array, old: pd.DataFrame, new: pd.DataFrame) -> Array:
    """A value for each row of `old`, matched to the rows of `new` by the index."""
    positions = None
    if old.index.equals(new.index):
        positions = slice(None)
    elif old.index.is_unique and new.index.isin(old.index).all():
        positions = old.index.get_indexer(new.index)
    if positions is not None:
        # Sorting and then resetting the index keeps the labels but changes the rows. No column then agrees.
        before = old.iloc[positions].set_axis(new.index)
        shared = before.columns.intersection(new.columns)
        agreeing = [name for name in shared if before[name].equals(new[name])]
        if any((before[name] != before[name].iloc[0]).any(axis=None) for name in agreeing):
            return values[positions]
    raise DataError(
        f"The model's {option} were given as values, and the rows of the new data cannot be matched to them. Pass "
        f"{option}= again, or make them a column of the data and pass its name."
    )
