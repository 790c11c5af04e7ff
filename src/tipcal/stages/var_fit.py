"""Stage 3: fit the VAR(1) model (the paper's step 2), and judge the step that led here."""

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.methods.goal import NO_GAIN, Goal
from tipcal.methods.guards import NEAR_BRINK
from tipcal.methods.holds import Holds
from tipcal.methods.measure import Signals, refusing_degenerate
from tipcal.methods.space import Space
from tipcal.records.iteration import Move, Place, Point, Progress, Status, Update, VarFit, VarModel
from tipcal.simulation.rest import slowness
from tipcal.stages.context import Context
from tipcal.statistics.diagnostics import forecast, lagged, whiteness_test
from tipcal.statistics.regression import covariance_of, regress
from tipcal.statistics.stability import Stability
from tipcal.statistics.var import Degenerate, fit_var, var_terms

_LAGS = 5


def fit_and_judge(context: Context) -> VarFit:
    study, equilibrium, previous = context.study, context.equilibrium, context.previous
    progress = previous.progress if previous else Progress(status=Status.RUNNING, model_steps=0)
    run = context.records.get("fixed_run")
    steps = progress.model_steps + equilibrium.steps + (run.steps if run else 0)
    progress = progress.replace(model_steps=steps, edges=equilibrium.edges)
    causes = equilibrium.rejections.splitlines()
    notice = "\n".join(filter(None, [equilibrium.notice, run and run.notice]))
    fit = VarFit(accepted=False, progress=progress, fraction=equilibrium.fraction, notice=notice)
    if run is None:
        fit = fit.replace(progress=progress.stop(equilibrium.status, equilibrium.reason))
        return fit.replace(rejections=equilibrium.rejections, rejected_trials=len(causes))

    objection = run.failure
    if not objection:
        with refusing_degenerate(study):
            point, var = _measure(context)
        fit = fit.replace(
            eigenvalue=point.eigenvalue, eigenvalue_error=point.eigenvalue_error, var=var
        )
        if not point.eigenvalue < 1:
            objection = (
                f"the equilibrium is not measurably stable (eigenvalue {point.eigenvalue:.8f} "
                f"± {point.eigenvalue_error:.1e})"
            )
        elif previous is not None:
            objection = _objection(context, previous, point)
    if not objection:
        fit = fit.replace(accepted=True, progress=_accept(context, progress, point))
    elif previous is None:
        reason = f"At its starting parameters {objection}."
        fit = fit.replace(progress=progress.stop(Status.FAILED, reason))
    else:
        causes.append(objection)
    return fit.replace(rejections="\n".join(causes), rejected_trials=len(causes))


def _measure(context: Context) -> tuple[Point, VarModel | None]:
    study, run, rest = context.study, context.fixed_run, context.equilibrium.rest
    members, stability = run.moments, None
    if run.state_moments is not None:
        signals = Signals.of(study)
        stability = signals.estimate(run.state_moments.sum(axis=0), rest)
        members = signals.of_observables(run.state_moments) if members is None else members
    assert members is not None
    blocks = members.sum(axis=0)
    try:
        var = _describe(context, blocks, stability)
    except Degenerate:
        if stability is None:
            raise
        var = None  # The run is too short for this fit, though not for the one with the state.

    if stability is not None and run.state_moments is not None:
        own = [stability]
        if len(run.state_moments) > 1:
            own = [signals.estimate(member, rest) for member in run.state_moments]
        eigenvalue, error, std = stability.eigenvalue, stability.error, stability.stds[0]
        lengths, each = [s.samples for s in own], float(np.mean([s.eigenvalue for s in own]))
    else:
        assert var is not None
        eigenvalue = each = var.spectral_radius
        error, lengths = var.spectral_radius_error, members[:, :, 0, 0].sum(axis=1)
        std = _spread(blocks, len(study.tracked))
    point = Point(
        place=Place.at(rest),
        eigenvalue=eigenvalue,
        eigenvalue_error=error,
        std=std,
        lengths=np.array(lengths, dtype=float),
        noise_factors=np.ones(len(members)) if run.noise_factor is None else run.noise_factor,
        member_eigenvalue=each,
        near_brink=run.near_brink,
    )
    return point, var


def _spread(blocks: Array, tracked: int) -> Array:
    variances = np.diag(covariance_of(blocks.sum(axis=0))[1])
    return np.sqrt(np.maximum(variances[1 : 1 + tracked], 0))


