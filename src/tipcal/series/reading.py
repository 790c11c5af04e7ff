"""Preparing the observed records that a study's `observations` setting names.

`files` reads each record. Here its times are converted to the model's unit and sorted, its missing
values are dropped, and its seasonal cycle is removed on request. Whatever may bias its analysis
becomes a warning for the user.
"""

from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.config.forcing import MAX_FORCED_STEPS
from tipcal.config.observations import Observation
from tipcal.config.series import SeriesFile
from tipcal.errors import FormatError
from tipcal.model.base import BaseModel
from tipcal.notices import Code
from tipcal.series.cautions import (
    cautions_about_jump,
    cautions_about_unit,
    cautions_about_values,
    require_unit,
)
from tipcal.series.files import read_files
from tipcal.series.gaps import remove_markers
from tipcal.series.raw import RawRecord
from tipcal.series.seasons import decompose
from tipcal.series.series import Course, Series
from tipcal.series.time_axis import TimeAxis

_MIN_VALUES = 10
"""A shorter record is refused. It would leave little beyond the fit's five or six unknowns."""
_MAX_TIED_SHARE = 0.1
"""Different values at one time are averaged unasked, if that loses at most this share of them. A
spliced core has a few. Many more suggest a column of months that was left out, or several sites."""


def read_record(model: BaseModel, settings: Observation, entry: int = 0) -> list[Series]:
    """Return the series in one `entry` of a study's `observations`, or raise `FormatError`."""
    record = read_files(settings)
    return [
        replace(_prepare_series(model, settings, name, record), entry=entry)
        for name in settings.columns
    ]


def _prepare_series(
    model: BaseModel, settings: Observation, name: str, record: RawRecord
) -> Series:
    """Return the record of the observable `name`, sorted by time and without missing values."""
    heading = settings.columns[name]
    axis, column = record.axis, record.columns[heading]
    model_unit = model.time_unit
    source = f"{heading} in {settings.label}"
    cautions = [Code.RECORD_READING.notice(f"{settings.label} {text}") for text in record.cautions]
    if record.damage:
        text = f"{settings.label} {record.damage}. It was left out."
        cautions.append(Code.RECORD_READING.notice(text))

    all_times = axis.in_model_unit(model_unit)
    is_wanted = is_in_window(axis, settings)
    wanted_values, markers = remove_markers(column.values[is_wanted], heading, settings.markers)
    rows, values, tie_count = _sorted_without_ties(
        np.flatnonzero(is_wanted), all_times, wanted_values, heading, settings
    )
    if len(rows) < _MIN_VALUES:
        raise FormatError(f"{heading} has {len(rows)} values, and needs at least {_MIN_VALUES}")
    if tie_count and not settings.ties:
        cautions.append(
            Code.RECORD_READING.notice(
                f"{source} has {tie_count} values that share their time with another, and those "
                "were averaged. Give `ties: mean` to confirm that."
            )
        )
    scale, offset = settings.conversion(name)
    values = scale * values + offset
    times = all_times[rows] - all_times[rows[0]]

    year = axis.length_of("year") or TimeAxis(times, model_unit).length_of("year")
    parts = decompose(times, values, axis.times[rows] / year if year else None)
    if settings.deseasonalize and not parts.seasonal_terms:
        raise FormatError(
            "`deseasonalize` needs times in a known unit, two years and several values in each"
        )
    # If nothing but rounding error remains, there is no variability to analyse.
    if np.std(values if settings.forcing else parts.remainder) <= 1e-12 * np.abs(values).max():
        raise FormatError(f"{heading} does not fluctuate")
    if year and not axis.unit and not settings.spacing:
        cautions.append(
            Code.RECORD_READING.notice(
                f"The times of {source} have no unit, and were taken for {model_unit}s. "
                "Give `time_unit` to confirm or change that."
            )
        )
    if not settings.forcing:
        cautions += cautions_about_jump(
            values - parts.seasonal_cycle, source, lambda i: axis.number_for(axis.times[rows[i]])
        )
    cautions += cautions_about_values(values, parts, settings, source)
    if (scale, offset) == (1, 0):
        cautions += cautions_about_unit(model, name, column.unit, source)

    first_number = axis.number_for(axis.times[rows[0]])
    model_year = TimeAxis(times, model_unit).length_of("year")
    series = Series(
        name=name,
        source=source,
        times=times,
        values=values - parts.seasonal_cycle if settings.deseasonalize else values,
        is_mean=column.is_mean if settings.sampling is None else settings.sampling == "mean",
        has_trend=settings.detrend == "linear",
        missing_count=int(np.isnan(wanted_values).sum()),
        markers=markers,
        cautions=cautions,
        start_time=first_number * model_year if axis.epoch and model_year else all_times[rows[0]],
    )
    forcings = {
        parameter: _forcing(model, settings, parameter, record, series, all_times[rows[0]])
        for parameter in settings.forcing
    }
    return replace(series, forcings=forcings)


