"""Files that hold several tables, one below another, each under a header of its own.

A further table begins at a line among the rows that looks like the first table's header: it has the
same name for the times in the same place, is as wide as the row below it, and names other columns.
A header that is only repeated begins one only if it has a new title, such as the name of a region.
"""

from collections.abc import Iterator

from tipcal.series.tables.fields import (
    Lines,
    find_separator,
    is_comment,
    split_headings,
    without_comment_mark,
)
from tipcal.series.tables.request import Request
from tipcal.series.tables.rows import is_number_or_date

_ROW_INITIALS = frozenset("0123456789+-")


def choose_table(lines: Lines, request: Request) -> tuple[Lines, str]:
    """Return the lines of the first table that has the requested columns, or else of the first.

    If the file has other tables too, the second result is a sentence that says what was read.
    """
    tables = list(_split(lines))
    if len(tables) == 1:
        return lines, ""
    named = [table for table, headings in tables if not request.absent_names(headings)]
    table = named[0] if named and not request.headings else tables[0][0]
    span = f"lines {min(table)} to {max(table)}"
    return table, f"holds {len(tables)} tables, and only that in {span} was read."


def _split(lines: Lines) -> Iterator[tuple[Lines, list[str]]]:
    """Yield each table's lines, with the text above it, and its headings."""
    items = list(lines.items())
    # Most rows are recognised by their first character, which is much quicker than splitting them.
    texts = [i for i, (_, line) in enumerate(items) if line.lstrip()[:1] not in _ROW_INITIALS]
    start, header = 0, list[str]()
    for i in texts:
        if i + 1 == len(items) or _is_row(items[i][1]) or not _is_row(below := items[i + 1][1]):
            continue
        separator = find_separator([below])
        headings = split_headings(without_comment_mark(items[i][1]), separator)
        if not header:
            header, first_titles = headings, {line.strip() for _, line in items[: i + 1]}
            continue
        last_row = next(j for j in range(i - 1, -1, -1) if _is_row(items[j][1]))
        titles = {line.strip() for _, line in items[last_row + 1 : i] if not is_comment(line)}
        is_like_header = len(headings) == len(split_headings(below, separator))
        is_new = headings != header or titles - first_titles
        if is_like_header and headings[:1] == header[:1] and is_new:
            yield dict(items[start : last_row + 1]), header
            start, header = last_row + 1, headings
    yield (dict(items[start:]) if start else lines), header


def _is_row(line: str) -> bool:
    """Return whether a line begins with a time, and most of its fields are numbers or dates."""
    fields = split_headings(line, find_separator([line]))
    numeric = [is_number_or_date(field) for field in fields]
    return len(fields) > 1 and numeric[0] and 2 * sum(numeric) > len(fields)
