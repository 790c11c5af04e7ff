"""Cutting a table that a person saved into columns of text.

Unlike a program's output, it may have gaps, dates and footnotes, and is read only once.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tipcal.errors import FormatError, suggest
from tipcal.text import UNREADABLE, read_text

_HEAD = 2000  # lines in which the data must begin
_COMMENT = ("#", "%", "!", "//")
_TIME = re.compile(
    r"[-+−]?[.,]?\d[\d\s.,:/+eEdDTZ-]*([AP]M|UTC)?|(\d+\W)?[a-z]{3,9}\W+\d[\d\W]*", re.I
)
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_BEFORE_CLOCK = re.compile(r"(?<=\d)[ ]+(?=\d\d?:\d\d)")
_SPACES = " \t\u00a0\u202f\u200b\ufeff\x1a'\""
_USUAL_TIMES = ("time", "date", "datetime", "year", "t")

Line = tuple[int, str]


@dataclass(frozen=True)
class Table:
    columns: dict[str, pd.Series]
    """By the names asked for. Each is indexed by line number, and named as in the header."""
    times: list[pd.Series]
    separator: str | None
    above: list[str]
    """The lines above the data, but for the header."""
    sample: list[str]
    """Fields from all of its columns, which may show how it writes numbers."""


def read_table(
    path: Path, time: Sequence[str], wanted: Sequence[str], names: Sequence[str] | None
) -> Table:
    """Without `time`, that is the column with one of its usual names."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(_SPACES + ",;|")
    ]
    separator = _separator([line for _, line in lines[:_HEAD]])
    below, header = (0, list(names)) if names else _header(lines[:_HEAD], separator, wanted)
    time = time or [next((t for t in _USUAL_TIMES if _matches(t, header)), "")]
    if not time[0]:
        raise FormatError(f"say which column is the `time`. {suggest('time', header)}")
    at = {name: _place(name, header) for name in (*time, *wanted)}
    rows = [row for row in lines[below:] if not row[1].lstrip(_SPACES).startswith(_COMMENT)]
    rows = _data(rows, separator, at[time[0]], {line for _, line in lines[:below]})
    frame = _frame(rows, separator, header, "`names`" if names else "the header")
    above = [line for i, (n, line) in enumerate(lines[:_HEAD], 1) if n < rows[0][0] and i != below]
    units = _fields(above[-1].lstrip("#%! "), separator) if below and above else []
    if (
        lines[below][0] < rows[0][0]
        and 0 < len(units) <= len(header)
        and (separator or len(units) == len(header))
    ):
        units += [""] * (len(header) - len(units))
        header = [
            f"{name} ({unit.strip('()[]')})"
            if re.search(r"[^\W\d]", unit) and not unit_in(name)
            else name
            for name, unit in zip(header, units, strict=True)
        ]
    columns = {name: frame[i].str.strip(_SPACES).rename(header[i]) for name, i in at.items()}
    sample = [field for _, line in rows[:_HEAD] for field in _fields(line, separator)]
    return Table(columns, [columns[name] for name in time], separator, above, sample)


def unit_in(heading: str) -> str:
    """What stands in brackets after a column's name."""
    return match[1].strip() if (match := _UNIT.search(heading)) else ""


