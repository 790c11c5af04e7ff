"""The final check of a study: measuring an equilibrium again, with noise that the search never saw.

Several independent runs, the replicates, are pooled for λ. Its error comes from a jackknife that
leaves out one replicate at a time. The first replicate finds how long a run must be and how strong
its noise, and the others copy it.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.noise_level import measure_at_best_noise
from tipcal.methods.noisy.run_length import min_steps_for_mode
from tipcal.methods.noisy.signals import Signals, autocovariance_from_run
from tipcal.methods.noisy.trials import Measurement, NoiseTrials, check_for_tipping
from tipcal.methods.observables import describe_undeclared_means
from tipcal.methods.protocol import CheckResult, StabilityEstimate
from tipcal.model.equilibrium import steps_to_recover
from tipcal.notices import Notices
from tipcal.records.points import Point
from tipcal.search.guards import require_return_to_equilibrium
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.means import detect_averaging
from tipcal.statistics.var import DegenerateObservables
from tipcal.study.study import Study

_MAX_STORED_RUNS = 8
"""The series of this many replicates are stored for the report. More would enlarge the file."""
_MAX_STORED_STEPS = 2**17
"""Each stored series is cut off after this many steps, which is one megabyte."""


def check_with_noise(study: Study, simulator: Simulator, point: Point) -> CheckResult:
    """Return the stability and the means at a point, measured in independent runs.

    If a run fails, for instance by tipping, all are tried again with a tenth of the noise that the
    search used at this point.
    """
    try:
        return _check(study, simulator, point, noise_factor=1.0)
    except ModelFailure:
        return _check(study, simulator, point, noise_factor=point.noise_factors.min() / 10)


def _check(study: Study, simulator: Simulator, point: Point, noise_factor: float) -> CheckResult:
    """Return the check's result, where the search for linear noise begins at `noise_factor`."""
    settings = study.settings
    signals = Signals.of(study)
    # The error of n pooled runs is that of one over √n.
    precision_of_each = settings.check.precision * settings.check.replicates**0.5
    run_settings = settings.fixed_run.model_copy(
        update={"steps": settings.check.steps, "precision": precision_of_each}
    )
    noise = Stream(settings.seed, "check", 0, amplitude=noise_factor)
    min_steps = min_steps_for_mode(point.mode)
    trials = NoiseTrials(
        signals, simulator, point.equilibrium, noise, run_settings, min_steps, _MAX_STORED_STEPS
    )
    try:
        first = measure_at_best_noise(trials)
        noise_can_tip = check_for_tipping(study, signals, first)
        _require_stable(first.estimate.eigenvalue)
        moments, series = _replicate(study, signals, first)
        stability = signals.estimate(moments, point.equilibrium)
    except DegenerateObservables:
        raise ModelFailure("the observables did not vary independently") from None
    _require_stable(stability.eigenvalue)

    sums_of_anomalies = moments[:, 0, 1 : 1 + len(study.tracked)]
    means = point.equilibrium.outputs[study.columns] + sums_of_anomalies / first.run.length
    estimate = StabilityEstimate(
        stability.eigenvalue,
        stability.sampling_error,
        stability.matrix,
        stability.stds[0],
        noise_can_tip,
        notice=_averaging_notice(study, series),
        autocovariance=autocovariance_from_run(study, stability),
    )
    return CheckResult(estimate, means, series, first.noise_factor)


def _require_stable(eigenvalue: float) -> None:
    if eigenvalue >= 1:
        raise ModelFailure("the equilibrium was not stable")


def _replicate(study: Study, signals: Signals, first: Measurement) -> tuple[Array, Array]:
    """Return the moments and series of `first` and of more runs of its length and noise level.

    The moments are (replicate, term, term). The series are those of the first observable in the
    first few runs, as (run, step).
    """
    settings = study.settings
    simulator = first.run.simulator
    n_replicates = settings.check.replicates
    moments = [first.blocks.sum(axis=0)]
    series = [first.run.series[:, 0]]
    stored_steps = len(series[0])
    # Launching an external program is costly, so it does one long run that is cut into replicates.
    replicates_per_run = 1 if simulator.has_visible_state else n_replicates - 1
    for replicate in range(1, n_replicates, replicates_per_run):
        stream = Stream(settings.seed, "check", replicate, amplitude=first.noise_factor)
        window = _MAX_STORED_STEPS if replicate < _MAX_STORED_RUNS else 0
        run = signals.start_run(simulator, first.run.equilibrium, stream, window)
        moments.extend(run.extend(replicates_per_run * first.run.length, replicates_per_run))
        n_whole_series = len(run.series) // stored_steps
        series.extend(run.series[: n_whole_series * stored_steps, 0].reshape(-1, stored_steps))
        if not signals.fit_is_exact(first.estimate):
            timescale = steps_to_recover(first.estimate.eigenvalue)
            require_return_to_equilibrium(
                run, first.estimate.stds[0], settings.equilibration, timescale
            )
    return np.array(moments), np.array(series[:_MAX_STORED_RUNS])


def _averaging_notice(study: Study, series: Array) -> Notices:
    """Return a warning if the output looks like means over each step, and the user has not said."""
    suspicion = detect_averaging(series) if study.model.sampling is None else None
    if suspicion is None:
        return ()
    eigenvalues = suspicion.apparent_eigenvalue, suspicion.eigenvalue_if_means
    return (describe_undeclared_means(study, *eigenvalues),)
