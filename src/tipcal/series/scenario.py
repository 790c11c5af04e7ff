"""The points of a scenario's forcing, from the config or from files. It is linear between them.

The files are read as a record's are. But a forcing's order matters, so its times are not sorted,
and it must have a value at its first and at its last time, since those decide how long it lasts.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tipcal.arrays import Array
from tipcal.config.forcing import MAX_FORCED_STEPS, ForcingCourse
from tipcal.config.observations import Observation
from tipcal.config.series import SeriesFile
from tipcal.config.values import name_as_list
from tipcal.errors import FormatError
from tipcal.model.base import BaseModel
from tipcal.notices import Code, Notices
from tipcal.series.cautions import require_unit
from tipcal.series.files import read_parts, require_files
from tipcal.series.gaps import remove_markers
from tipcal.series.raw import RawRecord, joined
from tipcal.series.reading import is_in_window
from tipcal.series.seasons import decompose
from tipcal.series.series import Course
from tipcal.series.time_axis import TimeAxis
from tipcal.text import format_quantity

_SELECT_ADVICE = "If it holds several scenarios, choose one by its label with `select`"


@dataclass(frozen=True)
class ReadCourse:
    """One forcing's points in the model's units, with what the user should know of them."""

    course: Course
    source: str = "the points that were given"
    cautions: Notices = ()

    def describe(self, name: str, model: BaseModel) -> str:
        """Return one line on what was read, by which the user can check it."""
        times, values = self.course
        time_unit = "times" if model.time_unit == "1" else f"the {model.time_unit}s"

        def at(row: int) -> str:
            return f"{format_quantity(values[row], model.unit(name), digits=6)} at {times[row]:.7g}"

        return (
            f"{name} from {self.source}: {len(times):,} points over {time_unit} {times[0]:.7g} to "
            f"{times[-1]:.7g}; first {at(0)}, last {at(-1)}, least {at(int(values.argmin()))}, "
            f"greatest {at(int(values.argmax()))}"
        )


def read_course(model: BaseModel, name: str, settings: ForcingCourse) -> ReadCourse:
    """Return the points of the forcing `name`, or raise `FormatError` if they cannot be one's."""
    if settings.file is None:
        read = ReadCourse(Course(*np.array([settings.times, settings.values], float)))
        _require_order(read.course.times)
    else:
        require_files(settings)
        try:
            read = _read(model, name, settings)
        except FormatError as error:
            raise FormatError(f"{settings.label}: {error}") from None
    times, values = read.course
    steps = np.ptp(times) / model.dt
    if not 2 <= steps <= MAX_FORCED_STEPS:
        raise FormatError(
            f"it lasts {steps:.3g} steps of the model, and the limits are 2 and "
            f"{MAX_FORCED_STEPS:.0e}. Its times must be in the model's time_unit"
        )
    scale = 1.0 if settings.scale is None else settings.scale
    return replace(read, course=Course(times, scale * values + (settings.offset or 0.0)))


def _read(model: BaseModel, name: str, settings: ForcingCourse) -> ReadCourse:
    """Return the points in a forcing's files, with its values not yet scaled."""
    heading = settings.column or name
    parts = [_dated(part, model) for part in _parts(name, heading, settings)]
    has_bounds = any(part.bounds is not None for part in parts)
    record = joined(_in_order([_with_bounds_as_points(part) for part in parts], heading), settings)
    axis, column = record.axis, record.columns[heading]
    heading = column.heading or heading
    if record.damage:
        raise FormatError(f"it {record.damage}. Mend it, or put # before it")
    axis.require_forwards()
    if settings.scale is None and settings.offset is None:
        require_unit(model, name, column.unit, heading, "scale: ...")

    is_wanted = _rows_for_window(axis, column.values, settings)
    numbers = axis.times[is_wanted]
    values, markers = remove_markers(column.values[is_wanted], heading, settings.markers, True)
    for end, time in ((0, "first"), (-1, "last")):
        if np.isnan(values[end]):
            raise FormatError(
                f"{heading} has no value at its {time} time, {numbers[end]:g}. Give it one, or "
                "leave that time out with `window`"
            )
    is_known = ~np.isnan(values)
    points, doubts = _without_ties(Course(numbers[is_known], values[is_known]), settings)
    numbers, values = _cut_to_window(points, settings)
    # A model without a unit of time has none that the file could contradict.
    axis = TimeAxis(numbers, "") if model.time_unit == "1" else replace(axis, times=numbers)
    course = Course(axis.in_model_unit(model.time_unit), values)
    course = _without_trend_and_seasons(course, model.time_unit, settings)
    if settings.sampling == "mean" and not has_bounds and len(values) > 1:
        course = course.as_steps(*np.diff(course.times)[[0, -1]] / 2)

    cautions = [f"{settings.label} {text}" for text in (*record.cautions, *doubts)]
    if markers and settings.missing is None:
        cautions.append(
            f"{heading} in {settings.label} has the value {markers[0]:g}, which was taken for a "
            "gap and bridged. Give `missing` to confirm or change that."
        )
    source = f"{heading}{f' ({column.unit})' * bool(column.unit)} in {settings.label}"
    return ReadCourse(course, source, tuple(map(Code.RECORD_READING.notice, cautions)))


def _parts(name: str, heading: str, settings: ForcingCourse) -> list[RawRecord]:
    """Return what each file holds. Without a column called time, it is found as a record's is."""
    shared = {key: getattr(settings, key) for key in SeriesFile.model_fields}
    as_record = Observation(columns={name: heading}, **shared)
    if not settings.spacing:
        try:
            return read_parts(as_record.model_copy(update={"time": name_as_list(settings.time)}))
        except FormatError:
            if settings.time != "time":
                raise
    return read_parts(as_record)


