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
_QUOTES = " \t\"'\u00a0"


def read_table(path: Path, names: Sequence[str]) -> Array:
    """The columns `names`, as (column, row).

    Fields are parted by commas, semicolons, tabs or spaces. Titles, comments, empty lines and a
    row of units are passed over. Without a header, the table must have exactly these columns.
    """
    lines = [(n, line) for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip()]
    first = next((i for i, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise FormatError(f"{path.name} holds no rows of numbers")
    separator = _separator(lines[first][1])
    width = len(_fields(lines[first][1], separator))
    columns = _columns(path, names, [line for _, line in lines[:first]], separator, width)
    rows = [row for row in lines[first:] if _has_content(row[1])]
    try:
        body = "\n".join(line for _, line in rows).replace("D", "E").replace("d", "e")
        table = np.loadtxt(io.StringIO(body), delimiter=separator, ndmin=2, comments=None)
        return np.ascontiguousarray(table[:, columns].T)
    except ValueError:
        return np.array([_row(path, *row, separator, width, columns) for row in rows]).T.copy()


def _separator(line: str) -> str | None:
    if ";" in line:
        return ";"
    return "," if "," in line else None


def _fields(line: str, separator: str | None) -> list[str]:
    fields = [field.strip(_QUOTES) for field in line.split(separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _has_content(line: str) -> bool:
    return bool(line.strip(",; \t\x1a")) and not line.lstrip().startswith(("#", "!"))


def _is_data(line: str) -> bool:
    """Numbers, perhaps beside a date, but no words."""
    fields = [field.replace(",", ".") for field in _fields(line, _separator(line)) if field]
    others = [field for field in fields if not _NUMBER.fullmatch(field)]
    return bool(re.search(r"\d|nan|inf", line, re.I)) and (
        len(others) < len(fields) and all(re.fullmatch(r"\d[\d/:TZ .+-]*", f) for f in others)
    )


def _columns(
    path: Path, names: Sequence[str], above: list[str], separator: str | None, width: int
) -> list[int]:
    """Where `names` stand, by the header among the lines above the data."""
    nearest: list[str] = []
    for written in reversed(above):
        line = written.lstrip("#! \t")
        header = _fields(line, _separator(line) if separator else None)
        for form in (str, str.casefold):
            known = [form(field) for field in header]
            if all(form(name) in known for name in names):
                if any(known.count(form(name)) > 1 for name in names):
                    raise FormatError(f"the header of {path.name} names a column twice")
                if len(header) == width:
                    return [known.index(form(name)) for name in names]
                if len(header) == len(names) or _separator(line):
                    raise FormatError(
                        f"the header of {path.name} has {len(header)} columns and its rows have "
                        f"{width}. Are there decimal commas?"
                    )
        if not nearest and len(header) == width and _has_content(written):
            nearest = header
    if not nearest and width == len(names):
        return list(range(width))
    missing = next((name for name in names if name not in nearest), names[0])
    hint = suggest(missing, nearest) if nearest else f"It has {width} columns and no header."
    raise FormatError(f"{path.name} has no column {missing!r}. {hint}")


def _row(
    path: Path, number: int, line: str, separator: str | None, width: int, columns: list[int]
) -> list[float]:
    fields = _fields(line, separator)
    if len(fields) != width:
        raise FormatError(f"line {number} of {path.name} has {len(fields)} fields, not {width}")
    values = []
    for column in columns:
        field = fields[column].replace(",", ".").replace("\u2212", "-")
        if not _NUMBER.fullmatch(field):
            raise FormatError(f"line {number} of {path.name} has {fields[column]!r} for a number")
        if "*" in field:
            raise FormatError(f"line {number} of {path.name} has {field}: its format is too narrow")
        # Fortran drops the letter from an exponent of three digits: 1.5-100.
        values.append(float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]))", "e", field)))
    return values
