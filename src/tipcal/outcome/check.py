"""The final check. Figures from the noise that a search was tuned on would flatter it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from tipcal.config.study import Study
from tipcal.dynamics.spectrum import slowest_stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.observables import alternates
from tipcal.methods.protocol import CheckResult
from tipcal.methods.registry import method_of
from tipcal.model.equilibrium import recovery_time, slowness
from tipcal.observations.comparison import compare
from tipcal.observations.reading import series_of
from tipcal.outcome.idle import idle_parameters
from tipcal.outcome.observed import conclude_match
from tipcal.outcome.tendency import tendencies
from tipcal.records.iteration import Point, Progress, Status, StoredEquilibrium
from tipcal.records.results import FinalCheck, Measurement
from tipcal.simulation.simulator import Simulator

_HIT = math.log(1.1)  # how near its target 1 − λ must safely be
_EQUAL = 1e-3  # a difference in log(1 − λ)
_SHOWN_POINTS = 1024


def check(
    study: Study, simulator: Simulator, first: Progress, ends: Sequence[Progress]
) -> FinalCheck:
    """Measure the starting model (`first`) and the best of the starts' `ends` again."""
    if first.best is None:
        return FinalCheck(
            progress=first,
            steps=0,
            best_start=1,
            final_eigenvalue=np.full(len(ends), np.nan),
            final_parameters=np.tile(study.values[study.free], (len(ends), 1)),
            final_feasible=np.zeros(len(ends), bool),
        )
    simulator.known_equilibrium = first.point.equilibrium
    policy = method_of(study).policy(study, first)
    goal = policy.goal
    eigenvalues = np.array([end.point.eigenvalue for end in ends])
    feasible = np.array([policy.holds.met_at(end.point) for end in ends])
    distances = [
        -goal.sign * goal.value(end.point)
        if goal.target is None
        else abs(goal.remaining(end.point))
        for end in ends
    ]
    missing = np.array([not policy.enforced.met_at(end.point) for end in ends])
    distance = np.where(missing & ~missing.all(), np.inf, distances)
    # Among starts that are as good as equal, one that has finished is preferred, then the first.
    running = [end.status is Status.RUNNING for end in ends]
    best = int(np.lexsort((running, distance > distance.min() + _EQUAL))[0])
    progress, measurement = ends[best], None
    try:
        measurement = _measure_both(study, simulator, first.point, progress)
        progress = _conclude(study, progress, measurement)
    except ModelFailure as failure:
        progress = progress.stop(
            Status.FAILED,
            f"The last parameters failed the final check: {failure}. history.nc has earlier ones.",
        )
    return FinalCheck(
        progress=progress,
        steps=simulator.steps,
        check_launches=simulator.launches,
        measurement=measurement,
        best_start=best + 1,
        final_eigenvalue=eigenvalues,
        final_parameters=np.array([end.point.equilibrium.values[study.free] for end in ends]),
        final_feasible=feasible,
    )


def _measure_both(study: Study, simulator: Simulator, before: Point, end: Progress) -> Measurement:
    after = end.point

    def measure(point: Point) -> CheckResult:
        method = method_of(study, point)
        checked = method.check(study, simulator, point)
        if method.finds_modes or checked.stability.mode is not None:
            return checked
        stability = replace(
            checked.stability,
            mode=slowest_stable_mode(simulator, point.equilibrium, exhaustive=True),
        )
        return replace(checked, stability=stability)

    first, moved = measure(before), (after.equilibrium.values != before.equilibrium.values).any()
    results = [first, measure(after) if moved else first]
    modes = [result.stability.mode for result in results]
    known = np.array(
        [
            (m.rate, m.rate_error, m.angular_frequency or np.nan) if m else [np.nan] * 3
            for m in modes
        ]
    )
    (rates, rate_errors, turns), runs = known.T, min(len(result.series) for result in results)
    replicates, dt = study.settings.check.replicates, study.model.dt
    eigenvalues = np.array([result.stability.eigenvalue for result in results])
    errors = np.array([result.stability.error for result in results])
    # The error of 1 − λ is in proportion to it, so the interval is symmetric in its logarithm.
    width = special.stdtrit(replicates - 1, 0.975) * errors / (1 - eigenvalues)
    intervals = np.maximum(1 - (1 - eigenvalues)[:, None] * np.exp(np.outer(width, [1, -1])), 0)
    shown = [np.linspace(0, r.series.shape[1] - 1, _SHOWN_POINTS).astype(int) for r in results]
    position, tendency = tendencies(study, simulator, before.equilibrium, after.equilibrium)
    # Centring leaves about a quarter of the distance at which such a model stalls.
    rounding = simulator.rounding(after.equilibrium.state, after.equilibrium.values)[study.columns]
    blur = rounding * after.timescale / 4
    felt = None if end.contribution is None else np.abs(end.contribution) > _EQUAL
    equilibria = [before.equilibrium, after.equilibrium][: 1 + moved]
    kick = method_of(study, after).disturbance(study, after)
    idle = idle_parameters(study, simulator, equilibria, after.timescale, felt, kick)
    versions = [each.stability.covariance for each in results if each.stability.covariance]
    return Measurement(
        comparison=compare(series_of(study), end.evidence, versions, dt) if end.evidence else None,
        initial=StoredEquilibrium.of(before.equilibrium),
        eigenvalue=eigenvalues,
        eigenvalue_error=errors,
        eigenvalue_interval=intervals,
        timescale=np.vectorize(recovery_time)(eigenvalues, dt),
        timescale_interval=np.vectorize(recovery_time)(intervals, dt),
        std=np.array([result.stability.stds for result in results]),
        run_mean=np.array([result.means.mean(axis=0) for result in results]),
        run_mean_error=np.array([r.means.std(axis=0, ddof=1) for r in results]) / replicates**0.5,
        noise_factor=np.array([result.noise_factor for result in results]),
        alternates=np.array([alternates(study, result.stability.matrix) for result in results]),
        noise_can_tip=np.array([result.stability.noise_can_tip for result in results]),
        series=np.array([r.series[:runs, steps] for r, steps in zip(results, shown, strict=True)]),
        series_time=dt * (1 + np.array(shown)),
        decay_time=dt / rates if any(modes) else None,
        decay_time_error=dt * rate_errors / rates**2 if any(modes) else None,
        period=2 * np.pi * dt / turns if any(modes) else None,
        mean_rounding=blur if blur.any() else None,
        mean_error=results[1].mean_error,
        notice=results[0].stability.notice or results[1].stability.notice,
        idle=idle if idle.any() else None,
        position=position,
        tendency=tendency,
    )


