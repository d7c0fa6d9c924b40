"""What the user may say about a file, checked once."""

from dataclasses import asdict, dataclass

from bayes_pjsb.checks import check_choice
from bayes_pjsb.errors import SpecError


@dataclass(frozen=True)
class Options:
    """The options of `read_table`. None leaves the matter to the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    na_values: tuple[str, ...] = ()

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

    def allow(self, kind: str, *names: str) -> None:
        """Refuse options that this kind of file would ignore."""
        for name, value in asdict(self).items():
            if value is not None and name not in (*names, "na_values"):
                raise SpecError(f"{name} does not apply to {kind}. Leave it out.")
