"""What becomes of a model after its forcing has ended, if the last forcing is held.

The run goes on in ever longer windows, until the model has collapsed or has *settled*. It has
settled once the mean and the standard deviation of every output are the same in two successive
windows. They are weighted Birkhoff averages (Das and Yorke 2018, Nonlinearity 31), which converge
quickly for an oscillation too. Each output is judged against its own motion, so one that is slow
or small cannot hide behind the others. A Python model's outputs include its whole state.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from tipcal.arrays import Array
from tipcal.config.forcing import MAX_FORCED_STEPS
from tipcal.dynamics.confirmation import affordable_steps
from tipcal.dynamics.linear.spectrum import slowest_stable_mode
from tipcal.dynamics.settling.run_lengths import PLAIN_TOLERANCE
from tipcal.errors import ModelFailure, Unstable
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.forcing import Forcing
from tipcal.statistics.regression import THREE_SIGMA
from tipcal.statistics.time_means import BATCHES
from tipcal.tipping.question import Subject
from tipcal.tipping.runs.final import FinalRuns
from tipcal.tipping.runs.forced import ForcedRun
from tipcal.tipping.runs.problem import ForcedProblem

_DEFAULT_WAIT = 100
"""By default the last forcing is held for up to this many times the length of the forced run."""


class Ending(IntEnum):
    """Why a run under the held forcing has ended. forced.nc stores these numbers."""

    COLLAPSED = 0
    SETTLED = 1
    OUT_OF_TIME = 2
    FAILED = 3
    UNSTABLE = 4
    """The model rests on an unstable equilibrium, which nothing disturbs."""
    DIVIDED = 5
    """Chance decides, and the runs do not agree."""


@dataclass(frozen=True)
class Aftermath:
    """A forced run, together with what followed it."""

    ending: Ending
    collapse_times: Array
    """For each output of `collapse`, the steps from the start to its collapse, or infinity."""
    series: Array
    """Those outputs from the start of the forcing on, as (output, step)."""


def follow_on(
    runs: FinalRuns, run: ForcedRun, last_forcing: Array, wait: int | None, until_all: bool
) -> Aftermath:
    """Return what follows a complete `run`, with `last_forcing` held for at most `wait` steps.

    It ends at the first collapse or, with `until_all`, once every output has collapsed.
    """
    held = _HeldRun(runs, run, last_forcing)
    forced_steps = run.series.shape[1]
    wait = _default_wait(runs, forced_steps) if wait is None else wait
    first_window = max(forced_steps, runs.climate.spin_up if runs.climate else 0, 2 * BATCHES) // 2
    ending = Ending.FAILED if run.state is None else None
    while True:
        times = runs.time_at(runs.detector.judge(held.series).steps)
        has_collapsed = np.isfinite(times)
        waited = held.series.shape[1] - forced_steps
        if has_collapsed.all() or (has_collapsed.any() and not until_all):
            ending = Ending.COLLAPSED
        elif ending is None and waited >= wait:
            ending = Ending.OUT_OF_TIME
        if ending is not None:
            return Aftermath(ending, times, held.series)
        window = max(first_window, waited // 2)
        # A window that is cut short is too short to show that nothing changes.
        ending = held.go_on(min(window, wait - waited), may_settle=window <= wait - waited)


def _default_wait(runs: FinalRuns, forced_steps: int) -> int:
    simulator = runs.simulator
    is_cheap = simulator.has_visible_state
    affordable = affordable_steps(simulator) // simulator.calls_per_step if is_cheap else 0
    return min(max(_DEFAULT_WAIT * forced_steps, affordable), MAX_FORCED_STEPS)


class _HeldRun:
    """The continuation of a forced run at a constant forcing."""

    def __init__(self, runs: FinalRuns, run: ForcedRun, last_forcing: Array) -> None:
        self.series = run.series
        self._runs = runs
        self._state = run.state
        self._last_forcing = last_forcing
        self._stream = runs.new_stream()
        # A model with variability is judged by the outputs whose variability has been measured.
        watched = runs.controls.columns if runs.climate else np.arange(len(runs.start.outputs))
        self._columns = np.append(runs.columns, np.setdiff1d(watched, runs.columns)).astype(int)
        self._origin = runs.start.outputs[self._columns]
        self._motion = np.zeros(len(self._columns))
        """How far each output has been from its unforced value."""
        self._motion[: len(run.series)] = np.abs(
            run.series.T - self._origin[: len(run.series)]
        ).max(0)
        self._last_statistics = np.full((2, len(self._columns)), math.nan)

    def go_on(self, steps: int, may_settle: bool) -> Ending | None:
        """Run for one more window, and return how the run has ended, if it has."""
        try:
            statistics = self._run_window(steps)
        except ModelFailure:
            return Ending.FAILED
        change = np.abs(statistics - self._last_statistics)
        self._last_statistics = statistics
        allowed = PLAIN_TOLERANCE * self._motion + 100 * np.spacing(np.abs(statistics[0]))
        if climate := self._runs.climate:
            # The weights double the variance of a mean, and two means are compared.
            variance = 4 * climate.long_run_variance[self._columns] / steps
            allowed += THREE_SIGMA * np.sqrt(variance)
        if not (may_settle and (change <= allowed).all()):
            return None
        is_at_rest = climate is None and (statistics[1] <= allowed).all()
        if is_at_rest and self._is_unstable():
            return None if change.any() else Ending.UNSTABLE
        return Ending.SETTLED

    def _run_window(self, steps: int) -> Array:
        """Return each output's weighted mean and standard deviation over so many more steps."""
        runs = self._runs
        assert self._state is not None
        held = np.broadcast_to(self._last_forcing[:, None], (len(self._last_forcing), steps))
        forcing = Forcing(runs.problem.pattern.indices, held)
        phases = (np.arange(steps) + 0.5) / steps
        weights = np.exp(-1 / (phases * (1 - phases)))
        weights /= weights.sum()
        moments, reference, parts = np.zeros((2, len(self._columns))), None, [self.series]
        try:
            for segment in runs.follow(self._state, forcing, self._columns, self._stream):
                self._state, series = segment.state, segment.series
                parts.append(series[: len(self.series)].copy())
                reference = series[:, 0] if reference is None else reference
                anomalies = series - reference[:, None]  # These keep the digits of a small change.
                own, weights = np.split(weights, [series.shape[1]])
                moments += anomalies @ own, anomalies**2 @ own
                self._motion = np.maximum(self._motion, np.abs(series.T - self._origin).max(0))
        finally:
            self.series = np.hstack(parts)
        return np.array([reference + moments[0], np.sqrt((moments[1] - moments[0] ** 2).clip(0))])

    def _is_unstable(self) -> bool:
        """Return whether a mode grows, although the run may show too little of it yet."""
        assert self._state is not None
        values = self._runs.start.values.copy()
        values[self._runs.problem.pattern.indices] = self._last_forcing
        # A linearisation does not use the outputs, so the state stands in for them.
        equilibrium = Equilibrium(values, self._state, self._state)
        try:
            slowest_stable_mode(self._runs.simulator, equilibrium)
        except ModelFailure as failure:  # Without a Jacobian, the run alone decides.
            return isinstance(failure, Unstable)
        return False


class HeldRuns(FinalRuns):
    """Forced runs in which a collapse after the forcing's end counts too.

    So does a run that cannot be shown to be safe, so a limit that they give errs on the safe side.
    """

    def __init__(self, subject: Subject, problem: ForcedProblem, wait: int | None) -> None:
        super().__init__(subject, replace(problem, deadline=math.inf))
        self._wait = wait

    def run(self, scale: float, state: Array | None = None, to_end: bool = False) -> ForcedRun:
        run = super().run(scale, state, to_end)
        if run.collapsed:
            return run
        last_forcing = self.problem.forcing(scale).series[:, -1]
        after = follow_on(self, run, last_forcing, self._wait, until_all=False)
        if after.ending is Ending.SETTLED:
            return run
        time = min(after.collapse_times.min(), after.series.shape[1])
        return replace(run, collapse_time=time, is_decided=after.ending is Ending.COLLAPSED)
