"""A forcing through time, and what counts as a collapse under it.

There are two kinds of forced problem. Both scale one pattern of forcing by a factor s:

    forcing(t) = the forcing's own value + s × departure(t)

- Under a *sudden* forcing the departure is constant, and is the distance to the study's limit. The
  forcing at the least s that brings the collapse in time is the study's threshold.
- Under a *scenario* the departure is that of the user's time series, which is s = 1.

The least s that brings the collapse is the *critical scale*. A step is one dt of the model, or one
row of a program's output.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.threshold_problem import CollapseRule
from tipcal.forced.scenario import scenario_points

FORCED = "forced"
"""The kind of a threshold that was found under a sudden forcing."""
MAX_SCENARIO_SCALE = 10.0
"""A scenario's critical scale is sought up to this factor. A forcing that is larger still would
mostly show where the model breaks down."""


@dataclass(frozen=True)
class ForcedProblem:
    """The forcing of a run at any scale, and the levels beyond which the model has collapsed."""

    forcing_index: int
    """The index of the forcing among the model's parameters."""
    start_forcing: float
    """The forcing's own value, at which the model is in equilibrium before the run."""
    departures: Array
    """The forcing's departure from its own value in each step, at a scale of 1."""
    max_scale: float
    rules: tuple[CollapseRule, ...]
    is_scenario: bool = False
    start_time: float = 0.0
    """The time at which the first step begins, in the model's unit."""
    stairs: int = 0
    """The forcing is rounded to this many levels for a program that cannot change it in a run."""

    @staticmethod
    def sudden(study: Study, steps: int) -> "ForcedProblem":
        """Return the problem of a forcing that is applied at once, and held for `steps`."""
        assert study.threshold is not None
        start = study.values[study.forcing_index]
        departures = np.full(steps, study.threshold.limit - start)
        return ForcedProblem(study.forcing_index, start, departures, 1.0, collapse_rules(study))

    @staticmethod
    def of_scenario(study: Study) -> "ForcedProblem":
        """Return the problem of the study's scenario. Each step has the forcing of its middle."""
        scenario = study.settings.scenario
        assert scenario is not None
        times, values = scenario_points(study)
        index = list(study.model.parameters).index(scenario.parameter)
        middles = times[0] + study.model.dt * (np.arange(steps_in(study, np.ptp(times))) + 0.5)
        return ForcedProblem(
            forcing_index=index,
            start_forcing=study.values[index],
            departures=np.interp(middles, times, values) - study.values[index],
            max_scale=MAX_SCENARIO_SCALE,
            rules=collapse_rules(study),
            is_scenario=True,
            start_time=times[0],
            stairs=scenario.stairs,
        )

    @property
    def steps(self) -> int:
        """The length of a forced run."""
        return len(self.departures)

    def forcing(self, scale: float) -> Array:
        """Return the forcing in each step of a run at this scale."""
        return self.start_forcing + scale * self.departures

    def sudden_forcing(self, scale: float) -> float:
        """Return the value to which a sudden forcing of this scale jumps."""
        return float(self.start_forcing + scale * self.departures[0])

    def with_half_the_stairs(self) -> "ForcedProblem":
        """Return the problem with a staircase that takes about half as many launches."""
        return replace(self, stairs=self.stairs // 2)


def problem_of_goal(study: Study, horizon: int = 0) -> ForcedProblem:
    """Return the problem that a study's goal refers to: its scenario, if it has one.

    A sudden forcing is held for `threshold.within`, or else for `horizon` steps. A search uses the
    coarser of a scenario's two staircases, since it needs only the direction in which to go.
    """
    if study.settings.scenario is not None:
        return ForcedProblem.of_scenario(study).with_half_the_stairs()
    return ForcedProblem.sudden(study, sudden_steps(study) or horizon)


def sudden_steps(study: Study) -> int:
    """Return the number of steps in `threshold.within`, or 0 if the study does not give that."""
    within = study.threshold.within if study.threshold else None
    return steps_in(study, within) if within else 0


def steps_in(study: Study, duration: float) -> int:
    """Return the number of steps that cover a duration, allowing for rounding in the division."""
    return max(1, math.ceil(duration / study.model.dt * (1 - 1e-12)))


def collapse_rules(study: Study) -> tuple[CollapseRule, ...]:
    """Return the study's `collapse`, with each output given by its index."""
    return tuple(
        CollapseRule(study.model.outputs.index(name), levels.lowest, levels.highest)
        for name, levels in study.settings.collapse.items()
    )
