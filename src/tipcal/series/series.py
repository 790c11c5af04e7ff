"""One observed record, in the form in which it is analysed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.notices import Notice


class Course(NamedTuple):
    """The points between which one parameter changes linearly."""

    times: Array
    values: Array

    def as_steps(self, first: float, last: float) -> "Course":
        """Return the course in which each value holds until half way to the next.

        `first` and `last` are the times for which the outermost ones hold on their outer sides.
        """
        times = self.times
        edges = [times[:1] - first, np.repeat((times[:-1] + times[1:]) / 2, 2), times[-1:] + last]
        return Course(np.concatenate(edges), np.repeat(self.values, 2))


@dataclass(frozen=True)
class Series:
    """The record of one observable, without its missing values."""

    name: str
    """The name of the model's observable."""
    source: str
    """The column and the file, in words for messages."""
    times: Array
    """The times in the model's unit, ascending from zero."""
    values: Array
    """The values, without their seasonal cycle if the user asked so. Any trend is still there."""
    is_mean: bool
    """Whether each value is a mean over its interval, and not a snapshot."""
    has_trend: bool
    """Whether fits should allow for a linear trend."""
    missing_count: int
    markers: list[float]
    """The missing-value markers, such as −9999, that the file contained."""
    cautions: list[Notice]
    """Warnings for the user."""
    entry: int = 0
    """Its index in the study's `observations`. Series of one entry share their weather."""
    start_time: float = 0.0
    """The time of the first value in the model's unit, from the file's origin or the year 0."""
    forcings: dict[str, Course] = field(default_factory=dict)
    """For a forced run, the course of each parameter that was changed, by its name. Its
    times are counted as the series' are."""

    @cached_property
    def spacing(self) -> float:
        """The median time between values."""
        return float(np.median(np.diff(self.times)))

    @property
    def span(self) -> float:
        """The length of time that the record covers, including the last value's interval."""
        return float(self.times[-1]) + self.spacing
