"""Converting a column of text to numbers, as people and Fortran programs write them.

Each field is rewritten in Python's notation and converted by `float`, which rounds correctly, so a
number that was printed with 17 digits comes back to the last bit. Parsing is strict for a program's
output, and lenient for an observed record.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import FormatError

AMBIGUOUS = ""
"""The decimal mark of a table in which a comma could be a decimal mark or group thousands."""

_NUMBER = r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([ed]?[-+−]?\d+)?|inf(inity)?)"
_NAN = re.compile(r"[-+]?nan", re.IGNORECASE)
_WORD_FOR_MISSING = rf"{_NAN.pattern}|#?n/?a!?|n\.a\.|null|none|nil|missing|\?+|\*+"
_VALUE = re.compile(f"{_NUMBER}|{_WORD_FOR_MISSING}", re.IGNORECASE)
_GAP = re.compile(f"{_WORD_FOR_MISSING}|[-–—.?*]*", re.IGNORECASE)

# Fortran drops the letter from an exponent of three digits, as in 1.5-100. It reads shorter
# exponents without a letter too, but in a record those are more likely to be ranges.
_EXPONENT_WITHOUT_LETTER = re.compile(r"([-+]?\d*\.\d*)([-+]\d+)")
_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_DIGITS_WITH_COMMA = re.compile(r"[-+−]?[\d. ]*,\d[\d,.eEdD+-]*")
_DIGITS_WITH_POINT = re.compile(r"[-+−]?[\d,]*\.\d+")
_GROUPED_BY = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class TextColumn:
    """One column of a table, before its conversion to numbers or dates."""

    heading: str
    fields: list[str]
    line_numbers: list[int]

    def error(self, row: int, problem: str) -> FormatError:
        """Return an error that quotes the field in `row`, and continues with `problem`."""
        field, line_number = self.fields[row], self.line_numbers[row]
        return FormatError(f"{field!r} in line {line_number} ({self.heading}) {problem}")


def is_value(field: str) -> bool:
    """Return whether a field is a number, or a word for a missing one, such as NA."""
    return _VALUE.fullmatch(field) is not None


def is_number_with_comma(word: str) -> bool:
    """Return whether a word can be one number with a decimal comma or with grouped thousands."""
    has_decimal_comma = is_value(word) and "," in word.strip(",")
    return has_decimal_comma or _GROUPED_BY[","].fullmatch(word) is not None


def find_decimal_mark(fields: Sequence[str], separator: str) -> str:
    """Return ".", "," or `AMBIGUOUS`, judging by the fields that can be read in only one way."""
    with_commas = [field for field in fields if _DIGITS_WITH_COMMA.fullmatch(field)]
    if not all(map(_GROUPED_BY[","].fullmatch, with_commas)):
        return ","
    if not with_commas or any(map(_DIGITS_WITH_POINT.fullmatch, fields)):
        return "."
    return "," if separator == ";" else AMBIGUOUS


def parse_numbers(
    column: TextColumn, decimal_mark: str, strict: bool, gap_words: Sequence[str] = ()
) -> Array:
    """Return a column's numbers, or raise `FormatError` for the first field that is not one.

    Unless `strict`, thousands may be grouped, and NaN is returned for a gap: an empty field, a
    dash, a word such as NA, or one of `gap_words`. If `strict`, only NaN itself is read as NaN.
    """
    fields = column.fields
    if gap_words:
        fields = ["" if field in gap_words else field for field in fields]
    # One string is rewritten far more quickly than each field by itself.
    text = "\n".join(fields)
    if decimal_mark == AMBIGUOUS and "," in text:
        advice = "Write decimal points" if strict else 'Give `decimal: ","` or `"."`'
        row = text.count("\n", 0, text.index(","))
        raise column.error(row, f"may have a decimal comma or not. {advice}")
    rewritten = _in_python_notation(text, decimal_mark, strict)
    values = _floats_or_nan(fields if rewritten == text else rewritten.split("\n"), strict)
    for row in np.flatnonzero(np.isnan(values)).tolist():
        if not (_NAN if strict else _GAP).fullmatch(fields[row]):
            raise column.error(row, _why_not_a_number(fields[row], strict))
    return values


def _in_python_notation(text: str, decimal_mark: str, strict: bool) -> str:
    """Return fields, one to a line, with the signs, exponents and decimal points of Python."""
    text = text.replace("−", "-").replace("D", "e").replace("d", "e")
    text = text.replace("_", "?")  # Python would read Fortran's 0.5_8 as 0.58.
    if not strict:
        text = re.sub(r"(?m)^–", "-", text) if "–" in text else text
        text = _without_grouping(text, "." if decimal_mark == "," else ",")
    return text.replace(",", ".") if decimal_mark == "," else text


def _without_grouping(text: str, grouping_mark: str) -> str:
    """Return fields, one to a line, without the spaces or marks that group their thousands.

    `grouping_mark` is removed only if it groups thousands in every number that has it.
    """
    if " " in text or "'" in text or not text.isascii():
        text = _SPACE_BETWEEN_THOUSANDS.sub("", text)
    if grouping_mark not in text:
        return text
    marked = (
        field for field in text.split("\n") if grouping_mark in field and not _GAP.fullmatch(field)
    )
    if all(map(_GROUPED_BY[grouping_mark].fullmatch, marked)):
        return text.replace(grouping_mark, "")
    return text


def _floats_or_nan(numerals: Sequence[str], strict: bool) -> Array:
    """Return `_float_or_nan` of each numeral, by a quicker route if all are plain numbers."""
    try:
        return np.fromiter(map(float, numerals), float, len(numerals))
    except ValueError:
        return np.array([_float_or_nan(numeral, strict) for numeral in numerals])


def _float_or_nan(numeral: str, strict: bool) -> float:
    """Return the number, which may have an exponent without a letter, or NaN if it is none."""
    try:
        return float(numeral)
    except ValueError:
        match = _EXPONENT_WITHOUT_LETTER.fullmatch(numeral)
    if match and (strict or len(match[2]) == len("-100")):
        return _float_or_nan(f"{match[1]}e{match[2]}", strict)
    return math.nan


def _why_not_a_number(field: str, strict: bool) -> str:
    if not strict:
        return "is not a number. If it marks a gap, list it in `missing`"
    if set(field.lstrip("+-")) == {"*"}:
        return "is not a number: the program's format is too narrow for it"
    return "is not a number"
