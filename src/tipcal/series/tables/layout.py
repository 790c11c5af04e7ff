"""Finding the layout of a table: its separator, its headings and which lines are its data.

Nothing here converts a field to a number. A strict request is for a program's output, in which
every line from the first row of data onwards must be a complete row, a comment, or a repeat of a
line above the data. A lenient request is for an observed record, which may also have empty fields
and footnotes.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, takewhile

from tipcal.errors import FormatError, suggest
from tipcal.series.tables.fields import (
    SPACES,
    Lines,
    count_fields,
    find_separator,
    is_comment,
    split_fields,
    split_headings,
    without_comment_mark,
)
from tipcal.series.tables.fortran import join_wrapped_rows, repair_line, repair_rows
from tipcal.series.tables.header import Header, find_header, find_record_header
from tipcal.series.tables.numbers import is_value
from tipcal.series.tables.request import Request, unit_in
from tipcal.series.tables.rows import is_damaged_row, is_output_row, is_record_row

SAMPLE_LINES = 2000
"""A record's data must begin within this many lines, and its separator and decimal mark are judged
from as many. More would admit longer introductions, and take longer."""

_OUTPUT_HEADER_LINES = 200
"""A program's header must lie within this many lines. It is fewer than for a record, because an
output without a header is searched this far at every launch."""

SPACING_ADVICE = "If it has no times, give their `spacing`"

_NUMBER_START = re.compile(r"(?<!\w)\d+")
_UNITS_LABEL = re.compile(r"(?i)[\s#%!]*units?\b:?")
_LETTER = re.compile(r"[^\W\d]")
_TWO_DECIMAL_POINTS = re.compile(r"(?!\d\d?\.\d\d?\.\d{4}$).*\..*\.")  # It is not a date.


@dataclass(frozen=True)
class Layout:
    """A table's rows of data, each on one line with its fields in the order of `headings`."""

    headings: Sequence[str]
    """The names of all columns. A row of units is added to them, as in `q (Sv)`."""
    separator: str
    rows: Lines
    columns: dict[str, int]
    """The index of each requested column, including the time columns."""
    time_names: Sequence[str] = ()
    preamble: Sequence[str] = ()
    """The lines above a record's data, apart from the header."""
    damaged_rows: Lines = field(default_factory=dict)
    """Lines just before or after a record's data that look like rows, but cannot be read."""


def find_layout(lines: Lines, request: Request) -> Layout:
    """Return the layout of a file's non-blank lines, or raise a `FormatError` with the cause."""
    return (
        _layout_of_output(lines, request) if request.strict else _layout_of_record(lines, request)
    )


def _layout_of_output(lines: Lines, request: Request) -> Layout:
    """Return the layout of a program's output. Without a header, it has just the named columns."""
    header = find_header(_first(lines, _OUTPUT_HEADER_LINES), request)
    header = header or Header(request.names)
    columns = {name: request.column_index(name, header.headings) for name in request.names}
    first_row = _first_output_row(lines, header, list(columns.values()))
    # A line of numbers above the header may equal a row of data, which must not be dropped.
    preamble = [
        line
        for line in _above(lines, first_row).values()
        if not all(map(is_value, split_fields(line, find_separator([line]))))
    ]
    rows = _rows_from(lines, first_row, preamble)
    separator = _separator_of_output(rows, header)
    rows = repair_rows(rows, separator, header.width, strict=True)
    if header.line_number:
        rows = join_wrapped_rows(rows, separator, header.width, strict=True)
    else:
        _check_headerless_output(lines, first_row, header, request)
    _check_widths(rows, separator, header, request)
    return Layout(header.headings, separator, rows, columns)


def _first_output_row(lines: Lines, header: Header, value_columns: Sequence[int]) -> int:
    """Return the number of the first line of a program's output that is meant as data."""
    known_width = header.width if header.line_number else 0
    for number, line in header.lines_below(lines):
        if is_output_row(header.fields_of_row(line, strict=True), known_width, value_columns):
            return number
    raise FormatError("it holds no rows of numbers")


def _separator_of_output(rows: Lines, header: Header) -> str:
    """Return the separator of the first row, which may wrap before its first separator."""
    for line in islice(rows.values(), header.width):
        separator = header.separator_of_row(line)
        if separator != SPACES or len(line.split()) > 1:
            return separator
    return SPACES


def _check_headerless_output(
    lines: Lines, first_row: int, header: Header, request: Request
) -> None:
    """Raise `FormatError` if the table has other columns than the requested ones."""
    width = len(header.fields_of_row(lines[first_row], strict=True))
    titles = [line for line in _above(lines, first_row).values() if not is_comment(line)]
    if titles:
        separator = find_separator(titles[-1:])
        for split in (split_headings, split_fields):
            headings = split(titles[-1], separator)
            if len(headings) == width:  # This line is a header, but it lacks a requested name.
                name = (request.absent_names(headings) or request.names)[0]
                raise FormatError(f"it has no column {name!r}. {suggest(name, headings)}")
    if width != header.width:
        raise FormatError(f"it has {width} columns and no header with {', '.join(request.names)}")


