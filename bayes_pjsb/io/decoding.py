"""From bytes to text."""

import math
import re
import unicodedata

from charset_normalizer import from_bytes

from bayes_pjsb.errors import DataError, DataWarning, option, warn

# In order of preference. Given every encoding, charset_normalizer misreads short Western tables.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]
_OTHERS = 'such as "cp1250" (Central European) or "cp1251" (Cyrillic)'


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The file's text."""
    if encoding:
        try:
            return raw.decode(encoding)
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"{name} is not valid {encoding} at line {line}. Pass another encoding."
            ) from error
    # The library scores how like prose a reading is, which says little of a table: by that score a column of
    # "€5" or "ÉTÉ" in UTF-8 is taken for UTF-16. So the score neither rejects a reading nor ranks it.
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
    tables = [match for match in matches if "\0" not in str(match) and re.search("[\r\n\t ,;]", str(match))]
    if not tables:
        raise DataError(
            f"{name} is damaged, or is not a CSV, TSV, workbook, Parquet or Stata file. Export it again. If it "
            f"is text in neither Unicode nor Windows-1252, pass its {option('encoding')}, {_OTHERS}."
        )
    match = min(tables, key=lambda match: _ENCODINGS.index(match.encoding))
    if match.encoding == "cp1252" and (word := re.search(r"\w{0,9}[^\0-\x7f]\w{0,9}", str(match))):
        warn(
            f"{name} is not Unicode, and was read as Windows-1252. If {word[0]!r} is right, pass "
            f"{option('encoding', 'cp1252')} to say so. If not, pass the true one, {_OTHERS}.",
            DataWarning,
        )
    return str(match)


def tidy(text: str) -> str:
    """Text with one spelling for what looks the same on screen, so that one level does not become two."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " "))
