"""Tables with a row for each year and a column for each month, as climate indices often have.

Such a table is read as one monthly series. Its shape is never guessed. Either its header names the
twelve months, or the user's `names` says so: by naming them, or by naming only the year and one
series for rows that have thirteen numbers.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from tipcal.errors import FormatError
from tipcal.series.tables.fields import (
    Lines,
    find_separator,
    is_comment,
    split_fields,
    without_comment_mark,
)
from tipcal.series.tables.layout import SAMPLE_LINES
from tipcal.series.tables.numbers import TextColumn, find_decimal_mark, is_value
from tipcal.series.tables.request import Request

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:end]: i for i, name in enumerate(_MONTHS, 1) for end in (3, 4, None)}
_YEAR_AND_MONTHS = 13


class MonthlyTable(NamedTuple):
    """A table of years and months, with an entry in each column for each month."""

    year: TextColumn
    month: TextColumn
    values: TextColumn
    decimal_mark: str


def month_number(word: str) -> int | None:
    """Return 1 for "Jan" or "January", and so on; None for any other word."""
    return _MONTH_NUMBERS.get(word.lower().removesuffix("."))


def read_monthly_table(lines: Lines, request: Request) -> MonthlyTable | None:
    """Return the table as one monthly series, or None if it is not to be read so.

    A table is left alone if it has the requested column, which may be that of one month.
    """
    sample = list(islice(lines.values(), SAMPLE_LINES))
    separator = find_separator(sample[len(sample) // 2 :])
    if len(request.names) > 1 or not _has_months_for_columns(sample, separator, request):
        return None
    years, months, values, line_numbers = [], [], [], []
    for number, fields in _rows_of_years(lines, separator).items():
        for month, value in enumerate(fields[1:_YEAR_AND_MONTHS], 1):
            years.append(fields[0])
            months.append(str(month))
            values.append(value)
            line_numbers.append(number)
    return MonthlyTable(
        year=TextColumn("year", years, line_numbers),
        month=TextColumn("month", months, line_numbers),
        values=TextColumn(request.names[0], values, line_numbers),
        decimal_mark=find_decimal_mark(values, separator),
    )


def _has_months_for_columns(sample: Sequence[str], separator: str, request: Request) -> bool:
    """Return whether the header or the user's names say that the months follow a first column."""
    names = request.headings
    if names and len(names) == 2 and names[1] in request.names:
        rows = [split_fields(line, separator) for line in sample if not is_comment(line)]
        full_rows = [row for row in rows if len(row) == _YEAR_AND_MONTHS and _is_year_row(row)]
        return 2 * len(full_rows) > sum(map(_is_year_row, rows))
    lines = [] if names else [line for line in sample if "dec" in line.lower()]
    headers = [names] if names else [_headings(line, separator) for line in lines]
    return any(
        [month_number(name) for name in header[1:_YEAR_AND_MONTHS]] == list(range(1, 13))
        and request.absent_names(header)
        for header in headers
    )


def _headings(line: str, separator: str) -> list[str]:
    """Return a line's fields, with one for the year in front if it begins with January."""
    fields = split_fields(without_comment_mark(line), separator)
    return ["year", *fields] if fields and month_number(fields[0]) == 1 else fields


def _is_year_row(fields: Sequence[str]) -> bool:
    """Return whether a line has a whole number, and then mostly values."""
    values = [field for field in fields[1:_YEAR_AND_MONTHS] if field]
    has_values = 2 * sum(map(is_value, values)) > len(values)
    return has_values and fields[0].removesuffix(".0").isdecimal()


def _rows_of_years(lines: Lines, separator: str) -> dict[int, list[str]]:
    """Return the fields of each row by its line number. Only the last may stop short."""
    rows = {
        number: fields
        for number, line in lines.items()
        if _is_year_row(fields := split_fields(line, separator))
    }
    if not rows:
        raise FormatError("it has no row with a year and monthly values")
    first = next(iter(rows))
    if len(rows[first]) == 2:  # NOAA's files begin with their first and their last year.
        del rows[first]
    seen = set()
    for number, fields in rows.items():
        if fields[0] in seen:
            raise FormatError(
                f"the year {fields[0]} comes again in line {number}. If a second table begins "
                "there, save the one that you want by itself"
            )
        seen.add(fields[0])
        # Between spaces, nothing would tell which months a short row lacks.
        if len(fields) < _YEAR_AND_MONTHS and separator == " " and number != max(rows):
            raise FormatError(f"line {number} has {len(fields) - 1} monthly values, and not 12")
    return rows
