"""The final forced runs of the starting and the calibrated model, which the search has not seen.

A search favours parameters at which chance looked like a gain, so each result is measured again.
The critical scale is the least factor on a forcing that brings the collapse. Where internal
variability decides the outcome, it is the factor that collapses half of the runs. Each run then
starts from another state of the unforced model, so that all have their own weather.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.errors import ModelFailure
from tipcal.forced.climate import relative_variability, survey_climate
from tipcal.forced.control import ControlRuns
from tipcal.forced.critical_scale import (
    COSTLY_TOLERANCE,
    CriticalScale,
    RunMaker,
    by_bisection,
    by_probit,
    collapse_times,
    is_left_to_chance,
)
from tipcal.forced.probit import Guess
from tipcal.forced.problem import ForcedProblem, sudden_steps
from tipcal.forced.runs import ForcedRun, ForcedRuns
from tipcal.outcome.versions import INITIAL
from tipcal.records.base import Record
from tipcal.records.forced import Climate, ForcedRecord, ScenarioOutcome, SuddenForcing
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.results import FinalCheck
from tipcal.search.forced_threshold import guess_from
from tipcal.simulation.random import seed_sequence
from tipcal.simulation.simulator import Simulator

R = TypeVar("R", bound=Record)

_EXACT_TOLERANCE = 1e-5
"""The relative width of the final bracket, for a Python model that comes to rest."""
_FRESH_RUNS = 12
"""The number of runs where chance decides. A median of so many has an error of about a third of
the scatter between runs, and a distribution-free 95 % interval needs at least six."""
_CONFIRMATION_MARGIN = 0.01
"""Runs that confirm a threshold lie this share of its distance to either side of it."""
_MARGIN_IN_ERRORS = 8
"""Where chance decides, they lie this many of its standard errors away. That is about three times
the scatter between runs, so that chance alone seldom contradicts a right threshold."""
_SMALLER_FORCINGS = 12
"""A Python model must also withstand this many random forcings below its threshold."""
_STORED_SAMPLES = 1000


def run_forced(
    study: Study,
    simulator: Simulator,
    initial: Progress,
    check: FinalCheck,
    latest: ForcedRecord | None = None,
) -> ForcedRecord:
    """Return the forced runs that the study asks for, for both versions of the model.

    Both searches of a range start from the same model, so its results are reused from the `latest`
    search's record, if that is given.
    """
    record = ForcedRecord(forced_steps=0)
    if initial.best is None or not _has_forced_question(study, initial.point):
        return record
    before, after = initial.point, check.progress.point
    simulator.known_equilibrium = before.equilibrium
    try:
        if latest is not None and latest.by_chance is not None:
            first = _select_version(latest, INITIAL)
        else:
            first = _ForcedModel.of(study, simulator, before, "before").record()
        second = first
        if (after.equilibrium.values != before.equilibrium.values).any():
            second = _ForcedModel.of(study, simulator, after, "after").record()
        record = _join_versions(first, second)
    except ModelFailure as failure:
        record = record.replace(forced_failure=f"In a forced run, {failure}.")
    return record.replace(forced_steps=simulator.steps, forced_launches=simulator.launches)


def _has_forced_question(study: Study, point: Point) -> bool:
    return study.settings.scenario is not None or _sudden_horizon(study, point.climate) > 0


def _sudden_horizon(study: Study, climate: Climate | None) -> int:
    """Return the steps for which a sudden forcing is held, or 0 if the study asks for none.

    A model that is known only by its time means has no bifurcation to give. So its threshold is
    always a forced one, for the horizon of its search if `threshold.within` is left out.
    """
    if study.settings.threshold is None:
        return 0
    return sudden_steps(study) or (climate.horizon if climate else 0)


@dataclass(frozen=True)
class _ForcedModel:
    """One version of the model, with what is needed to make its forced runs."""

    study: Study
    controls: ControlRuns
    point: Point
    climate: Climate | None
    """None for a Python model that comes to rest, whose runs are exact and cheap."""

    @staticmethod
    def of(study: Study, simulator: Simulator, point: Point, name: str) -> "_ForcedModel":
        """Return the model at `point`. A program's variability is measured, if it is not known."""
        has_noise = point.climate is not None
        controls = ControlRuns(study, simulator, "forced", name, with_noise=has_noise)
        climate = point.climate
        if climate is None and not simulator.has_visible_state:
            climate, control = survey_climate(controls, point.equilibrium)
            point = point.replace(
                stored_equilibrium=point.stored_equilibrium.of(control.mean_state)
            )
        return _ForcedModel(study, controls, point, climate)

    def record(self) -> ForcedRecord:
        """Return this version's results, in arrays whose `version` axis has one entry."""
        record = ForcedRecord(forced_steps=0)
        by_chance = False
        if steps := _sudden_horizon(self.study, self.point.climate):
            problem = ForcedProblem.sudden(self.study, steps)
            by_chance = self._is_left_to_chance(problem)
            record = record.replace(sudden=self._sudden(problem))
        if self.study.settings.scenario is not None:
            problem = ForcedProblem.of_scenario(self.study)
            by_chance = self._is_left_to_chance(problem)
            record = record.replace(scenario=self._scenario(problem))
        return record.replace(by_chance=np.array([by_chance]))

    def _runs(self, problem: ForcedProblem) -> ForcedRuns:
        excursions = self.climate.excursion if self.climate else None
        simulator = self.controls.simulator
        equilibrium = self.point.equilibrium
        return ForcedRuns(simulator, problem, equilibrium, excursions, self.controls.new_stream)

    def _variability(self, problem: ForcedProblem) -> float:
        return relative_variability(self._runs(problem), self.climate) if self.climate else 0.0

    def _is_left_to_chance(self, problem: ForcedProblem) -> bool:
        return is_left_to_chance(self._variability(problem), COSTLY_TOLERANCE / 2)

    def _other_states(self) -> Iterator[Array]:
        """Yield unforced states that differ from the search's, and from each other."""
        equilibrium = self.point.equilibrium
        if self.climate is not None:
            yield from self.controls.later_states(equilibrium, self.climate.horizon // 2)
        generator = np.random.default_rng(seed_sequence(self.study.settings.seed, "forced"))
        while True:  # A disturbance of the size of one step's noise breaks any symmetry.
            noise = self.controls.simulator.noise
            assert noise is not None
            normals = generator.standard_normal(noise.shape[-1])
            yield equilibrium.state + 1e-3 * (
                noise @ normals if noise.ndim == 2 else noise * normals
            )

    def _run_maker(self, problem: ForcedProblem) -> RunMaker:
        states = self._other_states() if self._is_left_to_chance(problem) else None
        return RunMaker(self._runs(problem), states)

    def _critical_scale(self, run: RunMaker, guess: Guess | None) -> CriticalScale:
        """Return the critical scale. A `guess` saves runs, but is trusted only loosely."""
        if self.climate is None:
            return run.find(by_bisection(_EXACT_TOLERANCE), None)
        if not self._is_left_to_chance(run.problem):
            return run.find(by_bisection(COSTLY_TOLERANCE), guess and replace(guess, error=0.015))
        runs = _FRESH_RUNS if guess else _FRESH_RUNS + 5  # The first few only find the region.
        search = by_probit(self._variability(run.problem), COSTLY_TOLERANCE / 2, runs)
        return run.find(search, guess and replace(guess, error=0.1))

    def _sudden(self, problem: ForcedProblem) -> SuddenForcing:
        """Return the least sudden forcing that brings the collapse."""
        tipping = self.point.tipping
        guess = None
        if tipping is not None and self.study.settings.scenario is None:
            guess = guess_from(problem, tipping, change=0, error=0)
        critical = self._critical_scale(self._run_maker(problem), guess)
        threshold = problem.sudden_forcing(critical.estimate.value)
        collapsing = [run for run in critical.runs if run.collapsed]
        shown = min(collapsing, key=lambda run: run.scale, default=critical.runs[-1])
        times, response = self._thinned(problem, shown)
        return SuddenForcing(
            threshold=np.array([threshold if critical.is_found else math.nan]),
            interval=np.sort([[problem.sudden_forcing(scale) for scale in critical.interval]]),
            confirmed=np.array([self._confirm(problem, critical)], float),
            within=problem.steps * self.study.model.dt,
            time=times,
            response=response[None],
        )

    def _confirm(self, problem: ForcedProblem, critical: CriticalScale) -> bool | None:
        """Return whether runs from another state collapse above the threshold, and not below it."""
        assert self.study.threshold is not None
        if not self.study.threshold.confirm:
            return None
        runs = self._runs(problem)
        state = next(self._other_states())
        if not critical.is_found:
            safe = problem.max_scale
        else:
            factor = 1 + max(_CONFIRMATION_MARGIN, _MARGIN_IN_ERRORS * critical.estimate.error)
            safe = critical.estimate.value / factor
            beyond = critical.estimate.value * factor
            if not runs.run(beyond, state).collapsed:
                return False
        count = _SMALLER_FORCINGS if self.climate is None else 1
        generator = np.random.default_rng(seed_sequence(self.study.settings.seed, "smaller"))
        shares = (np.arange(count) + generator.uniform(0.25, 0.75, count)) / count
        return not any(runs.run(share * safe, state).collapsed for share in (1, *shares))

    def _scenario(self, problem: ForcedProblem) -> ScenarioOutcome:
        """Return when the scenario brings the collapse, and its critical scale."""
        dt = self.study.model.dt
        run = self._run_maker(problem)
        count = _FRESH_RUNS if self._is_left_to_chance(problem) else 1
        runs = sorted((run(1.0, to_end=True) for _ in range(count)), key=_time_or_infinity)
        times = problem.start_time + dt * collapse_times(runs)
        typical = runs[(count - 1) // 2]
        critical = self._critical_scale(run, Guess(1.0, 0.3) if count > 1 else None)
        interval = np.full(2, math.nan)
        if count > 1:  # These order statistics enclose the median with a probability of 95 %.
            rank = int(stats.binom.ppf(0.025, count, 0.5))
            interval = times[[rank - 1, -rank]]
        sample_times, response = self._thinned(problem, typical)
        forcing = problem.forcing(1.0)
        detector = self._runs(problem).detector
        outcome = ScenarioOutcome(
            tipping_time=_finite_or_nan([np.median(times)]),
            tipping_time_interval=interval[None],
            collapsed_runs=np.array([np.isfinite(times).sum()]),
            runs=np.array([count]),
            recovers=np.array(
                [typical.collapsed and not detector.is_beyond_level(typical.series[:, -1])]
            ),
            critical_scale=np.array([critical.estimate.value if critical.is_found else math.nan]),
            critical_scale_interval=np.array([critical.interval]),
            max_scale=np.array([run.max_scale]),
            time=sample_times,
            forcing=forcing[_sampled_steps(problem)],
            peak_forcing=np.array([forcing.min(), forcing.max()]),
            response=response[None],
        )
        if self._runs(problem).uses_staircase:
            return self._with_stair_errors(problem, outcome)
        return outcome

    def _with_stair_errors(
        self, problem: ForcedProblem, outcome: ScenarioOutcome
    ) -> ScenarioOutcome:
        """Return `outcome` with how its figures change under a staircase of half as many stairs.

        Where chance decides, such a comparison would show only the weather, and is left as NaN.
        """
        time_error = scale_error = np.full(1, math.nan)
        if not self._is_left_to_chance(problem):
            run = self._run_maker(problem.with_half_the_stairs())
            time = problem.start_time + self.study.model.dt * collapse_times([run(1.0)])
            time_error = _finite_or_nan(np.abs(time - outcome.tipping_time))
            if np.isfinite(scale := outcome.critical_scale[0]):
                coarse = self._critical_scale(run, Guess(scale, 0))
                scale_error = np.array([abs(coarse.estimate.value - scale)])
        return outcome.replace(stair_time_error=time_error, stair_scale_error=scale_error)

    def _thinned(self, problem: ForcedProblem, run: ForcedRun) -> tuple[Array, Array]:
        """Return the times of some steps, and the run's first output then; NaN after its end."""
        steps = _sampled_steps(problem)
        series = np.full(problem.steps, math.nan)
        series[: run.series.shape[1]] = run.series[0]
        return problem.start_time + self.study.model.dt * (steps + 1.0), series[steps]


def _sampled_steps(problem: ForcedProblem) -> Array:
    return np.unique(np.linspace(0, problem.steps - 1, _STORED_SAMPLES).round().astype(int))


def _time_or_infinity(run: ForcedRun) -> float:
    return math.inf if run.collapse_time is None else run.collapse_time


def _finite_or_nan(values: Any) -> Array:
    return np.where(np.isfinite(values), values, math.nan)


def _is_by_version(item: Any) -> bool:
    return item.metadata.get("dims", ())[:1] == ("version",)


def _select_version(record: R, version: int) -> R:
    """Return a record with only one entry along the `version` axis of each variable."""
    changes: dict[str, Any] = {}
    for item in fields(record):
        value = getattr(record, item.name)
        if isinstance(value, Record):
            changes[item.name] = _select_version(value, version)
        elif value is not None and _is_by_version(item):
            changes[item.name] = value[[version]]
    return record.replace(**changes)


def _join_versions(first: R, second: R) -> R:
    """Return two records of one version each as one, joined along their `version` axes."""
    changes: dict[str, Any] = {}
    for item in fields(first):
        values = getattr(first, item.name), getattr(second, item.name)
        if isinstance(values[0], Record):
            changes[item.name] = _join_versions(*values)
        elif values[1] is not None and _is_by_version(item):
            # The first may come from a file that was written before the variable existed.
            known = np.full_like(values[1], math.nan) if values[0] is None else values[0]
            changes[item.name] = np.concatenate([known, values[1]])
    return first.replace(**changes)
