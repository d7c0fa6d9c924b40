"""Tell what kind of file a path holds, and hand it to its reader."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_pjsb.errors import DataError, SpecError, nearest
from bayes_pjsb.io.delimited import read_delimited
from bayes_pjsb.io.options import Options
from bayes_pjsb.io.typed import read_parquet, read_spss, read_stata
from bayes_pjsb.io.workbooks import read_workbook

# Contents come before names, since exports are often misnamed.
_SIGNATURES = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": read_workbook,
    rb"PAR1[\x00-\x1f]": read_parquet,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": read_stata,
    rb"\$FL[23]@": read_spss,
}
_UNSUPPORTED = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed. Unpack it first",
    rb"%PDF-": "a PDF document, not a table. Export the table as CSV",
}
_BINARY_SUFFIXES = {
    ".xlsx": "an Excel",
    ".xlsm": "an Excel",
    ".ods": "an ODS",
    ".parquet": "a Parquet",
    ".dta": "a Stata",
    ".sav": "an SPSS",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    r"""Read a CSV, TSV, Excel, OpenDocument, Parquet, Stata or SPSS file.

    Each option is worked out from the file when it is not given. Where a file can be read in two ways, the
    error names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A file on this machine.
    sep : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'"}, optional
        The mark between groups of digits.
    encoding : str, optional
        For text that is not Unicode. Without it, such text is read as Windows-1252, with a warning.
    header : int, optional
        The line or sheet row that names the columns, counted from 1 as in an editor (pandas counts from 0).
    sheet : str, optional
        The name of a workbook's sheet, in any letter case.
    na_values : str, number, list or dict, optional
        Further words or codes that mean a missing value, such as ``[-999, "refused"]``. A dict gives
        them by column: ``{"age": 99}``.

    Returns
    -------
    DataFrame
        ``12.5%`` becomes 0.125. A column of numbers with a stray word has dtype object and holds floats and
        that word. ``attrs["first_line"]`` is the line of the first row, when each later row is on the next.

    Raises
    ------
    DataError
        If the file is missing, damaged, too large, of another kind, or ambiguous.
    SpecError
        If an option is wrong.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "schools.csv")
    ...     _ = path.write_text("Results\n\npassed;budget\n12,5%;1.234,50\n80%;n/a\n")
    ...     read_table(path)
       passed  budget
    0   0.125  1234.5
    1   0.800     NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise SpecError(f"path must be a file's name or path, not a {type(path).__name__}.")
    # A shell hands over \t as two characters.
    options = Options("\t" if sep == r"\t" else sep, decimal, thousands, encoding, header, sheet, na_values)
    if re.match(r"[a-z][a-z0-9]+://", str(path)):
        raise DataError(f"{path} is an address, not a file. Download it and pass the file's path.")
    file = Path(path).expanduser()
    try:
        table = _read(file, options)
    except OSError as error:
        raise DataError(f"{file} cannot be read: {error.strerror or error}. Check the path.") from error
    if table.empty:
        raise DataError(f"{file} has no rows of data. Check that it is the right file.")
    if isinstance(na_values, Mapping):
        for label in na_values:
            if label not in table:
                hint = nearest(label, map(str, table))
                raise SpecError(f"na_values names {label!r}, which is no column of {file}.{hint}")
    return table


def _read(file: Path, options: Options) -> pd.DataFrame:
    """The table, from the reader that the file's first bytes call for."""
    if file.is_dir():
        raise DataError(f"{file} is a folder. Pass the path of a file in it.")
    if not file.exists():
        hint = nearest(file.name, (other.name for other in file.parent.glob("*")))
        raise DataError(f"There is no file {file}.{hint or ' Check the path.'}")
    with file.open("rb") as stream:
        start = stream.read(16)
        if not start:
            raise DataError(f"{file} is empty. Save or export the table again.")
        for signature, reader in _SIGNATURES.items():
            if re.match(signature, start):
                return reader(file, options)
        for signature, what in _UNSUPPORTED.items():
            if re.match(signature, start):
                raise DataError(f"{file} is {what}.")
        kind = _BINARY_SUFFIXES.get(file.suffix.lower())
        if kind:
            raise DataError(
                f"{file} is named as {kind} file but is not one, or is damaged. Export it again, or rename "
                "it to .csv if it is text."
            )
        # A pipe cannot be opened twice, so it is read on.
        raw = file.read_bytes() if file.is_file() else start + stream.read()
    return read_delimited(raw, str(file), options)