def _separator(lines: list[str]) -> str | None:
    """The first that most lines of numbers have. None stands for spaces."""
    numeric = [line for line in lines if len(re.findall(r"(?<!\w)\d+", line)) > 1]
    numeric = [line for line in numeric if not line.lstrip().startswith(_COMMENT)]
    numeric = numeric[len(numeric) // 2 :]  # Titles hold numbers too.
    if not numeric:
        raise FormatError("it holds no rows of numbers")
    numeric = [re.sub(r'"[^"]*"', "0", line) for line in numeric]
    for mark in ";|\t,":
        if 2 * sum(mark in line.strip(" ") for line in numeric) > len(numeric):
            is_decimal = mark == "," and all(
                re.search(r"\d +[-+−]?\d+(,\d+)?(\s|$)", line) for line in numeric
            )
            return None if is_decimal else mark
    return None


def _fields(line: str, separator: str | None) -> list[str]:
    if separator:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:  # A unit in brackets belongs to the name before it.
        fields = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
    fields = [field.strip(_SPACES) for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _matches(name: str, header: Sequence[str]) -> list[int]:
    """Exactly; or else in any case, with any unit, and with any letter for an unknown byte."""

    def loosely(heading: str) -> bool:
        pattern = re.escape(heading).replace(UNREADABLE, ".")
        return re.fullmatch(pattern, name, re.I) is not None

    exact = [i for i, heading in enumerate(header) if heading == name]
    return exact or [i for i, h in enumerate(header) if loosely(h) or loosely(_UNIT.sub("", h))]


def _place(name: str, header: Sequence[str]) -> int:
    found = _matches(name, header)
    if len(found) > 1:
        raise FormatError(f"{len(found)} of its columns are called {name!r}")
    if not found:
        raise FormatError(f"it has no column {name!r}. {suggest(name, header)}")
    return found[0]


def _header(
    lines: list[Line], separator: str | None, wanted: Sequence[str]
) -> tuple[int, list[str]]:
    """How many lines go down to it, and its names: the last line above the data that has them."""
    found, above = None, list[str]()
    for i, (_, line) in enumerate(lines):
        bare = line.lstrip("#%!/ ") if line.lstrip().startswith(_COMMENT) else line
        options = [f for mark in (separator, None) if len(f := _fields(bare, mark)) > 1]
        named = [fields for fields in options if all(_matches(name, fields) for name in wanted)]
        if named:
            found = i + 1, named[0]
        elif (
            options
            and bare is line
            and all(map(_TIME.fullmatch, options[0][:2]))
            and (found or above)
        ):
            if found or len(options[0]) == len(above):
                break
        elif options and not any(map(_TIME.fullmatch, options[0][:2])):
            above = options[0]
    if found is None and above:
        missing = next(name for name in wanted if not _matches(name, above))
        raise FormatError(
            f"no line names a column {missing!r}. {suggest(missing, above)} "
            "If it has no header, give `names`"
        )
    if found is None:
        raise FormatError("it has no header. List all of its columns in `names`")
    return found


def _data(rows: list[Line], separator: str | None, time: int, heading: set[str]) -> list[Line]:
    """Without the lines above and below, such as units and totals, and any repeats of these."""

    def is_data(row: Line) -> bool:
        fields = _fields(row[1], separator)
        words = sum(bool(re.search(r"[^\W\d]{4}|^[^\W\d]+$", field)) for field in fields)
        is_prose = separator is None and words == len(fields) - 1 > 1
        return time < len(fields) > 1 and bool(_TIME.fullmatch(fields[time])) and not is_prose

    first = next((i for i, row in enumerate(rows[:_HEAD]) if is_data(row)), None)
    if first is None:
        raise FormatError("no row has a time and a value")
    last = next(i for i in reversed(range(len(rows))) if is_data(rows[i]))
    heading = heading | {line for _, line in rows[:first]}
    return [row for row in rows[first : last + 1] if row[1] not in heading]


def _frame(rows: list[Line], separator: str | None, header: list[str], named: str) -> pd.DataFrame:
    """Between separators a field may be empty; between spaces, nothing tells which one is."""
    numbers, lines = map(list, zip(*rows, strict=True))
    width = len(header)
    if separator is None:
        if len(lines[0].split()) > width:
            lines = [_BEFORE_CLOCK.sub("T", line) for line in lines]
        counts = [len(_fields(line, None) if '"' in line else line.split()) for line in lines]
    else:
        counts = [line.count(separator) + 1 for line in lines]
        counts = [
            n if n == width else len(_fields(line, separator))
            for n, line in zip(counts, lines, strict=True)
        ]
    usual = Counter(counts).most_common(1)[0][0]
    for number, count in zip(numbers, counts, strict=True):
        if count > width or (count < width and (separator is None or usual != width)):
            hint = "Are there decimal commas?" if count > width and separator == "," else ""
            hint = hint or "Is a field empty, or does one hold a space?"
            raise FormatError(f"line {number} has {count} fields, and {named} {width}. {hint}")
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=separator or r"\s+",
            header=None,
            names=range(width),
            usecols=range(width),
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, ValueError) as error:
        raise FormatError(f"it cannot be cut into columns: {error}") from None
    if len(frame) != len(numbers):
        raise FormatError("a quoted field runs over several lines")
    return frame.set_axis(numbers)
