"""Reading the text that people and their programs write, and formatting numbers for people."""

import codecs
import re
import unicodedata
from pathlib import Path

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

REPLACEMENT_CHARACTER = "\ufffd"
"""The character that replaces a byte which cannot be decoded. It is harmless in a comment, but
callers report it as an error in a value."""

_NUMBER_IN_GROUPS_OF_THREE = re.compile(
    r"""
    [-+]?
    (\d* | \d{1,3}(_\d{3})+)        # the integer part
    (\.(\d* | \d{3}(_\d{3})+))?     # the fraction
    ([eEdD][-+]?\d+)?               # the exponent, which Fortran may write with a d
    """,
    re.VERBOSE,
)


def read_text(path: Path) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32, with its line ends made uniform."""
    data = path.read_bytes()
    text = data.decode(_guess_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _guess_encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark names, or else UTF-8 or UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of English text is zero. UTF-8 text has no zero bytes.
    sample = data[:200]
    if sample.count(0) <= len(sample) // 4:
        return "utf-8"
    return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"


def has_stray_underscore(number: str) -> bool:
    """Return whether `number` has an underscore that does not group its digits in threes.

    Python would read Fortran's `0.5_8`, which is 0.5 in double precision, as 0.58.
    """
    return "_" in number and not _NUMBER_IN_GROUPS_OF_THREE.fullmatch(number.strip())


def as_identifier(name: str) -> str:
    """Return `name` as Python reads it in source code, where the micro sign is the letter mu."""
    return unicodedata.normalize("NFKC", name)


def format_quantity(value: float, unit: str, digits: int = 3) -> str:
    """Return a value with its unit, such as "2.35 years". The unit "1" means dimensionless.

    It has so many significant `digits`, but is written out in full up to a million.
    """
    number = f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"
    if unit == "1":
        return number
    if unit in ("year", "month", "day", "hour", "second") and number != "1":
        return f"{number} {unit}s"
    return f"{number} {unit}"


def format_time(time: float) -> str:
    """Return a time to three digits or to whole units, such as "2076"."""
    return f"{time:.0f}" if 100 <= abs(time) < 1e7 else f"{time:.3g}"


def at_time(time: float, unit: str) -> str:
    """Return a phrase such as "in year 949" or "at time 3.2"."""
    if unit in ("year", "month", "day"):
        return f"{'on' if unit == 'day' else 'in'} {unit} {format_time(time)}"
    return f"at time {format_time(time)}{'' if unit == '1' else ' ' + unit}"


def as_sentence(text: str) -> str:
    """Return `text` with a full stop, unless it ends like a sentence already."""
    return text if text.endswith((".", "?")) else f"{text}."
