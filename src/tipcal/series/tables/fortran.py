"""Rewriting rows as Fortran writes them, so that each is one line with one field per column.

List-directed output (`write(*, *)`) may abbreviate equal neighbours by a repeat count, and wraps
long rows over several lines. In fixed-width output a minus sign may fill the space between two
columns, and a date may contain a space. Fortran's exponents are handled in `numbers`.

Throughout, `width` is the number of columns that the table should have, and `strict` is true for a
program's output and false for a table of observations.
"""

import re
from itertools import accumulate, islice

from tipcal.series.tables.fields import SPACES, Lines, count_fields, split_fields

_REPEAT_COUNT = re.compile(r"([1-9]\d{0,3})\*([-+.\d]\S*)")
# A sign within a field starts a new number if a decimal point follows, which no exponent has.
_START_OF_FUSED_NUMBER = re.compile(r"(?<=[\d.])(?=[-+]\d*\.\d)")
_SPACE_BEFORE_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d{4})|(?<=[-/.]\d\d)|(?<=[-/.]\d))\s+(?=\d\d?:\d\d)"
)


def repair_line(line: str, separator: str, width: int, strict: bool) -> str:
    """Return the line with repeat counts expanded, fused columns split and timestamps joined.

    Unless `strict`, only a line that is short of fields can have a repeat count, because a remark
    in a table that a person wrote may look like one.
    """
    if "*" in line and (strict or count_fields(line, separator, width) < width):
        line = _expand_repeat_counts(line, separator)
    if separator != SPACES:
        return line
    count = count_fields(line, separator, width)
    if count < width:
        line = _START_OF_FUSED_NUMBER.sub(" ", line)
        count = count_fields(line, separator, width)
    return _join_timestamps(line) if count > width else line


def repair_rows(rows: Lines, separator: str, width: int, strict: bool) -> Lines:
    """Return the rows, each repaired as by `repair_line`."""
    first_row = next(iter(rows.values()))
    if separator == SPACES and count_fields(first_row, separator, width) > width:
        # Join every timestamp, or a row that lacks a value would seem to have the right width.
        rows = {number: _join_timestamps(line) for number, line in rows.items()}
    return {
        number: repair_line(line, separator, width, strict)
        if "*" in line or (separator == SPACES and len(line.split()) != width)
        else line
        for number, line in rows.items()
    }


def _expand_repeat_counts(line: str, separator: str) -> str:
    """Return the line with `2*0.5` written out as two fields of 0.5."""
    fields: list[str] = []
    for field in line.split(None if separator == SPACES else separator):
        match = _REPEAT_COUNT.fullmatch(field.strip())
        fields += [match[2]] * int(match[1]) if match else [field]
    return separator.join(fields)


def _join_timestamps(line: str) -> str:
    """Return the line with `2001-01-31 12:00` written as the one field `2001-01-31T12:00`."""
    return _SPACE_BEFORE_TIME_OF_DAY.sub("T", line) if ":" in line else line


def join_wrapped_rows(rows: Lines, separator: str, width: int, strict: bool) -> Lines:
    """Return one line for each row if all rows wrap at the same columns, or else `rows` as given.

    A joined row has the number of its first line. Unless `strict`, lines are not joined where they
    could as well be rows with missing values: if all have equally many fields, or if the separator
    is not white space.
    """
    counts = [len(split_fields(line, separator)) for line in islice(rows.values(), width)]
    totals = list(accumulate(counts))
    if width not in totals[1:]:
        return rows
    lines_per_row = totals.index(width) + 1
    pattern = counts[:lines_per_row]
    if not strict and (separator != SPACES or len(set(pattern)) == 1):
        return rows
    counts = [len(split_fields(line, separator)) for line in rows.values()]
    if counts != pattern * (len(rows) // lines_per_row):
        return rows
    pieces = [line.rstrip(separator + " \t") for line in rows.values()]
    return {
        number: separator.join(pieces[index : index + lines_per_row])
        for index, number in enumerate(rows)
        if index % lines_per_row == 0
    }
