"""Proposing the next parameters (the paper's step 5), or stopping."""

import math
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.modes import LEADING
from tipcal.dynamics.threshold_problem import NONE
from tipcal.records.iteration import Move, Progress, Proposal, Status, Update
from tipcal.search.context import Context
from tipcal.search.goal import CLOSE
from tipcal.search.linear_programme import Slopes, Step, choose_step
from tipcal.search.narrowing import narrowing
from tipcal.search.policy import SearchPolicy
from tipcal.search.rivals import converge_or_explore
from tipcal.search.trust_region import adapt

RESPONSE = 0.03
"""The largest change of the objective that varying a parameter should cause."""
_SLOPE_ERROR = 0.05  # of the slope that is left along the holds: what a variation may cause
_MAX_REFINEMENTS = 2  # Each makes the runs four times as long.
_WORTH_REFINING = 20  # times the least gain


def after_acceptance(context: Context, progress: Progress) -> Update:
    """Return the update that follows an accepted point, whose slopes have been measured."""
    study, method, point = context.study, context.method, progress.point
    policy = method.policy(study, progress)
    goal, slopes = policy.goal, _slopes_of_goal(context, policy)
    if point.tipping is not None and point.tipping.kind != NONE and goal.target is None:
        distance = point.tipping.forcing - study.values[study.forcing_index]
        found = narrowing(slopes, goal.sign, policy.holds, context.space, point, distance)
        progress = progress.replace(narrowing=found)
    progress = _with_better_contribution(context, progress, slopes.objective)
    limits, last_step, max_gain = adapt(context, goal)
    plan = _plan_without_step(context, slopes, limits, last_step)
    if point.tipping is not None and goal.remaining(point) > 0:
        plan = plan.replace(crossings=context.records["varied_run"].tipping_slopes)

    if not policy.enforced.met_at(point):
        return Update(progress=progress, proposal=plan.replace(move=Move.MEET_HOLDS))
    progress = goal.stop_if_reached(progress, method.can_refine(study))
    if progress.status is not Status.RUNNING:
        return Update(progress=progress, proposal=plan)
    if goal.is_at_target(point) and plan.precision > CLOSE:
        return Update(
            progress=progress, proposal=plan.replace(move=Move.REMEASURE, precision=CLOSE)
        )
    if goal.is_at_target(point):  # The runs are as long as they may be.
        reached = progress.stop(Status.TARGET_REACHED, "The target was reached.")
        return Update(progress=reached, proposal=plan)

    step = method.step(context, policy, limits)
    if step is None:
        step = _step_within_trust_region(context, policy, slopes, plan)
        max_gain = min(max_gain, abs(goal.remaining(point)))
    else:
        max_gain = math.inf  # A method's own step keeps to the target and to its own limits.
    if not step.change.any() or step.gain < policy.least_gain:
        return _without_further_gain(context, progress, policy, plan, step)
    share = max_gain / step.gain if step.gain > max_gain else 1.0
    needs_precision = goal.needs_precision(point, share * step.gain)
    plan = plan.replace(
        parameters=context.space.moved(point.equilibrium.values, share * step.change),
        gain=share * step.gain,
        response=_response(slopes.objective, step),
        precision=min(plan.precision, CLOSE if needs_precision else 1),
    )
    return Update(progress=progress, proposal=plan)


def _slopes_of_goal(context: Context, policy: SearchPolicy) -> Slopes:
    """Return the method's slopes, with those of records or a threshold where the study has any."""
    study, point, run = context.study, policy.progress.point, context.records["varied_run"]
    slopes = context.method.slopes(context, policy)
    if run.observed_slope is not None:
        by_member = run.observed_slope.reshape(len(study.free), -1, *run.observed_slope.shape[1:])
        of_records = by_member.mean(axis=1)
        slopes = replace(slopes, holds=policy.holds.with_recorded(slopes.holds, of_records, point))
        if study.tunes_record:
            objective = -of_records[:, 0, study.matched_record]
            slopes = Slopes(objective, slopes.holds, margins=slopes.margins)
    if point.tipping is not None:
        modes, leads = run.tipping_slopes.slope[:LEADING], run.tipping_slopes.lead[:LEADING]
        slopes = Slopes(modes[0], slopes.holds, modes=modes, leads=leads, margins=slopes.margins)
    return slopes


def _plan_without_step(
    context: Context, slopes: Slopes, limits: Array, last_step: Array
) -> Proposal:
    """Return a proposal to stay at the accepted point, with all that the next iteration needs."""
    last = context.last_proposal
    return Proposal(
        move=Move.STEP,
        parameters=context.progress.point.equilibrium.values,
        gain=0.0,
        limits=limits,
        last_step=last_step,
        slope=slopes.objective,
        jacobian=slopes.holds,
        amplitude=context.records["noise"].carried,
        response=last.response if last else RESPONSE,
        precision=last.precision if last else context.study.settings.fixed_run.precision,
        refinements=last.refinements if last else 0,
    )


def _step_within_trust_region(
    context: Context, policy: SearchPolicy, slopes: Slopes, plan: Proposal
) -> Step:
    """Return the linear programme's best step within the bounds and the trust region."""
    point, holds = policy.progress.point, policy.holds
    down, up = context.space.step_bounds(point.equilibrium.values)
    lowest, highest = policy.reach(plan.limits, plan.last_step)
    step_bounds = np.maximum(down, lowest), np.minimum(up, highest)
    direction = math.copysign(1, policy.goal.remaining(point))
    return choose_step(slopes, direction, holds, holds.residual_at(point), step_bounds)


def _without_further_gain(
    context: Context, progress: Progress, policy: SearchPolicy, plan: Proposal, step: Step
) -> Update:
    """Return the update if no step promises a gain: measure more precisely, or end the search."""
    is_uncertain = step.doubtful_gain > _WORTH_REFINING * max(policy.least_gain, 0)
    may_refine = plan.refinements < _MAX_REFINEMENTS and context.method.can_refine(context.study)
    if is_uncertain and may_refine:
        precision = min(plan.precision, progress.point.precision) / 2
        plan = plan.replace(
            move=Move.REMEASURE, precision=precision, refinements=plan.refinements + 1
        )
        return Update(progress=progress, proposal=plan)
    sentences, record = (
        ["No step promises a further gain.", policy.obstacles()],
        context.equilibrium_record,
    )
    rejections = record.rejections.as_list()
    if rejections and not (record.at_new_failure_bound or record.at_candidate):
        sentences.append(f"A little further, {rejections[-1].explanation}.")
    if is_uncertain:
        sentences.append("Slopes that are too uncertain to follow may hide a better optimum.")
    return converge_or_explore(context, progress, plan, " ".join(filter(None, sentences)))


def _response(slope: Array, step: Step) -> float:
    """Where the slopes largely cancel along the holds, they must be that much more exact."""
    surviving = step.gain / max(float(np.abs(slope) @ np.abs(step.change)), 1e-300)
    return float(np.clip(_SLOPE_ERROR * surviving, 1e-5, RESPONSE))


def _with_better_contribution(context: Context, progress: Progress, slope: Array) -> Progress:
    """The last step was booked at its starting slope. Now the slope at its end is known too."""
    if context.previous is None or progress.contribution is None:
        return progress
    here, before = (
        progress.point.equilibrium.values,
        context.previous.progress.point.equilibrium.values,
    )
    taken = context.space.position(here) - context.space.position(before)
    owed = (slope - context.previous.plan.slope) / 2 * taken
    return progress.replace(contribution=progress.contribution + owed)
