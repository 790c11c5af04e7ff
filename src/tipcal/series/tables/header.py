"""Finding a table's header: the last line above the data that names all the requested columns.

The header may be a comment, and may use another separator than the rows do. Titles and comments
above it may mention the same names, which is why the last such line is taken. A strict request is
for a program's output; a lenient one is for an observed record.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tipcal.errors import FormatError, suggest
from tipcal.series.tables.fields import (
    SEPARATORS,
    SPACES,
    Lines,
    count_fields,
    find_separator,
    is_comment,
    split_fields,
    split_headings,
    without_comment_mark,
)
from tipcal.series.tables.fortran import repair_line
from tipcal.series.tables.numbers import is_number_with_comma, is_value
from tipcal.series.tables.request import Request
from tipcal.series.tables.rows import is_number_or_date, is_output_row


@dataclass(frozen=True)
class Header:
    """The names of all of a table's columns, and where they were found."""

    headings: Sequence[str]
    line_number: int = 0
    """Zero if the names do not come from the file."""
    separator: str = SPACES
    """The separator between the headings."""

    @property
    def width(self) -> int:
        return len(self.headings)

    def lines_below(self, lines: Lines) -> Iterator[tuple[int, str]]:
        """Yield the number and text of each line below the header that is not a comment."""
        for number, line in lines.items():
            if number > self.line_number and not is_comment(line):
                yield number, line

    def separator_of_row(self, line: str) -> str:
        """Return the separator of one line below the header.

        The header's separator is preferred if it gives the right number of fields, except to a
        semicolon or a tab, which are hardly ever part of a field. Spaces are preferred to commas
        only if each comma can be part of a number.
        """
        separator = find_separator([line])
        if separator in (";", "\t", self.separator) or self.separator not in line.strip():
            return separator
        fits = count_fields(line, self.separator, self.width) == self.width
        if self.separator == SPACES:
            words = split_fields(line, SPACES)
            fits = fits and all(is_number_with_comma(word) for word in words if separator in word)
        return self.separator if fits else separator

    def fields_of_row(self, line: str, strict: bool) -> list[str]:
        """Return the fields of one line below the header, with Fortran's forms repaired."""
        separator = self.separator_of_row(line)
        line = repair_line(line, separator, self.width, strict)
        fields = split_fields(line, separator)
        return fields + [""] * (count_fields(line, separator, self.width) - len(fields))


def find_header(lines: Lines, request: Request, separator: str | None = None) -> Header | None:
    """Return the header among the first `lines` of a file, or None if there is none.

    `separator` is that of the rows, if it is already known.
    """
    header = None
    for number, line in lines.items():
        if header and request.strict and line == lines[header.line_number]:
            continue  # Starting again at a repeated header could lose the rows above it.
        if candidate := _as_header(lines, number, request, separator):
            header = candidate
        elif header and _is_row_under(header, line, request, separator):
            break
    return header


def find_record_header(lines: Lines, request: Request, separator: str) -> Header:
    """Return the header of an observed record, or raise `FormatError` with a suggestion.

    The search ends at the first row of numbers that is as wide as the last line of words above it,
    so that a footnote or a second table is not taken for the header.
    """
    searched = {}
    last_words: list[str] = []
    row_count = 0
    for number, line in lines.items():
        searched[number] = line
        fields = _fields_of_text(line, separator)
        if _starts_with_two_numbers(line, separator) and len(fields) == len(last_words):
            break
        row_count += _starts_with_two_numbers(line, separator)
        # Words that come below most of the rows are a footnote.
        if fields and not any(map(is_number_or_date, fields[:2])) and 2 * row_count < len(lines):
            last_words = fields
    header = find_header(searched, request, separator)
    if header is None:
        raise _no_header_error(request, last_words)
    return header


