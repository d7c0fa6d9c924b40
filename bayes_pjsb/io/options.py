"""What the user may say about a file, checked once."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from bayes_pjsb.checks import check_choice
from bayes_pjsb.errors import SpecError
from bayes_pjsb.io.numerals import parse_number


@dataclass(frozen=True)
class Options:
    """The options of `read_table`. None leaves the matter to the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    na_values: Any = None

    def __post_init__(self) -> None:
        if self.sep is not None and (
            not isinstance(self.sep, str) or not re.fullmatch(r'[^"\r\n\0\x80-\U0010ffff]', self.sep)
        ):
            raise SpecError(f'sep must be one ASCII character, such as ";" or "\\t", not {self.sep!r}.')
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        if self.thousands is not None:
            check_choice("thousands", self.thousands, [",", ".", " ", "'"])
            if self.thousands == self.decimal:
                raise SpecError(f"decimal and thousands are both {self.decimal!r}. They must differ.")
        if self.header is not None and (type(self.header) is not int or self.header < 1):
            raise SpecError(
                f"header must be the number of the line that names the columns, counted from 1 as in an "
                f"editor, not {self.header!r}."
            )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise SpecError(f'Unknown encoding {self.encoding!r}. Try "utf-8" or "cp1252".') from None

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the user gave or implied it."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    def _codes(self, label: object) -> list[str]:
        """What `na_values` names for a column, as text."""
        given = self.na_values.get(label) if isinstance(self.na_values, Mapping) else self.na_values
        if given is None:
            return []
        codes = list(given) if pd.api.types.is_list_like(given) else [given]
        if not all(isinstance(code, str | Real) and not isinstance(code, bool) for code in codes):
            raise SpecError(f'na_values must be words or numbers, such as [-999, "refused"], not {given!r}.')
        return [str(code).strip() for code in codes]

    def missing_numbers(self, label: object) -> list[float]:
        """The numbers that `na_values` names for a column."""
        numbers = [parse_number(code, ".") for code in self._codes(label) if "," not in code]
        return [number.value for number in numbers if number and not number.unit]

    def without_codes(self, column: pd.Series) -> pd.Series:
        """The column, missing wherever it held one of `na_values`.

        A word that the column does not hold as it is spelt matches in any letter case.
        """
        codes = self._codes(column.name)
        if not codes or column.dtype.kind not in "iufO":
            return column
        numbers = self.missing_numbers(column.name)
        if column.dtype.kind == "f":
            # A float32 holds -99.9 only approximately.
            numbers = pd.Series(numbers, dtype=column.dtype).tolist()
        if column.dtype.kind != "O":
            return column.mask(column.isin(numbers))
        words = {cell for cell in column.dropna().tolist() if isinstance(cell, str)}
        absent = {code.casefold() for code in codes if code not in words}
        found = [word for word in words if word in codes or word.casefold() in absent]
        column = column.mask(column.astype(object).isin(found + numbers))
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_categories(column.cat.categories.intersection(found + numbers))
        return column

    def allow(self, kind: str, *names: str) -> None:
        """Refuse options that this kind of file would ignore."""
        for name, value in vars(self).items():
            if value is not None and name not in (*names, "na_values"):
                raise SpecError(f"{name} does not apply to {kind}. Leave it out.")
