"""Reading the tables that programs write: CSV, and Fortran's idea of it."""

import io
import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import FormatError, suggest
from tipcal.text import read_text

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed]?[-+]?\d+)?|nan|inf(inity)?)|\*+", re.I)
_MISSING = re.compile(r"n/?a|null|none|missing|\?+", re.I)
_REPEAT = re.compile(r"(?<![^\s,;])([1-9]\d{0,3})\*([-+.\d][^\s,;]*)")
_FUSED = re.compile(r"(?<=[\d.])(?=[-+]\d*\.\d)")  # No exponent has a decimal point.
_BEFORE_CLOCK = re.compile(r"(?<=[-/.]\d\d)\s+(?=\d\d?:\d\d)|(?<=[-/.]\d{4})\s+(?=\d\d?:\d\d)")
_QUOTES = " \t\"'\u00a0"
_MAX_PREAMBLE = 200  # lines above the header

Line = tuple[int, str]


def read_table(path: Path, names: Sequence[str], line_numbers: list[int] | None = None) -> Array:
    """The columns `names`, as (column, row). Each row's line is appended to `line_numbers`.

    Fields are parted by commas, semicolons, tabs or spaces. Titles, comments, empty lines, a row
    of units and repeats of these are passed over, but never a row of data. Without a header, the
    table must have exactly these columns. Under a header, a row may wrap over several lines.
    """
    lines = list(enumerate(_expand_repeats(read_text(path)).split("\n"), 1))
    below, header = _find_header(path, lines[:_MAX_PREAMBLE], names)
    rows = _refitted([row for row in lines[below:] if _has_content(row[1])], len(header or names))
    first = next((i for i, (_, line) in enumerate(rows) if _is_data(line, header, names)), None)
    if first is None:
        raise FormatError(f"{path.name} holds no rows of numbers")
    above = _fields(rows[first - 1][1]) if first else []
    preamble = {
        tuple(line.split())
        for _, line in lines[: rows[first][0] - 1]
        if not all(map(_is_value, _fields(line)))
    }
    rows = [row for row in rows[first:] if tuple(row[1].split()) not in preamble]
    if header is not None:
        rows = _unwrapped(rows, len(header))
    separator = _separator(rows[0][1])
    width = len(_fields(rows[0][1], separator))
    if header is None:
        _require_no_header(path, names, above, width)
        header = list(names)
    if len(header) != width:
        raise FormatError(
            f"the header of {path.name} has {len(header)} columns and line {rows[0][0]} has "
            f"{width}. {_why_unlike(rows[0][1], len(header))}"
        )
    columns = [header.index(name) for name in names]
    try:
        body = "\n".join(line for _, line in rows).replace("D", "E").replace("d", "e")
        table = np.loadtxt(io.StringIO(body), delimiter=separator, ndmin=2, comments=None)
        table = table[:, columns]
    except ValueError:
        table = np.array([_row(path, row, separator, width, columns) for row in rows])
    if line_numbers is not None:
        line_numbers += [number for number, _ in rows]
    return np.ascontiguousarray(table.T)


def _expand_repeats(text: str) -> str:
    """Fortran's list-directed output may write `0.5, 0.5` as `2*0.5`."""

    def expand(line: str) -> str:
        mark = _separator(line) or " "
        return _REPEAT.sub(lambda match: mark.join([match[2]] * int(match[1])), line)

    return "\n".join(map(expand, text.split("\n"))) if "*" in text else text


def _refitted(rows: list[Line], width: int) -> list[Line]:
    """Where spaces part the fields, a minus sign can fill the gap, and a date can hold one."""

    def refit(line: str) -> str:
        if len(line.split()) == width or _separator(line):
            return line
        line = _FUSED.sub(" ", line)
        return _BEFORE_CLOCK.sub("T", line) if len(line.split()) > width else line

    return [(number, refit(line)) for number, line in rows]


