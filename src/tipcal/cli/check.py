"""The command `tipcal check`, which validates a config and tries each of its models briefly.

A config lists studies, and cost studies, which measure how the length of a run grows with the
number of parameters. `Experiment` is the base class of both. For each, this prints the model's
equilibrium, its stability, any warnings, and an estimate of the cost.
"""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tipcal.arrays import Array
from tipcal.cli.estimate import (
    Trial,
    cost_study_steps,
    estimate_lines,
    is_from_jacobian,
    labelled,
    mean_state_lines,
)
from tipcal.config.reading import read_config
from tipcal.config.settings import FixedRun
from tipcal.dynamics.linear.spectrum import slowest_stable_mode
from tipcal.dynamics.settling.settle import settle_start
from tipcal.errors import TipcalError, Unstable
from tipcal.methods.noisy.method import measure_briefly
from tipcal.methods.observables import (
    ALTERNATING_MODE_WARNING,
    degenerate_observables_as_config_error,
    leading_mode_alternates,
)
from tipcal.methods.protocol import Cost, Preview, StabilityEstimate
from tipcal.methods.registry import method_of
from tipcal.model.equilibrium import Equilibrium, recovery_time, steps_to_recover
from tipcal.observations.evidence import estimate_from_records
from tipcal.observations.sentences import describe_reading, describe_verdict
from tipcal.outcome.no_effect import (
    describe_no_effect,
    parameters_without_effect,
    without_effect_under_forcing,
)
from tipcal.records.points import Mode
from tipcal.search.guards import DISTURBANCE_IN_STDS
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.simulator import Simulator
from tipcal.stages.iteration import first_equilibrium
from tipcal.study.experiment import Experiment
from tipcal.study.study import CostStudy, Study
from tipcal.text import format_quantity
from tipcal.workflow.internals import require_tested_snakemake
from tipcal.workflow.startup import open_pipeline

_MAX_OUTPUTS_SHOWN = 8
"""A line lists at most this many of the model's outputs, of which there may be thousands."""


def check_config(path: Path) -> bool:
    """Return whether every study in a config can run, and print what is found about each."""
    raw_config = read_config(path)
    require_tested_snakemake()
    pipeline = open_pipeline(raw_config)
    print(f"{path} is valid.")
    all_can_run = True
    for study in pipeline.project.experiments:
        print(f"\n{study.folder.replace('/', '.')} ({study.source.name})")
        try:
            with threadpool_limits(1), study.source.local_imports():
                for line in _try_study(study, job_count=pipeline.graphs[study.folder].count()):
                    print(f"  {line}", flush=True)
        except TipcalError as error:
            all_can_run = False
            print(f"  PROBLEM: {str(error).rstrip('.')}.")
    if not any(Path(folder, "Snakefile").exists() for folder in (".", "workflow")):
        print("\nThere is no Snakefile here. `tipcal init` writes one, and keeps your files.")
    return all_can_run


def _try_study(study: Experiment[Any], job_count: int) -> Iterator[str]:
    """Yield the lines about one study, each as soon as it is known, since the model may fail."""
    yield from _input_lines(study)
    simulator = simulator_for(study.setup)
    start_time = time.perf_counter()
    try:
        equilibrium, has_time_means = _settle(study, simulator)
    finally:
        for notice in simulator.notices:
            yield labelled("note", notice)
    if has_time_means:
        assert isinstance(study, Study)
        yield from mean_state_lines(study, simulator, equilibrium, start_time)
        return
    one_off_cost = Cost.of(simulator)
    yield _equilibrium_line(study, equilibrium)

    preview, slowest_mode = _preview_and_slowest_mode(study, simulator, equilibrium)
    yield from _stability_lines(study, preview.stability, slowest_mode)
    if isinstance(study, Study):
        yield from _observation_lines(study, preview.stability)
    if preview.note:
        yield labelled("method", preview.note)
    for warning in _stability_warnings(study, preview.stability):
        yield labelled("warning", warning)

    if isinstance(study, Study) and study.parameters:
        cost_before = Cost.of(simulator)
        no_effect = _find_parameters_without_effect(study, simulator, equilibrium, preview)
        one_off_cost += Cost.of(simulator) - cost_before  # The real study repeats this test.
        if no_effect.any():
            yield labelled("warning", describe_no_effect(study, no_effect))
    trial = Trial(simulator, equilibrium, preview, one_off_cost, start_time)
    yield from estimate_lines(study, trial, job_count)


def _input_lines(study: Experiment[Any]) -> Iterator[str]:
    """Yield lines on the files whose changes make results stale, and on the observations read."""
    if study.source.watched:
        yield labelled("watching", ", ".join(map(_relative_if_possible, study.source.watched)))
    if isinstance(study, Study):
        for series in study.series:
            yield labelled("read", describe_reading(series, study.model.time_unit))
            for warning in series.cautions:
                yield labelled("warning", warning)
        for question in study.questions:
            yield from (labelled("read", line) for line in question.describe_inputs())
            yield from (labelled("warning", each) for each in question.input_cautions())


