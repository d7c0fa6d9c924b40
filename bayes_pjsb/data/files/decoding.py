"""From bytes to text."""

import codecs
import re
import unicodedata

from bayes_pjsb.errors import DataError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SNIFFED = 4096


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The file's text."""
    encoding = encoding or _unicode_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else _decode_unmarked(raw)
    except UnicodeError as error:
        _check_is_text(raw.decode(encoding or "latin-1", "replace"), name)
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{name} is not valid {encoding or 'utf-8'} at line {line}. Save it again as UTF-8, or pass its "
            'encoding, such as encoding="cp1252".'
        ) from error
    # Old DOS programs end a file with Ctrl-Z.
    text = text.rstrip("\x1a")
    _check_is_text(text, name)
    return tidy(text)


def tidy(text: str) -> str:
    """Text with one spelling for what looks the same on screen, so that one level does not become two."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " "))


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside each digit and separator.
    start = raw[:_SNIFFED]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(raw: bytes) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Partly UTF-8: any one reading would spell some levels in two ways.
        if not raw.decode("utf-8", "ignore").isascii():
            raise
    try:
        return raw.decode("cp1252")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _check_is_text(text: str, name: str) -> None:
    start = text[:_SNIFFED]
    if "\0" in text or len(re.findall(r"[\x01-\x08\x0e-\x1a]", start)) > len(start) / 100:
        raise DataError(
            f"{name} is damaged, or is not a CSV, TSV, Excel, Parquet or Stata file. Export it again."
        )
    if re.match(r'(?i)\s*(<(\?xml|!doctype|html|table)|\[\s*[\[{]|\{\s*")', start.lstrip("\ufeff")):
        raise DataError(f"{name} holds HTML, XML or JSON, not a table. Export the table as CSV.")
