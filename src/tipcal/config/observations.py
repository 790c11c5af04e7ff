"""The settings that say how to read a file of observed time series."""

import glob
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from tipcal.config.values import Names, Number, Positive, Section, name_as_list
from tipcal.model.watching import short_hash

MAX_OBSERVATION_BYTES = 2**28
"""A larger record is refused. It is most likely a gridded field, and not a few time series."""


def _columns_by_observable(value: Any) -> Any:
    """Return `columns` as a mapping. A name, or each name of a list, is mapped to itself."""
    value = name_as_list(value)
    if isinstance(value, list | tuple):
        return {name: str(name) for name in value}
    if isinstance(value, dict):
        return {name: str(column) for name, column in value.items()}
    return value


def _value_as_list(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(str)]


def _paths_as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError("give at least one file")
        return [str(path) for path in value]
    return str(value)


class ForcingPoints(Section):
    """The forcing of a record, as points between which it is linear."""

    times: list[Number]
    """The times of the points, counted as `window` is. A time may be given twice to make a jump."""
    values: list[Number]
    """The value of the forcing at each of those times."""

    @model_validator(mode="after")
    def _require_valid_points(self) -> Self:
        if not 2 <= len(self.times) == len(self.values):
            raise ValueError("`times` and `values` must be equally long, with at least two points")
        if self.times != sorted(self.times):
            raise ValueError("`times` must not decrease")
        return self


def _column_or_points(value: Any) -> Any:
    """Return the points if they are given, so that a mistake in them is reported as such."""
    return ForcingPoints.model_validate(value) if isinstance(value, dict) else value


class Observation(Section):
    """One record of observed time series: an entry of a study's `observations`."""

    file: Annotated[str | list[str], BeforeValidator(_paths_as_text)]
    """The path of a text table or a netCDF file, relative to the working directory. A record that
    is split over files takes a list, or a pattern such as `run_*.nc`."""
    columns: Annotated[dict[str, str], BeforeValidator(_columns_by_observable), Field(min_length=1)]
    """For each of the model's observables, the file's column or variable that holds it. A list
    will do if the names are the same."""
    time: Names | None = None
    """The column or coordinate that holds the times, or the columns of the year, month and so on.
    By default a netCDF variable's coordinate, or the column called time, date or year."""
    spacing: Positive | None = None
    """The time between values, for a record that has no times. It is in `time_unit`."""
    window: Annotated[list[Number | None], Field(min_length=2, max_length=2)] | None = None
    """The first and the last time to use, of which one may be `null`. They are the file's own
    numbers or, if it has dates, years such as 1950.5."""
    select: dict[str, Annotated[Number | str, Field(union_mode="left_to_right")]] = {}
    """For a netCDF variable with more dimensions than time, the place to take along each, as in
    `{lat: 26.5, basin: atlantic}`. A number picks the nearest value of the coordinate, or is an
    index from 0 if there is no coordinate."""
    scale: Number | dict[str, Number] = 1.0
    """A factor that brings the values to the model's unit, or one for each observable."""
    offset: Number | dict[str, Number] = 0.0
    """A number that is added after `scale` is applied, or one for each observable."""
    forcing: dict[str, Annotated[str | ForcingPoints, BeforeValidator(_column_or_points)]] = {}
    """For a [forced run](../guides/emulators.md), each of the model's parameters that was changed,
    with the column that holds it or with `{times: [...], values: [...]}`."""
    ties: Literal["mean"] | None = None
    """With `mean`, values that have the same time are averaged however many there are. By default
    that is done only if they are few."""
    names: Names | None = None
    """The names of all the columns, for a table that has no header."""
    sampling: Literal["snapshot", "mean"] | None = None
    """Whether each value is a snapshot at its time, or the mean over its interval. By default a
    snapshot, unless netCDF's `cell_methods` says otherwise."""
    detrend: Literal["none", "linear"] = "none"
    """The kind of trend to allow for in the observed series."""
    deseasonalize: bool = False
    """Whether to remove the mean seasonal cycle from the observed series."""
    time_unit: Text | None = None
    """The unit of times that are plain numbers. By default the unit that the file gives, or else
    the model's."""
    date_format: str | None = None
    """The format of the dates, as in `%d/%m/%Y`. It is needed only if they are ambiguous."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. It is needed only if the numbers are ambiguous."""
    missing: Annotated[
        list[Annotated[Number | str, Field(union_mode="left_to_right")]] | None,
        BeforeValidator(_value_as_list),
    ] = None
    """The numbers or words that mark a missing value, in place of the usual numbers such as
    −9999."""

    @model_validator(mode="after")
    def _require_consistent_keys(self) -> Self:
        if self.spacing and self.time:
            raise ValueError("give either `time` or `spacing`")
        for key, numbers in (("scale", self.scale), ("offset", self.offset)):
            if isinstance(numbers, dict) and (unknown := numbers.keys() - self.columns.keys()):
                raise ValueError(f"`{key}` names {min(unknown)}, which is not in `columns`")
        if any(self.conversion(name)[0] == 0 for name in self.columns):
            raise ValueError("`scale` cannot be 0")
        return self

    @property
    def patterns(self) -> list[str]:
        """The entries of `file`."""
        return [self.file] if isinstance(self.file, str) else self.file

    @property
    def label(self) -> str:
        """The file or files, in words for messages."""
        return ", ".join(self.patterns)

    @property
    def paths(self) -> list[Path]:
        """The files that exist, with those that match one pattern in alphabetical order."""
        return list(dict.fromkeys(path for each in self.patterns for path in files_matching(each)))

    @property
    def headings(self) -> list[str]:
        """The columns or variables to read, apart from the times."""
        forcings = [column for column in self.forcing.values() if isinstance(column, str)]
        return list(dict.fromkeys([*self.columns.values(), *forcings]))

    def conversion(self, observable: str) -> tuple[float, float]:
        """Return the factor and the offset that bring an observable to the model's unit."""
        scale = self.scale.get(observable, 1.0) if isinstance(self.scale, dict) else self.scale
        offset = self.offset.get(observable, 0.0) if isinstance(self.offset, dict) else self.offset
        return scale, offset

    def digest(self) -> str:
        """Return a short hash of each file's contents."""
        return " ".join(map(short_hash, self.paths))


def files_matching(pattern: str) -> list[Path]:
    """Return the file of exactly this name or, if there is none, those that match it."""
    path = Path(pattern).expanduser()
    matches = [path] if path.is_file() else sorted(map(Path, glob.glob(str(path))))
    return [match for match in matches if match.is_file()]
