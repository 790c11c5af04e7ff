"""Proposing the next parameters (the paper's step 5), or stopping."""

import math
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.modes import LEADING
from tipcal.records.iteration import Move, Progress, Proposal, Status, Update
from tipcal.search.context import Context
from tipcal.search.goal import CLOSE
from tipcal.search.narrowing import narrowing
from tipcal.search.programme import Slopes, Step, choose_step
from tipcal.search.rivals import rival_candidates
from tipcal.search.rules import NEAR_BRINK, NO_GAIN, NO_SHIFT, Rules
from tipcal.search.space import Space
from tipcal.search.trust_region import adapt

RESPONSE = 0.03
"""The largest change of the objective that varying a parameter should cause."""
_SLOPE_ERROR = 0.05  # of the slope that is left along the holds: what a variation may cause
_MAX_REFINEMENTS = 2  # Each makes the runs four times as long.
_WORTH_REFINING = 20  # times the least gain
_BRINK_GAIN = 0.4  # The brink is a matter of degree, and costly to approach: this is near enough.
_TINY_STEP = 0.01  # e-foldings: if even this gains nothing, the slopes are wrong
_REVERSED = 8  # times the first step that is too short to try: so long that its gain would show


def halve(context: Context) -> Update:
    """After a step was rejected."""
    study, progress, last = context.study, context.progress, context.last_proposal
    assert last is not None
    rules = context.method.rules(study, progress)
    cause, values = context.var_fit.rejections.splitlines()[-1], progress.point.rest.values
    if last.move is Move.MEET_HOLDS:
        reason = f"Where the holds ({', '.join(study.holds)}) are met, {cause}."
        return Update(progress=progress.stop(Status.INFEASIBLE, reason))
    if last.move is Move.REVERSE:
        return _after_reversing(context, last, rules)
    if last.move is Move.EXPLORE:
        return Update(progress=progress.converge(last.conclusion))
    fit, space = context.var_fit, Space.during(study, progress, progress.edges)
    share, gained_nothing = fit.fraction / 2, cause in (NO_GAIN, NO_SHIFT)
    step = share * (space.position(last.parameters) - space.position(values))
    futile = last.gain * share < (_BRINK_GAIN if cause == NEAR_BRINK else rules.least_gain)
    futile |= context.method.overpromises and cause == NO_GAIN and np.abs(step).max() < _TINY_STEP
    realised = None
    if gained_nothing and fit.gain is not None and last.gain > 0:
        realised = fit.gain / (last.gain * fit.fraction)
    if last.move is Move.REMEASURE or (last.move is Move.STEP and futile):
        reason = f"No further step was accepted: {cause}. {rules.obstacles(cause)}".strip()
        # Near an optimum, a shorter step realises more of its promise. Extrapolated to no step at
        # all it must realise the whole, and if it would still lose, the slopes are suspect.
        if realised is not None and last.realised is not None and 2 * realised < last.realised:
            back = space.moved(values, -_REVERSED * step)
            if (back != values).any() and not context.method.overpromises:
                test = last.replace(move=Move.REVERSE, parameters=back, conclusion=reason)
                return Update(progress=progress, proposal=test)
        return _converge(progress, last, reason)
    shrink = min(np.abs(step / last.limits).max(), 0.5) if last.move is Move.STEP else 1
    proposal = last.replace(
        parameters=space.moved(values, step),
        gain=last.gain * share,
        limits=last.limits * shrink,
        realised=realised,
    )
    return Update(progress=progress, proposal=proposal)


def _after_reversing(context: Context, last: Proposal, rules: Rules) -> Update:
    """If a step against the slopes gains, they are wrong, and the search has not converged."""
    progress, gain = context.progress, context.var_fit.gain
    if (
        gain is None
        or gain <= max(rules.least_gain, 0)
        or not context.var_fit.rejections.endswith((NO_GAIN, NO_SHIFT))
    ):
        return _converge(progress, last, last.conclusion)
    reason = (
        f"{last.conclusion} But a step the opposite way does gain, so the measured slopes are "
        "wrong, and this is not the optimum."
    )
    return Update(progress=progress.stop(Status.FAILED, reason))


def _converge(progress: Progress, last: Proposal, reason: str) -> Update:
    """End the search, unless there are distant parameters still to try."""
    if last.candidates is None:
        return Update(progress=progress.converge(reason), proposal=last)
    return Update(progress=progress, proposal=last.replace(move=Move.EXPLORE, conclusion=reason))


