"""What to try after a step was rejected: a backtracking line search, which halves the step.

When the halved step would promise too little, the search has converged, unless the rejected steps
suggest that the slopes are wrong. That is tested by one step in the opposite direction.

A gain is a change of the objective towards the goal, and the gain ratio is the actual gain over the
predicted one. Steps are in e-foldings.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import Cause
from tipcal.records.progress import Status
from tipcal.records.proposals import Move, Proposal, Update
from tipcal.records.rejections import Rejection
from tipcal.search.context import Context
from tipcal.search.rivals import converge_or_explore

_LEAST_GAIN_NEAR_TIPPING = 0.4
"""Where noise could tip the model, a step must promise this gain in the objective. A lower value
comes nearer to that limit, at the cost of many iterations, and the limit itself is not sharp."""
_SHORTEST_UNCERTAIN_STEP = 0.01
"""A method that overstates its gains gives up at a step of this many e-foldings. Its promises
cannot say when to stop, and if so short a step gains nothing, its direction is wrong too."""
_REVERSE_LENGTH = 8
"""The step that tests the slopes is this many times the one that was too short to try. It must be
long enough for a gain to show, and short enough for the slopes to hold."""


def after_rejection(context: Context) -> Update:
    """Return the update that follows a rejected step."""
    progress = context.progress
    last = context.last_proposal
    assert last is not None
    rejection = context.var_fit.rejections.as_list()[-1]
    if last.move is Move.MEET_HOLDS:
        names = ", ".join(context.study.holds)
        reason = f"Where the holds ({names}) are met, {rejection.explanation}."
        return Update(progress=progress.stop(Status.INFEASIBLE, reason))
    if last.move is Move.REVERSE:
        return _after_reverse_step(context, last, rejection)
    if last.move is Move.EXPLORE:
        reason = last.convergence_reason
        if rejection.explanation not in reason:
            reason += f" A distant model does better, but {rejection.explanation}."
            progress = progress.replace(has_stalled=True)
        return Update(progress=progress.converge(reason))
    return _halve(context, last, rejection)


def _halve(context: Context, last: Proposal, rejection: Rejection) -> Update:
    """Return half of the step that was tried, or the end of the search if that is too short."""
    progress = context.progress
    fit = context.var_fit
    values = progress.point.equilibrium.values
    space = context.study.space(progress.scale, progress.failure_bounds)
    fraction = fit.fraction / 2
    step = fraction * space.step_between(values, last.parameters)
    predicted_gain = last.predicted_gain * fraction
    gain_ratio = None
    if rejection.cause is Cause.NO_GAIN and fit.gain is not None and last.predicted_gain > 0:
        gain_ratio = fit.gain / (last.predicted_gain * fit.fraction)

    is_too_short = _is_too_short(context, step, predicted_gain, rejection.cause)
    if last.move is Move.REMEASURE or (last.move is Move.STEP and is_too_short):
        reverse_values = space.moved(values, -_REVERSE_LENGTH * step)
        return _test_slopes_or_converge(context, last, rejection, reverse_values, gain_ratio)

    radii = last.radii
    if last.move is Move.STEP:  # The trust region shrinks to fit the step, and at least by half.
        radii = radii * min(np.abs(step / radii).max(), 0.5)
    proposal = last.replace(
        parameters=space.moved(values, step),
        predicted_gain=predicted_gain,
        radii=radii,
        gain_ratio=gain_ratio,
    )
    return Update(progress=progress, proposal=proposal)


def _is_too_short(context: Context, step: Array, predicted_gain: float, cause: Cause) -> bool:
    """Return whether a step is not worth trying, after a longer one was rejected for `cause`."""
    if cause is Cause.NOISE_CAN_TIP:
        return predicted_gain < _LEAST_GAIN_NEAR_TIPPING
    is_prediction_unreliable = context.method.overstates_gain and cause is Cause.NO_GAIN
    if is_prediction_unreliable and np.abs(step).max() < _SHORTEST_UNCERTAIN_STEP:
        return True
    return predicted_gain < context.policy.min_gain


def _test_slopes_or_converge(
    context: Context,
    last: Proposal,
    rejection: Rejection,
    reverse_values: Array,
    gain_ratio: float | None,
) -> Update:
    """Return the end of the search, or first a step to `reverse_values` if the slopes are suspect.

    `gain_ratio` is that of the step which has just been rejected.
    """
    progress = context.progress
    obstacles = context.policy.describe_obstacles(rejection.cause)
    reason = f"No further step was accepted: {rejection.explanation}. {obstacles}".strip()
    can_reverse = (reverse_values != progress.point.equilibrium.values).any()
    can_test = can_reverse and not context.method.overstates_gain
    if can_test and _slopes_are_suspect(last.gain_ratio, gain_ratio):
        test = last.replace(move=Move.REVERSE, parameters=reverse_values, convergence_reason=reason)
        return Update(progress=progress, proposal=test)
    return converge_or_explore(context, progress, last, reason)


def _slopes_are_suspect(whole_step_ratio: float | None, half_step_ratio: float | None) -> bool:
    """Return whether two gain ratios (actual over predicted) point to slopes that are wrong.

    If the slopes are right, the ratio tends to 1 as the step shrinks. Extrapolated linearly to no
    step at all, it is 2 × `half_step_ratio` − `whole_step_ratio`, which must be positive.
    """
    if whole_step_ratio is None or half_step_ratio is None:
        return False
    return 2 * half_step_ratio < whole_step_ratio


def _after_reverse_step(context: Context, last: Proposal, rejection: Rejection) -> Update:
    """Return the end of the search. It has failed if the step against the slopes has gained."""
    progress = context.progress
    gain = context.var_fit.gain
    least_gain = max(context.policy.min_gain, 0)
    if rejection.cause is not Cause.NO_GAIN or gain is None or gain <= least_gain:
        return converge_or_explore(context, progress, last, last.convergence_reason)
    reason = (
        f"{last.convergence_reason} But a step the opposite way does gain, so the measured "
        "slopes are wrong, and this is not the optimum."
    )
    return Update(progress=progress.stop(Status.FAILED, reason))
