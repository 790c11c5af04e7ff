"""A scenario's forcings through time, and the variations on them that are run."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.model.base import BaseModel
from tipcal.notices import Code, Notice
from tipcal.series.series import Course
from tipcal.simulation.forcing import Forcing, steps_in
from tipcal.text import at_time, format_quantity

NOTICEABLE_SHARE = 0.02
"""A feature of a forcing is worth a remark if it is this share of the forcing's largest departure.
With less, nearly every observed history would draw one."""
_STRAIGHTNESS = 1e-3
"""A ramp's points may lie off a straight line by this share of its height, as rounded ones do."""


@dataclass(frozen=True)
class Pathway:
    """The courses of some of a model's parameters, which begin from their own values."""

    model: BaseModel
    values: Array
    """The own values of all the model's parameters."""
    courses: Mapping[str, Course]
    stairs: int

    @cached_property
    def indices(self) -> Array:
        return np.array([self.model.index_of(name) for name in self.courses], int)

    @property
    def own_values(self) -> Array:
        return self.values[self.indices]

    @property
    def last_values(self) -> Array:
        return np.array([course.values[-1] for course in self.courses.values()])

    @property
    def start(self) -> float:
        return float(min((course.times[0] for course in self.courses.values()), default=0))

    @property
    def end(self) -> float:
        return float(max(course.times[-1] for course in self.courses.values()))

    @property
    def steps(self) -> int:
        return steps_in(self.end - self.start, self.model.dt)

    def forcing(self, steps: int) -> Forcing:
        """Return the mean of each forcing over so many steps from the start."""
        courses, dt = self.courses.values(), self.model.dt
        forcing = Forcing.along(courses, self.indices, self.values, self.start, dt, steps)
        return replace(forcing, stairs=self.stairs)

    def forcing_to_hold(self) -> Forcing:
        """Return the forcing with one more step, which has the values that are then held."""
        return self.forcing(self.steps + 1)

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """The times and the values, as (forcing, point), of all the corners of the pathway.

        Each time comes twice, with the values just before it and just after. So the first point has
        the own values, and jumps are kept.
        """
        times = np.unique(np.concatenate([course.times for course in self.courses.values()]))
        rows = []
        for (knots, values), own in zip(self.courses.values(), self.own_values, strict=True):
            before = np.interp(-times, -knots[::-1], values[::-1])
            after = np.interp(times, knots, values, left=own)
            rows.append(np.column_stack([np.where(times > knots[0], before, own), after]).ravel())
        return times.repeat(2), np.array(rows)

    @property
    def departures(self) -> Array:
        """Each forcing's largest departure from its own value, with its sign."""
        departures = self.points[1] - self.own_values[:, None]
        return departures[np.arange(len(departures)), np.abs(departures).argmax(axis=1)]

    @property
    def changing_span(self) -> tuple[float, float]:
        """The times at which the forcings first leave their own values, and last change."""
        times, values = self.points
        changes = np.flatnonzero(np.diff(values).any(axis=0))
        return float(times[changes[0]]), float(times[changes[-1] + 1])

    @property
    def is_ramp(self) -> bool:
        """Whether all forcings go straight to their last values, together and at a finite rate."""
        (times, values), (first, last) = self.points, self.changing_span
        shares = np.interp(times, [first, last], [0, 1])
        line = self.own_values[:, None] + np.outer(self.last_values - self.own_values, shares)
        is_straight = _STRAIGHTNESS * np.abs(self.departures) >= np.abs(values - line).T
        return first < last and bool(is_straight.all())

    def first_time_beyond(self, value: float) -> float:
        """Return when the first forcing passes `value`, or infinity if it never does."""
        times, (values, *_) = self.points
        beyond = (values - value) * math.copysign(1, value - values[0])
        if not (beyond > 0).any():
            return math.inf
        around = slice(int((beyond > 0).argmax()) - 1, int((beyond > 0).argmax()) + 1)
        return float(np.interp(0, beyond[around], times[around]))

    def stretched(self, factor: float) -> "Pathway":
        """Return the pathway with its times since the start multiplied by `factor`."""
        courses = {
            name: Course(self.start + factor * (times - self.start), values)
            for name, (times, values) in self.courses.items()
        }
        return replace(self, courses=courses)

    def turned_back(self, time: float, duration: float) -> "Pathway":
        """Return the pathway that goes straight back to the own values, from `time` on."""
        times, rows = self.points
        is_earlier = times < time
        courses = {
            name: Course(
                np.append(times[is_earlier], [time, time + duration]),
                np.append(values[is_earlier], [np.interp(time, times, values), values[0]]),
            )
            for name, values in zip(self.courses, rows, strict=True)
        }
        return replace(self, courses=courses)

    def cautions(self) -> Iterator[Notice]:
        """Yield warnings of a jump at a forcing's start, and of detail that dt cannot follow."""
        model = self.model
        means = self.forcing_to_hold().series
        for i, (name, course) in enumerate(self.courses.items()):
            own, unit = self.own_values[i], model.unit(name)
            noticeable = NOTICEABLE_SHARE * abs(self.departures[i])
            if abs(course.values[0] - own) > noticeable:
                first = course.values[0]
                yield Code.SCENARIO_JUMPS.notice(
                    f"The scenario begins with a jump of {name}, from its own value of {own:.4g} "
                    f"to {format_quantity(first, unit, 4)}, and a jump alone can tip a model. Put "
                    "the forcing's history before it, or start from the equilibrium there with "
                    f"`set: {{{name}: {first:.6g}}}`. If the jump is meant, give its time twice."
                )
            lost = self._lost_detail(course, np.append(own, means[i]))
            if lost.max() > noticeable:
                time = at_time(course.times[lost.argmax()], model.time_unit)
                yield Code.SCENARIO_TOO_FINE.notice(
                    f"The scenario's {name} has detail that steps of "
                    f"{format_quantity(model.dt, model.time_unit)} cannot follow: each gets the "
                    f"mean, which misses up to {format_quantity(lost.max(), unit, 2)} {time}. If "
                    "the model could respond to that, shorten dt."
                )

    def _lost_detail(self, course: Course, means: Array) -> Array:
        """Return how far each point lies outside the means of its step and of its two neighbours.

        `means` begins with the own value. Points on the edges of steps, and on different ones, are
        taken to be resolved.
        """
        places = (course.times - self.start) / self.model.dt
        steps = np.minimum(places.astype(int), len(means) - 3)
        nearby = means[steps[:, None] + np.arange(3)]
        outside = np.abs(course.values - course.values.clip(nearby.min(1), nearby.max(1)))
        is_on_edge = np.abs(places - places.round()) <= NOTICEABLE_SHARE
        shares_edge = (np.diff(places.round()) == 0) & (np.diff(places) > 0)
        return outside * (
            ~is_on_edge | np.append(False, shares_edge) | np.append(shares_edge, False)
        )
