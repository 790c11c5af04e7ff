"""Estimating for `tipcal check` how many model steps and how much time a study will take.

A study is one calibration, which Snakemake runs as many small jobs. The estimates are rough, and
their constants affect nothing but the printed lines. A launch is one execution of a model that is
an external program. The threshold is the value of a forcing parameter at which the model tips.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from tipcal.cli.formatting import duration, labelled, with_unit
from tipcal.config.experiment import Experiment
from tipcal.config.study import CostStudy, Study
from tipcal.config.subsets import choose_subsets
from tipcal.methods.protocol import Cost, Preview
from tipcal.methods.registry import method_of, preview_of_auto_if_cheaper
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import ThresholdPoint
from tipcal.search.threshold import find_threshold_point
from tipcal.simulation.external import ExternalSimulator
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator

_SECONDS_PER_JOB = 0.06
"""Roughly the time that Snakemake takes to schedule a job and to store its result."""

_SECONDS_TO_COMPILE_OR_DRAW = 6
"""Roughly the time to compile a Python model, and also the time to draw a study's figures."""

_THRESHOLDS_PER_SEARCH = 15
"""Roughly how often a search that tunes the threshold locates it, with the final diagrams."""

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
        yield from _program_estimate(study, trial, trial.simulator, job_count)
    elif isinstance(study, Study):
        yield from _python_model_estimate(study, trial, job_count)
    else:
        yield _estimate_line("at least", trial, trial.total_cost.steps, job_count)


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
    """Yield the threshold if it is tuned, the estimate, and a tip if another method is cheaper."""
    simulator = trial.simulator
    steps = trial.total_cost.steps
    if study.tunes_threshold:
        steps_before = simulator.steps
        yield _threshold_line(study, find_threshold_point(study, simulator, trial.equilibrium))
        steps += _THRESHOLDS_PER_SEARCH * (simulator.steps - steps_before)
        if study.latest_study is not None:  # A range has a search for each of its two ends.
            steps *= 2
            job_count *= 2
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


def _threshold_line(study: Study, threshold: ThresholdPoint) -> str:
    """Return a line with the starting model's threshold and its kind of bifurcation."""
    assert study.threshold is not None
    name = study.threshold.parameter
    location = f"{name} = {with_unit(threshold.forcing, study.unit(name), digits=4)}"
    if threshold.kind == "none":
        return labelled("threshold", f"none up to {location}")
    return labelled("threshold", f"{location} ({threshold.kind})")


def _estimate_line(qualifier: str, trial: Trial, steps: float, job_count: int) -> str:
    """Return a line with the steps, jobs and time that a study of a Python model will take."""
    seconds = steps * _seconds_per_step(trial.simulator, trial.equilibrium)
    seconds += job_count * _SECONDS_PER_JOB + 2 * _SECONDS_TO_COMPILE_OR_DRAW
    work = f"{qualifier} {steps:.0e} model steps in up to {job_count} jobs"
    return labelled("estimate", f"{work}; {duration(seconds)} on one core")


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


def _program_estimate(
    study: Study, trial: Trial, simulator: ExternalSimulator, job_count: int
) -> Iterator[str]:
    """Yield the estimate for an external program, from the launches that the trial has made.

    Their durations are fitted, by non-negative least squares, as a start-up time plus a time for
    each step.
    """
    steps, seconds = np.transpose(simulator.timings)
    design_matrix = np.column_stack([np.ones(len(steps)), steps])
    startup_seconds, seconds_per_step = nnls(design_matrix, seconds)[0]
    seconds_outside_program = time.perf_counter() - trial.start_time - seconds.sum()
    seconds_per_launch = startup_seconds + seconds_outside_program / len(steps)
    max_iterations = max(1, study.settings.iterations * study.settings.starts)
    scheduling_per_iteration = _SECONDS_PER_JOB * job_count / max_iterations

    def describe(cost: Cost, extra_seconds: float) -> str:
        total = cost.launches * seconds_per_launch + cost.steps * seconds_per_step + extra_seconds
        work = f"{cost.launches:.0f} launches and {cost.steps:.0e} model steps"
        return f"roughly {work}; {duration(total)} on one core"

    speed = f"each taking {startup_seconds:.2g} s to start and {seconds_per_step:.2g} s a step"
    yield labelled("launches", f"{simulator.launches} so far, {speed}")
    if study.settings.iterations:
        yield labelled(
            "iteration", describe(trial.preview.iteration_cost, scheduling_per_iteration)
        )
    iterations = method_of(study).typical_iterations(study)
    extra_seconds = iterations * scheduling_per_iteration + _SECONDS_TO_COMPILE_OR_DRAW
    noun = "iteration" if iterations == 1 else "iterations"
    whole_study = describe(trial.total_cost, extra_seconds)
    yield labelled("estimate", f"{whole_study}, for {iterations} {noun}")
    if study.threshold or study.settings.sweep:
        yield labelled("", "Each threshold takes some 50 launches more, and each ramp 1,000.")
