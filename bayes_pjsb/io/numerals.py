"""Numbers as people write them: either decimal mark, grouped digits, percentages and currencies."""

import re
from typing import NamedTuple

_SAME = str.maketrans({"−": "-", "–": "-", "’": "'", "\u202f": " ", "\u2009": " "})
# Full-width forms, as East Asian keyboards type them. NFKC would also turn 10² into 102.
_SAME |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}


class Number(NamedTuple):
    """A cell's value, and the percent or currency sign that it carried."""

    value: int | float
    unit: str


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    # The second form is India's: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(
        rf"(?P<sign>[+-]?)(?:(?P<before>[$€£¥₹]) ?(?P<late_sign>-?))?(?=\d|{mark}\d)"
        rf"(?P<whole>{grouped}|\d*)(?P<fraction>{mark}\d*)?(?P<exponent>[eE][+-]?\d{{1,4}})?"
        r" ?(?P<after>[%$€£¥₹]?)",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)


def parse_number(text: str, decimal: str) -> Number | None:
    """The number that the text spells with this decimal mark, if any."""
    if not text.isascii():
        text = text.translate(_SAME)
    match = _PATTERNS[decimal].fullmatch(text)
    if not match:
        return Number(float(text), "") if _INFINITY.fullmatch(text) else None
    sign, before, late_sign, whole, fraction, exponent, after = match.groups("")
    if (sign and late_sign) or (before and after) or decimal in whole:
        return None
    digits = sign + late_sign + (whole if whole.isdigit() else re.sub(r"\D", "", whole))
    if not (fraction or exponent or after == "%") and len(whole) < 40:
        return Number(int(digits), before or after)
    # Moving the exponent keeps 33.3% the same float as 0.333, which a division would not.
    power = int(exponent[1:] or 0)
    if after == "%":
        power -= 2
    return Number(float(f"{digits}.{fraction[1:]}e{power}"), before or after)


def is_number(cell: object) -> bool:
    """Whether the cell is a number, or spells one with either decimal mark."""
    if isinstance(cell, str):
        return bool(parse_number(cell, ".") or parse_number(cell, ","))
    return type(cell) in (int, float)
