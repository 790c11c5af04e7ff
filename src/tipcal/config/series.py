"""The settings that say how to read a series from files. Records and scenarios share them."""

import glob
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tipcal.config.values import Names, Number, Positive, Section
from tipcal.model.watching import short_hash


def _value_as_list(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


def _paths_as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError("give at least one file")
        return [str(path) for path in value]
    return str(value)


Text = Annotated[str, BeforeValidator(str)]
Files = Annotated[str | list[str], BeforeValidator(_paths_as_text)]
NumberOrText = Annotated[Number | str, Field(union_mode="left_to_right")]


class SeriesFile(Section):
    """The files of a series, and how to read them."""

    file: Files | None = None
    """The path of a text table or a netCDF file, relative to the working directory. A series that
    is split over files takes a list, or a pattern such as `run_*.nc`."""
    spacing: Positive | None = None
    """The time between values, for a file that has no times. It is in `time_unit`."""
    window: Annotated[list[Number | None], Field(min_length=2, max_length=2)] | None = None
    """The first and the last time to use, of which one may be `null`. They are the file's own
    numbers or, if it has dates, years such as 1950.5."""
    select: dict[str, NumberOrText] = Field(default={})
    """The labels of a table's rows to take, as in `{Scenario: ssp245, Region: World}`. For a netCDF
    variable, the place to take along each dimension other than time, as in `{lat: 26.5, basin:
    atlantic}`. A number picks the nearest value of the coordinate, or is an index from 0 if there
    is no coordinate."""
    names: Names | None = None
    """The names of all the columns, for a table that has no header."""
    sampling: Literal["snapshot", "mean"] | None = None
    """Whether each value is a snapshot at its time, or the mean over its interval. By default a
    snapshot, unless netCDF's `cell_methods` says otherwise."""
    detrend: Literal["none", "linear"] = "none"
    """The kind of trend to allow for in a record, or to remove from a forcing."""
    deseasonalize: bool = False
    """Whether to remove the mean seasonal cycle."""
    time_unit: Text | None = None
    """The unit of times that are plain numbers. By default the unit that the file gives, or else
    the model's."""
    date_format: str | None = None
    """The format of the dates, as in `%d/%m/%Y`. It is needed only if they are ambiguous."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. It is needed only if the numbers are ambiguous."""
    missing: Annotated[list[NumberOrText] | None, BeforeValidator(_value_as_list)] = None
    """The numbers or words that mark a missing value, in place of the usual numbers such as
    −9999."""

    @property
    def patterns(self) -> list[str]:
        """The entries of `file`."""
        return [self.file] if isinstance(self.file, str) else self.file or []

    @property
    def label(self) -> str:
        """The file or files, in words for messages."""
        return ", ".join(self.patterns)

    @property
    def paths(self) -> list[Path]:
        """The files that exist, with those that match one pattern in alphabetical order."""
        return list(dict.fromkeys(path for each in self.patterns for path in files_matching(each)))

    @property
    def markers(self) -> list[float] | None:
        """The numbers in `missing`, or None if that was not given."""
        if self.missing is None:
            return None
        return [marker for marker in self.missing if not isinstance(marker, str)]

    def digest(self) -> str:
        """Return a short hash of each file's contents, by which a change is noticed."""
        return " ".join(map(short_hash, self.paths))


def files_matching(pattern: str) -> list[Path]:
    """Return the file of exactly this name or, if there is none, those that match it."""
    path = Path(pattern).expanduser()
    matches = [path] if path.is_file() else sorted(map(Path, glob.glob(str(path))))
    return [match for match in matches if match.is_file()]