def _conclude(study: Study, progress: Progress, checked: Measurement) -> Progress:
    policy = method_of(study).policy(study, progress)
    goal, holds = policy.goal, policy.enforced if study.settings.hold is None else policy.holds
    if progress.status is Status.RUNNING:
        reason = f"The limit of {study.settings.iterations} iterations was reached."
        if study.settings.iterations == 0:
            reason = "With `iterations: 0` the model was only measured."
        progress = progress.stop(Status.ITERATION_LIMIT, reason)
    if goal.target is None or progress.status in (Status.FAILED, Status.INFEASIBLE):
        return progress
    if study.tunes_record:
        return conclude_match(study, progress, checked)
    if progress.point.tipping is not None and study.settings.target is not None:
        tipping = progress.point.tipping
        wanted = f"the target is {study.settings.target.threshold:g}"
        at = f"The threshold is {'none' if tipping.kind == 'none' else f'{tipping.forcing:.5g}'}"
        if progress.status is Status.TARGET_REACHED:
            return progress.replace(reason=f"{at}; {wanted}.")
        return progress.replace(reason=f"{at}, but {wanted}. {progress.reason}")
    eigenvalue, error = checked.eigenvalue[1], checked.eigenvalue_error[1]
    timescale, name = checked.timescale[1], "autocorrelation time"
    if study.tunes_mode and checked.decay_time is not None and checked.decay_time_error is not None:
        timescale, name = checked.decay_time[1], "decay time"
        eigenvalue = math.exp(-study.model.dt / timescale)
        error = (1 - eigenvalue) * checked.decay_time_error[1] / timescale
    remaining, doubt = goal.target - slowness(eigenvalue), error / (1 - eigenvalue)
    residual = holds.residual(
        holds.values(progress.point.equilibrium.outputs, checked.std[1], checked.record_statistics)
    )
    misses = holds.describe_misses(residual)
    found = f"In the final check the eigenvalue is {eigenvalue:.8g} ± {error:.1g}"
    wanted = f"an eigenvalue of {study.target:.8g}"
    if study.settings.target is not None and study.settings.target.timescale is not None:
        found = f"In the final check the {name} is {timescale:.5g} ± {timescale * doubt:.1g}"
        wanted = f"a timescale of {study.settings.target.timescale:g}"
    if not misses and abs(remaining) + doubt <= _HIT:
        return progress.stop(Status.TARGET_REACHED, f"{found}; the target is {wanted}.")
    if progress.status is not Status.TARGET_REACHED:
        reason = f"The target, {wanted}, was not reached. {progress.reason}"
        return progress.replace(reason=reason)
    if not misses and goal.starts_beyond and goal.sign * remaining + doubt < 0:
        other = "stabilize" if goal.sign > 0 else "destabilize"
        return progress.replace(
            reason=f"The model starts beyond the target. To move to it, set `goal: {other}`."
        )
    verdict = f"but {misses}" if misses else "which is not safely within 10 % of it"
    return progress.stop(Status.CONVERGED, f"The search stopped at the target. {found}, {verdict}.")
