"""The unforced state of a model that need not come to rest, from a control run.

A chaotic, oscillating or noisy model has no equilibrium to measure, but it has a mean state. A
control run first spins the model up, and then averages its outputs for as long as their errors
require. The last state of that run is a sample of the model's climate, from which forced runs
start.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import LeftBasin, NotSettled
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.executable import Executable
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.time_means import BATCHES, TimeMeans, time_means
from tipcal.tipping.runs.collapse import CollapseDetector
from tipcal.tipping.runs.problem import ForcedProblem

MIN_AVERAGING_STEPS = 4 * BATCHES
_NEGLIGIBLE_SHARE = 0.25
"""A drift that is this share of the wanted error adds only 3 % to it, and is
ignored."""
_MAX_GROWTH = 8
"""A run grows by at most this factor at once, since a short one says little of what is needed."""
_ERROR_LEEWAY = 1.3
"""An error may exceed the wanted one by this factor, which is twice its own relative uncertainty.
Otherwise about half of all runs of the right length would be extended."""


@dataclass(frozen=True)
class ControlRun:
    """A model's mean state at one set of parameter values. The arrays are over all outputs."""

    mean_state: Equilibrium
    """The parameters, the run's last state, and the means of the outputs."""
    statistics: TimeMeans
    """Of the outputs `columns`, in their order."""
    columns: Array
    spin_up_steps: int

    def of_all_outputs(self, values: Array) -> Array:
        """Return one of the `statistics` as a vector over all outputs, with 0 for unwatched
        ones."""
        result = np.zeros(len(self.mean_state.outputs))
        result[self.columns] = values
        return result


@dataclass(frozen=True)
class ControlPlan:
    """What control runs are to measure, and the forced runs that are to start from them."""

    problem: ForcedProblem
    tracked: Array
    """The indices of the outputs whose means are wanted."""
    tolerances: Mapping[int, float | None]
    """The tolerance of each held mean by its output's index, or None if it has the default."""
    max_steps: int
    seed: int


class ControlRuns:
    """Makes the unforced runs of one job, and gives each run its own noise."""

    def __init__(
        self, plan: ControlPlan, simulator: Simulator, *purpose: int | str, with_noise: bool = True
    ) -> None:
        """`purpose` tells this job's noise from that of all others."""
        self.plan = plan
        self.simulator = simulator
        self._purpose = purpose
        model = simulator.model
        is_uncontrolled = isinstance(model, Executable) and model.why_noise_is_uncontrolled
        self._has_noise = with_noise and not is_uncontrolled
        self.leaves_noise_out = not with_noise and not is_uncontrolled
        """Whether the runs go without a noise that they could have."""
        self._streams_made = 0
        self._rules = plan.problem.rules
        rule_columns = [rule.column for rule in self._rules]
        self.columns = np.array(list(dict.fromkeys([*plan.tracked, *rule_columns])))
        """The outputs that are averaged: the tracked observables, and then those of `collapse`."""
        self._rule_rows = [self.columns.tolist().index(column) for column in rule_columns]

    def new_stream(self) -> Stream | None:
        """Return noise that no other run has, or None if the runs are to have none."""
        if not self._has_noise:
            return None
        self._streams_made += 1
        return Stream(self.plan.seed, *self._purpose, self._streams_made)

    def run(
        self,
        state: Array,
        values: Array,
        spin_up_steps: int,
        averaging_steps: int,
        wanted_errors: Callable[[TimeMeans], Array],
    ) -> ControlRun:
        """Return the control run from `state`, extended until its means are as exact as wanted.

        `wanted_errors` returns the standard error that each of the `columns` may have. If the run
        still drifts, all of it so far becomes spin-up. `LeftBasin` is raised if it collapses.
        """
        self.simulator.start_run()
        stream = self.new_stream()
        more_steps = spin_up_steps + max(averaging_steps, MIN_AVERAGING_STEPS)
        series = np.empty((len(self.columns), 0))
        while True:
            self._require_within_limit(series.shape[1] + more_steps, series, spin_up_steps)
            segment = self.simulator.run(state, values, more_steps, self.columns, stream)
            state = segment.state
            series = np.hstack([series, segment.series])
            statistics = time_means(series[:, spin_up_steps:])
            self._require_no_collapse(series[:, spin_up_steps:])
            wanted = wanted_errors(statistics)
            # What is left of an approach may go on for as long again as the run has lasted.
            remaining_drift = statistics.drift * series.shape[1] / statistics.steps
            if (remaining_drift > _NEGLIGIBLE_SHARE * wanted).any():
                spin_up_steps = series.shape[1]
                more_steps = max(statistics.steps, spin_up_steps // 2)
            elif (growth := _needed_growth(statistics, wanted)) > 1:
                more_steps = math.ceil((growth - 1) * statistics.steps)
            else:
                outputs = np.full(len(self.simulator.model.outputs), np.nan)
                outputs[self.columns] = statistics.mean
                mean_state = Equilibrium(values, state, outputs)
                return ControlRun(mean_state, statistics, self.columns, spin_up_steps)

    def later_states(self, start: Equilibrium, spacing: int) -> Iterator[Array]:
        """Yield states of the unforced model, `spacing` steps apart, so that their weather
        differs."""
        state = start.state
        while True:
            self.simulator.start_run()
            stream = self.new_stream()
            state = self.simulator.run(state, start.values, spacing, self.columns, stream).state
            yield state

    def _require_no_collapse(self, series: Array) -> None:
        """Raise `LeftBasin` if the mean of the run's last quarter is past a level of `collapse`."""
        late_means = series[self._rule_rows, -(series.shape[1] // 4) :].mean(axis=1)
        if CollapseDetector(self._rules, late_means, 0 * late_means).starts_collapsed:
            raise LeftBasin("the model is past the level of `collapse` without any forcing")

    def _require_within_limit(self, steps: int, series: Array, spin_up_steps: int) -> None:
        """Raise `NotSettled` if a run of `steps` would be longer than the study allows."""
        limit = self.plan.max_steps
        if steps > limit:
            is_drifting = spin_up_steps == series.shape[1]
            cause = "it is still drifting" if is_drifting else "its means are still too uncertain"
            raise NotSettled(
                f"a control run would take more than {limit:.3g} steps, as {cause}. Widen the "
                "tolerances in `hold`, or raise fixed_run.max_steps"
            )


def _needed_growth(statistics: TimeMeans, wanted_errors: Array) -> float:
    """Return the factor by which to lengthen the averaging, or 1 if its errors are small enough."""
    excess = (statistics.error / wanted_errors).max()
    return min(excess**2, _MAX_GROWTH) if excess > _ERROR_LEEWAY else 1.0
