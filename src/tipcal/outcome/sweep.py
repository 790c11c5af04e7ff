"""The sweep: a hysteresis experiment, in which one parameter (the forcing) is ramped slowly.

The model runs without noise while the forcing moves at a constant rate through the turning points
that the user gave. Each stretch between two of them is a leg. The collapse is the forcing at the
first transition of the first observable, and the recovery is that at the transition back. As the
model lags behind its equilibrium, it collapses later than the equilibrium loses stability.

A transition is a crossing of the `level` that the user gave. Without one, runs at constant forcing
find where the equilibrium jumps, and the transition is where the ramp is half way through a jump.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.stepped.constant_runs import ConstantRuns
from tipcal.dynamics.stepped.run_outcome import ConstantRun, Outcome
from tipcal.dynamics.stepped.stepped_continuation import SearchStopped, SteppedContinuation
from tipcal.dynamics.threshold_problem import ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Code
from tipcal.records.results import FinalCheck, SweepRecord
from tipcal.records.versions import VERSIONS
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

_STORED_SAMPLES = 6000
"""A ramp is thinned to at most this many samples after its first. More would enlarge the file, and
fewer would locate a jump less precisely."""

_STAIRS_PER_LEG = 400
"""A program without a forcing file climbs a leg in about this many stairs of constant forcing.
Fewer would make the staircase coarser, and more would start the program more often."""

_PROBES_PER_LEG = 20
"""Where the model has no stable equilibrium, the next one is sought on a grid with this many
forcings to a leg. A finer grid costs more runs that never settle, and a coarser one could
pass over a short stable branch."""


def sweep(study: Study, simulator: Simulator, check: FinalCheck) -> SweepRecord:
    """Return the ramps of the starting and the calibrated model, with NaN for what is missing."""
    forcing = np.full((len(VERSIONS), _STORED_SAMPLES + 1), np.nan)
    response = np.full_like(forcing, np.nan)
    transitions = np.full((len(VERSIONS), 2), np.nan)
    problems = []
    if check.measurement is not None:
        initial = check.measurement.initial.equilibrium
        simulator.known_equilibrium = initial
        recovery_steps = check.measurement.slowest_steps(study.model.dt)
        for version, equilibrium in enumerate((initial, check.progress.point.equilibrium)):
            ramp = _Ramp(study, simulator, equilibrium, recovery_steps[version])
            run = ramp.run()
            forcing[version, : len(run.steps)] = ramp.forcing_at(run.steps)
            response[version, : len(run.steps)] = run.response
            if run.failure:
                problems.append(
                    Code.SWEEP_STOPPED.notice(
                        f"The sweep of the {study.name_of(version)} stopped: {run.failure}."
                    )
                )
            steps = ramp.transition_steps(run)
            transitions[version, : len(steps)] = ramp.forcing_at(np.array(steps))
    return SweepRecord(
        collapse=transitions[:, 0],
        recovery=transitions[:, 1],
        forcing=forcing,
        response=response,
        sweep_launches=simulator.launches,
        problems=tuple(problems),
    )


@dataclass(frozen=True)
class _RampRun:
    """The model's response to a ramp."""

    steps: Array
    """The number of the model's step at each stored sample."""
    response: Array
    """The first observable at each stored sample."""
    level_crossings: list[float]
    """The steps of the first two crossings of the user's `level`, found before thinning."""
    failure: str
    """Why the ramp ended early, or "" if it did not."""


