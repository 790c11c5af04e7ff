"""The course of some parameters through a run.

A Python model, or a program with a forcing file, follows a forcing from step to step. Any other
program reads its parameters once at each launch. For it the forcing becomes a *staircase*: a chain
of launches at constant forcings, each continuing from the restart of the one before.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.series.series import Course


@dataclass(frozen=True)
class Forcing:
    """The values that any number of parameters take in each step of a run."""

    indices: Array
    """The indices of these parameters among all the model's."""
    series: Array
    """Their values, as (parameter, step)."""
    stairs: int = 0
    """A staircase changes its level about this many times."""

    @staticmethod
    def along(
        courses: Iterable[Course],
        indices: Array,
        values: Array,
        start: float,
        dt: float,
        steps: int,
    ) -> "Forcing":
        """Return the forcing of so many steps from the time `start`, as the mean over each.

        Before its course begins, a parameter has its entry in `values`. After the course's end, it
        keeps the last value.
        """
        edges = start + dt * np.arange(steps + 1)
        series = [
            _step_means(course, own_value, edges)
            for course, own_value in zip(courses, values[indices], strict=True)
        ]
        return Forcing(indices, np.reshape(series, (len(indices), steps)))

    @property
    def steps(self) -> int:
        return self.series.shape[1]

    def split(self, cuts: int | Iterable[int]) -> list["Forcing"]:
        """Return consecutive parts: so many of equal length, or those between the steps `cuts`."""
        sections = min(cuts, self.steps) if isinstance(cuts, int) else list(cuts)
        return [
            replace(self, series=part) for part in np.array_split(self.series, sections, axis=1)
        ]

    def staircase(self) -> list["Forcing"]:
        """Return consecutive constant stairs, each at the mean of the steps that it covers.

        A new stair begins whenever the forcing has travelled another 1/`stairs` of its whole path,
        up and down. So a stretch of constant forcing takes one stair, however long it is.
        """
        travelled = np.abs(np.diff(self.series, prepend=self.series[:, :1])).cumsum(axis=1)
        if not travelled.any():
            return [self]
        shares = divide_or_zero(travelled, travelled[:, -1:]).sum(axis=0)
        stair_numbers = np.round(self.stairs * shares / shares[-1])
        return [
            replace(part, series=part.series.mean(axis=1, keepdims=True).repeat(part.steps, axis=1))
            for part in self.split(np.flatnonzero(np.diff(stair_numbers)) + 1)
        ]


def _step_means(course: Course, own_value: float, edges: Array) -> Array:
    """Return a course's exact mean between each two `edges`.

    The course's points cut the steps into straight pieces, whose means are their middle values.
    Only departures from a step's own middle are summed, so a constant stays exactly constant.
    """

    def at_middles(times: Array) -> Array:
        return np.interp((times[:-1] + times[1:]) / 2, *course, left=own_value)

    cuts = np.union1d(edges, course.times.clip(edges[0], edges[-1]))
    steps = np.searchsorted(edges, cuts[:-1], side="right") - 1
    middles = at_middles(edges)
    departures = (at_middles(cuts) - middles[steps]) * np.diff(cuts)
    return middles + np.bincount(steps, departures, len(middles)) / np.diff(edges)


def steps_in(duration: float, dt: float) -> int:
    """Return the number of steps that cover a duration, allowing for rounding in the division."""
    return max(1, math.ceil(duration / dt * (1 - 1e-12)))
