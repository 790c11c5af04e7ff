"""Deciding whether a newly measured point is accepted, and recording it if it is.

A point is an equilibrium with its measured stability. Its gain is the change of the objective since
the last accepted point, counted as positive towards the goal.
"""

import math

from tipcal.errors import Cause
from tipcal.observations.evidence import estimate_from_records
from tipcal.records.points import Point
from tipcal.records.progress import Progress, Status
from tipcal.records.rejections import Rejection
from tipcal.search.context import Context
from tipcal.search.goal import threshold_objective
from tipcal.study.study import Study


def judge(context: Context, point: Point) -> tuple[Rejection | None, float | None]:
    """Return why `point` cannot be accepted, or None; and its gain, if that can be measured."""
    study = context.study
    if not point.is_from_time_means and (rejection := _rejection_for_stability(study, point)):
        return rejection, None
    if context.previous_update is None:  # The starting model has nothing to be compared with.
        return None, None
    origin = context.progress.point
    policy = context.policy
    if study.tunes_autocorrelation and not study.tunes_record:
        change = context.method.change(context, origin, point)
    else:
        change = policy.goal.value(point) - policy.goal.value(origin)
    gain = change * math.copysign(1, policy.goal.remaining(origin))
    return policy.rejection(context.previous_update.require_proposal().move, point, change), gain


def _rejection_for_stability(study: Study, point: Point) -> Rejection | None:
    """Return a rejection if an equilibrium is not measurably stable."""
    if not point.eigenvalue < 1:
        eigenvalue = f"eigenvalue {point.eigenvalue:.8f} ± {point.eigenvalue_error:.1e}"
        return Rejection(Cause.UNSTABLE, f"the equilibrium is not measurably stable ({eigenvalue})")
    if not study.tunes_autocorrelation and point.mode is None:
        return Rejection(Cause.NOT_MEASURED, "the model's slowest mode could not be measured")
    return None


def accept(context: Context, progress: Progress, point: Point) -> Progress:
    """Return `progress` with `point` as its accepted point, and stopped if that meets the goal."""
    if context.previous_update is None:
        return _accept_starting_model(context, progress, point)
    study = context.study
    space = study.space(progress.scale)
    step = space.step_between(progress.point.equilibrium.values, point.equilibrium.values)
    # Each parameter contributes its slope times its step to the change of the objective.
    earlier_contribution = 0.0 if progress.contribution is None else progress.contribution
    contribution = earlier_contribution + context.previous_update.require_proposal().slope * step
    progress = progress.replace(
        best=point, narrowing=None, has_stalled=False, contribution=contribution
    )
    if study.stops_at_best_fit:
        return progress.stop(Status.TARGET_REACHED, "This is the best fit to the forced records.")
    goal = context.method.policy(study, progress).goal
    return goal.stop_if_reached(progress, context.method.can_refine(study))


def _accept_starting_model(context: Context, progress: Progress, point: Point) -> Progress:
    """Return `progress` with its first point, and the reference values that are taken from it."""
    study = context.study
    progress = progress.replace(start_mode=point.mode)
    if point.covariance is not None:  # The study has observed series, which are analysed once.
        record_estimates = estimate_from_records(
            study.observed_series, point.covariance, study.model.dt
        )
        progress = progress.replace(record_estimates=record_estimates)
    return progress.replace(
        best=point,
        start_eigenvalue=point.eigenvalue,
        start_objective=threshold_objective(point, progress) if point.tipping else None,
        start_mean=point.equilibrium.outputs[study.columns],
        start_std=point.typical_deviation,
    )
