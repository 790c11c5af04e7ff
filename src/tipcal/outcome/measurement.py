"""Measuring the starting and the calibrated model again, independently of the search."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from tipcal.arrays import Array
from tipcal.dynamics.linear.spectrum import slowest_stable_mode
from tipcal.methods.observables import leading_mode_alternates
from tipcal.methods.protocol import CheckResult
from tipcal.methods.registry import method_of
from tipcal.model.equilibrium import Equilibrium, recovery_time
from tipcal.observations.comparison import compare
from tipcal.outcome.no_effect import (
    describe_steps,
    parameters_that_act_in_steps,
    parameters_without_effect,
)
from tipcal.outcome.tendency import tendencies
from tipcal.records.forced import MeanStates
from tipcal.records.observed import Comparison
from tipcal.records.points import Mode, Point, StoredEquilibrium
from tipcal.records.progress import Progress
from tipcal.records.results import Measurement
from tipcal.records.versions import CALIBRATED, INITIAL
from tipcal.search.holds import Holds
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study
from tipcal.tipping.runs.climate import control_run, for_last_steps
from tipcal.tipping.runs.control import ControlRuns

NEGLIGIBLE_GAIN = 1e-3
"""A change of the search's objective, such as −log(1 − λ), that counts as none. It is 0.1 % of the
recovery time. If it were smaller, numerical error would decide which of two equal searches is
reported. If it were larger, a search that is really worse could be."""

_STORED_SAMPLES = 1024
"""Each run is thinned to this many samples for the report. More would only enlarge the file, as a
figure is about this many pixels wide."""


def measure_before_and_after(
    study: Study, simulator: Simulator, before: Point, end: Progress
) -> Measurement:
    """Return a new measurement of the starting model `before`, and of the search's `end`."""
    after = end.point
    first = _measure(study, simulator, before)
    second = _measure(study, simulator, after) if _parameters_differ(before, after) else first
    results = [first, second]
    positions, rates_of_change = tendencies(study, simulator, before.equilibrium, after.equilibrium)
    mean_rounding = _equilibrium_rounding_error(study, simulator, after)
    equilibria = [before.equilibrium] + [after.equilibrium] * _parameters_differ(before, after)
    in_steps = parameters_that_act_in_steps(study, simulator, equilibria, after.timescale)
    without_effect = _tuned_without_effect(study, simulator, equilibria, end) & ~in_steps
    measurement = _combine_results(study, before, results)
    return measurement.replace(
        notice=(*measurement.notice, *[describe_steps(study, in_steps)] * bool(in_steps.any())),
        comparison=_compare_with_observations(study, end, results),
        mean_rounding=mean_rounding if mean_rounding.any() else None,
        idle=without_effect if without_effect.any() else None,
        position=positions,
        tendency=rates_of_change,
    )


def measure_mean_states(
    study: Study, simulator: Simulator, before: Point, after: Point
) -> MeanStates:
    """Return the time means of both models, if they are known by those and need not come to rest.

    A search stops at parameters whose measured means happened to meet their holds, so these are
    measured again with fresh weather. The starting model's come from its long first control run.
    """
    climate = before.climate
    assert climate is not None
    tracked = slice(len(study.tracked))
    means = [before.equilibrium.outputs[study.columns]] * 2
    errors = [climate.start_error[study.columns]] * 2
    stds = [before.std] * 2
    end = after.equilibrium
    if _parameters_differ(before, after):
        controls = ControlRuns(study.control_plan, simulator, "check")
        precise = for_last_steps(study.control_plan, climate)
        statistics = control_run(
            controls, precise, end.state, end.values, is_spun_up=True
        ).statistics
        means[CALIBRATED] = statistics.mean[tracked]
        errors[CALIBRATED] = np.hypot(statistics.error, statistics.drift)[tracked]
        stds[CALIBRATED] = statistics.std[tracked]
    return MeanStates(mean=np.array(means), mean_error=np.array(errors), std=np.array(stds))


def _combine_results(study: Study, before: Point, results: Sequence[CheckResult]) -> Measurement:
    """Return the stability, means and runs of both versions as one record."""
    dt = study.model.dt
    run_count = study.settings.check.replicates
    eigenvalues = np.array([result.stability.eigenvalue for result in results])
    errors = np.array([result.stability.error for result in results])
    intervals = _eigenvalue_intervals(eigenvalues, errors, run_count)
    std_of_run_means = np.array([result.means.std(axis=0, ddof=1) for result in results])
    series, sampled_steps = _thinned_series(results)
    measurement = Measurement(
        initial=StoredEquilibrium.of(before.equilibrium),
        eigenvalue=eigenvalues,
        eigenvalue_error=errors,
        eigenvalue_interval=intervals,
        timescale=np.vectorize(recovery_time)(eigenvalues, dt),
        timescale_interval=np.vectorize(recovery_time)(intervals, dt),
        std=np.array([result.stability.stds for result in results]),
        run_mean=np.array([result.means.mean(axis=0) for result in results]),
        run_mean_error=std_of_run_means / run_count**0.5,
        noise_factor=np.array([result.noise_factor for result in results]),
        alternates=np.array(
            [leading_mode_alternates(study, result.stability.var_matrix) for result in results]
        ),
        noise_can_tip=np.array([result.stability.noise_can_tip for result in results]),
        series=series,
        series_time=dt * (1 + sampled_steps),
        mean_error=results[CALIBRATED].mean_error,
        notice=results[INITIAL].stability.notice or results[CALIBRATED].stability.notice,
    )
    return _with_slowest_modes(measurement, [result.stability.mode for result in results], dt)


