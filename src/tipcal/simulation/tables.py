"""Reading the tables that programs write: CSV, and Fortran's idea of it."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import FormatError, suggest
from tipcal.text import read_text

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed]?[-+]?\d+)?|nan|inf(inity)?)|\*+", re.I)
_MISSING = re.compile(r"n/?a|null|none|missing|\?+", re.I)
_REPEAT = re.compile(r"(?<![^\s,;])([1-9]\d{0,3})\*([-+.\d][^\s,;]*)")
_QUOTES = " \t\"'\u00a0"
_MAX_PREAMBLE = 200  # lines above the header

Line = tuple[int, str]


def read_table(path: Path, names: Sequence[str], line_numbers: list[int] | None = None) -> Array:
    """The columns `names`, as (column, row). Each row's line is appended to `line_numbers`.

    Fields are parted by commas, semicolons, tabs or spaces. Titles, comments, empty lines, a row
    of units and repeats of these are passed over, but never a row of data. Without a header, the
    table must have exactly these columns.
    """
    lines = list(enumerate(_expand_repeats(read_text(path)).split("\n"), 1))
    below, header = _find_header(path, lines[:_MAX_PREAMBLE], names)
    rows = [row for row in lines[below:] if _has_content(row[1])]
    first = next((i for i, (_, line) in enumerate(rows) if _is_data(line, header, names)), None)
    if first is None:
        raise FormatError(f"{path.name} holds no rows of numbers")
    separator = _separator(rows[first][1])
    width = len(_fields(rows[first][1], separator))
    if header is None:
        _require_no_header(path, names, _fields(rows[first - 1][1]) if first else [], width)
        header = list(names)
    if len(header) != width:
        raise FormatError(
            f"the header of {path.name} has {len(header)} columns and line {rows[first][0]} has "
            f"{width}. Are there decimal commas?"
        )
    preamble = {
        tuple(line.split())
        for _, line in lines[: rows[first][0] - 1]
        if not all(map(_is_value, _fields(line)))
    }
    rows = [row for row in rows[first:] if tuple(row[1].split()) not in preamble]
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
        raise FormatError(f"{where} has {len(fields)} fields, not {width}")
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
