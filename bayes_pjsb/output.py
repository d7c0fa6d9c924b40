"""Writing files: whole or not at all, and with users' text kept as text."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bayes_pjsb.errors import SpecError

_FORMULA_STARTS = ("=", "+", "-", "@")


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that replaces `path` when the block ends well, and is removed otherwise."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise SpecError(f"'{target}' is a folder. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise SpecError(f"Cannot write '{target}': the folder '{target.parent}' does not exist. Create it.")
    partial = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield partial
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _inert(cell: object) -> object:
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell[:1] in ("\t", "\r")):
        return "'" + cell
    return cell


def csv_text(table: pd.DataFrame) -> str:
    """The table's columns as CSV, with an apostrophe before text that a spreadsheet would run."""
    safe = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_inert))
    header = [_inert(str(name)) for name in table.columns]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))
