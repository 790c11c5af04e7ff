"""From a study's `observations` to series in the model's time."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tipcal.arrays import Array
from tipcal.config.observations import Observation
from tipcal.config.study import Study
from tipcal.errors import FormatError
from tipcal.observations.numbers import as_numbers, decimal_mark, without_markers
from tipcal.observations.table import read_table, unit_in
from tipcal.observations.times import Clock, clock_of_columns, clock_of_coordinate, unit_mentioned
from tipcal.records import netcdf
from tipcal.records.units import udunits

FEWEST = 10
_HARMONICS = 6  # of the year: as many as monthly values have
_TREND, _SEASONS = 0.5, 0.1  # shares of the variance that are worth a warning
_FILLED = 0.1  # of the values: if so many repeat the last, and it is not for want of digits
_READING = threading.Lock()


@dataclass(frozen=True)
class Column:
    """As a file has it."""

    values: Array
    unit: str
    is_mean: bool = False


@dataclass(frozen=True)
class Series:
    name: str
    """The observable's."""
    source: str
    times: Array
    """In the model's unit, ascending, from zero."""
    values: Array
    """Without a seasonal cycle that was to be removed; a trend is still there."""
    is_mean: bool
    is_detrended: bool
    missing: int
    markers: list[float]
    cautions: list[str]

    @cached_property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.times)))

    @property
    def span(self) -> float:
        return float(self.times[-1]) + self.spacing


def series_of(study: Study) -> list[Series]:
    """In the order of `study.observed`. The files are read once."""
    with _READING:
        if not study.series:
            study.series[:] = [s for i in range(len(study.observations)) for s in _read(study, i)]
    return study.series


def _read(study: Study, index: int) -> Iterator[Series]:
    given = study.observations[index]
    try:
        with given.path.open("rb") as file:
            start = file.read(4)
        if start[:2] in (b"PK", b"\x1f\x8b", b"\xd0\xcf"):
            raise FormatError("it is a spreadsheet or an archive. Save it as CSV or netCDF")
        is_netcdf = start in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
        clock, columns = (_of_netcdf if is_netcdf else _of_table)(given.path, given)
        times = clock.in_unit(study.model.time_unit)
        for name, column in zip(given.columns, columns, strict=True):
            yield _treated(study, given, name, clock, times, column)
    except (FormatError, OSError) as error:
        text = str(error)
        ending = "" if text.endswith((".", "?")) else "."
        raise study.error(f"observations.{index}", f"{given.file}: {text}{ending}") from None


def _of_table(path: Path, given: Observation) -> tuple[Clock, list[Column]]:
    wanted = list(given.columns.values())
    table = read_table(path, given.time or (), wanted, given.names)
    mark = given.decimal or decimal_mark(table.sample, table.separator)
    words = [each for each in given.missing or () if isinstance(each, str)]
    columns = [table.columns[name] for name in wanted]
    clock = clock_of_columns(table.times, mark, given.time_unit, given.date_format)
    if not clock.unit:
        clock = replace(clock, hint=unit_mentioned(str(table.times[0].name), table.above))
    return clock, [
        Column(as_numbers(text.mask(text.isin(words), ""), mark), unit_in(str(text.name)))
        for text in columns
    ]


def _of_netcdf(path: Path, given: Observation) -> tuple[Clock, list[Column]]:
    wanted = list(given.columns.values())
    time, *variables = netcdf.read_record(path, given.time[0] if given.time else None, wanted)
    if np.isnan(time.values).any():
        raise FormatError(f"{time.name} has missing values")
    return clock_of_coordinate(time.values, str(time.name), time.attrs, given.time_unit), [
        Column(
            each.values,
            str(each.attrs.get("units", "")),
            f"{time.name}: mean" in str(each.attrs.get("cell_methods", "")),
        )
        for each in variables
    ]


def _treated(
    study: Study, given: Observation, name: str, clock: Clock, times: Array, column: Column
) -> Series:
    heading = given.columns[name]
    numbers = [each for each in given.missing or () if not isinstance(each, str)]
    values, markers = without_markers(
        column.values, heading, None if given.missing is None else numbers
    )
    kept = np.flatnonzero(np.isfinite(values))
    missing, kept = len(values) - len(kept), kept[np.argsort(times[kept], kind="stable")]
    repeats = np.flatnonzero(np.diff(times[kept]) == 0)
    for first, second in zip(kept[repeats], kept[repeats + 1], strict=True):
        if values[first] != values[second]:
            raise FormatError(
                f"values {first + 1} and {second + 1} of {heading} differ but have the same time. "
                "If it is in several columns, list them, as in `time: [year, month]`"
            )
    kept = np.delete(kept, repeats)
    if len(kept) < FEWEST:
        raise FormatError(f"{heading} has {len(kept)} values, and needs at least {FEWEST}")
    times, values = times[kept] - times[kept[0]], values[kept]
    per_year = clock.per("year") or Clock(times, study.model.time_unit).per("year")
    line = np.vander(times / times[-1] - 0.5, 2)
    waves = _waves(clock.times[kept] / per_year) if per_year else line[:, :0]
    if given.deseasonalize and not waves.size:
        raise FormatError(
            "`deseasonalize` needs times in a known unit, two years and several values in each"
        )
    weights = np.linalg.lstsq(np.hstack([line, waves]), values)[0]
    trend, cycle = line @ weights[:2], waves @ weights[2:]
    if np.std(values - trend - cycle) <= 1e-12 * np.abs(values).max():
        raise FormatError(f"{heading} does not fluctuate")
    source, cautions = f"{heading} in {given.file}", []
    if not clock.unit and per_year:
        cautions.append(
            f"The times of {source} have no unit, and were taken for {study.model.time_unit}s. "
            "Give `time_unit` to confirm or change that."
        )
    changes = np.count_nonzero(np.diff(values))
    if changes < (1 - _FILLED) * len(values) and len(np.unique(values)) > 0.5 * changes:
        cautions.append(
            f"{source} often repeats its last value. If gaps were filled so, it seems to recover "
            "too slowly: leave them empty."
        )
    if given.detrend == "none" and trend.var() > _TREND * values.var():
        cautions.append(
            f"Most of the variance of {source} is a trend, which counts as slow recovery. If it "
            "is forced, give `detrend: linear`."
        )
    chance = 4 * waves.shape[1] / max(len(values) - waves.shape[1], 1)
    is_seasonal = cycle.var() > (_SEASONS + chance) * (values - trend - cycle).var()
    if is_seasonal and not given.deseasonalize:
        cautions.append(f"{source} has a seasonal cycle. To remove it, give `deseasonalize: true`.")
    units = udunits(column.unit or "?"), udunits(study.model.units.get(name, "?"))
    if None not in units and units[0] != units[1]:
        cautions.append(
            f"{source} is in {column.unit} and the model's {name} in {study.unit(name)}. "
            "Its values were not converted."
        )
    return Series(
        name,
        source,
        times,
        values - cycle * given.deseasonalize,
        column.is_mean if given.sampling is None else given.sampling == "mean",
        given.detrend == "linear",
        missing,
        markers,
        cautions,
    )


def _waves(years: Array) -> Array:
    """The harmonics of the year that the sampling resolves, as (time, wave)."""
    count = min(_HARMONICS, int(0.51 / np.median(np.diff(years)))) * (np.ptp(years) > 1.9)
    phases = 2 * np.pi * np.outer(years - years[0], 1 + np.arange(count))
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    return waves[:, waves.std(axis=0) > 0.3]  # The others all but vanish at these times.
