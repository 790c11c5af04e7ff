"""Whether the step that led to a newly measured point stands."""

import math

from tipcal.errors import Cause
from tipcal.observations.evidence import weigh
from tipcal.observations.reading import series_of
from tipcal.records.iteration import Point, Progress
from tipcal.records.rejections import Rejection
from tipcal.search.context import Context
from tipcal.search.goal import of_threshold
from tipcal.search.parameter_space import ParameterSpace


def judge(context: Context, point: Point) -> tuple[Rejection | None, float | None]:
    """Return why `point` cannot be accepted, or None; and its gain, if that can be measured."""
    if not point.eigenvalue < 1:
        eigenvalue = f"eigenvalue {point.eigenvalue:.8f} ± {point.eigenvalue_error:.1e}"
        explanation = f"the equilibrium is not measurably stable ({eigenvalue})"
        return Rejection(Cause.UNSTABLE, explanation), None
    if not context.study.tunes_autocorrelation and point.mode is None:
        return Rejection(Cause.NOT_MEASURED, "the model's slowest mode could not be measured"), None
    if context.previous is None:
        return None, None
    base, policy = context.progress.point, context.method.policy(context.study, context.progress)
    change = policy.goal.value(point) - policy.goal.value(base)
    if context.study.tunes_autocorrelation and not context.study.tunes_record:
        change = context.method.change(context, base, point)
    gain = change * math.copysign(1, policy.goal.remaining(base))
    return policy.rejection(context.previous.plan.move, point, change), gain


def accept(context: Context, progress: Progress, point: Point) -> Progress:
    study, method = context.study, context.method
    if context.previous is None:
        progress = progress.replace(start_mode=point.mode)
        if point.covariance is not None:
            evidence = weigh(series_of(study), point.covariance, study.model.dt)
            progress = progress.replace(evidence=evidence)
        return progress.replace(
            best=point,
            start_eigenvalue=point.eigenvalue,
            start_objective=of_threshold(point, progress)[0] if point.tipping else None,
            start_mean=point.equilibrium.outputs[study.columns],
            start_std=point.spread,
        )
    space = ParameterSpace.during(study, progress)
    taken = space.position(point.equilibrium.values) - space.position(
        progress.point.equilibrium.values
    )
    before = 0.0 if progress.contribution is None else progress.contribution
    progress = progress.replace(
        best=point, narrowing=None, contribution=before + context.previous.plan.slope * taken
    )
    return method.policy(study, progress).goal.stop_if_reached(progress, method.can_refine(study))
