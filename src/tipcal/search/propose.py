"""What follows an accepted point: a proposal for the next parameters, or the end of the search.

This is one iteration of sequential linear programming in a trust region. Steps are in e-foldings. A
gain is a change of the objective towards the goal.
"""

import math
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.modes import LEADING_MODE_COUNT
from tipcal.dynamics.threshold_problem import FORCED, NONE
from tipcal.notices import Code
from tipcal.records.progress import Progress, Status
from tipcal.records.proposals import Move, Proposal, Update
from tipcal.search.context import Context
from tipcal.search.goal import TARGET_TOLERANCE
from tipcal.search.linear_programme import Slopes, Step, choose_step
from tipcal.search.narrowing import predict_narrowing
from tipcal.search.policy import SearchPolicy
from tipcal.search.responses import USABLE_FRACTION, ResponseHold
from tipcal.search.rivals import converge_or_explore
from tipcal.search.trust_region import CAUTIOUS_MAX_GAIN, TrustRegion, next_trust_region
from tipcal.statistics.stability import OBJECTIVE_RESOLUTION

MAX_OFFSET_RESPONSE = 0.03
"""The largest change of the objective that a finite-difference offset should cause. If it is
larger, curvature biases the slopes; if it is smaller, errors of measurement do."""
_RELATIVE_SLOPE_ERROR = 0.05
"""The bias that an offset may cause, as a fraction of the net slope along a step. A smaller value
asks for offsets whose effect is lost in rounding, and a larger one misdirects the steps."""
_MAX_REFINEMENTS = 2
"""How often a search may halve the error of its measurements in order to resolve uncertain slopes.
Each time makes the runs four times as long."""
_GAIN_WORTH_REFINING = 20
"""Runs are lengthened if uncertain slopes promise this many times the least worthwhile gain. A
smaller value pays for long runs to gain little, and a larger one stops short of the optimum."""
_REMAINING_DISTANCE = 0.01
"""A search that leads on to the threshold itself stops at this share of the starting distance.
Nearer to it, the model recovers so slowly that the final checks take millions of steps."""

AT_THRESHOLD = (
    "The bounds and holds allow a model that is at its threshold already, without forcing."
)


def after_acceptance(context: Context, progress: Progress) -> Update:
    """Return the update that follows an accepted point, whose slopes have been measured."""
    policy = context.method.policy(context.study, progress)
    slopes = _slopes_of_goal(context, policy)
    if narrowing := predict_narrowing(policy, slopes, context.space):
        progress = progress.replace(narrowing=narrowing)
    progress = _with_trapezoidal_contribution(context, progress, slopes.objective)
    region = next_trust_region(context, policy.goal)
    proposal = _proposal_to_stay(context, policy, slopes, region)

    if not policy.enforced_holds.met_at(progress.point):
        return Update(progress=progress, proposal=proposal.replace(move=Move.MEET_HOLDS))
    progress = policy.goal.stop_if_reached(progress, context.method.can_refine(context.study))
    if progress.status is not Status.RUNNING:
        return Update(progress=progress, proposal=proposal)
    if policy.goal.is_at_target(progress.point):
        return _confirm_target(progress, proposal)

    step, max_gain = _next_step(context, policy, slopes, region)
    if not step.change.any() or step.gain < policy.min_gain:
        return _refine_or_converge(context, progress, policy, proposal, step)
    if _leads_to_threshold(policy, step, region):
        problems = (*progress.problems, Code.AT_THRESHOLD.notice(AT_THRESHOLD))
        reason = f"{AT_THRESHOLD} The search has stopped just short of that model."
        progress = progress.stop(Status.CONVERGED, reason).replace(problems=problems)
        return Update(progress=progress, proposal=proposal)
    fraction = max_gain / step.gain if step.gain > max_gain else 1.0
    needs_precision = policy.goal.needs_precision(progress.point, fraction * step.gain)
    proposal = proposal.replace(
        parameters=context.space.moved(proposal.parameters, fraction * step.change),
        predicted_gain=fraction * step.gain,
        response=_wanted_response(slopes.objective, step),
        precision=min(proposal.precision, TARGET_TOLERANCE if needs_precision else 1),
    )
    return Update(progress=progress, proposal=proposal)


