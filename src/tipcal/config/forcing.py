"""The settings of a scenario, which is a forcing that changes through time."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tipcal.config.values import Number, Section, Whole
from tipcal.model.watching import short_hash

MAX_FORCED_STEPS = 10**7
"""The most steps in one forced run. Its forcing and its outputs are kept in memory."""
MAX_SCENARIO_BYTES = 2**26


class Scenario(Section):
    """A forcing through time, which is linear between its points."""

    parameter: str
    """The forcing that the scenario moves. It may be any of the model's parameters."""
    times: list[Number] | None = None
    """The times of the scenario's points, in the model's time unit. The run starts at the first,
    from the equilibrium at the forcing's own value, and ends at the last. A time may be given twice
    to make a jump."""
    values: list[Number] | None = None
    """The value of the forcing at each of `scenario.times`."""
    file: str | None = None
    """In place of `times` and `values`, a text table or a netCDF file that has both."""
    time: str = "time"
    """The column or variable of `scenario.file` that has the times. They are converted to the
    model's time unit, and dates count from the year 0."""
    time_unit: str | None = None
    """The unit of those times. By default the unit that the file gives, or else the model's."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark in `scenario.file`. It is needed only if the numbers are ambiguous."""
    column: str | None = None
    """The column or variable of `scenario.file` that has the forcing. By default it is the one with
    the parameter's name."""
    stairs: Annotated[Whole, Field(ge=4, le=10_000)] = 32
    """For a program without a forcing file, the number of constant stairs that stand for the
    scenario. Each takes one launch."""

    @model_validator(mode="after")
    def _require_points_or_file(self) -> Self:
        has_points = self.times is not None or self.values is not None
        if has_points == (self.file is not None):
            raise ValueError("give either `times` and `values`, or a `file`")
        if has_points and not 2 <= len(self.times or ()) == len(self.values or ()):
            raise ValueError("`times` and `values` must be equally long, with at least two points")
        return self

    @property
    def path(self) -> Path:
        """The location of the scenario's file."""
        assert self.file is not None
        return Path(self.file).expanduser()

    def digest(self) -> str:
        """Return a short hash of the file's contents, by which a change is noticed."""
        return short_hash(self.path)
