"""Estimating for `tipcal check` how many model steps and how much time a study will take.

Snakemake runs a study as many small jobs. The estimates are rough, and their constants affect
nothing but the printed lines.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.ensemble.forecast import study_cost, typical_iterations
from tipcal.methods.protocol import TYPICAL_SLOWDOWN, Cost, Preview
from tipcal.methods.registry import method_of, preview_of_auto_if_cheaper
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.report.terminal import describe_threshold
from tipcal.simulation.external import ExternalSimulator
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.stages.graph import questions_asked
from tipcal.stages.wiring import STAGE_INPUTS
from tipcal.study.experiment import Experiment
from tipcal.study.study import CostStudy, Study
from tipcal.study.subsets import choose_subsets
from tipcal.text import format_quantity
from tipcal.tipping.forced import ForcedQuestion
from tipcal.tipping.runs.climate import relative_variability, survey_climate
from tipcal.tipping.runs.control import ControlRuns
from tipcal.tipping.runs.critical_scale import COSTLY_TOLERANCE, is_left_to_chance
from tipcal.tipping.runs.forced import ForcedRuns

_SECONDS_PER_JOB = 0.06
"""Roughly the time that Snakemake takes to schedule a job and to store its result."""

_SECONDS_TO_COMPILE_OR_DRAW = 6
"""Roughly the time to compile a Python model, and also the time to draw a study's figures."""

_THRESHOLDS_PER_SEARCH = 45
"""Roughly how often a search locates the threshold, with its scouts and the final diagrams."""

_LAUNCHES_PER_THRESHOLD, _TIMESCALES_PER_THRESHOLD = 50, 1500
"""Roughly what it takes to bracket and confirm a program's threshold: the launches, and the model
time as a multiple of the autocorrelation time."""

_FIT_RUNS_PER_PARAMETER = 80
"""Roughly how often a fit to forced records runs the model through them, for each parameter."""

_SEARCHES_PER_DIAGRAM = 4
"""Roughly the cost of a whole diagram, with the way back, over that of locating its threshold."""

_MIN_TIMING_SECONDS = 0.05
"""The model's speed is taken from a run that lasts this long. A shorter one would mostly time the
overhead of starting it, and a longer one would slow the check."""


@dataclass(frozen=True)
class Trial:
    """What `tipcal check` has learnt by trying a model."""

    simulator: Simulator
    equilibrium: Equilibrium
    preview: Preview
    """The method's quick measurement of stability, with the cost that it expects for the search."""
    one_off_cost: Cost
    """The cost of work that the study does only once, such as settling to the equilibrium."""
    start_time: float
    """The value of `time.perf_counter` when the trial began."""

    @property
    def total_cost(self) -> Cost:
        """The expected cost of the whole study."""
        return self.one_off_cost + self.preview.total_cost


def estimate_lines(study: Experiment[Any], trial: Trial, job_count: int) -> Iterator[str]:
    """Yield the lines that estimate the cost of a study which has up to `job_count` jobs."""
    if isinstance(trial.simulator, ExternalSimulator):
        assert isinstance(study, Study)
        yield from _program_estimate(study, trial, trial.simulator)
    elif isinstance(study, Study):
        yield from _python_model_estimate(study, trial, job_count)
    else:
        yield _estimate_line("at least", trial, trial.total_cost.steps, job_count)


def mean_state_lines(
    study: Study, simulator: Simulator, start: Equilibrium, start_time: float
) -> Iterator[str]:
    """Yield lines on the first control run, the lengths of run that follow, and the cost.

    These are for a model that is measured by its time means, and not at an equilibrium.
    `start_time` is the value of `time.perf_counter` when the trial of the model began.
    """
    climate, control = survey_climate(ControlRuns(study.control_plan, simulator, "trial"), start)
    statistics = control.statistics
    means = zip(study.tracked, statistics.mean, statistics.error, strict=False)
    yield labelled("mean state", ", ".join(f"{name} = {m:.6g} ± {e:.1g}" for name, m, e in means))
    spin_up, averaging, horizon = (
        format_quantity(steps * study.model.dt, study.model.time_unit)
        for steps in (climate.spin_up, climate.averaging, climate.horizon)
    )
    yield labelled("control run", f"{spin_up} of spin-up, then {averaging} of averaging")
    yield labelled("forced run", horizon)

    problem = study.forced_question.problem_of_search(climate.horizon)
    runs = ForcedRuns(simulator, problem, control.mean_state, climate.excursion)
    by_chance = is_left_to_chance(relative_variability(runs, climate), COSTLY_TOLERANCE / 2)
    cost = study_cost(study, climate, runs.stairs or 1, Cost.of(simulator), by_chance)
    yield labelled(
        "estimate",
        _describe_cost(
            study, simulator, control.mean_state, start_time, cost, typical_iterations(study) + 1
        ),
    )