def _leads_to_threshold(policy: SearchPolicy, step: Step, region: TrustRegion) -> bool:
    """Return whether little is left of the distance to a bifurcation, and `step` would remove most.

    The region is cautious if the last step gained more than predicted. That shows a distance which
    falls linearly to zero, and not as a power of the parameters.
    """
    goal, point = policy.goal, policy.progress.point
    has_own_end = goal.target is not None or policy.study.settings.update.max_slowdown
    if has_own_end or point.tipping is None or point.tipping.kind in (FORCED, NONE):
        return False
    is_near = goal.sign > 0 and goal.value(point) - goal.start > -math.log(_REMAINING_DISTANCE)
    return is_near and step.gain > region.max_gain == CAUTIOUS_MAX_GAIN


def _slopes_of_goal(context: Context, policy: SearchPolicy) -> Slopes:
    """Return the method's slopes, adapted to a study of observed series or of a threshold."""
    study = context.study
    point = policy.progress.point
    run = context.records["varied_run"]
    slopes = context.method.slopes(context, policy)
    if run.record_statistic_slope is not None:
        # The run has one part for each parameter and ensemble member. The members are averaged.
        by_member = run.record_statistic_slope.reshape(
            len(study.free_indices), -1, *run.record_statistic_slope.shape[1:]
        )
        statistic_slopes = by_member.mean(axis=1)
        hold_slopes = policy.holds.with_record_slopes(slopes.holds, statistic_slopes, point)
        slopes = replace(slopes, holds=hold_slopes)
        if study.tunes_record:
            log_recovery_time_slope = statistic_slopes[:, 0, study.matched_record_index]
            slopes = Slopes(-log_recovery_time_slope, slopes.holds, fall_limits=slopes.fall_limits)
    if run.tipping_slopes is not None:
        mode_slopes = run.tipping_slopes.slope[:LEADING_MODE_COUNT]
        slopes = Slopes(
            objective=mode_slopes[0],
            holds=slopes.holds,
            objective_by_mode=mode_slopes,
            mode_separations=run.tipping_slopes.separation[:LEADING_MODE_COUNT],
            fall_limits=slopes.fall_limits,
        )
    if run.weighted_residual_slope is not None:
        response = ResponseHold.at(study, point)
        assert response is not None and point.response is not None
        weighted = response.weighted(point.response.residual)
        # As for the other holds, a point that is past the usable fraction may stay there.
        max_distance = max(USABLE_FRACTION, response.distance(weighted))
        slopes = replace(
            slopes, ball=response.ball(weighted, run.weighted_residual_slope, max_distance)
        )
    return slopes


def _with_trapezoidal_contribution(context: Context, progress: Progress, slope: Array) -> Progress:
    """Return `progress` with a better estimate of each parameter's part in the last step's gain.

    That part was first estimated from the slope at the step's start. `slope` is the one at its end,
    so the trapezoidal rule can be used.
    """
    if context.previous_update is None or progress.contribution is None:
        return progress
    origin = context.previous_update.progress.point
    step = context.space.step_between(origin.equilibrium.values, progress.point.equilibrium.values)
    correction = (slope - context.previous_update.require_proposal().slope) / 2 * step
    return progress.replace(contribution=progress.contribution + correction)


def _proposal_to_stay(
    context: Context, policy: SearchPolicy, slopes: Slopes, region: TrustRegion
) -> Proposal:
    """Return a proposal to stay at the accepted point, with all that the next iteration needs."""
    point = policy.progress.point
    last = context.last_proposal
    seeks_earlier_threshold = point.tipping is not None and policy.goal.remaining(point) > 0
    run = context.records["varied_run"]
    return Proposal(
        move=Move.STEP,
        parameters=point.equilibrium.values,
        predicted_gain=0.0,
        radii=region.radii,
        last_step=region.last_step,
        slope=slopes.objective,
        hold_slopes=slopes.holds,
        weighted_residual_slope=run.weighted_residual_slope,
        amplitude=context.records["noise"].amplitude_to_reuse,
        response=last.response if last else MAX_OFFSET_RESPONSE,
        precision=last.precision if last else context.study.settings.fixed_run.precision,
        refinements=last.refinements if last else 0,
        tipping_slopes=run.tipping_slopes if seeks_earlier_threshold else None,
        members=context.records["second_order_fit"].members,
    )


