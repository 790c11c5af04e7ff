"""Recognising comments and separators, and splitting one line of a table into its fields."""

import csv
import re
from collections.abc import Sequence

Lines = dict[int, str]
"""Lines of a file in their order, keyed by line number (from 1)."""

SPACES = " "
"""The separator of a table whose fields are separated by any run of white space."""

SEPARATORS = ";|\t,"
"""The other separators, by priority. The comma is last because it may also be a decimal mark."""

END_OF_FILE = "\x1a"
"""The control character with which DOS programs end a file."""

PADDING = " \t\u00a0\u202f\u200b\ufeff'\"" + END_OF_FILE
"""Characters that are stripped from both ends of a field: spaces, invisible marks and quotes."""

_COMMENT_MARKS = ("#", "%", "!", "//")
_QUOTED = re.compile(r'"[^"]*"')
_WORD_OR_QUOTED = re.compile(r'"[^"]*"|\S+')
_HEADING_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')
_NUMBER_AFTER_SPACE = re.compile(r"\d +[-+−]?\d+(,\d+([eEdD][-+]?\d+)?)?(\s|$)")


def is_comment(line: str) -> bool:
    return line.lstrip(PADDING).startswith(_COMMENT_MARKS)


def without_comment_mark(line: str) -> str:
    """Return the text of a comment, or the line itself if it is not a comment."""
    stripped = line.lstrip()
    return stripped.lstrip("#%!/ ") if stripped.startswith(_COMMENT_MARKS) else line


def find_separator(lines: Sequence[str]) -> str:
    """Return the first of `SEPARATORS` that most of the lines contain, or else `SPACES`.

    Quoted text is ignored. Commas are taken for decimal marks if every line also has numbers that
    are separated by spaces, as in `1,5 2,5`.
    """
    unquoted = [_QUOTED.sub("0", line).strip() for line in lines]
    for separator in SEPARATORS:
        if 2 * sum(separator in line for line in unquoted) > len(unquoted):
            if separator == "," and all(map(_NUMBER_AFTER_SPACE.search, unquoted)):
                return SPACES
            return separator
    return SPACES


def split_fields(line: str, separator: str) -> list[str]:
    """Return a line's fields, without their padding and without empty fields at the end."""
    if '"' not in line:
        fields = line.split(None if separator == SPACES else separator)
    elif separator == SPACES:
        fields = _WORD_OR_QUOTED.findall(line)
    else:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return _trimmed(fields)


def split_headings(line: str, separator: str) -> list[str]:
    """Return a line's fields, keeping a unit in brackets with the name before it: `q (Sv)`."""
    if separator == SPACES:
        return _trimmed(_HEADING_WITH_UNIT.findall(line))
    return split_fields(line, separator)


def _trimmed(fields: list[str]) -> list[str]:
    fields = [field.strip(PADDING) for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def count_fields(line: str, separator: str, width: int) -> int:
    """Return the number of fields in a row of a table that has `width` columns.

    Empty fields at the end of the row count only if they bring it to exactly that width.
    """
    unquoted = _QUOTED.sub("0", line) if '"' in line else line
    count = len(unquoted.split()) if separator == SPACES else unquoted.count(separator) + 1
    return count if count == width else len(split_fields(line, separator))
