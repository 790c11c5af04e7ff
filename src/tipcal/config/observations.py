"""The settings that say how to read a file of observed time series."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from tipcal.config.series import Files, SeriesFile
from tipcal.config.values import Names, Number, Section, name_as_list


def _columns_by_observable(value: Any) -> Any:
    """Return `columns` as a mapping. A name, or each name of a list, is mapped to itself."""
    value = name_as_list(value)
    if isinstance(value, list | tuple):
        return {name: str(name) for name in value}
    if isinstance(value, dict):
        return {name: str(column) for name, column in value.items()}
    return value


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


class Observation(SeriesFile):
    """One record of observed time series: an entry of a study's `observations`."""

    file: Files
    columns: Annotated[dict[str, str], BeforeValidator(_columns_by_observable), Field(min_length=1)]
    """For each of the model's observables, the file's column or variable that holds it. A list
    will do if the names are the same."""
    time: Names | None = None
    """The column or coordinate that holds the times, or the columns of the year, month and so on.
    By default a netCDF variable's coordinate, or the column called time, date or year."""
    scale: Number | dict[str, Number] = 1.0
    """A factor that brings the values to the model's unit, or one for each observable. A forcing
    that is read from a column takes one only by its name."""
    offset: Number | dict[str, Number] = 0.0
    """A number that is added after `scale` is applied, or one for each observable."""
    forcing: dict[str, Annotated[str | ForcingPoints, BeforeValidator(_column_or_points)]] = {}
    """For a [forced run](../guides/emulators.md), each of the model's parameters that was changed,
    with the column that holds it or with `{times: [...], values: [...]}`."""
    ties: Literal["mean"] | None = None
    """With `mean`, values that have the same time are averaged however many there are. By default
    that is done only if they are few."""

    @model_validator(mode="after")
    def _require_consistent_keys(self) -> Self:
        if self.spacing and self.time:
            raise ValueError("give either `time` or `spacing`")
        for key, numbers in (("scale", self.scale), ("offset", self.offset)):
            known = self.columns.keys() | self.forcing.keys()
            if isinstance(numbers, dict) and (unknown := numbers.keys() - known):
                raise ValueError(f"`{key}` names {min(unknown)}, which is not in `columns`")
        if any(self.conversion(name)[0] == 0 for name in [*self.columns, *self.forcing]):
            raise ValueError("`scale` cannot be 0")
        return self

    @property
    def headings(self) -> list[str]:
        """The columns or variables to read, apart from the times."""
        forcings = [column for column in self.forcing.values() if isinstance(column, str)]
        return list(dict.fromkeys([*self.columns.values(), *forcings]))

    def conversion(self, name: str) -> tuple[float, float]:
        """Return the factor and the offset that bring an observable or a forcing to the model's."""

        def number(given: float | dict[str, float], default: float) -> float:
            if isinstance(given, dict):
                return given.get(name, default)
            return given if name in self.columns else default

        return number(self.scale, 1.0), number(self.offset, 0.0)

    def converts(self, name: str) -> bool:
        """Return whether the user has given this name a factor or an offset of its own."""
        return any(isinstance(each, dict) and name in each for each in (self.scale, self.offset))
