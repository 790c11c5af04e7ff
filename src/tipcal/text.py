"""Reading the text that people and their programs write."""

import codecs
import re
import unicodedata
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

UNREADABLE = "\ufffd"
"""Stands for a byte of an unknown code page: harmless in a comment, an error in a value."""


def read_text(path: Path) -> str:
    """The file's text, whatever its byte-order mark and line ends."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        head = data[:200]
        encoding = "utf-8"
        if head.count(0) > len(head) // 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def has_stray_underscore(number: str) -> bool:
    """Whether an underscore does anything but group digits in threes, as in Fortran's `0.5_8`."""
    grouped = r"[-+]?(\d*|\d{1,3}(_\d{3})+)(\.(\d*|\d{3}(_\d{3})+))?([eEdD][-+]?\d+)?"
    return "_" in number and not re.fullmatch(grouped, number.strip())


def as_identifier(name: str) -> str:
    """A name as Python reads it in source code: the micro sign becomes the letter mu."""
    return unicodedata.normalize("NFKC", name)


def format_quantity(value: float, unit: str) -> str:
    number = f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
    plural = "s" * (unit in ("year", "month", "day", "hour", "second") and number != "1")
    return number if unit == "1" else f"{number} {unit}{plural}"
