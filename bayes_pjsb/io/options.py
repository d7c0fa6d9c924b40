"""What the user may say about a file, checked once."""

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
            not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\r\n'
        ):
            raise SpecError(f'sep must be one character, such as ";" or "\\t", not {self.sep!r}.')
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

    def codes(self, label: object) -> list[Any]:
        """What `na_values` names for a column, as text and, where it spells one, as a number."""
        given = self.na_values.get(label) if isinstance(self.na_values, Mapping) else self.na_values
        codes = [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]
        if not all(isinstance(code, str | Real) and not isinstance(code, bool) for code in codes):
            raise SpecError(f'na_values must be words or numbers, such as [-999, "refused"], not {given!r}.')
        words = [str(code).strip() for code in codes]
        numbers = (parse_number(word, ".") for word in words if "," not in word)
        return [*words, *(number.value for number in numbers if number and not number.unit)]

    def without_codes(self, column: pd.Series) -> pd.Series:
        """A typed column, missing wherever it held one of `na_values`."""
        codes = self.codes(column.name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_categories([level for level in column.cat.categories if level in codes])
        return (
            column.mask(column.astype(object).isin(codes)) if codes and column.dtype.kind != "b" else column
        )

    def allow(self, kind: str, *names: str) -> None:
        """Refuse options that this kind of file would ignore."""
        for name, value in vars(self).items():
            if value is not None and name not in (*names, "na_values"):
                raise SpecError(f"{name} does not apply to {kind}. Leave it out.")
