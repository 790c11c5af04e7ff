"""What to try after a step was rejected: a backtracking line search, which halves the step.

When the halved step would promise too little, the search has converged, unless the rejected steps
suggest that the slopes are wrong. That is tested by one step in the opposite direction.
"""

import numpy as np

from tipcal.errors import Cause
from tipcal.records.iteration import Move, Proposal, Status, Update
from tipcal.records.rejections import Rejection
from tipcal.search.context import Context
from tipcal.search.parameter_space import ParameterSpace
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
    study, progress, last = context.study, context.progress, context.last_proposal
    assert last is not None
    rejection = context.var_fit.rejections.as_list()[-1]
    if last.move is Move.MEET_HOLDS:
        reason = f"Where the holds ({', '.join(study.holds)}) are met, {rejection.explanation}."
        return Update(progress=progress.stop(Status.INFEASIBLE, reason))
    if last.move is Move.REVERSE:
        return _after_reverse_step(context, last, rejection)
    if last.move is Move.EXPLORE:
        return Update(progress=progress.converge(last.conclusion))
    return _halve(context, last, rejection)


def _halve(context: Context, last: Proposal, rejection: Rejection) -> Update:
    """Return half of the step that was tried, or the end of the search if that is too short."""
    study, progress, fit = context.study, context.progress, context.var_fit
    policy, values = context.method.policy(study, progress), progress.point.equilibrium.values
    space = ParameterSpace.during(study, progress, progress.failure_bounds)
    share, gained_nothing = fit.fraction / 2, rejection.cause is Cause.NO_GAIN
    step = share * (space.position(last.parameters) - space.position(values))
    gain_ratio = None
    if gained_nothing and fit.gain is not None and last.gain > 0:
        gain_ratio = fit.gain / (last.gain * fit.fraction)

    noise_can_tip = rejection.cause is Cause.NOISE_CAN_TIP
    least_gain = _LEAST_GAIN_NEAR_TIPPING if noise_can_tip else policy.least_gain
    is_too_short = last.gain * share < least_gain
    if context.method.overpromises and gained_nothing:
        is_too_short |= np.abs(step).max() < _SHORTEST_UNCERTAIN_STEP
    if last.move is Move.REMEASURE or (last.move is Move.STEP and is_too_short):
        obstacles = policy.obstacles(rejection.cause)
        reason = f"No further step was accepted: {rejection.explanation}. {obstacles}".strip()
        reverse = space.moved(values, -_REVERSE_LENGTH * step)
        can_test = (reverse != values).any() and not context.method.overpromises
        if can_test and _slopes_are_suspect(last.gain_ratio, gain_ratio):
            test = last.replace(move=Move.REVERSE, parameters=reverse, conclusion=reason)
            return Update(progress=progress, proposal=test)
        return converge_or_explore(context, progress, last, reason)

    shrink = min(np.abs(step / last.limits).max(), 0.5) if last.move is Move.STEP else 1
    proposal = last.replace(
        parameters=space.moved(values, step),
        gain=last.gain * share,
        limits=last.limits * shrink,
        gain_ratio=gain_ratio,
    )
    return Update(progress=progress, proposal=proposal)


def _slopes_are_suspect(of_whole_step: float | None, of_half_step: float | None) -> bool:
    """Return whether two gain ratios (actual over predicted) point to slopes that are wrong.

    If the slopes are right, the ratio tends to 1 as the step shrinks. Extrapolated linearly to no
    step at all, it is 2 × `of_half_step` − `of_whole_step`, and that must at least be positive.
    """
    return (
        of_whole_step is not None and of_half_step is not None and 2 * of_half_step < of_whole_step
    )


def _after_reverse_step(context: Context, last: Proposal, rejection: Rejection) -> Update:
    """Return the end of the search. It has failed if the step against the slopes has gained."""
    progress, gain = context.progress, context.var_fit.gain
    least_gain = max(context.method.policy(context.study, progress).least_gain, 0)
    if rejection.cause is not Cause.NO_GAIN or gain is None or gain <= least_gain:
        return converge_or_explore(context, progress, last, last.conclusion)
    reason = (
        f"{last.conclusion} But a step the opposite way does gain, so the measured slopes are "
        "wrong, and this is not the optimum."
    )
    return Update(progress=progress.stop(Status.FAILED, reason))
