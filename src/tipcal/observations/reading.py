"""Reading the observed time series (records) that a study's `observations` setting names.

Each file is a text table or netCDF. Its times are converted to the model's unit and sorted, its
missing values are dropped, and its seasonal cycle is removed on request. Whatever may bias the
estimate of a recovery time becomes a warning for the user.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.config.observations import Observation
from tipcal.config.study import Study
from tipcal.errors import FormatError
from tipcal.observations.gaps import remove_markers
from tipcal.observations.seasons import Decomposition, decompose
from tipcal.observations.time_axis import TimeAxis, unit_mentioned_for
from tipcal.observations.times import axis_from_columns, axis_from_coordinate
from tipcal.records import netcdf
from tipcal.records.units import udunits
from tipcal.tables.reader import read_table
from tipcal.tables.request import Request, unit_in

_MIN_VALUES = 10
"""A shorter record is refused. It would leave little beyond the fit's five or six unknowns."""

# Each of the next three decides on a warning. Lower values would warn of harmless records, and
# higher ones would let more bias pass unremarked.
_TREND_WARNING_SHARE = 0.5
"""The trend's share of the variance."""
_SEASONAL_WARNING_RATIO = 0.1
"""The variance of the seasonal cycle over that of the remainder, beyond what chance gives."""
_REPEATS_WARNING_SHARE = 0.1
"""The share of the values that repeat the one before."""

_ARCHIVE_SIGNATURES = (b"PK", b"\x1f\x8b", b"\xd0\xcf")  # These start zip, gzip and xls files.
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_READING_LOCK = threading.Lock()


@dataclass(frozen=True)
class Series:
    """The record of one observable, without its missing values."""

    name: str
    """The name of the model's observable."""
    source: str
    """The column and the file, in words for messages."""
    times: Array
    """The times in the model's unit, ascending from zero."""
    values: Array
    """The values, without their seasonal cycle if the user asked so. Any trend is still there."""
    is_mean: bool
    """Whether each value is a mean over its interval, and not a snapshot."""
    has_trend: bool
    """Whether fits should allow for a linear trend."""
    missing_count: int
    markers: list[float]
    """The missing-value markers, such as −9999, that the file contained."""
    cautions: list[str]
    """Warnings for the user."""

    @cached_property
    def spacing(self) -> float:
        """The median time between values."""
        return float(np.median(np.diff(self.times)))

    @property
    def span(self) -> float:
        """The length of time that the record covers, including the last value's interval."""
        return float(self.times[-1]) + self.spacing


@dataclass(frozen=True)
class _RawColumn:
    """A column or variable as the file has it, in the file's order."""

    axis: TimeAxis
    values: Array
    unit: str
    is_mean: bool = False


def observed_series_of(study: Study) -> list[Series]:
    """Return the study's records, in the order of `study.observed`. Files are read only once."""
    with _READING_LOCK:
        if not study.series:
            files = [_read_file(study, index) for index in range(len(study.observations))]
            study.series[:] = [series for file in files for series in file]
    return study.series


def _read_file(study: Study, index: int) -> list[Series]:
    """Return the records in one entry of `study.observations`, or raise `ConfigError`."""
    settings = study.observations[index]
    try:
        with settings.path.open("rb") as file:
            signature = file.read(4)
        if signature.startswith(_ARCHIVE_SIGNATURES):
            raise FormatError("it is a spreadsheet or an archive. Save it as CSV or netCDF")
        is_netcdf = signature in _NETCDF_SIGNATURES
        columns = _read_netcdf(settings) if is_netcdf else _read_text_table(settings)
        return [
            _prepare_series(study, settings, name, column)
            for name, column in zip(settings.columns, columns, strict=True)
        ]
    except (FormatError, OSError) as error:
        text = str(error)
        ending = "" if text.endswith((".", "?")) else "."
        raise study.error(f"observations.{index}", f"{settings.file}: {text}{ending}") from None


def _read_text_table(settings: Observation) -> list[_RawColumn]:
    names = list(settings.columns.values())
    request = Request(names, strict=False, time_names=settings.time or (), headings=settings.names)
    table = read_table(settings.path, request)
    decimal_mark = settings.decimal or table.decimal_mark
    time_columns = table.time_columns
    axis = axis_from_columns(time_columns, decimal_mark, settings.time_unit, settings.date_format)
    if not axis.unit:
        suggested_unit = unit_mentioned_for(time_columns[0].heading, table.layout.preamble)
        axis = replace(axis, suggested_unit=suggested_unit)
    gap_words = [marker for marker in settings.missing or () if isinstance(marker, str)]
    return [
        _RawColumn(axis, values, unit=unit_in(table.columns[name].heading))
        for name, values in zip(names, table.numbers(decimal_mark, gap_words), strict=True)
    ]