class _Ramp:
    """The ramp of one model, which begins at its equilibrium `start`."""

    def __init__(
        self, study: Study, simulator: Simulator, start: Equilibrium, recovery_steps: float
    ) -> None:
        settings = study.settings.sweep
        assert settings is not None
        self.study = study
        self.simulator = simulator
        self.start = start
        self.recovery_steps = recovery_steps
        self.level = settings.level
        self.forcing_index = study.model.index_of(settings.parameter)
        self.output_index = int(study.columns[0])
        self.forcing_per_step = settings.rate * study.model.dt
        self.turning_forcings = np.array([start.values[self.forcing_index], *settings.turns])
        """The forcing at the start, and at the end of each leg."""
        leg_steps = np.ceil(np.abs(np.diff(self.turning_forcings)) / settings.rate / study.model.dt)
        self.turning_steps = np.concatenate([[0], np.cumsum(leg_steps)]).astype(int)
        """The step at which each of `turning_forcings` is reached."""

    def forcing_at(self, steps: Array) -> Array:
        return np.interp(steps, self.turning_steps, self.turning_forcings)

    def run(self) -> _RampRun:
        """Return the model's response to the whole ramp, or to the part before it fails."""
        self.simulator.start_run()
        thinning = max(1, math.ceil(self.turning_steps[-1] / _STORED_SAMPLES))
        previous, last_step = self.start.outputs[self.output_index], 0
        stored_steps = [np.zeros(1)]
        stored_response = [np.array([previous])]
        crossings: list[float] = []
        failure = ""
        try:
            for steps, response in self._responses():
                if self.level is not None and len(crossings) < 2:
                    # The previous sample is included, as a crossing may lie between two segments.
                    extended_steps = np.append(steps[0] - 1, steps)
                    extended_response = np.append(previous, response)
                    crossings.extend(_crossings(extended_steps, extended_response, self.level))
                previous, last_step = response[-1], steps[-1]
                is_stored = steps % thinning == 0
                stored_steps.append(steps[is_stored])
                stored_response.append(response[is_stored])
        except ModelFailure as error:
            failure = f"{error} near {self.forcing_at(np.array(last_step)):.5g}"
        return _RampRun(
            steps=np.concatenate(stored_steps),
            response=np.concatenate(stored_response),
            level_crossings=crossings[:2],
            failure=failure,
        )

    def _responses(self) -> Iterator[tuple[Array, Array]]:
        """Yield the step numbers, counted from 1, and the first observable, segment by segment."""
        simulator = self.simulator
        indices, columns = np.array([self.forcing_index]), np.array([self.output_index])
        count = 1 if simulator.can_follow(indices) else _STAIRS_PER_LEG
        state, done = self.start.state, 0
        for begin, end in itertools.pairwise(self.turning_steps):
            length = min(math.ceil((end - begin) / count), simulator.chunk_steps)
            while done < end:
                steps = np.arange(done, min(done + length, end)) + 1
                forcing = Forcing(indices, self.forcing_at(steps)[None])
                for segment in simulator.follow(
                    state, self.start.values, forcing, columns, up_to_failure=True
                ):
                    state, (response,) = segment.state, segment.series
                    yield done + 1 + np.arange(len(response)), response
                    done += len(response)

    def transition_steps(self, run: _RampRun) -> list[float]:
        """Return the steps of the collapse and of the recovery, as far as these happen."""
        if self.level is not None:
            return run.level_crossings
        transitions: list[float] = []
        previous_change = 0.0
        for branch_end, before, after in self._equilibrium_jumps():
            change = after - before
            if change * previous_change > 0 or len(transitions) == 2:
                continue  # A further jump in the same direction is no recovery.
            # The samples just before the branch ends are included, as the jump may follow at once.
            first = max(int(np.searchsorted(run.steps, branch_end)) - 2, 0)
            midpoint = (before + after) / 2
            crossings = _crossings(run.steps[first:], run.response[first:], midpoint)
            if len(crossings):
                transitions.append(crossings[0])
                previous_change = change
        return transitions

    def _equilibrium_jumps(self) -> Iterator[tuple[float, float, float]]:
        """Yield each jump of the equilibrium along the ramp, until the model fails.

        A jump is the step at which the forcing reaches the end of a stable branch, the first
        observable there, and that observable on the new branch.
        """
        problem = ThresholdProblem(
            self.forcing_index,
            self.turning_forcings[1],
            self.study.columns[:1],
            self.study.settings.equilibration,
        )
        with contextlib.suppress(ModelFailure):
            runs = ConstantRuns(self.simulator, problem, self.start, self.recovery_steps)
            last_run = runs.control
            for leg, (begin, end) in enumerate(itertools.pairwise(self.turning_forcings)):
                jumps, last_run = _jumps_along_leg(runs, last_run, end)
                for before, after in jumps:
                    steps_into_leg = abs(before.forcing - begin) / self.forcing_per_step
                    step = self.turning_steps[leg] + steps_into_leg
                    yield step, before.settled_mean[0], after.settled_mean[0]


def _jumps_along_leg(
    runs: ConstantRuns, start: ConstantRun, end: float
) -> tuple[list[tuple[ConstantRun, ConstantRun]], ConstantRun]:
    """Return the runs on both sides of each jump up to the forcing `end`, and the last run.

    Where the model does not settle, as when it oscillates, the forcing is advanced until it does.
    """
    jumps = []
    probe_spacing = (end - start.forcing) / _PROBES_PER_LEG
    current = start
    while current.forcing != end:
        continuation = SteppedContinuation(runs, current, end)
        with contextlib.suppress(SearchStopped):
            for stability_loss in continuation.losses():
                if stability_loss.reaches_new_equilibrium:  # The model settled on another branch.
                    jumps.append((stability_loss.before, stability_loss.after))
        current = continuation.branch[-1]
        settled = _next_settled_run(runs, current, end, probe_spacing)
        if settled is None:
            break
        if _shows_hysteresis(runs, current, settled):
            jumps.append((current, settled))
        current = settled
    return jumps, current


def _next_settled_run(
    runs: ConstantRuns, start: ConstantRun, end: float, spacing: float
) -> ConstantRun | None:
    """Return the first run that settles, at forcings about `spacing` apart up to `end`, or None."""
    probe_count = math.ceil((end - start.forcing) / spacing)
    for forcing in np.linspace(start.forcing, end, probe_count + 1)[1:]:
        run = runs.run(start, forcing)
        if run.outcome is Outcome.SETTLED:
            return run
    return None


def _shows_hysteresis(runs: ConstantRuns, before: ConstantRun, after: ConstantRun) -> bool:
    """Return whether most of the change from `before` to `after` outlasts undoing the forcing."""
    returned = runs.run(after, before.forcing)
    change = abs(after.settled_mean[0] - before.settled_mean[0])
    remaining = abs(returned.settled_mean[0] - before.settled_mean[0])
    return returned.outcome is Outcome.SETTLED and remaining > change / 2 + before.uncertainty[0]


def _crossings(steps: Array, values: Array, level: float) -> Array:
    """Return the steps at which `values` crosses `level`, by linear interpolation."""
    above = values > level
    i = np.flatnonzero(above[1:] != above[:-1])
    return steps[i] + (steps[i + 1] - steps[i]) * (level - values[i]) / (values[i + 1] - values[i])