def _relative_if_possible(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _settle(study: Experiment[Any], simulator: Simulator) -> tuple[Equilibrium, bool]:
    """Return the model's first equilibrium, and whether that is only a state to average from."""
    if not isinstance(study, Study):
        return settle_start(simulator, study.settings.equilibration, study.is_only_measured), False
    method = method_of(study)
    record = first_equilibrium(study, simulator, method)
    return record.equilibrium, method.measures_threshold or bool(record.why_not_at_rest)


def _equilibrium_line(study: Experiment[Any], equilibrium: Equilibrium) -> str:
    """Return a line with the outputs at equilibrium, first those that are tuned or held."""
    outputs = dict(zip(study.model.outputs, equilibrium.outputs, strict=True))
    names = list(dict.fromkeys([*study.tracked, *outputs]))
    entries = [
        f"{name} = {format_quantity(outputs[name], study.model.unit(name), digits=7)}"
        for name in names[:_MAX_OUTPUTS_SHOWN]
    ]
    if len(names) > _MAX_OUTPUTS_SHOWN:
        entries.append("...")
    return labelled("equilibrium", ", ".join(entries))


def _preview_and_slowest_mode(
    study: Experiment[Any], simulator: Simulator, equilibrium: Equilibrium
) -> tuple[Preview, Mode | None]:
    """Return a quick measurement of stability, and the slowest mode if that can be found.

    Raises `Unstable` if the Jacobian shows a growing mode. The Jacobian is computed here only if
    the study's method has not already taken the slowest mode from it.
    """
    try:
        with degenerate_observables_as_config_error(study):
            preview = _preview(study, simulator, equilibrium)
    except Unstable:
        raise
    except TipcalError:
        # If the equilibrium is unstable, this raises an error that explains the failure better.
        slowest_stable_mode(simulator, equilibrium)
        raise
    if is_from_jacobian(study, preview):
        return preview, preview.stability.mode
    # Even if a mode was fitted to the observables, they may miss another that grows.
    mode_from_jacobian = slowest_stable_mode(simulator, equilibrium)
    return preview, preview.stability.mode or mode_from_jacobian


def _preview(study: Experiment[Any], simulator: Simulator, equilibrium: Equilibrium) -> Preview:
    """Return a quick measurement of stability by the study's method, with the expected cost."""
    if isinstance(study, Study):
        return method_of(study).preview(study, simulator, equilibrium)
    assert isinstance(study, CostStudy)
    stability = measure_briefly(study, simulator, equilibrium, FixedRun())[0]
    return Preview(stability, Cost(cost_study_steps(study)))


def _stability_lines(
    study: Experiment[Any], stability: StabilityEstimate, mode: Mode | None
) -> Iterator[str]:
    """Yield lines on the leading VAR(1) eigenvalue, the timescales and the size of the noise."""
    dt = study.model.dt
    unit = study.model.time_unit
    yield labelled("eigenvalue", f"{stability.eigenvalue:.8g} ± {stability.error:.1g}")
    timescale = format_quantity(recovery_time(stability.eigenvalue, dt), unit, digits=4)
    in_steps = recovery_time(stability.eigenvalue, 1)
    yield labelled("timescale", f"{timescale} ({in_steps:.4g} steps), the autocorrelation time")
    if mode is not None:
        description = f"decay time {format_quantity(dt / mode.rate, unit, digits=4)}"
        if mode.angular_frequency:
            period = format_quantity(math.tau * dt / mode.angular_frequency, unit, digits=4)
            description += f", oscillating with a period of {period}"
        yield labelled("slowest mode", description)
    if np.isfinite(stability.stds).all():
        stds = zip(study.observables[:_MAX_OUTPUTS_SHOWN], stability.stds, strict=False)
        yield labelled("noise", ", ".join(f"std({name}) = {std:.2g}" for name, std in stds))


def _observation_lines(study: Study, stability: StabilityEstimate) -> Iterator[str]:
    """Yield a line for each observed time series, with its mean and how the model compares."""
    if stability.autocovariance is None:
        return
    record_estimates = estimate_from_records(
        study.observed_series, stability.autocovariance, study.model.dt
    )
    for i, name in enumerate(study.observed):
        tolerance = format_quantity(
            record_estimates.mean_tolerance[i], study.model.unit(name), digits=2
        )
        mean = f"{record_estimates.mean[i]:.7g} ± {tolerance}"
        verdict = describe_verdict(record_estimates, i, name, study.model.time_unit)
        yield labelled("observed", f"{name} = {mean}. {verdict}")


def _stability_warnings(study: Experiment[Any], stability: StabilityEstimate) -> Iterator[str]:
    """Yield warnings that the measured stability may mislead."""
    yield from stability.notice
    if leading_mode_alternates(study, stability.var_matrix):
        yield ALTERNATING_MODE_WARNING
    if stability.noise_can_tip:
        yield (
            f"A fluctuation of {DISTURBANCE_IN_STDS} standard deviations would tip the model. "
            "Use less noise."
        )


def _find_parameters_without_effect(
    study: Study, simulator: Simulator, equilibrium: Equilibrium, preview: Preview
) -> Array:
    """Return a mask of the tuned parameters that change no output, even under the forcing."""
    recovery_steps = steps_to_recover(preview.stability.eigenvalue)
    no_effect = parameters_without_effect(
        study, simulator, [equilibrium], recovery_steps, disturbance=preview.disturbance
    )
    if study.threshold is None or not no_effect.any():
        return no_effect
    return without_effect_under_forcing(study, simulator, equilibrium, recovery_steps, no_effect)
