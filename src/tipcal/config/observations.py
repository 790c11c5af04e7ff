"""The settings that say how to read a file of observed time series."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tipcal.config.values import Names, Number, Section, name_as_list

MAX_OBSERVATION_BYTES = 2**28
"""A larger file is refused. It is most likely a gridded field, and not a few time series."""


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


class Observation(Section):
    """One file of observed time series: an entry of a study's `observations`."""

    file: Text
    """The path of a text table or a netCDF file, relative to the working directory."""
    columns: Annotated[dict[str, str], BeforeValidator(_columns_by_observable), Field(min_length=1)]
    """For each of the model's observables, the file's column or variable that holds it. A list
    will do if the names are the same."""
    time: Names | None = None
    """The column or coordinate that holds the times, or the columns of the year, month and so on.
    By default a netCDF variable's coordinate, or the column called time, date or year."""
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

    @property
    def path(self) -> Path:
        return Path(self.file).expanduser()

    def digest(self) -> str:
        """Return a short hash of the file's contents."""
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:12]
