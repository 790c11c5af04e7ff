"""The settings of an observed record."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tipcal.config.values import Names, Number, Section, listed

MAX_BYTES = 2**28


def _columns(value: Any) -> Any:
    value = listed(value)
    pairs = {name: name for name in value} if isinstance(value, list | tuple) else value
    return {k: str(v) for k, v in pairs.items()} if isinstance(pairs, dict) else pairs


def _always_listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(str)]


class Observation(Section):
    file: Text
    """A text table or a netCDF file, from the working directory."""
    columns: Annotated[dict[str, str], BeforeValidator(_columns), Field(min_length=1)]
    """For each observable, its column or variable; or a list, if the names are the same."""
    time: Names | None = None
    """Its column or coordinate; or the columns of the year, month and so on. By default a netCDF
    variable's own, or the column called time, date or year."""
    names: Names | None = None
    """All the columns of a table without a header."""
    sampling: Literal["snapshot", "mean"] | None = None
    """`snapshot`, or `mean` over each interval. By default snapshots, unless netCDF's
    `cell_methods` says otherwise."""
    detrend: Literal["none", "linear"] = "none"
    """What trend to allow for."""
    deseasonalize: bool = False
    """Remove the mean seasonal cycle."""
    time_unit: Text | None = None
    """The unit of times that are plain numbers. By default what the file says, or else the
    model's."""
    date_format: str | None = None
    """As in `%d/%m/%Y`, where dates are ambiguous."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where that is ambiguous."""
    missing: Annotated[
        list[Annotated[Number | str, Field(union_mode="left_to_right")]] | None,
        BeforeValidator(_always_listed),
    ] = None
    """What marks a gap, in place of the usual numbers such as −9999."""

    @property
    def path(self) -> Path:
        return Path(self.file).expanduser()

    def digest(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:12]
