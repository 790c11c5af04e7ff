"""`tipcal check`: try each model briefly, and say what a run would cost."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from tipcal.config.experiment import Experiment
from tipcal.config.reading import read_config
from tipcal.config.settings import FixedRun
from tipcal.config.study import CostStudy, Study
from tipcal.config.subsets import choose_subsets
from tipcal.dynamics.settle import settle_start
from tipcal.dynamics.spectrum import slowest_stable_mode
from tipcal.errors import TipcalError
from tipcal.methods.noisy.method import glance
from tipcal.methods.observables import ALTERNATES, alternates, refusing_degenerate
from tipcal.methods.protocol import Cost, Preview
from tipcal.methods.registry import cheaper, method_of
from tipcal.model.equilibrium import Equilibrium, recovery_time, steps_to_recover
from tipcal.observations.evidence import weigh
from tipcal.observations.reading import series_of
from tipcal.observations.sentences import describe_reading, describe_verdict
from tipcal.outcome.idle import describe_idle, idle_parameters, idle_under_forcing
from tipcal.search.threshold import find_tipping
from tipcal.simulation.external import ExternalSimulator
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.workflow.startup import open_pipeline

_SHOWN = 8
_TIMED = 0.05  # seconds
_CONTINUATIONS = 15  # in a typical search on the threshold, with its diagrams
_SECONDS_PER_JOB = 0.06
_SECONDS_TO_DRAW = 6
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
    records = series_of(study) if isinstance(study, Study) else []
    for series in records:
        yield f"read:        {describe_reading(study, series)}"
        yield from (f"warning:     {text}" for text in series.cautions)
    simulator, began = simulator_for(study), time.perf_counter()
    try:
        if isinstance(study, Study):
            equilibrium = method_of(study).start(study, simulator)
        else:
            equilibrium = settle_start(study, simulator)
    finally:
        if simulator.notice:
            yield f"note:        {simulator.notice.strip()}"
    settling, unit, dt = Cost.of(simulator), study.model.time_unit, study.model.dt
    outputs = dict(zip(study.model.outputs, equilibrium.outputs, strict=True))
    names = list(dict.fromkeys([*study.tracked, *outputs]))
    listed = [
        f"{name} = {_with_unit(outputs[name], study.unit(name), 7)}" for name in names[:_SHOWN]
    ]
    yield f"equilibrium: {', '.join(listed)}{', ...' * (len(names) > _SHOWN)}"

    mode = slowest_stable_mode(simulator, equilibrium)
    with refusing_degenerate(study):
        preview = _preview(study, simulator, equilibrium)
    stability, eigenvalue = preview.stability, preview.stability.eigenvalue
    mode = stability.mode or mode
    timescale = _with_unit(recovery_time(eigenvalue, dt), unit, 4)
    yield f"eigenvalue:  {eigenvalue:.8g} ± {stability.error:.1g}"
    in_steps = recovery_time(eigenvalue, 1)
    yield f"timescale:   {timescale} ({in_steps:.4g} steps), of the autocorrelation"
    if mode is not None:
        period = (
            f", with a period of {_with_unit(math.tau * dt / mode.angular_frequency, unit, 4)}"
            if mode.angular_frequency
            else ""
        )
        yield f"slowest mode: decays in {_with_unit(dt / mode.rate, unit, 4)}{period}"
    stds = zip(study.observables[:_SHOWN], stability.stds, strict=False)
    if np.isfinite(stability.stds).all():
        yield "noise:       " + ", ".join(f"std({name}) = {std:.2g}" for name, std in stds)
    if isinstance(study, Study) and stability.covariance is not None:
        evidence = weigh(records, stability.covariance, dt)
        for i, name in enumerate(study.observed):
            tolerance = _with_unit(evidence.mean_tolerance[i], study.unit(name), 2)
            mean = f"{evidence.mean[i]:.7g} ± {tolerance}"
            yield f"observed:    {name} = {mean}. {describe_verdict(study, evidence, i)}"
    if preview.note:
        yield f"method:      {preview.note}"
    yield from (f"warning:     {line}" for line in stability.notice.splitlines())
    if alternates(study, stability.matrix):
        yield f"warning:     {ALTERNATES}"
    if stability.noise_can_tip:
        yield "warning:     a fluctuation of six standard deviations would tip it; use less noise."
    if isinstance(study, Study):
        before = Cost.of(simulator)
        steps = steps_to_recover(eigenvalue)
        idle = idle_parameters(study, simulator, [equilibrium], steps, forced=preview.disturbance)
        if idle.any() and study.threshold is not None:
            idle = idle_under_forcing(study, simulator, equilibrium, steps, idle)
        settling += Cost.of(simulator) - before  # The final check does the same.
        if idle.any():
            yield f"warning:     {describe_idle(study, idle)}"

    if isinstance(simulator, ExternalSimulator):
        yield from _estimate_launches(
            study, simulator, settling + preview.whole, preview.each, jobs, began
        )
        return
    steps = (settling + preview.whole).steps
    word = "roughly" if isinstance(study, Study) else "at least"
    if isinstance(study, Study) and study.tunes_threshold and study.threshold is not None:
        so_far, name = simulator.steps, study.threshold.parameter
        tipping = find_tipping(study, simulator, equilibrium)
        at = f"{name} = {_with_unit(tipping.forcing, study.unit(name), 4)}"
        yield "threshold:   " + (
            f"none up to {at}" if tipping.kind == "none" else f"{at} ({tipping.kind})"
        )
        searches = 2 if study.latest_study else 1
        steps = searches * (steps + _CONTINUATIONS * (simulator.steps - so_far))
        jobs *= searches
    seconds = steps * _pace(simulator, equilibrium) + jobs * _SECONDS_PER_JOB + _SECONDS_PER_STUDY
    duration = f"{_duration(seconds)} on one core"
    yield f"estimate:    {word} {steps:.0e} model steps in up to {jobs} jobs; {duration}"
    if isinstance(study, Study) and (other := cheaper(study, simulator, equilibrium, preview)):
        saving = f"roughly {(settling + other.whole).steps:.0e} steps ({other.note})"
        yield f"tip:         `method: auto` would take {saving}."


def _estimate_launches(
    study: Experiment[Any],
    simulator: ExternalSimulator,
    whole: Cost,
    each: Cost,
    jobs: int,
    began: float,
) -> Iterator[str]:
    """From the launches that were made anyway: their start-up, and their time for each step."""
    assert isinstance(study, Study)
    steps, seconds = np.transpose(simulator.timings)
    startup, pace = nnls(np.transpose([np.ones(len(steps)), steps]), seconds)[0]
    own = (time.perf_counter() - began - seconds.sum()) / len(steps)
    per_job = _SECONDS_PER_JOB * jobs / max(1, study.settings.iterations * study.settings.starts)

    def described(cost: Cost, besides: float) -> str:
        took = cost.launches * (startup + own) + cost.steps * pace + besides
        return f"{cost.launches:.0f} launches and {cost.steps:.0e} model steps; {_duration(took)}"

    yield f"launches:    {simulator.launches} so far, of {startup:.2g} s and {pace:.2g} s a step"
    if study.settings.iterations:
        yield f"iteration:   roughly {described(each, per_job)} on one core"
    count = method_of(study).typical_iterations(study)
    total = described(whole, count * per_job + _SECONDS_TO_DRAW)
    yield f"estimate:    roughly {total} on one core, for {count} iteration{'s' * (count != 1)}"
    if study.threshold or study.settings.sweep:
        yield "             Each threshold takes some 50 launches more, and each ramp 1,000."


def _preview(study: Experiment[Any], simulator: Simulator, equilibrium: Equilibrium) -> Preview:
    if isinstance(study, Study):
        return method_of(study).preview(study, simulator, equilibrium)
    assert isinstance(study, CostStudy)
    return Preview(glance(study, simulator, equilibrium, FixedRun())[0], Cost(_cost_steps(study)))


def _pace(simulator: Simulator, equilibrium: Equilibrium) -> float:
    """Seconds for each step, from a run that is not mostly overhead."""
    steps, columns = min(256, simulator.chunk_steps), np.arange(1)
    while True:
        began, before = time.perf_counter(), simulator.steps
        simulator.run(
            equilibrium.state, equilibrium.values, steps, columns, Stream(0, amplitude=1e-3)
        )
        took = time.perf_counter() - began
        if took > _TIMED or steps == simulator.chunk_steps:
            return took / (simulator.steps - before)
        steps = min(16 * steps, simulator.chunk_steps)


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