def is_from_jacobian(study: Experiment[Any], preview: Preview) -> bool:
    """Return whether the study's method took the slowest mode in `preview` from the Jacobian."""
    fits_modes_to_observables = isinstance(study, Study) and method_of(study).measures_slowest_mode
    return preview.stability.mode is not None and not fits_modes_to_observables


def cost_study_steps(study: CostStudy) -> float:
    """Return a lower estimate of the model steps of a cost study.

    It makes baseline runs for each parameter alone, and then runs for subsets of the parameters.
    """
    settings = study.settings
    baseline_steps = len(study.free_indices) * settings.baseline_repeats * settings.baseline_steps
    first_length = settings.first_length or settings.baseline_steps
    subset_steps = len(choose_subsets(study)) * settings.repeats * first_length
    return 2 * (baseline_steps + subset_steps)


def _python_model_estimate(study: Study, trial: Trial, job_count: int) -> Iterator[str]:
    """Yield any threshold that is asked for, the estimate, and a tip if another method is
    cheaper."""
    simulator = trial.simulator
    steps = (trial.total_cost + _forced_runs_cost(study, simulator)).steps
    if study.fitted and study.settings.iterations:
        steps_before = simulator.steps
        study.forced_records.residuals(simulator, trial.equilibrium)
        steps += _FIT_RUNS_PER_PARAMETER * len(study.parameters) * (simulator.steps - steps_before)
    if study.tunes_threshold:
        steps_before = simulator.steps
        yield _threshold_line(study, trial)
        steps += _THRESHOLDS_PER_SEARCH * (simulator.steps - steps_before)
        if study.latest_study is not None:  # A range has a search for each of its two ends.
            steps *= 2
            job_count *= 2
    elif study.questions and not study.parameters:
        steps_before = simulator.steps
        with contextlib.suppress(ModelFailure):  # The study itself would then search by runs.
            yield _threshold_line(study, trial)
        steps += _SEARCHES_PER_DIAGRAM * (simulator.steps - steps_before)
    yield _estimate_line("roughly", trial, steps, job_count)
    if is_from_jacobian(study, trial.preview):
        return  # `method: auto` would begin with the same Jacobian.
    if alternative := preview_of_auto_if_cheaper(
        study, simulator, trial.equilibrium, trial.preview
    ):
        fewer_steps = (trial.one_off_cost + alternative.total_cost).steps
        yield labelled(
            "tip",
            f"`method: auto` would take roughly {fewer_steps:.0e} steps ({alternative.note}).",
        )


def _threshold_line(study: Study, trial: Trial) -> str:
    """Return a line with what a search would measure of tipping in the starting model."""
    point = study.question.measure(trial.simulator, trial.equilibrium)
    return labelled("tipping", describe_threshold(study, point))


def _estimate_line(qualifier: str, trial: Trial, steps: float, job_count: int) -> str:
    """Return a line with the steps, jobs and time that a study of a Python model will take."""
    seconds = steps * _seconds_per_step(trial.simulator, trial.equilibrium)
    seconds += job_count * _SECONDS_PER_JOB + 2 * _SECONDS_TO_COMPILE_OR_DRAW
    work = f"{qualifier} {steps:.0e} model steps in up to {job_count} jobs"
    return labelled("estimate", f"{work}; {_duration(seconds)} on one core")


def _seconds_per_step(simulator: Simulator, equilibrium: Equilibrium) -> float:
    """Return the time of one model step, from ever longer runs until one is long enough to time."""
    steps = min(256, simulator.chunk_steps)
    first_output = np.arange(1)
    while True:
        start_time = time.perf_counter()
        steps_before = simulator.steps
        weak_noise = Stream(0, amplitude=1e-3)
        simulator.run(equilibrium.state, equilibrium.values, steps, first_output, weak_noise)
        seconds = time.perf_counter() - start_time
        if seconds > _MIN_TIMING_SECONDS or steps == simulator.chunk_steps:
            return seconds / (simulator.steps - steps_before)
        steps = min(16 * steps, simulator.chunk_steps)