def held_values(holds: Holds, calibrated: Point, measurement: Measurement) -> Array:
    """Return the calibrated model's value of each hold."""
    outputs = calibrated.equilibrium.outputs
    return holds.values(outputs, measurement.std[CALIBRATED], measurement.record_statistics)


def describe_missed_holds(holds: Holds, calibrated: Point, measurement: Measurement) -> str:
    """Return a clause for each hold that is outside its tolerance, or "" if all are met."""
    return holds.describe_misses(holds.residual(held_values(holds, calibrated, measurement)))


def _parameters_differ(before: Point, after: Point) -> bool:
    return bool((after.equilibrium.values != before.equilibrium.values).any())


def _measure(study: Study, simulator: Simulator, point: Point) -> CheckResult:
    """Return the method's own check of `point`, with the Jacobian's slowest mode if it has none."""
    method = method_of(study, point)
    result = method.check(study, simulator, point)
    if method.measures_slowest_mode or result.stability.mode is not None:
        return result
    mode = slowest_stable_mode(simulator, point.equilibrium, exhaustive=True)
    return replace(result, stability=replace(result.stability, mode=mode))


def _eigenvalue_intervals(eigenvalues: Array, errors: Array, run_count: int) -> Array:
    """Return the 95 % confidence intervals of λ, with shape (version, 2), by Student's t.

    The error of 1 − λ is proportional to 1 − λ, so the interval is symmetric in its logarithm.
    """
    decay = 1 - eigenvalues
    log_half_width = special.stdtrit(run_count - 1, 0.975) * errors / decay
    return np.maximum(1 - decay[:, None] * np.exp(np.outer(log_half_width, [1, -1])), 0)


def _thinned_series(results: Sequence[CheckResult]) -> tuple[Array, Array]:
    """Return the first observable as (version, run, sample), and its steps as (version, sample)."""
    run_count = min(len(result.series) for result in results)
    series, sampled_steps = [], []
    for result in results:
        steps = np.linspace(0, result.series.shape[1] - 1, _STORED_SAMPLES).astype(int)
        sampled_steps.append(steps)
        series.append(result.series[:run_count, steps])
    return np.array(series), np.array(sampled_steps)


def _with_slowest_modes(
    measurement: Measurement, modes: Sequence[Mode | None], dt: float
) -> Measurement:
    """Return `measurement` with each version's decay time and period, in the model's time unit.

    Both are NaN for a mode that is unknown, and the period is NaN for one that does not oscillate.
    """
    if not any(modes):
        return measurement
    rates = np.array([mode.rate if mode else np.nan for mode in modes])
    rate_errors = np.array([mode.rate_error if mode else np.nan for mode in modes])
    frequencies = np.array([mode.angular_frequency if mode else np.nan for mode in modes], float)
    frequencies[frequencies == 0] = np.nan
    return measurement.replace(
        decay_time=dt / rates,
        decay_time_error=dt * rate_errors / rates**2,
        period=2 * np.pi * dt / frequencies,
    )


def _equilibrium_rounding_error(study: Study, simulator: Simulator, point: Point) -> Array:
    """Return how far rounding may displace the equilibrium of each tuned or held observable.

    A model stalls where its change in a step is lost to rounding. That is about one rounding error
    times the recovery time, in steps, from the true equilibrium. The stored equilibrium is centred
    within that zone, which leaves about a quarter of the distance.
    """
    rounding = simulator.rounding(point.equilibrium.state, point.equilibrium.values)
    return rounding[study.columns] * point.timescale / 4


def _tuned_without_effect(
    study: Study, simulator: Simulator, equilibria: Sequence[Equilibrium], end: Progress
) -> Array:
    """Return a mask of the tuned parameters that change no output, before or after calibration."""
    after = end.point
    contributed = None if end.contribution is None else np.abs(end.contribution) > NEGLIGIBLE_GAIN
    return parameters_without_effect(
        study,
        simulator,
        equilibria,
        after.timescale,
        known_to_act=contributed,
        disturbance=method_of(study, after).disturbance(study, after),
    )


def _compare_with_observations(
    study: Study, end: Progress, results: Sequence[CheckResult]
) -> Comparison | None:
    """Return both versions' statistics beside the observed time series, if the study has any."""
    if end.record_estimates is None:
        return None
    covariances = [
        result.stability.autocovariance for result in results if result.stability.autocovariance
    ]
    return compare(study.observed_series, end.record_estimates, covariances, study.model.dt)
