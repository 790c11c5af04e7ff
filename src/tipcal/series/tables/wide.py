"""Tables with a row for each series and a column for each year, as the IAMC and RCMIP have them.

The header names some labels, such as Model, Scenario, Region, Variable and Unit, and then the
years. A series' name is its label `Variable`. Years that a row leaves empty are not part of it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from tipcal.errors import FormatError
from tipcal.series.tables.fields import (
    SEPARATORS,
    SPACES,
    Lines,
    is_comment,
    split_fields,
    without_comment_mark,
)
from tipcal.series.tables.labels import selected_rows
from tipcal.series.tables.layout import SAMPLE_LINES
from tipcal.series.tables.numbers import TextColumn, find_decimal_mark, is_value
from tipcal.series.tables.request import USUAL_TIME_NAMES, Request

_USUAL_LABEL = re.compile(r"(?i)scenario|variable|region|pathway|model|unit")
# R puts an X before a heading that is a number, and scmdata writes years as dates.
_YEAR = re.compile(r"X?(-?\d{1,5}(?:[.,]\d+)?(?:[eE]\+?\d+)?|\d{4}-\d\d-\d\d(?:[ T][\d:]+)?)")


@dataclass(frozen=True)
class WideTable:
    """The requested series of such a table, with an entry in each column for each year."""

    year: TextColumn
    columns: dict[str, TextColumn]
    """The values by their requested names. Each heading has the row's variable and its unit."""
    decimal_mark: str


def read_wide_table(
    lines: Lines, request: Request, select: Mapping[str, float | str], is_named: bool
) -> WideTable | None:
    """Return the series that `select` and the request's names pick, or None for any other layout.

    Unless the one series `is_named` by the user, the variable that is the table's only one, or that
    `select` picks, is taken whatever its name.
    """
    if not (header := _find_header(lines, request)):
        return None
    header_number, separator, headings = header
    years = {i: match[1] for i, each in enumerate(headings) if (match := _YEAR.fullmatch(each))}
    for i, heading in enumerate(headings):
        if i not in years and (min(years) < i < max(years) or heading[:1].isdigit()):
            raise FormatError(f"its years are columns, but {heading!r} is not a year")
    rows = {
        number: _padded(split_fields(line, separator), len(headings), number, separator)
        for number, line in lines.items()
        if number > header_number and not is_comment(line) and line != lines[header_number]
    }
    numbers, fields = list(rows), list(rows.values())
    for number, each in rows.items():
        if each[: min(years)] == headings[: min(years)]:
            raise FormatError(f"line {number} begins a second table. Save one by itself")
    labels = {
        heading: [row[i] for row in fields] for i, heading in enumerate(headings) if i not in years
    }
    names = list(labels)
    for name in select:
        labels[name] = labels[names[request.column_index(name, names)]]
    with_values = [i for i, row in enumerate(fields) if any(row[column] for column in years)]
    chosen = selected_rows(labels, select, with_values)
    by_role = {name.casefold(): column for name, column in labels.items()}
    variables, units = by_role.get("variable"), by_role.get("unit", by_role.get("units"))

    is_variable_chosen = len(set(filter(None, variables or ()))) == 1 or any(
        name.casefold() == "variable" for name in select
    )
    picked = {}
    for name in request.names:
        own = chosen
        if variables and (is_named or request.names[1:] or not is_variable_chosen):
            own = _rows_of_variable(variables, name, chosen, request)
        picked[name] = _only_row(own, {each: labels[each] for each in names}, numbers)
    for number in (numbers[row] for row in picked.values()):
        if separator != SPACES and lines[number].count(separator) < max(years):
            raise FormatError(
                f"its years are columns, and line {number} ends before the last. If that is meant, "
                f"write a {separator!r} for each year that has no value"
            )
    used = [column for column in years if any(fields[row][column] for row in picked.values())]
    columns = {}
    for name, row in picked.items():
        heading = f"{variables[row] if variables else name} [{units[row] if units else ''}]"
        values = [fields[row][column] for column in used]
        columns[name] = TextColumn(heading, values, [numbers[row]] * len(used))
    year = TextColumn("year", [years[column] for column in used], [header_number] * len(used))
    texts = [field for column in (year, *columns.values()) for field in column.fields]
    return WideTable(year, columns, find_decimal_mark(texts, separator))


def _find_header(lines: Lines, request: Request) -> tuple[int, str, list[str]] | None:
    """Return the number, the separator and the fields of a line that has labels and then years."""
    if request.headings:
        return None
    sample = list(islice(lines.items(), SAMPLE_LINES))
    for i, (number, line) in enumerate(sample):
        text = without_comment_mark(line)
        if not _USUAL_LABEL.search(text):
            continue
        for separator in [mark for mark in SEPARATORS if mark in text] or [SPACES]:
            headings = split_fields(text, separator)
            years = [j for j, heading in enumerate(headings) if _YEAR.fullmatch(heading)]
            # Between spaces, a sentence with two numbers would otherwise pass for a header.
            is_sentence = separator == SPACES and years[1:] != [j + 1 for j in years[:-1]]
            if is_sentence or not (
                years[1:] and any(map(_USUAL_LABEL.fullmatch, headings[: years[0]]))
            ):
                continue
            time_names = [*request.time_names, *USUAL_TIME_NAMES]
            if any(request.matching_columns(name, headings) for name in time_names):
                return None
            below = (split_fields(row, separator) for _, row in sample[i + 1 :])
            if any(_has_labels_and_values(row, years[0]) for row in below):
                return number, separator, headings
    return None


def _has_labels_and_values(row: Sequence[str], label_count: int) -> bool:
    return any(map(is_value, row[label_count:])) and not all(map(is_value, row[:label_count]))


def _padded(fields: list[str], width: int, number: int, separator: str) -> list[str]:
    """Return a row with its empty last fields. Between spaces, a row cannot leave any out."""
    if len(fields) > width or (separator == SPACES and 1 < len(fields) < width):
        raise FormatError(
            f"its years are columns, and line {number} has {len(fields)} fields, but the header "
            f"has {width}"
        )
    return fields + [""] * (width - len(fields))


def _rows_of_variable(
    variables: Sequence[str], name: str, rows: Sequence[int], request: Request
) -> list[int]:
    """Return those of `rows` whose variable is the requested `name`."""
    present = list(dict.fromkeys(variables[row] for row in rows))
    try:
        variable = present[request.column_index(name, present)]
    except FormatError as error:
        problem = str(error).replace("it has no column", "no row has the Variable")
        raise FormatError(f"its years are columns, and {problem}") from None
    return [row for row in rows if variables[row] == variable]


def _only_row(rows: Sequence[int], labels: Mapping[str, Sequence[str]], numbers: list[int]) -> int:
    """Return the one row that is left, or raise an error that says how the rows differ."""
    if len(rows) == 1:
        return rows[0]
    if not rows:
        raise FormatError("its years are columns, and no row has a value")
    for name, column in labels.items():
        if len(choices := list(dict.fromkeys(column[row] for row in rows))) > 1:
            listing = ", ".join(choices[:8]) + ", ..." * (len(choices) > 8)
            raise FormatError(
                f"its years are columns, and {len(rows)} rows fit, which differ in their {name} "
                f"({listing}). Choose one, as in `select: {{{name}: {choices[0]}}}`"
            )
    raise FormatError(f"lines {numbers[rows[0]]} and {numbers[rows[1]]} have the same labels")