def _as_header(lines: Lines, number: int, request: Request, separator: str | None) -> Header | None:
    """Return line `number` as a header, or None if it does not name all the requested columns.

    The line is split at the separator that it is expected to have. Any other separator counts only
    if the rows below bear it out, because a sentence can be split in many ways.
    """
    text = without_comment_mark(lines[number])
    if not request.may_be_named_in(text):
        return None
    present = [mark for mark in SEPARATORS if mark in text]
    expected = (separator or find_separator([text])) if present else SPACES
    for mark in dict.fromkeys([expected, *present, SPACES]):
        header = Header(split_headings(text, mark), number, mark)
        if request.strict and mark == SPACES:
            header = _with_brackets_as_columns(header, lines, request)
        if not request.is_named_by(header.headings):
            continue
        if mark == expected or _is_complete(header, lines, request):
            return header
    return None


def _with_brackets_as_columns(header: Header, lines: Lines, request: Request) -> Header:
    """Return the header with each word in brackets as a column, if only that fits the rows.

    The header is left as it is if the extra fields in the rows may have another cause: if they have
    commas, or if a requested column would move.
    """
    words = split_fields(without_comment_mark(lines[header.line_number]), SPACES)
    if len(words) == header.width or _fits_rows(header, lines):
        return header
    alternative = Header(words, header.line_number)
    moves_a_column = any(
        request.matching_columns(name, words) != request.matching_columns(name, header.headings)
        for name in request.names
    )
    if moves_a_column or "," in _first_line_with_number(alternative, lines):
        return header
    return alternative if _fits_rows(alternative, lines) else header


def _is_complete(header: Header, lines: Lines, request: Request) -> bool:
    """Return whether the header fits the rows, and has any time columns that the request needs."""
    names = request.time_names_among(header.headings)
    has_time = bool(names) and all(
        request.matching_columns(name, header.headings) for name in names
    )
    return (request.strict or has_time) and _fits_rows(header, lines)


def _fits_rows(header: Header, lines: Lines) -> bool:
    """Return whether the first line with a number below the header has as many fields as it."""
    line = _first_line_with_number(header, lines)
    return len(header.fields_of_row(line, strict=False)) == header.width


def _first_line_with_number(header: Header, lines: Lines) -> str:
    """Return the first line below the header in which a field is a number, or an empty string."""
    for _, line in header.lines_below(lines):
        if any(map(is_value, header.fields_of_row(line, strict=False))):
            return line
    return ""


def _is_row_under(header: Header, line: str, request: Request, separator: str | None) -> bool:
    """Return whether a line shows that the data under a header have begun."""
    if not request.strict:
        return _starts_with_two_numbers(line, separator or header.separator)
    fields = header.fields_of_row(line, strict=True)
    if is_comment(line) or len(fields) != header.width:
        return False
    columns = [request.matching_columns(name, header.headings)[0] for name in request.names]
    return is_output_row(fields, header.width, columns)


def _starts_with_two_numbers(line: str, separator: str) -> bool:
    """Return whether a line is not a comment, and starts with two numbers or dates."""
    fields = _fields_of_text(line, separator)
    return bool(fields) and not is_comment(line) and all(map(is_number_or_date, fields[:2]))


def _fields_of_text(line: str, separator: str) -> list[str]:
    """Return a line's fields by `separator` or else by spaces; none if it has only one field."""
    for mark in (separator, SPACES):
        fields = split_headings(without_comment_mark(line), mark)
        if len(fields) > 1:
            return fields
    return []


def _no_header_error(request: Request, last_words: Sequence[str]) -> FormatError:
    """Return the error for a record without a header, with a suggestion from `last_words`."""
    absent = request.absent_names(last_words)
    if not last_words or not absent:
        return FormatError(
            "it has no header. List all of its columns in `names`. For a year and twelve months, "
            f"`names: [year, {request.names[0]}]` is enough. If it is one column of values without "
            "times, give `spacing`"
        )
    return FormatError(
        f"no line names a column {absent[0]!r}. {suggest(absent[0], last_words)} "
        "If it has no header, give `names`"
    )
