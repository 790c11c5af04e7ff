"""The settings of a scenario, which is the course of one or more forcings through time."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from tipcal.config.series import SeriesFile
from tipcal.config.values import Number, Positive, Section, Whole

MAX_FORCED_STEPS = 10**7
"""The most steps in one forced run. Its forcing and its outputs are kept in memory."""
MAX_STRETCHES = 50

Stairs = Annotated[Whole, Field(ge=4, le=10_000)]
DEFAULT_STAIRS = 32

KEYS_OF_FIRST_RELEASES = frozenset(
    ("parameter", "times", "values", "file", "time", "time_unit", "decimal", "column", "stairs")
)
"""A study whose scenario has only these keys keeps `paired` as its default method."""


def _as_text(value: Any) -> Any:
    """Return a heading such as 2020 as text."""
    return str(value) if isinstance(value, int | float) else value


class ForcingCourse(SeriesFile):
    """One forcing through time, which is linear between its points."""

    times: list[Number] | None = None
    """In place of a `file`, the times of the points, in the model's time unit. The run starts at
    the first, from the equilibrium at the forcing's own value. A time may be given twice to make a
    jump."""
    values: list[Number] | None = None
    """The value of the forcing at each of those times."""
    column: Annotated[str | None, BeforeValidator(_as_text)] = None
    """The file's column or variable that has the forcing. By default it is the one with the
    parameter's name."""
    time: str | list[str] = "time"
    """The column or coordinate that holds the times, or the columns of the year, month and so on.
    If there is none called time, it is found as a record's is. Dates count from the year 0."""
    scale: Number | None = None
    """A factor that brings the values to the model's unit. If the file states another unit than the
    model does, this or `offset` must be given."""
    offset: Number | None = None
    """A number that is added after `scale` is applied."""
    ties: Literal["mean", "jump"] | None = None
    """Whether a file's values that have the same time are averaged, or make a jump. By default they
    make a jump, unless they look like several pathways."""

    @model_validator(mode="after")
    def _require_valid_keys(self) -> Self:
        self._require_course()
        return self

    def _require_course(self) -> None:
        has_points = self.times is not None or self.values is not None
        if has_points == (self.file is not None):
            raise ValueError("give either `times` and `values`, or a `file`")
        if has_points and not 2 <= len(self.times or ()) == len(self.values or ()):
            raise ValueError("`times` and `values` must be equally long, with at least two points")
        if self.spacing and self.time != "time":
            raise ValueError("give either `time` or `spacing`")
        # Points ignored the keys of a file in the first releases, so those are still allowed.
        allowed = KEYS_OF_FIRST_RELEASES | {"scale", "offset"}
        if has_points and (keys := [key for key in self._own_keys() if key not in allowed]):
            raise ValueError(f"`{keys[0]}` is for a `file`, and not for `times` and `values`")

    def _own_keys(self) -> list[str]:
        """Return the keys of a forcing that differ from their defaults."""
        fields = ForcingCourse.model_fields
        return [key for key, field in fields.items() if getattr(self, key) != field.default]


class Rescue(Section):
    """How the forcings are taken back, to find how late that still saves the model."""

    over: Annotated[Number, Field(ge=0)]
    """Find the last time at which the model is saved by taking the forcings back to their own
    values, linearly over this time."""


class Scenario(ForcingCourse):
    """A pathway of one `parameter`, which has the keys of a forcing, or of several `forcings`."""

    parameter: str | None = None
    """The forcing that the scenario moves. It may be any of the model's parameters."""
    forcings: dict[str, ForcingCourse] = Field(default={})
    """In place of `parameter`, any number of them by name. Each takes the keys above, from `file`
    to `ties`."""
    stairs: Stairs = DEFAULT_STAIRS
    """For a program without a forcing file, the number of constant stairs that stand for the
    scenario. Each takes one launch."""
    wait: Annotated[Number, Field(ge=0)] | None = None
    """The longest time for which the last forcing is held after the scenario's end, to learn the
    model's `fate`. By default that is 100 times the scenario's length or, for a Python model, the
    default of `threshold.confirm_steps` if that is more."""
    rescue: Rescue | None = None
    stretch: Annotated[list[Positive], Field(max_length=MAX_STRETCHES)] = Field(default=[])
    """Find the critical scale if the scenario took so many times as long, for each of these
    factors. A collapse after its end counts too."""

    def _require_course(self) -> None:
        if (self.parameter is None) == (not self.forcings):
            raise ValueError("give either the `parameter` that it moves, or several `forcings`")
        if not self.forcings:
            super()._require_course()
        elif keys := self._own_keys():
            raise ValueError(f"`{keys[0]}` belongs to one forcing. Give it within `forcings`")

    @property
    def courses(self) -> dict[str, ForcingCourse]:
        """The settings of each forcing, by its parameter's name."""
        return self.forcings if self.parameter is None else {self.parameter: self}

    def key_of(self, name: str) -> str:
        """Return the path, after the scenario's own key, of the section that has one forcing."""
        return f".forcings.{name}" if self.forcings else ""
