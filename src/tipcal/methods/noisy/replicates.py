"""Measuring a point in several runs, with noise that the search never saw."""

import numpy as np

from tipcal.config.study import Study
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.measure import measure, watch
from tipcal.methods.noisy.signals import Signals, autocovariance_from_run, least_steps
from tipcal.methods.observables import describe_means
from tipcal.methods.protocol import CheckResult, StabilityEstimate
from tipcal.model.equilibrium import steps_to_recover
from tipcal.records.iteration import Point
from tipcal.search.guards import require_return
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.means import eigenvalues_if_means
from tipcal.statistics.var import DegenerateObservables

_SHOWN_RUNS, _SHOWN_STEPS = 8, 2**17


def check_with_noise(study: Study, simulator: Simulator, point: Point) -> CheckResult:
    """If a replicate tips, try once more with noise as weak as the search needed, and weaker."""
    try:
        return _replicate(study, simulator, point, 1.0)
    except ModelFailure:
        return _replicate(study, simulator, point, point.noise_factors.min() / 10)


def _replicate(study: Study, simulator: Simulator, point: Point, factor: float) -> CheckResult:
    """The first replicate settles the length and the noise of all."""
    settings, signals, equilibrium = study.settings, Signals.of(study), point.equilibrium
    count, tracked = settings.check.replicates, len(study.tracked)
    wanted = settings.fixed_run.model_copy(
        update={"steps": settings.check.steps, "precision": settings.check.precision * count**0.5}
    )
    try:
        stream = Stream(settings.seed, "check", 0, amplitude=factor)
        first = measure(
            signals, simulator, equilibrium, stream, wanted, least_steps(point.mode), _SHOWN_STEPS
        )
        noise_can_tip, own, length = watch(study, signals, first), first.stability, first.run.length
        moments, series = [first.blocks.sum(axis=0)], [first.run.series[:, 0]]
        together = (
            1 if simulator.has_visible_state else count - 1
        )  # A program does them in one launch.
        for replicate in range(1, count if own.eigenvalue < 1 else 0, together):
            stream = Stream(settings.seed, "check", replicate, amplitude=first.noise_factor)
            run = signals.start(
                simulator, equilibrium, stream, _SHOWN_STEPS * (replicate < _SHOWN_RUNS)
            )
            moments += list(run.extend(together * length, together))
            shown, each = run.series[:, 0], len(series[0])
            series += list(shown[: len(shown) // each * each].reshape(-1, each))
            if not signals.is_exact(own):
                timescale = steps_to_recover(own.eigenvalue)
                require_return(run, own.stds[0], settings.equilibration, timescale)
        pooled = np.array(moments)
        stability = signals.estimate(pooled, equilibrium) if len(pooled) > 1 else own
    except DegenerateObservables:
        raise ModelFailure("the observables did not vary independently") from None
    if stability.eigenvalue >= 1:
        raise ModelFailure("the equilibrium was not stable")
    means = equilibrium.outputs[study.columns] + pooled[:, 0, 1 : 1 + tracked] / length
    shown = np.array(series[:_SHOWN_RUNS])
    doubt = study.model.sampling is None and eigenvalues_if_means(shown)
    estimate = StabilityEstimate(
        stability.eigenvalue,
        stability.sampling_error,
        stability.matrix,
        stability.stds[0],
        noise_can_tip,
        notice=describe_means(study, *doubt) if doubt else "",
        covariance=autocovariance_from_run(study, stability),
    )
    return CheckResult(estimate, means, shown, first.noise_factor)
