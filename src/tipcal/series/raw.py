"""A record as its files have it: in their order and their units, and with all its gaps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tipcal.arrays import Array
from tipcal.config.series import SeriesFile
from tipcal.errors import FormatError
from tipcal.series.time_axis import TimeAxis

_JUMP_AT_JOIN = 3
"""A step between two files is suspect if it is this many times the largest step within them. Under
noise, the largest of many steps is seldom exceeded by so much."""


@dataclass(frozen=True)
class RawColumn:
    """One column of a table, or one variable of a netCDF file."""

    values: Array
    unit: str
    is_mean: bool = False
    """Whether the file says that each value is a mean over its interval."""
    heading: str = ""
    """What the file calls it, if that may be another name than the one that was asked for."""


@dataclass(frozen=True)
class RawRecord:
    """Some columns that share their times."""

    axis: TimeAxis
    columns: dict[str, RawColumn]
    """The columns by the names under which they were asked for."""
    cautions: list[str] = field(default_factory=list)
    """Warnings for the user. Each is a sentence that lacks its subject, the file's name."""
    bounds: Array | None = None
    """If the values are means and the file says over which times, those as (time, 2)."""
    damage: str = ""
    """A clause on a line that looks like a row, but was left out because it cannot be read."""


def evenly_spaced_axis(count: int, settings: SeriesFile) -> TimeAxis:
    """Return the times 0, `spacing`, 2 × `spacing` and so on, for a record that has none."""
    assert settings.spacing is not None
    return TimeAxis(settings.spacing * np.arange(count), settings.time_unit or "")


def joined(parts: Sequence[RawRecord], settings: SeriesFile) -> RawRecord:
    """Return the record whose `parts` come from several files."""
    first = parts[0]
    columns = {}
    for name, column in first.columns.items():
        if len(units := {part.columns[name].unit for part in parts}) > 1:
            raise FormatError(f"its files have {name} in different units: {sorted(units)}")
        values = np.concatenate([part.columns[name].values for part in parts])
        columns[name] = replace(column, values=values)
    times = np.concatenate([part.axis.times_counted_like(first.axis) for part in parts])
    axis = replace(first.axis, times=times)
    if settings.spacing:
        axis = evenly_spaced_axis(len(times), settings)
    cautions = dict.fromkeys(text for part in parts for text in part.cautions)
    lengths = [len(part.axis.times) for part in parts]
    joins = _jumps_at_joins(axis, columns, np.repeat(np.arange(len(parts)), lengths))
    damage = next((part.damage for part in parts if part.damage), "")
    return RawRecord(axis, columns, [*cautions, *joins], damage=damage)


def _jumps_at_joins(
    axis: TimeAxis, columns: Mapping[str, RawColumn], part_of_row: Array
) -> Iterator[str]:
    """Yield a caution for each column that changes far more between two files than within any."""
    order = np.argsort(axis.times, kind="stable")
    for name, column in columns.items():
        rows = order[np.isfinite(column.values[order])]
        changes, is_join = np.diff(column.values[rows]), np.diff(part_of_row[rows]) != 0
        if is_join.any() and not is_join.all():
            join = np.abs(changes * is_join).argmax()
            if abs(changes[join]) > _JUMP_AT_JOIN * np.abs(changes[~is_join]).max():
                yield (
                    f"has a jump of {changes[join]:.3g} in {name} where two files meet, at the "
                    f"time {axis.number_for(axis.times[rows[join + 1]]):.6g}. That is far more "
                    "than any other step. Do the files count from different baselines?"
                )
