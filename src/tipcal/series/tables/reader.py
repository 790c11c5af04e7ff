"""Reading a text table into columns. The package's docstring has an overview."""

import io
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from tipcal.arrays import Array
from tipcal.errors import FormatError
from tipcal.series.tables.fields import END_OF_FILE, PADDING, SPACES, Lines, split_fields
from tipcal.series.tables.layout import SAMPLE_LINES, Layout, find_layout
from tipcal.series.tables.numbers import TextColumn, find_decimal_mark, parse_numbers
from tipcal.series.tables.request import Request
from tipcal.text import read_text

_BLANK = PADDING + ",;|\f\v"  # A line of these characters alone is empty.
_UNUSUAL_SPACE = re.compile(r"[^\S \t\n]")

# Before version 3.1, pandas' default parser may get a float's last bits wrong. From then on it
# rounds correctly, and the option is deprecated.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


@dataclass(frozen=True)
class Table:
    """A table whose layout is known. Its columns are parsed when they are asked for."""

    request: Request
    layout: Layout

    @cached_property
    def columns(self) -> dict[str, TextColumn]:
        """The text of the columns of values and of times, by their requested names."""
        frame = _read_csv(self.layout, _csv_text(self.layout), object)
        line_numbers = list(self.layout.rows)
        return {
            name: TextColumn(
                self.layout.headings[index],
                [field.strip(PADDING) for field in frame[str(index)].tolist()],
                line_numbers,
            )
            for name, index in self.layout.columns.items()
        }

    @property
    def time_columns(self) -> list[TextColumn]:
        return [self.columns[name] for name in self.layout.time_names]

    @cached_property
    def decimal_mark(self) -> str:
        """The decimal mark, judged from all columns: ".", "," or `numbers.AMBIGUOUS`."""
        separator = self.layout.separator
        if self.request.strict and separator not in (",", SPACES):
            return ","  # Programs do not group thousands, so points are still read as decimal.
        rows = list(islice(self.layout.rows.values(), SAMPLE_LINES))
        sign_of_comma_in_field = '"' if separator == "," else ","
        if not any(sign_of_comma_in_field in row for row in rows):
            return "."
        fields = [field for row in rows for field in split_fields(row, separator)]
        return find_decimal_mark(fields, separator)

    def numbers(self) -> Array:
        """Return the requested columns of values as numbers, with shape (column, row)."""
        names, strict = self.request.names, self.request.strict
        if strict and (values := self._plain_numbers()) is not None:
            return values
        columns = [self.columns[name] for name in names]
        return np.array([parse_numbers(column, self.decimal_mark, strict) for column in columns])

    def _plain_numbers(self) -> Array | None:
        """Return what `parse_numbers` would if pandas can convert every field, or else None.

        This shortcut halves the time for a program's output, which is read at every launch.
        """
        text = _csv_text(self.layout).replace("D", "e").replace("d", "e")
        try:
            frame = _read_csv(self.layout, text, float)
        except FormatError:
            return None
        labels = [str(self.layout.columns[name]) for name in self.request.names]
        indices = frame.columns.get_indexer(labels)
        values = np.ascontiguousarray(frame.to_numpy().T[indices])
        # pandas converts the words True and False to 1 and 0.
        lowered = text.lower()
        return None if "true" in lowered or "false" in lowered else values


def read_table(path: Path, request: Request) -> Table:
    """Return a text table, from which the requested columns can be taken.

    Fields may be separated by commas, semicolons, tabs, vertical bars or spaces. Titles, comments,
    empty lines, a row of units and repeats of these are skipped. The message of a `FormatError`
    calls the file "it", so the caller should put the file's name in front.
    """
    return Table(request, find_layout(non_blank_lines(path, request.strict), request))


def non_blank_lines(path: Path, strict: bool) -> Lines:
    """Return the file's lines that hold more than padding and separators."""
    # pandas would silently end a field at a null byte, so those are turned into padding.
    text = read_text(path).replace("\0", END_OF_FILE)
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip(_BLANK)}
    # A spreadsheet that held each whole line in one cell saves each line in quotes.
    if all(line[0] == line[-1] == '"' and line.count('"') == 2 for line in lines.values()):
        return {number: line[1:-1] for number, line in lines.items()}
    if strict and '"' in text:
        # A program's fields do not span lines, so an unpaired quote is only a character.
        return {
            number: line.replace('"', "'") if line.count('"') % 2 else line
            for number, line in lines.items()
        }
    return lines


def _csv_text(layout: Layout) -> str:
    """Return the rows of data under a header that labels each column by its index."""
    labels = layout.separator.join(map(str, range(len(layout.headings))))
    text = "\n".join([labels, *layout.rows.values()])
    if layout.separator == SPACES and (not text.isascii() or "\f" in text or "\v" in text):
        text = _UNUSUAL_SPACE.sub(" ", text)  # pandas splits only at spaces and tabs.
    return text


def _read_csv(layout: Layout, text: str, dtype: type) -> pd.DataFrame:
    """Return the requested columns of `text`, which is from `_csv_text`, as strings or floats."""
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if layout.separator == SPACES else layout.separator,
            usecols=sorted(set(layout.columns.values())),
            index_col=False,
            dtype=dtype,
            na_filter=False,
            skipinitialspace=True,
            **_EXACT_FLOATS,
        )
    except ValueError as error:
        raise _unclosed_quote_error(layout.rows, str(error)) from None
    if len(frame) != len(layout.rows):
        raise _unclosed_quote_error(layout.rows, "some of its rows run together")
    return frame


def _unclosed_quote_error(rows: Lines, symptom: str) -> FormatError:
    """Return the error for rows that pandas cannot cut, which an unclosed quote usually causes."""
    for number, line in rows.items():
        if line.count('"') % 2:
            return FormatError(f"line {number} opens a quote and does not close it")
    return FormatError(f"it cannot be cut into columns: {symptom}")