def _unwrapped(rows: list[Line], width: int) -> list[Line]:
    """Join lines, if every row is cut in the same places."""
    counts = np.cumsum([len(_fields(line)) for _, line in rows[:width]])
    size = 1 + int(np.argmax(counts == width))
    if size == 1 or len(rows) % size:
        return rows
    fields = [_fields(line) for _, line in rows]
    if any(len(each) != len(fields[i % size]) for i, each in enumerate(fields)):
        return rows
    return [
        (rows[i][0], ";".join(chain.from_iterable(fields[i : i + size])))
        for i in range(0, len(rows), size)
    ]


def _why_unlike(line: str, width: int) -> str:
    fields = _fields(line)
    if len(fields) > width:
        return "Are there decimal commas?" if "," in line else "Does a field hold a space?"
    if any(field.count(".") > 1 for field in fields):
        return "Two columns run into each other; write them wider."
    return "Do columns run into each other, does a name hold a space, or do rows wrap unevenly?"


def _separator(line: str) -> str | None:
    return next((mark for mark in ";\t,|" if mark in line.strip()), None)


def _fields(line: str, separator: str | None = "") -> list[str]:
    parts = line.split(_separator(line) if separator == "" else separator)
    fields = [field.strip(_QUOTES) for field in parts]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _has_content(line: str) -> bool:
    return bool(line.strip(',; \t\x1a"')) and not line.lstrip().startswith(("#", "!"))


def _as_number(field: str) -> str:
    """In a field, a comma can only be a decimal one."""
    return field.replace(",", ".").replace("\u2212", "-")


def _is_data(line: str, header: list[str] | None, names: Sequence[str]) -> bool:
    """Whether a line is meant as a row of data, even a faulty one.

    A title is not, though it may hold a number; nor is a row of units, though one may be 1.
    """
    fields = [_as_number(field) for field in _fields(line)]
    if header is not None and len(header) == len(fields):
        wanted = [fields[header.index(name)] for name in names]
        return any(_is_value(field) or re.match(r"[-+]?\d*\.\d", field) for field in wanted)
    if all(map(_is_value, fields)):
        return bool(fields)
    return 2 * sum(bool(re.match(r"[-+]?\.?\d", field)) for field in fields) > len(fields) > 1


def _is_value(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field) or _MISSING.fullmatch(field))


def _find_header(
    path: Path, lines: list[Line], names: Sequence[str]
) -> tuple[int, list[str] | None]:
    """The number and fields of the last line above the data that has all the names, in any case."""
    spelling = {name.casefold(): name for name in names}
    below, header = 0, list[str]()
    for number, line in lines:
        fields = _fields(line.lstrip("#! "))
        if not set(names) <= set(fields):
            fields = [spelling.get(field.casefold(), field) for field in fields]
        if set(names) <= set(fields):
            below, header = number, fields
        elif len(fields) == len(header) and _has_content(line) and _is_data(line, header, names):
            break
    if any(header.count(name) > 1 for name in names):
        raise FormatError(f"the header of {path.name} names a column twice")
    return below, header or None


def _require_no_header(path: Path, names: Sequence[str], above: list[str], width: int) -> None:
    if len(above) == width:
        missing = next(name for name in names if name not in above)
        raise FormatError(f"{path.name} has no column {missing!r}. {suggest(missing, above)}")
    if width != len(names):
        raise FormatError(f"{path.name} has {width} columns and no header with {', '.join(names)}")


def _row(
    path: Path, row: Line, separator: str | None, width: int, columns: list[int]
) -> list[float]:
    where, fields = f"line {row[0]} of {path.name}", _fields(row[1], separator)
    if len(fields) != width:
        raise FormatError(
            f"{where} has {len(fields)} fields, not {width}. {_why_unlike(row[1], width)}"
        )
    values = []
    for column in columns:
        field = _as_number(fields[column])
        if not _NUMBER.fullmatch(field):
            raise FormatError(f"{where} has {fields[column]!r} for a number")
        if "*" in field:
            raise FormatError(f"{where} has {field}: its format is too narrow")
        # Fortran drops the letter from an exponent of three digits: 1.5-100.
        values.append(float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]))", "e", field)))
    return values
