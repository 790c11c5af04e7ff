"""The final check. Figures from the noise that a search was tuned on would flatter it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.goal import Goal
from tipcal.methods.guards import require_return
from tipcal.methods.holds import Holds
from tipcal.methods.idle import idle_parameters
from tipcal.methods.measure import Signals, alternates, measure, watch
from tipcal.records.iteration import Place, Point, Progress, Status
from tipcal.records.results import FinalCheck, Measurement
from tipcal.simulation.random import Stream
from tipcal.simulation.rest import Rest, recovery_time, slowness, steps_to_recover
from tipcal.simulation.simulator import Simulator
from tipcal.stages.tendency import tendencies
from tipcal.statistics.stability import Stability
from tipcal.statistics.var import Degenerate
from tipcal.study import Study

_HIT = math.log(1.1)
_EQUAL = 1e-3  # a difference in log(1 − λ)
_SHOWN_RUNS, _SHOWN_STEPS, _SHOWN_POINTS = 8, 2**17, 1024


@dataclass(frozen=True)
class _Result:
    stability: Stability
    means: Array
    """As (replicate, observable)."""
    noise_factor: float
    near_brink: bool
    series: Array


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
    simulator.known_good = first.point.rest
    goal, holds = Goal.of(study, first), Holds.of(study, first)
    eigenvalues = np.array([end.point.eigenvalue for end in ends])
    feasible = np.array([holds.met_at(end.point) for end in ends])
    distances = [
        -goal.sign * slowness(value) if goal.target is None else abs(goal.remaining(value))
        for value in eigenvalues
    ]
    missing = ~feasible & study.safeguarded
    distance = np.where(missing & ~missing.all(), np.inf, distances)
    # Among starts that are as good as equal, one that has finished is preferred, then the first.
    running = [end.status is Status.RUNNING for end in ends]
    best = int(np.lexsort((running, distance > distance.min() + _EQUAL))[0])
    progress, measurement = ends[best], None
    try:
        measurement = _measure_both(study, simulator, first.point, progress.point)
        progress = _conclude(study, progress, measurement)
    except ModelFailure as failure:
        progress = progress.stop(
            Status.FAILED,
            f"The last parameters failed the final check: {failure}. history.nc has earlier ones.",
        )
    return FinalCheck(
        progress=progress,
        steps=simulator.steps,
        measurement=measurement,
        best_start=best + 1,
        final_eigenvalue=eigenvalues,
        final_parameters=np.array([end.point.rest.values[study.free] for end in ends]),
        final_feasible=feasible,
    )


def _measure_both(study: Study, simulator: Simulator, before: Point, after: Point) -> Measurement:
    first = _measure(study, simulator, before)
    moved = (after.rest.values != before.rest.values).any()
    results = [first, _measure(study, simulator, after) if moved else first]
    replicates, dt = study.settings.check.replicates, study.model.dt
    eigenvalues = np.array([result.stability.eigenvalue for result in results])
    errors = np.array([result.stability.scatter for result in results])
    # The error of 1 − λ is in proportion to it, so the interval is symmetric in its logarithm.
    width = special.stdtrit(replicates - 1, 0.975) * errors / (1 - eigenvalues)
    intervals = np.maximum(1 - (1 - eigenvalues)[:, None] * np.exp(np.outer(width, [1, -1])), 0)
    shown = [np.linspace(0, r.series.shape[1] - 1, _SHOWN_POINTS).astype(int) for r in results]
    position, tendency = tendencies(study, simulator, before.rest, after.rest)
    # Centring leaves about a quarter of the distance at which such a model stalls.
    rounding = simulator.rounding(after.rest.state, after.rest.values)[study.columns]
    blur = rounding * after.timescale / 4
    idle = idle_parameters(study, simulator, [before.rest, after.rest], after.timescale)
    return Measurement(
        initial=Place.at(before.rest),
        eigenvalue=eigenvalues,
        eigenvalue_error=errors,
        eigenvalue_interval=intervals,
        timescale=np.vectorize(recovery_time)(eigenvalues, dt),
        timescale_interval=np.vectorize(recovery_time)(intervals, dt),
        std=np.array([result.stability.stds[0] for result in results]),
        run_mean=np.array([result.means.mean(axis=0) for result in results]),
        run_mean_error=np.array([r.means.std(axis=0, ddof=1) for r in results]) / replicates**0.5,
        noise_factor=np.array([result.noise_factor for result in results]),
        alternates=np.array([alternates(result.stability) for result in results]),
        near_brink=np.array([result.near_brink for result in results]),
        series=np.array([r.series[:, steps] for r, steps in zip(results, shown, strict=True)]),
        series_time=dt * (1 + np.array(shown)),
        mean_rounding=blur if blur.any() else None,
        idle=idle if idle.any() else None,
        position=position,
        tendency=tendency,
    )


def _measure(study: Study, simulator: Simulator, point: Point) -> _Result:
    """If a replicate tips, try once more with noise as weak as the search needed, and weaker."""
    try:
        return _replicate(study, simulator, point.rest, 1.0)
    except ModelFailure:
        return _replicate(study, simulator, point.rest, point.noise_factors.min() / 10)


def _replicate(study: Study, simulator: Simulator, rest: Rest, factor: float) -> _Result:
    """The first replicate settles the length and the noise of all."""
    settings, signals = study.settings, Signals.of(study)
    count, tracked = settings.check.replicates, len(study.tracked)
    wanted = settings.fixed_run.model_copy(
        update={"steps": settings.check.steps, "precision": settings.check.precision * count**0.5}
    )
    try:
        stream = Stream(settings.seed, "check", 0, amplitude=factor)
        first = measure(signals, simulator, rest, stream, wanted, window=_SHOWN_STEPS)
        near_brink, own, length = watch(study, signals, first), first.stability, first.run.length
        moments, series = [first.blocks.sum(axis=0)], [first.run.series[:, 0]]
        for replicate in range(1, count if own.eigenvalue < 1 else 0):
            stream = Stream(settings.seed, "check", replicate, amplitude=first.noise_factor)
            run = signals.start(simulator, rest, stream, _SHOWN_STEPS * (replicate < _SHOWN_RUNS))
            moments.append(run.extend(length)[0])
            series += [run.series[:, 0]] * (replicate < _SHOWN_RUNS)
            if not signals.is_exact(own):
                timescale = steps_to_recover(own.eigenvalue)
                require_return(run, own.stds[0], settings.equilibration, timescale)
        pooled = np.array(moments)
        stability = signals.estimate(pooled, rest) if len(pooled) > 1 else own
    except Degenerate:
        raise ModelFailure("the observables did not vary independently") from None
    if stability.eigenvalue >= 1:
        raise ModelFailure("the equilibrium was not stable")
    means = rest.outputs[study.columns] + pooled[:, 0, 1 : 1 + tracked] / length
    return _Result(stability, means, first.noise_factor, near_brink, np.array(series))


def _conclude(study: Study, progress: Progress, checked: Measurement) -> Progress:
    goal, holds = Goal.of(study, progress), Holds.of(study, progress)
    if progress.status is Status.RUNNING:
        reason = f"The limit of {study.settings.iterations} iterations was reached."
        if study.settings.iterations == 0:
            reason = "With `iterations: 0` the model was only measured."
        progress = progress.stop(Status.ITERATION_LIMIT, reason)
    if goal.target is None or progress.status in (Status.FAILED, Status.INFEASIBLE):
        return progress
    eigenvalue, error = checked.eigenvalue[1], checked.eigenvalue_error[1]
    remaining, doubt = goal.remaining(eigenvalue), error / (1 - eigenvalue)
    residual = holds.residual(holds.values(progress.point.rest.outputs, checked.std[1]))
    binding = study.safeguarded or study.settings.hold is not None
    misses = holds.describe_misses(residual) if binding else ""
    found = f"With fresh noise the eigenvalue is {eigenvalue:.8g} ± {error:.1g}"
    wanted = f"an eigenvalue of {study.target:.8g}"
    if study.settings.target is not None and study.settings.target.timescale is not None:
        timescale = checked.timescale[1]
        found = f"With fresh noise the timescale is {timescale:.5g} ± {timescale * doubt:.1g}"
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