def advance(context: Context, progress: Progress) -> Update:
    """After a step was accepted, and the slopes at its end were measured."""
    study, method, point, last = (
        context.study,
        context.method,
        progress.point,
        context.last_proposal,
    )
    rules = method.rules(study, progress)
    goal, holds, slopes = rules.goal, rules.holds, method.slopes(context, rules)
    if (recorded := context.records["varied_run"].observed_slope) is not None:
        by_member = recorded.reshape(len(study.free), -1, *recorded.shape[1:])
        recorded = by_member.mean(axis=1)
        slopes = replace(slopes, holds=holds.with_recorded(slopes.holds, recorded, point))
        if study.tunes_record:
            slopes = Slopes(-recorded[:, 0, study.matched], slopes.holds, margins=slopes.margins)
    candidates = None
    if point.tipping is not None:
        own = context.records["varied_run"].tipping_slopes
        modes, leads = own.slope[:LEADING], own.lead[:LEADING]
        slopes = Slopes(modes[0], slopes.holds, None, modes, leads, None, slopes.margins)
        if goal.remaining(point) > 0:
            candidates = rival_candidates(own, slopes, holds, context.space, point)
        if goal.target is None and point.tipping.kind != "none":
            way = point.tipping.forcing - study.values[study.forcing]
            progress = progress.replace(
                narrowing=narrowing(slopes, goal.sign, holds, context.space, point, way)
            )
    progress = _with_better_contribution(context, progress, slopes.objective)
    limits, last_step, reach = adapt(context, goal)
    proposal = Proposal(
        move=Move.STEP,
        parameters=point.rest.values,
        gain=0.0,
        limits=limits,
        last_step=last_step,
        slope=slopes.objective,
        jacobian=slopes.holds,
        amplitude=context.records["noise"].carried,
        response=last.response if last else RESPONSE,
        precision=last.precision if last else study.settings.fixed_run.precision,
        refinements=last.refinements if last else 0,
        candidates=candidates,
    )

    def conclude(status: Status, reason: str) -> Update:
        return Update(progress=progress.stop(status, reason.strip()), proposal=proposal)

    def propose(**changes: object) -> Update:
        return Update(progress=progress, proposal=proposal.replace(**changes))

    if not rules.enforced.met_at(point):
        return propose(move=Move.MEET_HOLDS)
    reached = goal.stop_if_reached(progress, method.can_refine(study))
    if reached.status is not Status.RUNNING:
        return conclude(reached.status, reached.reason)
    if goal.is_at_target(point):
        if proposal.precision <= CLOSE:  # The runs are at their cap.
            return conclude(Status.TARGET_REACHED, "The target was reached.")
        return propose(move=Move.REMEASURE, precision=CLOSE)

    step, remaining = method.step(context, rules, limits), goal.remaining(point)
    if step is None:
        down, up = context.space.room(point.rest.values)
        lowest, highest = rules.reach(limits, last_step)
        room = np.maximum(down, lowest), np.minimum(up, highest)
        step = choose_step(
            slopes, math.copysign(1, remaining), holds, holds.residual_at(point), room
        )
    else:
        reach = remaining = math.inf  # It has minded both itself.
    if not step.change.any() or step.gain < rules.least_gain:
        doubtful = step.doubtful_gain > _WORTH_REFINING * max(rules.least_gain, 0)
        if doubtful and proposal.refinements < _MAX_REFINEMENTS and method.can_refine(study):
            precision, count = (
                min(proposal.precision, point.precision) / 2,
                proposal.refinements + 1,
            )
            return propose(move=Move.REMEASURE, precision=precision, refinements=count)
        obstacles, equilibrium = rules.obstacles(), context.equilibrium
        if equilibrium.rejections and not equilibrium.at_new_edge:
            obstacles += f" A little further, {equilibrium.rejections.splitlines()[-1]}."
        if doubtful:
            obstacles += " Slopes that are too uncertain to follow may hide a better optimum."
        reason = f"No step promises a further gain. {obstacles.strip()}".strip()
        return _converge(progress, proposal, reason)

    allowed = min(abs(remaining), reach)
    share = allowed / step.gain if step.gain > allowed else 1.0
    precise = goal.needs_precision(point, share * step.gain)
    return propose(
        parameters=context.space.moved(point.rest.values, share * step.change),
        gain=share * step.gain,
        response=_response(slopes.objective, step),
        precision=min(proposal.precision, CLOSE if precise else 1),
    )


def _response(slope: Array, step: Step) -> float:
    """Where the slopes largely cancel along the holds, they must be that much more exact."""
    surviving = step.gain / max(float(np.abs(slope) @ np.abs(step.change)), 1e-300)
    return float(np.clip(_SLOPE_ERROR * surviving, 1e-5, RESPONSE))


def _with_better_contribution(context: Context, progress: Progress, slope: Array) -> Progress:
    """The last step was booked at its starting slope. Now the slope at its end is known too."""
    if context.previous is None or progress.contribution is None:
        return progress
    here, before = progress.point.rest.values, context.previous.progress.point.rest.values
    taken = context.space.position(here) - context.space.position(before)
    owed = (slope - context.previous.plan.slope) / 2 * taken
    return progress.replace(contribution=progress.contribution + owed)
