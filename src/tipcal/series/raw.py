"""A record as its files have it: in their order and their units, and with all its gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tipcal.arrays import Array
from tipcal.config.observations import Observation
from tipcal.errors import FormatError
from tipcal.series.time_axis import TimeAxis


@dataclass(frozen=True)
class RawColumn:
    """One column of a table, or one variable of a netCDF file."""

    values: Array
    unit: str
    is_mean: bool = False
    """Whether the file says that each value is a mean over its interval."""


@dataclass(frozen=True)
class RawRecord:
    """Some columns that share their times."""

    axis: TimeAxis
    columns: dict[str, RawColumn]
    """The columns by the names under which they were asked for."""
    cautions: list[str] = field(default_factory=list)
    """Warnings for the user. Each is a sentence that lacks its subject, the file's name."""


def evenly_spaced_axis(count: int, settings: Observation) -> TimeAxis:
    """Return the times 0, `spacing`, 2 × `spacing` and so on, for a record that has none."""
    assert settings.spacing is not None
    return TimeAxis(settings.spacing * np.arange(count), settings.time_unit or "")


def joined(parts: Sequence[RawRecord], settings: Observation) -> RawRecord:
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
    return RawRecord(axis, columns, list(cautions))