def _describe_cost(
    study: Study,
    simulator: Simulator,
    equilibrium: Equilibrium,
    start_time: float,
    cost: Cost,
    iterations: int = 0,
) -> str:
    """Return a phrase with the launches, the model time and the wall time of some work.

    If the work is a whole study, each of its searches has so many `iterations`.
    """
    model_time = format_quantity(cost.steps * study.model.dt, study.model.time_unit)
    work = f"a model time of {model_time}"
    if isinstance(simulator, ExternalSimulator):
        work = f"{cost.launches:.0f} launches and {work}"
        startup_seconds, seconds_per_step = _program_speed(simulator)
        seconds_in_program = sum(seconds for _, seconds in simulator.timings)
        seconds_outside = time.perf_counter() - start_time - seconds_in_program
        seconds = cost.launches * (startup_seconds + seconds_outside / simulator.launches)
    else:
        seconds, seconds_per_step = 0.0, _seconds_per_step(simulator, equilibrium)
    seconds += cost.steps * seconds_per_step
    if iterations:
        jobs = iterations * (len(STAGE_INPUTS) + len(study.free_indices))
        searches = 1 if study.latest_study is None else 2
        seconds += searches * (jobs * _SECONDS_PER_JOB + _SECONDS_TO_COMPILE_OR_DRAW)
    return f"roughly {work}; {_duration(seconds)} on one core"


def _program_speed(simulator: ExternalSimulator) -> Array:
    """Return the seconds to start and for each step, by non-negative least squares on its runs."""
    steps, seconds = np.transpose(simulator.timings)
    return scipy.optimize.nnls(np.column_stack([np.ones(len(steps)), steps]), seconds)[0]


def _program_estimate(study: Study, trial: Trial, simulator: ExternalSimulator) -> Iterator[str]:
    """Yield the estimate for an external program, from the launches that the trial has made."""
    startup_seconds, seconds_per_step = _program_speed(simulator)
    speed = f"each taking {startup_seconds:.2g} s to start and {seconds_per_step:.2g} s a step"
    yield labelled("launches", f"{simulator.launches} so far, {speed}")

    describe = partial(_describe_cost, study, simulator, trial.equilibrium, trial.start_time)
    if study.settings.iterations:
        yield labelled("iteration", describe(trial.preview.iteration_cost))
    total = trial.total_cost + _forced_runs_cost(study, simulator)
    if any(question.stage == "threshold" for question in questions_asked(study)):
        timescales = _TIMESCALES_PER_THRESHOLD * steps_to_recover(
            trial.preview.stability.eigenvalue
        )
        total += Cost(timescales, _LAUNCHES_PER_THRESHOLD)
        if study.settings.iterations:
            total += Cost(TYPICAL_SLOWDOWN * timescales, _LAUNCHES_PER_THRESHOLD)
    iterations = method_of(study).typical_iterations(study)
    noun = "iteration" if iterations == 1 else "iterations"
    yield labelled("estimate", f"{describe(total, iterations + 1)}, for {iterations} {noun}")
    if study.settings.sweep:
        yield labelled("", "Each ramp of the sweep takes some 1,000 launches more.")


def _forced_runs_cost(study: Study, simulator: Simulator) -> Cost:
    """Return the cost of the final runs under a scenario or a sudden forcing, if there are any."""
    cost = Cost()
    for question in study.questions:
        if isinstance(question, ForcedQuestion) and question.problem.steps:
            pattern = question.problem.pattern
            stairs = 0 if simulator.can_follow(pattern.indices) else pattern.stairs
            cost += Cost(question.problem.steps, stairs or 1) * question.typical_runs(False)
    return cost * (2 if study.settings.iterations else 1)


def labelled(label: str, text: str) -> str:
    """Return `text` after its label, which is padded so that successive lines align."""
    heading = f"{label}:" if label else ""
    return f"{heading:<12} {text}"


def _duration(seconds: float) -> str:
    """Return a duration in the largest unit of which it has at least two."""
    for seconds_per_unit, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * seconds_per_unit:
            return f"{seconds / seconds_per_unit:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