def is_in_window(axis: TimeAxis, settings: SeriesFile) -> Array:
    """Return which times lie in the user's `window`, whose ends may come in either order."""
    first, last = (
        default if end is None else axis.time_of(end)
        for end, default in zip(settings.window or (None, None), (-np.inf, np.inf), strict=True)
    )
    margin = 1e-9 * np.abs(axis.times).max()  # An end is included in spite of rounding.
    is_inside = (axis.times >= min(first, last) - margin) & (
        axis.times <= max(first, last) + margin
    )
    if not is_inside.any():
        ends = axis.number_for(axis.times.min()), axis.number_for(axis.times.max())
        raise FormatError("its times run from {:.6g} to {:.6g}, outside `window`".format(*ends))
    return is_inside


def _sorted_without_ties(
    rows: Array, all_times: Array, values: Array, heading: str, settings: Observation
) -> tuple[Array, Array, int]:
    """Return a row and a value for each time that has one, and how many values were averaged.

    `values` belong to `rows`, which are indices into `all_times`. A row that only repeats another,
    as where two files overlap, does not count as averaged.
    """
    order = np.flatnonzero(np.isfinite(values))
    order = order[np.argsort(all_times[rows[order]], kind="stable")]
    rows, values = rows[order], values[order]
    is_tied = np.diff(all_times[rows]) == 0
    conflicts = np.flatnonzero(is_tied & (np.diff(values) != 0))
    if len(conflicts) > _MAX_TIED_SHARE * len(rows) and not settings.ties:
        first, second = rows[conflicts[0] : conflicts[0] + 2] + 1
        raise FormatError(
            f"values {first} and {second} of {heading} differ but have the same time, as do many "
            "more. If the time is in several columns, list them, as in `time: [year, month]`. To "
            "average such values, give `ties: mean`"
        )
    starts = np.flatnonzero(np.append(True, ~is_tied))
    means = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
    return rows[starts], means, len(np.union1d(conflicts, conflicts + 1))


def _forcing(
    model: BaseModel,
    settings: Observation,
    parameter: str,
    record: RawRecord,
    series: Series,
    origin: float,
) -> Course:
    """Return the course of one forcing, with its times counted from `origin` in the model's unit.

    It includes the times before the `window`, since the run has to go through those too.
    """
    axis, given = record.axis, settings.forcing[parameter]
    unit = model.time_unit
    axis.require_forwards()
    if isinstance(given, str):
        all_times = axis.in_model_unit(unit)
        column = record.columns[given]
        if not settings.converts(parameter):
            require_unit(model, parameter, column.unit, given, f"scale: {{{parameter}: ...}}")
        values, _ = remove_markers(column.values, given, settings.markers, is_forcing=True)
        rows = np.arange(len(values))
        rows, values, _ = _sorted_without_ties(rows, all_times, values, given, settings)
        times = all_times[rows] - origin
        if series.is_mean:
            times, values = Course(times, values).as_steps(series.spacing / 2, series.spacing / 2)
    else:
        times = np.array([axis.time_of(number) for number in given.times])
        times = times / (axis.length_of(unit) or 1) - origin
        values = np.array(given.values)
    if times[-1] < series.times[-1] - series.spacing:
        raise FormatError(
            f"the forcing {parameter} ends before the record does. Extend it, or give a `window`"
        )
    steps = (series.span - min(times[0], 0)) / model.dt
    if steps > MAX_FORCED_STEPS:
        raise FormatError(
            f"its run would take {steps:.3g} steps of the model, and the limit is "
            f"{MAX_FORCED_STEPS:.0e}. Check `time_unit`, or give a `window`"
        )
    scale, offset = settings.conversion(parameter)
    return Course(times, scale * values + offset)
