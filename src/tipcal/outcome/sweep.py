"""A slow ramp of one parameter, which tips later than the threshold, as the model lags."""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.constant_runs import ConstantRun, ConstantRuns, Outcome
from tipcal.dynamics.stepping import SteppedContinuation, Stopped
from tipcal.dynamics.threshold_problem import ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.results import VERSIONS, FinalCheck, SweepRecord
from tipcal.simulation.simulator import Simulator

_SAMPLES = 6000
_STRIDES = 20  # per leg, in which a stretch without an equilibrium is passed
_STAIRS = 400  # per leg, for a model that cannot change a parameter as it runs


def sweep(study: Study, simulator: Simulator, check: FinalCheck) -> SweepRecord:
    forcing, response = np.full((2, 2, _SAMPLES + 1), np.nan)
    crossings, problems = np.full((2, 2), np.nan), []
    if check.measurement is not None:
        simulator.known_equilibrium = check.measurement.initial.equilibrium
        timescales = check.measurement.slowest_steps(study.model.dt)
        for i, equilibrium in enumerate(
            (check.measurement.initial.equilibrium, check.progress.point.equilibrium)
        ):
            ramp = _Ramp(study, simulator, equilibrium, timescales[i])
            steps, values, problem = ramp.run()
            forcing[i, : len(steps)], response[i, : len(steps)] = ramp.forcing(steps), values
            if problem:
                problems.append(f"The sweep of the {VERSIONS[i]} model stopped: {problem}.")
            found = ramp.crossings if ramp.level is not None else ramp.jumps(steps, values)
            crossings[i, : len(found)] = ramp.forcing(np.array(found))
    return SweepRecord(
        collapse=crossings[:, 0],
        recovery=crossings[:, 1],
        forcing=forcing,
        response=response,
        sweep_launches=simulator.launches,
        problems="\n".join(problems),
    )


class _Ramp:
    def __init__(
        self, study: Study, simulator: Simulator, equilibrium: Equilibrium, timescale: float
    ) -> None:
        settings = study.settings.sweep
        assert settings is not None
        self.study, self.simulator, self.start, self.timescale = (
            study,
            simulator,
            equilibrium,
            timescale,
        )
        self.which = list(study.model.parameters).index(settings.parameter)
        self.column, self.level = int(study.columns[0]), settings.level
        self.corners = np.array([equilibrium.values[self.which], *settings.turns])
        self.rate = settings.rate * study.model.dt
        """The forcing's change in a step."""
        lengths = np.ceil(np.abs(np.diff(self.corners)) / settings.rate / study.model.dt)
        self.times = np.concatenate([[0], np.cumsum(lengths)]).astype(int)
        self.crossings: list[float] = []
        """The steps at which `level` was crossed, out and back."""

    def forcing(self, steps: Array) -> Array:
        return np.interp(steps, self.times, self.corners)

    def run(self) -> tuple[Array, Array, str]:
        """The ramp's samples, as steps and values, and why it ended early if it did."""
        self.simulator.start_run()
        stride = max(1, math.ceil(self.times[-1] / _SAMPLES))
        state, last, problem = self.start.state, self.start.outputs[self.column], ""
        kept_steps, kept = [np.zeros(1)], [np.array([last])]
        for steps in self._pieces():
            try:
                segment = self.simulator.ramp(
                    state, self.start.values, self.which, self.forcing(steps), self.column
                )
            except ModelFailure as failure:
                problem = f"{failure} near {self.forcing(steps[:1])[0]:.5g}"
                break
            seen = segment.series[0]
            if self.level is not None:
                found = _crossings(
                    np.append(steps[0] - 1, steps), np.append(last, seen), self.level
                )
                self.crossings = [*self.crossings, *found[:2]][:2]
            state, last = segment.state, seen[-1]
            kept_steps.append(steps[steps % stride == 0])
            kept.append(seen[steps % stride == 0])
        return np.concatenate(kept_steps), np.concatenate(kept), problem

    def _pieces(self) -> Iterator[Array]:
        for begin, end in itertools.pairwise(self.times):
            size = min(self.simulator.chunk_steps, max(1, math.ceil((end - begin) / _STAIRS)))
            for first in range(begin, end, size):
                yield np.arange(first, min(first + size, end)) + 1

    def jumps(self, steps: Array, values: Array) -> list[float]:
        """The steps at which the ramp is half way through its first jump, and the first back."""
        found: list[float] = []
        direction = 0.0
        for step, before, after in self._gaps():
            if direction * (after - before) > 0 or len(found) == 2:
                continue
            # The sample before the fold is included, as the jump may follow it at once.
            later = slice(max(int(np.searchsorted(steps, step)) - 2, 0), None)
            passed = _crossings(steps[later], values[later], (before + after) / 2)
            if len(passed):
                found.append(passed[0])
                direction = after - before
        return found

    def _gaps(self) -> Iterator[tuple[float, float, float]]:
        """Yield each jump of the equilibrium: the ramp's step there, and the levels around it."""
        settings, columns = self.study.settings.equilibration, self.study.columns[:1]
        question = ThresholdProblem(self.which, self.corners[1], columns, settings)
        with contextlib.suppress(ModelFailure):
            runs = ConstantRuns(self.simulator, question, self.start, self.timescale)
            last = runs.control
            for first_step, begin, end in zip(
                self.times, self.corners, self.corners[1:], strict=False
            ):
                jumps, last = _jumps_between(runs, last, end)
                for before, after in jumps:
                    step = first_step + abs(before.forcing - begin) / self.rate
                    yield step, before.level[0], after.level[0]


def _jumps_between(
    runs: ConstantRuns, start: ConstantRun, end: float
) -> tuple[list[tuple[ConstantRun, ConstantRun]], ConstantRun]:
    """Return the runs on both sides of each jump up to the forcing `end`, and the last run.

    Where the model does not settle, as when it oscillates, it is taken on until it does again.
    """
    jumps, stride = [], (end - start.forcing) / _STRIDES
    while start.forcing != end:
        leg = SteppedContinuation(runs, start, end)
        with contextlib.suppress(Stopped):
            for loss in (loss for loss in leg.losses() if loss.has_landed):
                jumps.append((loss.before, loss.after))
        start = leg.branch[-1]
        count = math.ceil((end - start.forcing) / stride)
        further = (runs.run(start, at) for at in np.linspace(start.forcing, end, count + 1)[1:])
        landing = next((run for run in further if run.outcome is Outcome.SETTLED), None)
        if landing is None:
            break
        back = runs.run(landing, start.forcing)
        gone, stayed = (abs(run.level[0] - start.level[0]) for run in (landing, back))
        if back.outcome is Outcome.SETTLED and stayed > gone / 2 + start.uncertainty[0]:
            jumps.append((start, landing))
        start = landing
    return jumps, start


def _crossings(steps: Array, values: Array, level: float) -> Array:
    above = values > level
    i = np.flatnonzero(above[1:] != above[:-1])
    return steps[i] + (steps[i + 1] - steps[i]) * (level - values[i]) / (values[i + 1] - values[i])
