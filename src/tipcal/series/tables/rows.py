"""Telling a row of data from a title, a row of units or a footnote.

A program's output is judged by its values, since it need have no times. An observed record is
judged by its times, since its values may be missing.
"""

import re
from collections.abc import Sequence

from tipcal.series.tables.fields import SPACES, split_headings
from tipcal.series.tables.numbers import is_value

_NUMERIC_TIME = r"[-+−]?[.,]?\d[\d\s.,:/+eEdDTZ-]*([AP]M|UTC)?"
_DATE_WITH_MONTH_NAME = r"(\d+\W)?[a-z]{3,9}\W+\d[\d\W]*"
_NUMBER_OR_DATE = re.compile(f"{_NUMERIC_TIME}|{_DATE_WITH_MONTH_NAME}", re.IGNORECASE)
_STARTS_LIKE_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_STARTS_LIKE_DECIMAL = re.compile(r"[-+−]?\d*[.,]\d")
_WORD = re.compile(r"[^\W\d]{4}|^[^\W\d]+$")  # It has four letters in a row, or only letters.


def is_output_row(fields: Sequence[str], width: int, value_columns: Sequence[int]) -> bool:
    """Return whether a line of a program's output is meant as a row of data, even a faulty one.

    `width` and `value_columns` are the header's number of columns and the indices of the requested
    ones; both are zero or empty without a header. A title is not data although it may contain a
    number, and neither is a row of units although the unit of an unrequested column may be 1.
    """
    if not fields:
        return False
    if len(fields) == width:
        values = [fields[column] for column in value_columns]
        return any(is_value(field) or _STARTS_LIKE_DECIMAL.match(field) for field in values)
    if all(map(is_value, fields)):
        return True
    numeric_count = sum(bool(_STARTS_LIKE_NUMBER.match(field)) for field in fields)
    return len(fields) > 1 and 2 * numeric_count > len(fields)


def is_record_row(line: str, separator: str, time_column: int) -> bool:
    """Return whether a line of an observed record has a time and at least one other field.

    Between spaces, a number among several words is a sentence, such as "36 monthly values".
    """
    fields = split_headings(line, separator)
    has_empty_field = separator != SPACES and separator in line
    if (len(fields) < 2 and not has_empty_field) or time_column >= len(fields):
        return False
    word_count = sum(bool(_WORD.search(field)) for field in fields)
    is_sentence = separator == SPACES and word_count > 1 and word_count == len(fields) - 1
    return is_number_or_date(fields[time_column]) and not is_sentence


def is_damaged_row(line: str, separator: str, time_column: int) -> bool:
    """Return whether a line that is no row of a record was meant as one, such as "23OO,0.3"."""
    fields = split_headings(line, separator)[time_column:]
    return bool(fields and _STARTS_LIKE_NUMBER.match(fields[0])) and not any(
        map(_WORD.search, fields)
    )


def is_number_or_date(field: str) -> bool:
    return _NUMBER_OR_DATE.fullmatch(field) is not None