def _confirm_target(progress: Progress, proposal: Proposal) -> Update:
    """Return the update for a point that seems to be at the target, but is measured imprecisely."""
    if proposal.precision > TARGET_TOLERANCE:
        remeasure = proposal.replace(move=Move.REMEASURE, precision=TARGET_TOLERANCE)
        return Update(progress=progress, proposal=remeasure)
    # That precision was asked for already, so the runs are as long as they may be.
    reached = progress.stop(Status.TARGET_REACHED, "The target was reached.")
    return Update(progress=reached, proposal=proposal)


def _next_step(
    context: Context, policy: SearchPolicy, slopes: Slopes, region: TrustRegion
) -> tuple[Step, float]:
    """Return the best step, and the predicted gain to which it must be scaled down if it has more.

    The step is the linear programme's, unless the method has a rule for it.
    """
    step = context.method.step(context, policy, region.radii)
    if step is not None:
        return step, math.inf  # The method has already limited it, and kept it short of a target.
    point = policy.progress.point
    bounds = context.space.step_bounds(point.equilibrium.values)
    region_lower, region_upper = policy.trust_region_bounds(region.radii, region.last_step)
    step_bounds = np.maximum(bounds.lower, region_lower), np.minimum(bounds.upper, region_upper)
    remaining = policy.goal.remaining(point)
    direction = math.copysign(1, remaining)
    residual = policy.holds.residual_at(point)
    step = choose_step(slopes, direction, policy.holds, residual, step_bounds)
    return step, min(region.max_gain, abs(remaining))


def _refine_or_converge(
    context: Context, progress: Progress, policy: SearchPolicy, proposal: Proposal, step: Step
) -> Update:
    """Return the update if no step promises a gain: measure more precisely, or end the search."""
    if policy.wants_last_steps:
        return Update(progress=progress, proposal=proposal.replace(move=Move.REMEASURE))
    is_uncertain = step.uncertain_gain > _GAIN_WORTH_REFINING * max(policy.min_gain, 0)
    has_refinements_left = proposal.refinements < _MAX_REFINEMENTS
    if is_uncertain and has_refinements_left and context.method.can_refine(context.study):
        remeasure = proposal.replace(
            move=Move.REMEASURE,
            precision=min(proposal.precision, progress.point.relative_error) / 2,
            refinements=proposal.refinements + 1,
        )
        return Update(progress=progress, proposal=remeasure)
    sentences = ["No step promises a further gain.", policy.describe_obstacles()]
    arrival = context.equilibrium_record
    rejections = arrival.rejections.as_list()
    if rejections and not (arrival.at_new_failure_bound or arrival.at_candidate):
        sentences.append(f"A little further, {rejections[-1].explanation}.")
    if is_uncertain:
        sentences.append("Slopes that are too uncertain to follow may hide a better optimum.")
        progress = progress.replace(has_stalled=True)
    return converge_or_explore(context, progress, proposal, " ".join(filter(None, sentences)))


def _wanted_response(slope: Array, step: Step) -> float:
    """Return the change of the objective that the next finite-difference offsets should cause.

    A difference's relative bias is about as large as that change. If the holds make the parameters'
    effects largely cancel along the step, the slopes must be that much more exact.
    """
    gain_without_cancellation = float(np.abs(slope) @ np.abs(step.change))
    net_fraction = step.gain / max(gain_without_cancellation, 1e-300)
    return float(
        np.clip(_RELATIVE_SLOPE_ERROR * net_fraction, OBJECTIVE_RESOLUTION, MAX_OFFSET_RESPONSE)
    )
