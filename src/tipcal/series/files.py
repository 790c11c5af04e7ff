"""Reading the files of one record, which are text tables or netCDF, into columns with times."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tipcal.config.observations import Observation
from tipcal.config.series import SeriesFile, files_matching
from tipcal.errors import FormatError
from tipcal.series.netcdf_series import read_netcdf
from tipcal.series.raw import RawColumn, RawRecord, evenly_spaced_axis, joined
from tipcal.series.tables.fields import Lines
from tipcal.series.tables.labels import selected_rows
from tipcal.series.tables.layout import find_layout
from tipcal.series.tables.months import MonthlyTable, read_monthly_table
from tipcal.series.tables.numbers import TextColumn, is_value, parse_numbers
from tipcal.series.tables.reader import Table, non_blank_lines
from tipcal.series.tables.request import Request, unit_in
from tipcal.series.tables.stacked import choose_table
from tipcal.series.tables.wide import WideTable, read_wide_table
from tipcal.series.time_axis import unit_mentioned_for
from tipcal.series.times import axis_from_columns

_MAX_BYTES = 2**28
"""Larger files are refused. They are most likely a gridded field, and not a few time series."""
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")  # These start zip, gzip and xls.
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_CONTROL_BYTES = bytes([*range(1, 8), *range(14, 26), *range(28, 32)])
"""Text has none of these. The zero byte is left out, since UTF-16 is full of it."""
_SAMPLE_BYTES = 4096
_MAX_CONTROL_SHARE = 0.01
"""A file with more of those bytes is not text. Binary data have about a tenth, and a few come with
Greek letters in UTF-16."""


def read_files(settings: Observation) -> RawRecord:
    """Return the columns that `settings` names. A `FormatError` names the file at fault."""
    return joined(read_parts(settings), settings)


def require_files(settings: SeriesFile) -> None:
    """Raise `FormatError` if a file is missing, or if the files are too large to read."""
    for pattern in settings.patterns:
        if not files_matching(pattern):
            raise FormatError(f"there is no file {pattern} (looking from {Path.cwd()})")
    if sum(path.stat().st_size for path in settings.paths) > _MAX_BYTES:
        limit = f"the limit of {_MAX_BYTES // 2**20} MiB"
        raise FormatError(f"{settings.label} is past {limit}. Extract the series")


def read_parts(settings: Observation) -> list[RawRecord]:
    """Return what each of the files holds."""
    parts = []
    for path in settings.paths:
        try:
            parts.append(_read_file(path, settings))
        except (FormatError, OSError) as error:
            raise FormatError(f"in {path}, {error}" if settings.paths[1:] else str(error)) from None
    return parts


def _read_file(path: Path, settings: Observation) -> RawRecord:
    with path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    if sample.startswith(_NETCDF_SIGNATURES):
        return read_netcdf(path, settings)
    if sample.startswith(_ARCHIVE_SIGNATURES):
        raise FormatError("it is a spreadsheet or an archive. Save it as CSV or netCDF")
    if len(sample.translate(None, _CONTROL_BYTES)) < (1 - _MAX_CONTROL_SHARE) * len(sample):
        raise FormatError("it is neither a text table nor netCDF. Save it as one of those")

    lines = non_blank_lines(path, strict=False)
    request = Request(
        settings.headings,
        strict=False,
        time_names=settings.time or (),
        headings=settings.names,
        labels=list(settings.select),
    )
    is_named = any(name != heading for name, heading in settings.columns.items())
    if wide := read_wide_table(lines, request, settings.select, is_named):
        return _from_wide_table(wide, settings)
    if settings.spacing:
        return _without_times(lines, settings)
    if not settings.select and (monthly := read_monthly_table(lines, request)):
        return _from_monthly_table(monthly, settings)
    lines, caution = choose_table(lines, request)
    table = Table(request, find_layout(lines, request))
    record = _from_table(_selected(table, settings), settings)
    return replace(record, cautions=[caution] if caution else record.cautions)


def _selected(table: Table, settings: Observation) -> Table:
    """Return the table with only the rows that have the labels in `select`."""
    if not settings.select:
        return table
    rows = list(table.layout.rows.items())
    labels = {name: table.columns[name].fields for name in settings.select}
    chosen = selected_rows(labels, settings.select, range(len(rows)))
    return replace(table, layout=replace(table.layout, rows=dict(rows[i] for i in chosen)))


def _raw_column(column: TextColumn, decimal_mark: str, settings: Observation) -> RawColumn:
    gap_words = [marker for marker in settings.missing or () if isinstance(marker, str)]
    values = parse_numbers(column, settings.decimal or decimal_mark, False, gap_words)
    return RawColumn(values, unit_in(column.heading))


def _from_table(table: Table, settings: Observation) -> RawRecord:
    """Return the record in a table that has a row for each time."""
    time_columns = table.time_columns
    decimal_mark = settings.decimal or table.decimal_mark
    axis = axis_from_columns(time_columns, decimal_mark, settings.time_unit, settings.date_format)
    if not axis.unit:
        suggested_unit = unit_mentioned_for(time_columns[0].heading, table.layout.preamble)
        axis = replace(axis, suggested_unit=suggested_unit)
    columns = {
        name: _raw_column(table.columns[name], decimal_mark, settings) for name in settings.headings
    }
    if len(columns) == 1:
        columns = {
            name: replace(c, unit=c.unit or _labelled_unit(table)) for name, c in columns.items()
        }
    # A table that is in order but for one turn, at a comment or an empty line, may be two tables.
    line_numbers = np.array(time_columns[0].line_numbers)
    steps = np.sign(np.diff(axis.times))
    turns = np.flatnonzero(steps * np.sign(steps.sum()) < 0)
    cautions = []
    if 0 < len(turns) < 0.1 * len(steps) and (np.diff(line_numbers)[turns] > 1).all():
        cautions.append(
            f"starts its times again in line {line_numbers[turns[0] + 1]}, and the parts were "
            "merged. If they are different quantities, save the one that you want by itself."
        )
    damages = [
        f"has {line.strip()!r} in line {number}, which is not a time and its values"
        for number, line in sorted(table.layout.damaged_rows.items())
    ]
    return RawRecord(axis, columns, cautions, damage=damages[0] if damages else "")


def _labelled_unit(table: Table) -> str:
    """Return the unit that a column called Unit gives all the rows, if there is such a one."""
    indices = table.request.matching_columns("unit", table.layout.headings)
    if not indices:
        return ""
    labels = replace(table, layout=replace(table.layout, columns={"unit": indices[0]}))
    unit, *others = set(labels.columns["unit"].fields)
    return "" if others or is_value(unit) else unit


def _from_wide_table(table: WideTable, settings: Observation) -> RawRecord:
    """Return the record in a table that has a column for each year."""
    axis = axis_from_columns([table.year], table.decimal_mark, settings.time_unit, None)
    columns = {}
    for name, column in table.columns.items():
        variable, _, unit = column.heading.removesuffix("]").rpartition(" [")
        values = _raw_column(column, table.decimal_mark, settings).values
        columns[name] = RawColumn(values, unit, heading=variable)
    is_used = np.isfinite([column.values for column in columns.values()]).any(
        axis=0
    )  # R writes NA.
    if not is_used.any():
        raise FormatError("its years are columns, and the row has no values")
    columns = {name: replace(each, values=each.values[is_used]) for name, each in columns.items()}
    return RawRecord(replace(axis, times=axis.times[is_used]), columns)


def _from_monthly_table(table: MonthlyTable, settings: Observation) -> RawRecord:
    """Return the record in a table that has a row for each year."""
    axis = axis_from_columns([table.year, table.month], ".", None, None)
    column = _raw_column(table.values, table.decimal_mark, settings)
    return RawRecord(axis, {table.values.heading: column})


def _without_times(lines: Lines, settings: Observation) -> RawRecord:
    """Return the record in a table whose rows are evenly spaced, and so must all be there."""
    if settings.select:
        raise FormatError(
            "`select` needs a table that has times, and so does not go with `spacing`"
        )
    request = Request(settings.names or settings.headings, strict=True)
    table = Table(request, find_layout(lines, request))
    for name in settings.headings:
        request.column_index(name, request.names)
    line_numbers = np.array(list(table.layout.rows))
    steps = np.diff(line_numbers)
    for before in line_numbers[:-1][steps > steps.min(initial=2)].tolist():
        if before + 1 not in lines:
            raise FormatError(f"line {before + 1} is empty. Remove it, or write NA for a gap")
    columns = {
        name: _raw_column(table.columns[name], table.decimal_mark, settings)
        for name in settings.headings
    }
    return RawRecord(evenly_spaced_axis(len(line_numbers), settings), columns)