def _dated(part: RawRecord, model: BaseModel) -> RawRecord:
    """Return a file's series with any dates as years, so that files of any epoch can be joined."""
    axis = part.axis
    has_models_unit = model.time_unit == "1" or axis.length_of(model.time_unit) == 1
    if has_models_unit and not axis.epoch and axis.length_of("year") != 1:
        return part  # A model that counts in days is told the file's own days.
    if part.bounds is None:
        return replace(part, axis=axis.in_calendar_years())
    bounds = replace(axis, times=part.bounds).in_calendar_years()
    return replace(part, axis=axis.in_calendar_years(), bounds=bounds.times)


def _with_bounds_as_points(part: RawRecord) -> RawRecord:
    """Return a file's series with a point at each end of the time over which a value is a mean."""
    if part.bounds is None:
        return part
    columns = {
        name: replace(column, values=column.values.repeat(2))
        for name, column in part.columns.items()
    }
    return replace(part, axis=replace(part.axis, times=part.bounds.ravel()), columns=columns)


def _in_order(parts: list[RawRecord], heading: str) -> list[RawRecord]:
    """Return the files' series in the order of their times, each without any that it repeats."""
    parts = sorted(parts, key=lambda part: part.axis.times[0])
    for i, (earlier, later) in enumerate(pairwise(parts)):
        times = earlier.axis.times_counted_like(later.axis)
        column = earlier.columns[heading]
        is_kept = times <= later.axis.times[0]
        repeated = np.interp(times[~is_kept], later.axis.times, later.columns[heading].values)
        if not np.allclose(column.values[~is_kept], repeated, atol=0, equal_nan=True):
            raise FormatError(
                f"its files overlap from the time {later.axis.times[0]:g} on, and differ there. "
                "Give one past and one future, of which the first ends where the second begins"
            )
        parts[i] = replace(
            earlier,
            axis=replace(earlier.axis, times=earlier.axis.times[is_kept]),
            columns={heading: replace(column, values=column.values[is_kept])},
        )
    return parts


def _rows_for_window(axis: TimeAxis, values: Array, settings: SeriesFile) -> Array:
    """Return which rows lie in the `window`, or give the forcing at an end of it that has no
    value."""
    is_wanted = is_in_window(axis, settings)
    known = np.flatnonzero(np.isfinite(values))
    for end in (each for each in settings.window or () if each is not None):
        after = np.searchsorted(axis.times[known], end)
        if 0 < after < len(known) and not np.isclose(axis.times[known], end, 1e-9, 0).any():
            is_wanted[known[after - 1 : after + 1]] = True
    return is_wanted


def _cut_to_window(course: Course, settings: SeriesFile) -> Course:
    """Return the points, with any beyond an end of the `window` moved along the line to that
    end."""
    first, last = settings.window or (None, None)
    low, high = sorted([-np.inf if first is None else first, np.inf if last is None else last])
    times = course.times.clip(low, high)
    return Course(times, np.where(times == course.times, course.values, np.interp(times, *course)))


def _require_order(times: Array, advice: str = "") -> None:
    if (np.diff(times) < 0).any():
        later = int(np.argmax(np.diff(times) < 0)) + 1
        raise FormatError(
            f"its times must not decrease, but {times[later]:g} follows {times[later - 1]:g}"
            + advice
        )


def _without_ties(course: Course, settings: ForcingCourse) -> tuple[Course, list[str]]:
    """Return a file's points, averaged at each time if that is asked, and any caution about them.

    Several pathways zigzag. Times come twice in a staircase too, but that is flat between its
    jumps. A single zigzag may well be a ramp that is switched on and off, and so is not refused.
    """
    times, values = course
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if settings.ties == "mean":
        return Course(distinct, np.bincount(which, values) / counts), []
    _require_order(times, f". {_SELECT_ADVICE}")
    last = counts.cumsum() - 1
    first = last - counts + 1
    is_tied = np.maximum.reduceat(values, first) > np.minimum.reduceat(values, first)
    zigzags = is_tied[:-1] & is_tied[1:] & (values[last[:-1]] != values[first[1:]])
    if not zigzags.any() or settings.ties:
        return course, []
    doubt = (
        f"has two or more values at successive times, from {distinct[zigzags.argmax()]:g} on. "
        f"{_SELECT_ADVICE}. If the time is in several columns, list them in `time`. Or give "
        "`ties: mean` to average those values, or `ties: jump` if they are jumps"
    )
    if (zigzags[:-1] & zigzags[1:]).any() or counts.max() > 2:
        raise FormatError(f"it {doubt}")
    return course, [f"{doubt}, as they were taken to be."]


def _without_trend_and_seasons(course: Course, time_unit: str, settings: ForcingCourse) -> Course:
    """Return the points less any part that the settings ask to remove. Their mean stays."""
    if not settings.deseasonalize and settings.detrend == "none":
        return course
    times, values = course
    year = TimeAxis(times, time_unit).length_of("year") if settings.deseasonalize else None
    has_spacing = year and np.median(np.diff(times)) > 0
    parts = decompose(times - times[0], values, times / year if has_spacing else None)
    if settings.deseasonalize and not parts.seasonal_terms:
        raise FormatError(
            "`deseasonalize` needs snapshots at times in a known unit, for two years and several "
            "times in each"
        )
    trend = parts.trend - parts.trend.mean() if settings.detrend == "linear" else 0
    return Course(times, values - parts.seasonal_cycle - trend)