def _read_netcdf(settings: Observation) -> list[_RawColumn]:
    time_name = settings.time[0] if settings.time else None
    time, *variables = netcdf.read_observed_series(
        settings.path, time_name, list(settings.columns.values())
    )
    if np.isnan(time.values).any():
        raise FormatError(f"{time.name} has missing values")
    axis = axis_from_coordinate(time.values, str(time.name), time.attrs, settings.time_unit)
    return [
        _RawColumn(
            axis,
            variable.values,
            unit=str(variable.attrs.get("units", "")),
            is_mean=f"{time.name}: mean" in str(variable.attrs.get("cell_methods", "")),
        )
        for variable in variables
    ]


def _prepare_series(study: Study, settings: Observation, name: str, column: _RawColumn) -> Series:
    """Return the record of the observable `name`, sorted by time and without missing values."""
    heading = settings.columns[name]
    model_unit = study.model.time_unit
    all_times = column.axis.in_model_unit(model_unit)
    all_values, markers = remove_markers(column.values, heading, _given_markers(settings))
    rows = _usable_rows(all_times, all_values, heading)
    times = all_times[rows] - all_times[rows[0]]
    values = all_values[rows]

    year = column.axis.length_of("year") or TimeAxis(times, model_unit).length_of("year")
    parts = decompose(times, values, column.axis.times[rows] / year if year else None)
    if settings.deseasonalize and not parts.seasonal_terms:
        raise FormatError(
            "`deseasonalize` needs times in a known unit, two years and several values in each"
        )
    if np.std(parts.remainder) <= 1e-12 * np.abs(values).max():  # Only rounding error remains.
        raise FormatError(f"{heading} does not fluctuate")

    source = f"{heading} in {settings.file}"
    cautions = []
    if year and not column.axis.unit:
        cautions.append(
            f"The times of {source} have no unit, and were taken for {model_unit}s. "
            "Give `time_unit` to confirm or change that."
        )
    cautions += _cautions_about_values(values, parts, settings, source)
    cautions += _cautions_about_unit(study, name, column.unit, source)
    return Series(
        name=name,
        source=source,
        times=times,
        values=values - parts.seasonal_cycle if settings.deseasonalize else values,
        is_mean=column.is_mean if settings.sampling is None else settings.sampling == "mean",
        has_trend=settings.detrend == "linear",
        missing_count=int(np.isnan(all_values).sum()),
        markers=markers,
        cautions=cautions,
    )


def _given_markers(settings: Observation) -> list[float] | None:
    """Return the numbers in the user's `missing` setting, or None if it was not given."""
    if settings.missing is None:
        return None
    return [marker for marker in settings.missing if not isinstance(marker, str)]


def _usable_rows(times: Array, values: Array, heading: str) -> Array:
    """Return the indices of the rows that have a value, in order of time and without duplicates."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[np.argsort(times[rows], kind="stable")]
    ties = np.flatnonzero(np.diff(times[rows]) == 0)
    for first, second in zip(rows[ties], rows[ties + 1], strict=True):
        if values[first] != values[second]:
            raise FormatError(
                f"values {first + 1} and {second + 1} of {heading} differ but have the same time. "
                "If the time is in several columns, list them, as in `time: [year, month]`"
            )
    rows = np.delete(rows, ties)
    if len(rows) < _MIN_VALUES:
        raise FormatError(f"{heading} has {len(rows)} values, and needs at least {_MIN_VALUES}")
    return rows


def _cautions_about_values(
    values: Array, parts: Decomposition, settings: Observation, source: str
) -> Iterator[str]:
    """Yield warnings of filled gaps, and of a trend or seasons that the settings leave in."""
    change_count = np.count_nonzero(np.diff(values))
    # Coarse rounding also repeats values, but then the same few values come back again and again.
    is_finely_resolved = len(np.unique(values)) > 0.5 * change_count
    if change_count < (1 - _REPEATS_WARNING_SHARE) * len(values) and is_finely_resolved:
        yield (
            f"{source} often repeats its previous value. If gaps were filled in that way, it seems "
            "to recover too slowly: leave them empty."
        )
    if settings.detrend == "none" and parts.trend.var() > _TREND_WARNING_SHARE * values.var():
        yield (
            f"Most of the variance of {source} is a trend, which counts as slow recovery. If it "
            "is forced, give `detrend: linear`."
        )
    # Fitted to white noise, k terms explain k / (n − k) times the remaining variance on average.
    # Four times that is allowed for chance.
    chance_ratio = 4 * parts.seasonal_terms / max(len(values) - parts.seasonal_terms, 1)
    variance_limit = (_SEASONAL_WARNING_RATIO + chance_ratio) * parts.remainder.var()
    if parts.seasonal_cycle.var() > variance_limit and not settings.deseasonalize:
        yield f"{source} has a seasonal cycle. To remove it, give `deseasonalize: true`."


def _cautions_about_unit(study: Study, name: str, unit: str, source: str) -> Iterator[str]:
    """Yield a warning if the record and the observable `name` have known units that differ."""
    record_unit = udunits(unit or "?")
    model_unit = udunits(study.model.units.get(name, "?"))
    if record_unit is not None and model_unit is not None and record_unit != model_unit:
        yield (
            f"{source} is in {unit} and the model's {name} in {study.unit(name)}. "
            "Its values were not converted."
        )
