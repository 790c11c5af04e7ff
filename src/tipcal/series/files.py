"""Reading the files of one record, which are text tables or netCDF, into columns with times."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tipcal.config.observations import Observation
from tipcal.errors import FormatError
from tipcal.series.netcdf_series import read_netcdf
from tipcal.series.raw import RawColumn, RawRecord, evenly_spaced_axis, joined
from tipcal.series.tables.fields import Lines
from tipcal.series.tables.layout import find_layout
from tipcal.series.tables.months import MonthlyTable, read_monthly_table
from tipcal.series.tables.numbers import TextColumn, parse_numbers
from tipcal.series.tables.reader import Table, non_blank_lines
from tipcal.series.tables.request import Request, unit_in
from tipcal.series.tables.stacked import choose_table
from tipcal.series.time_axis import unit_mentioned_for
from tipcal.series.times import axis_from_columns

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
    parts = []
    for path in settings.paths:
        try:
            parts.append(_read_file(path, settings))
        except (FormatError, OSError) as error:
            raise FormatError(f"in {path}, {error}" if settings.paths[1:] else str(error)) from None
    return joined(parts, settings)


def _read_file(path: Path, settings: Observation) -> RawRecord:
    with path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    if sample.startswith(_NETCDF_SIGNATURES):
        return read_netcdf(path, settings)
    if sample.startswith(_ARCHIVE_SIGNATURES):
        raise FormatError("it is a spreadsheet or an archive. Save it as CSV or netCDF")
    if len(sample.translate(None, _CONTROL_BYTES)) < (1 - _MAX_CONTROL_SHARE) * len(sample):
        raise FormatError("it is neither a text table nor netCDF. Save it as one of those")
    if settings.select:
        raise FormatError("`select` is for netCDF files. In a table, `columns` picks the series")

    lines = non_blank_lines(path, strict=False)
    request = Request(
        settings.headings, strict=False, time_names=settings.time or (), headings=settings.names
    )
    if settings.spacing:
        return _without_times(lines, settings)
    if monthly := read_monthly_table(lines, request):
        return _from_monthly_table(monthly, settings)
    lines, caution = choose_table(lines, request)
    record = _from_table(Table(request, find_layout(lines, request)), settings)
    return replace(record, cautions=[caution] if caution else record.cautions)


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
    return RawRecord(axis, columns, cautions)


def _from_monthly_table(table: MonthlyTable, settings: Observation) -> RawRecord:
    """Return the record in a table that has a row for each year."""
    axis = axis_from_columns([table.year, table.month], ".", None, None)
    column = _raw_column(table.values, table.decimal_mark, settings)
    return RawRecord(axis, {table.values.heading: column})


def _without_times(lines: Lines, settings: Observation) -> RawRecord:
    """Return the record in a table whose rows are evenly spaced, and so must all be there."""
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
