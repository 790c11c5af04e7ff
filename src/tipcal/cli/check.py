"""`tipcal check`: try each model briefly, and say what a run would cost."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from tipcal.config.reading import read_config
from tipcal.config.settings import FixedRun
from tipcal.config.study import CostStudy, Experiment, Study
from tipcal.config.subsets import choose_subsets
from tipcal.dynamics.settle import settle_start
from tipcal.errors import ModelFailure, TipcalError
from tipcal.methods.noisy.measure import Measured, measure, watch
from tipcal.methods.noisy.signals import Signals
from tipcal.methods.observables import ALTERNATES, alternates, refusing_degenerate, require_digits
from tipcal.methods.registry import method_of
from tipcal.model.rest import recovery_time, steps_to_recover
from tipcal.outcome.idle import describe_idle, idle_parameters
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.random import Stream
from tipcal.workflow.startup import open_pipeline

_SHOWN = 8
_TYPICAL_SLOWDOWN = 3
_SECONDS_PER_JOB = 0.06
_SECONDS_PER_STUDY = 12  # compiling and drawing


def check_config(path: Path) -> bool:
    """Print a verdict for each study. Returns whether all can run."""
    pipeline = open_pipeline(read_config(path))
    print(f"{path} is valid.")
    good = True
    for study in pipeline.project.everything:
        print(f"\n{study.where.rstrip('.')} ({study.source.name})")
        try:
            with threadpool_limits(1), study.source.local_imports():
                for line in _try(study, pipeline.graphs[study.folder].count()):
                    print(f"  {line}", flush=True)
        except TipcalError as error:
            good = False
            print(f"  PROBLEM: {str(error).rstrip('.')}.")
    if not any(Path(folder, "Snakefile").exists() for folder in (".", "workflow")):
        print("\nThere is no Snakefile here. `tipcal init` writes one, and keeps your files.")
    return good


def _try(study: Experiment[Any], jobs: int) -> Iterator[str]:
    if study.source.watched:
        yield f"watching:    {', '.join(map(_shortened, study.source.watched))}"
    simulator, signals = simulator_for(study), Signals.of(study)
    try:
        rest = settle_start(study, simulator)
    finally:
        if simulator.notice:
            yield f"note:        {simulator.notice.strip()}"
    settling = simulator.steps
    outputs = dict(zip(study.model.outputs, rest.outputs, strict=True))
    names = list(dict.fromkeys([*study.tracked, *outputs]))
    listed = [f"{name} = {_with_unit(outputs[name], study.unit(name), 7)}" for name in names]
    yield f"equilibrium: {', '.join(listed[:_SHOWN])}{', ...' * (len(listed) > _SHOWN)}"

    given = study.settings.fixed_run if isinstance(study, Study) else FixedRun()
    brief = FixedRun(linearise=given.linearise, max_steps=given.max_steps)
    with refusing_degenerate(study):
        measured = measure(
            signals, simulator, rest, Stream(study.settings.seed, "check"), brief, window=2000
        )
    require_digits(study, measured.run.series)
    eigenvalue, error = measured.stability.eigenvalue, measured.stability.error
    if eigenvalue >= 1:
        raise ModelFailure("this equilibrium is not stable; start the model elsewhere")
    near_brink = watch(study, signals, measured)
    timescale = _with_unit(recovery_time(eigenvalue, study.model.dt), study.model.time_unit, 4)
    yield f"eigenvalue:  {eigenvalue:.8g} ± {error:.1g}"
    yield f"timescale:   {timescale} ({recovery_time(eigenvalue, 1):.4g} steps)"
    stds = zip(study.observables[:_SHOWN], measured.stability.stds[0], strict=False)
    yield "noise:       " + ", ".join(f"std({name}) = {std:.2g}" for name, std in stds)
    if alternates(measured.stability.matrix):
        yield f"warning:     {ALTERNATES}"
    if near_brink:
        yield "warning:     a fluctuation of six standard deviations would tip it; use less noise."
    if isinstance(study, Study):
        idle = idle_parameters(study, simulator, [rest], steps_to_recover(eigenvalue))
        if idle.any():
            yield f"warning:     {describe_idle(study, idle)}"

    began = time.perf_counter()
    measured.run.extend(measured.run.length)
    pace = (time.perf_counter() - began) / (measured.run.length / 2)
    if pace < 1e-6:  # So short a run is mostly overhead.
        began = time.perf_counter()
        signals.start(simulator, rest, Stream(0).scaled(measured.noise_factor)).extend(2**17)
        pace = (time.perf_counter() - began) / 2**17
    if isinstance(study, Study):
        steps, word = _study_steps(study, signals, measured, settling), "roughly"
    else:
        assert isinstance(study, CostStudy)
        steps, word = _cost_steps(study), "at least"
    seconds = steps * pace + jobs * _SECONDS_PER_JOB + _SECONDS_PER_STUDY
    duration = f"{_duration(seconds)} on one core"
    yield f"estimate:    {word} {steps:.0e} model steps in {jobs} jobs; {duration}"


def _study_steps(study: Study, signals: Signals, measured: Measured, settling: int) -> float:
    """An order of magnitude: how far the model will slow down is not known in advance."""
    settings = study.settings
    exact = signals.is_exact(measured.stability)
    slowdown = _TYPICAL_SLOWDOWN if settings.goal == "destabilize" and settings.iterations else 1
    timescale = slowdown * steps_to_recover(measured.stability.eigenvalue)
    settle = settings.equilibration.steps + (3 if study.model.state else 40) * timescale
    run = slowdown * measured.run.length / 2
    check = settings.check.steps or run * (1 if exact else 3)
    search = method_of(study).typical_steps(study, timescale, run, settle)
    return settling + settings.starts * search + 2 * settings.check.replicates * check


def _cost_steps(study: CostStudy) -> float:
    settings = study.settings
    baselines = len(study.free) * settings.baseline_repeats * settings.baseline_steps
    first = settings.first_length or settings.baseline_steps
    return 2 * (baselines + len(choose_subsets(study)) * settings.repeats * first)


def _shortened(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _with_unit(value: float, unit: str, digits: int) -> str:
    return f"{value:.{digits}g}" + ("" if unit == "1" else f" {unit}")


def _duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