def _layout_of_record(lines: Lines, request: Request) -> Layout:
    """Return the layout of an observed record."""
    header, separator = _header_and_separator_of_record(_first(lines, SAMPLE_LINES), request)
    time_names = request.time_names_among(header.headings)
    if not time_names:
        raise FormatError(
            f"say which column is the `time`. {suggest('time', header.headings)} {SPACING_ADVICE}"
        )
    columns = {
        name: request.column_index(name, header.headings)
        for name in (*time_names, *request.names, *request.labels)
    }
    time_column = columns[time_names[0]]
    first_row = _first_record_row(lines, header, separator, time_column)
    above = _above(lines, first_row)
    rows = _rows_from(lines, first_row, list(above.values()))
    rows = repair_rows(rows, separator, header.width, strict=False)
    rows = join_wrapped_rows(rows, separator, header.width, strict=False)
    left_out = list(header.lines_below(above)) if header.line_number else []
    while len(rows) > 1 and not is_record_row(rows[next(reversed(rows))], separator, time_column):
        left_out.append(rows.popitem())  # The last line is a footnote or a total.
    damaged = {n: line for n, line in left_out if is_damaged_row(line, separator, time_column)}
    if separator != SPACES:  # A row with neither a time nor a value holds at most a remark.
        for number in [number for number, line in rows.items() if line.startswith(separator)]:
            fields = split_fields(rows[number], separator)
            if not any(fields[i] for i in columns.values() if i < len(fields)):
                del rows[number]
    _check_widths(rows, separator, header, request)
    headings = header.headings
    if 0 < header.line_number < max(above, default=0):
        headings = _with_units(headings, above[max(above)], separator)
    for line in _above(lines, header.line_number).values():
        if label := _UNITS_LABEL.match(line):  # The label takes the place of the times' unit.
            headings = _with_units(headings, "-" + line[label.end() :], separator)
    preamble = [line for number, line in above.items() if number != header.line_number]
    return Layout(headings, separator, rows, columns, time_names, preamble, damaged)


def _header_and_separator_of_record(lines: Lines, request: Request) -> tuple[Header, str]:
    """Return a record's header, and the separator of its rows."""
    rows = _likely_rows(lines)
    separator = find_separator(rows)
    if request.headings:
        return Header(request.headings), separator
    header = find_record_header(lines, request, separator)
    if separator == "," and header.separator == SPACES:  # The commas may be part of the numbers.
        separator = header.separator_of_row(next(row for row in rows if "," in row))
    elif separator == "|" and header.separator != SPACES:  # The bars may be part of the labels.
        separator = header.separator
    return header, separator


def _likely_rows(lines: Lines) -> list[str]:
    """Return the later half of the lines with several numbers. The first half may hold titles."""
    numeric = [
        line
        for line in lines.values()
        if len(_NUMBER_START.findall(line)) > 1 and not is_comment(line)
    ]
    if not numeric:
        raise FormatError(f"it holds no rows with a time and a value. {SPACING_ADVICE}")
    return numeric[len(numeric) // 2 :]


def _first_record_row(lines: Lines, header: Header, separator: str, time_column: int) -> int:
    """Return the number of the first line below the header that has a time and a value."""
    for number, line in islice(header.lines_below(lines), SAMPLE_LINES):
        repaired = repair_line(line, separator, header.width, strict=False)
        if is_record_row(repaired, separator, time_column):
            return number
    raise FormatError("no row has a time and a value")


def _with_units(headings: Sequence[str], line: str, separator: str) -> Sequence[str]:
    """Return the headings with the units from `line` added, if that can be a row of units."""
    units = split_headings(without_comment_mark(line), separator)
    if len(units) > len(headings) or (separator == SPACES and len(units) < len(headings)):
        return headings
    units += [""] * (len(headings) - len(units))
    return [
        f"{heading} ({unit.strip('()[]')})"
        if _LETTER.search(unit) and not unit_in(heading)
        else heading
        for heading, unit in zip(headings, units, strict=True)
    ]


def _first(lines: Lines, count: int) -> Lines:
    return dict(islice(lines.items(), count))


def _above(lines: Lines, line_number: int) -> Lines:
    return dict(takewhile(lambda item: item[0] < line_number, lines.items()))


def _rows_from(lines: Lines, first_row: int, preamble: Sequence[str]) -> Lines:
    """Return the lines from `first_row` on, without comments and repeats of the preamble."""
    repeats = {tuple(line.split()) for line in preamble}
    # Most rows are recognised by their first character, which is much quicker than splitting them.
    row_initials = set("0123456789+-") - {line.lstrip()[:1] for line in preamble}
    return {
        number: line
        for number, line in lines.items()
        if number >= first_row
        and (
            line.lstrip()[:1] in row_initials
            or number == first_row
            or not (is_comment(line) or tuple(line.split()) in repeats)
        )
    }


def _check_widths(rows: Lines, separator: str, header: Header, request: Request) -> None:
    """Raise `FormatError` for the first row whose fields cannot be assigned to the columns.

    A record's row may stop short if most rows do not, and if it has separators. Between spaces,
    nothing would tell which of its fields is the missing one.
    """
    width = header.width
    counts = [count_fields(line, separator, width) for line in rows.values()]
    frequencies = Counter(counts)
    if frequencies[width] == len(counts):
        return
    usual_count = frequencies.most_common(1)[0][0]
    may_be_short = not request.strict and separator != SPACES and usual_count == width
    for (number, line), count in zip(rows.items(), counts, strict=True):
        if count > width or (count < width and not may_be_short):
            source = "`names`" if request.headings else "the header"
            if request.strict and not header.line_number:
                source = "the first row"
            raise FormatError(
                f"line {number} has {count} fields, but {source} has {width}. "
                f"{_hint_on_width(split_fields(line, separator), separator, width)}"
            )


def _hint_on_width(fields: Sequence[str], separator: str, width: int) -> str:
    """Return a sentence on why a row may have another number of fields than `width`."""
    if len(fields) > width:
        if separator == ",":
            return "Are there decimal commas?"
        return f"Does a field hold {'a space' if separator == SPACES else repr(separator)}?"
    if any(map(_TWO_DECIMAL_POINTS.match, fields)):
        return "Two columns run into each other; write them wider."
    return (
        "Is a field empty, does a name hold a space, do columns run into each other, or do rows "
        "wrap unevenly?"
    )