def _describe(context: Context, blocks: Array, stability: Stability | None) -> VarModel:
    study, series = context.study, context.fixed_run.series
    size, tracked = len(study.observables), len(study.tracked)
    centre = context.equilibrium.rest.outputs[study.columns]
    var = fit_var(blocks, size, centre)
    fit, (inputs, outputs) = var.regression, var_terms(blocks, size)
    held_out = forecast(
        regress(blocks[:-1].sum(axis=0), inputs, outputs), blocks[-1], inputs, outputs
    )
    assert series is not None
    try:
        white = whiteness_test(*lagged(series[: 10**5, :size]), lags=_LAGS)
        whiteness = white.statistic, white.p_value, white.effect
    except ValueError:  # The stored series is too short for so many observables.
        whiteness = (np.nan, np.nan, np.nan)

    counts, std = blocks[:, 0, 0], _spread(blocks, tracked)
    means = blocks[:, 0, 1 : 1 + tracked] / counts[:, None]
    scatter = means.std(axis=0, ddof=1) / np.sqrt(len(blocks))
    gap = max(1 - (stability or var).eigenvalue, 1 / fit.samples)
    if stability is not None:
        std, memory, doubt = stability.stds[0], stability.memory, min(stability.unexplained, 0.4)
    else:
        # Blocks shorter than the memory that they should reveal say nothing about it.
        scaled = var.matrix * std[:size] / std[:size, None]
        correlation = covariance_of(blocks.sum(axis=0))[1][np.ix_(inputs[1:], inputs[1:])]
        correlation = correlation / np.outer(std[:size], std[:size])
        implied = 2 * np.trace(np.linalg.pinv(np.eye(size) - scaled) @ correlation) - size
        memory = float(ratio(np.sum((scatter / std)[:size] ** 2) * fit.samples, np.array(implied)))
        doubt = np.sqrt(2 / (len(blocks) - 1)) if counts[0] * gap > 5 else np.inf
    expected = std * np.sqrt(min(1, (2 - gap) / gap / fit.samples))
    return VarModel(
        matrix=var.matrix,
        matrix_error=fit.errors[:, 1:],
        intercept=var.intercept,
        residual_covariance=fit.residual_covariance,
        inverse_gram=fit.inverse_gram,
        spectral_radius=var.eigenvalue,
        spectral_radius_error=var.error,
        samples=fit.samples,
        run_mean=centre + counts @ means / fit.samples,
        run_mean_error=scatter if counts[0] * gap > 5 else np.maximum(scatter, expected),
        forecast_p_value=held_out.p_value,
        forecast_ratio=held_out.effect,
        whiteness_statistic=whiteness[0],
        whiteness_p_value=whiteness[1],
        whiteness_effect=whiteness[2],
        memory_ratio=memory,
        memory_ratio_error=float(doubt),
    )


def _objection(context: Context, previous: Update, point: Point) -> str:
    """Why the step to `point` cannot stand, or nothing."""
    study, base, move = context.study, previous.progress.point, previous.plan.move
    if not study.safeguarded or move is Move.REMEASURE:
        return ""
    holds = Holds.of(study, previous.progress)
    if not holds.met_at(point):
        return f"a hold was missed: {holds.describe_misses(holds.residual_at(point))}"
    if move is Move.MEET_HOLDS:
        return ""
    if point.near_brink and not base.near_brink and study.target is None:
        return NEAR_BRINK
    if move is Move.SCATTER or (point.rest.values == base.rest.values).all():
        return ""
    change = slowness(point.eigenvalue) - slowness(base.eigenvalue)
    assert context.fixed_run.comparable_eigenvalue is not None
    comparable = float(context.fixed_run.comparable_eigenvalue.mean())
    doubt = max(3 * np.hypot(point.precision, base.precision), 0.01)
    if abs(change) < doubt and max(comparable, base.member_eigenvalue) < 1:
        # Runs of equal length under the same noise share their sampling error.
        change = slowness(comparable) - slowness(base.member_eigenvalue)
    if Goal.of(study, previous.progress).is_gain(base.eigenvalue, change):
        return ""
    return NO_GAIN


def _accept(context: Context, progress: Progress, point: Point) -> Progress:
    study = context.study
    if context.previous is None:
        return progress.replace(
            best=point,
            start_eigenvalue=point.eigenvalue,
            start_mean=point.rest.outputs[study.columns],
            start_std=point.std,
        )
    plan = context.previous.plan
    space = Space.during(study, progress)
    owed = plan.slope * (
        space.position(point.rest.values) - space.position(progress.point.rest.values)
    )
    before = 0.0 if progress.contribution is None else progress.contribution
    progress = progress.replace(best=point, contribution=before + owed)
    return Goal.of(study, progress).stop_if_reached(progress)
