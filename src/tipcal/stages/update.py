"""Stage 7: propose the next parameters (the paper's step 5), or stop."""

import math

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.goal import CLOSE, NO_GAIN, Goal
from tipcal.methods.guards import NEAR_BRINK
from tipcal.methods.holds import Holds
from tipcal.methods.obstacles import describe_obstacles
from tipcal.methods.paired.offsets import RESPONSE
from tipcal.methods.paired.step import choose_step, hold_slopes
from tipcal.methods.space import Space
from tipcal.records.iteration import (
    Move,
    OffsetRuns,
    PairedFit,
    Progress,
    Proposal,
    SecondOrderFit,
    Status,
    Update,
)
from tipcal.simulation.rest import slowness
from tipcal.stages.context import Context
from tipcal.stages.paper_step import paper_step
from tipcal.stages.trust_region import adapt
from tipcal.study import Study

_MAX_REFINEMENTS = 2


def update(context: Context) -> Update:
    if "var_fit" not in context.records:
        assert context.previous is not None
        return Update(progress=context.previous.progress)
    progress, records = context.progress, context.records
    if progress.status is not Status.RUNNING:
        return Update(progress=progress)
    if not context.var_fit.accepted:
        return _halve(context)
    run = records["varied_run"]
    progress = progress.replace(
        model_steps=progress.model_steps + context.noise.steps + run.steps,
        scale=context.noise.scale,
        problems="\n".join(filter(None, [run.problems, run.notice])),
    )
    if run.failure:
        reason = f"With its parameters varied, even slightly, {run.failure}."
        return Update(progress=progress.stop(Status.FAILED, reason))
    if isinstance(run, OffsetRuns) and not run.offset.any():
        return Update(
            progress=progress.replace(problems="").stop(Status.FAILED, run.problems.splitlines()[0])
        )
    return _advance(context, progress, records["second_order_fit"])


def _negligible(study: Study, progress: Progress) -> float:
    """A gain that is not worth another iteration."""
    gained = abs(slowness(progress.point.eigenvalue) - slowness(progress.start_eigenvalue))
    return study.settings.update.tolerance * max(gained, 0.01)


def _halve(context: Context) -> Update:
    study, progress, last = context.study, context.progress, context.last_proposal
    assert last is not None
    cause, values = context.var_fit.rejections.splitlines()[-1], progress.point.rest.values
    if last.move is Move.MEET_HOLDS:
        reason = f"Where the holds ({', '.join(study.holds)}) are met, {cause}."
        return Update(progress=progress.stop(Status.INFEASIBLE, reason))
    share = context.var_fit.fraction / 2
    space = Space.during(study, progress, progress.edges)
    step = share * (space.position(last.parameters) - space.position(values))
    # The brink is a matter of degree, and costly to approach: a factor of two is near enough.
    futile = last.gain * share < (0.4 if cause == NEAR_BRINK else _negligible(study, progress))
    if study.settings.method == "paper":  # Hidden state can inflate its expected gain.
        futile = futile or (cause == NO_GAIN and np.abs(step).max() < 0.01)
    if last.move is Move.REMEASURE or (last.move is Move.STEP and study.safeguarded and futile):
        reason = f"No further step was accepted: {cause}. {describe_obstacles(study, progress)}"
        return Update(progress=progress.stop(Status.CONVERGED, reason.strip()))
    limits = last.limits
    if last.move is Move.STEP:
        limits = limits * min(np.abs(step / limits).max(), 0.5)
    proposal = last.replace(
        parameters=space.moved(values, step), gain=last.gain * share, limits=limits
    )
    return Update(progress=progress, proposal=proposal)


def _advance(context: Context, progress: Progress, fit: PairedFit | SecondOrderFit) -> Update:
    study, point, space = context.study, progress.point, context.space
    progress = _with_better_contribution(context, progress, fit.slope)
    holds, goal, last = Holds.of(study, progress), Goal.of(study, progress), context.last_proposal
    limits, last_step, reach = adapt(context)
    proposal = Proposal(
        move=Move.STEP,
        parameters=point.rest.values,
        gain=0.0,
        limits=limits,
        last_step=last_step,
        slope=fit.slope,
        jacobian=_hold_slopes(context, fit, holds),
        amplitude=context.noise.uncapped,
        response=last.response if last else RESPONSE,
        precision=last.precision if last else study.settings.fixed_run.precision,
        refinements=last.refinements if last else 0,
    )

    def conclude(status: Status, reason: str) -> Update:
        return Update(progress=progress.stop(status, reason.strip()), proposal=proposal)

    def propose(**changes: object) -> Update:
        return Update(progress=progress, proposal=proposal.replace(**changes))

    if study.safeguarded and not holds.met_at(point):
        return propose(move=Move.MEET_HOLDS)
    reached = goal.stop_if_reached(progress)
    if reached.status is not Status.RUNNING:
        return conclude(reached.status, reached.reason)
    remaining = goal.remaining(point.eigenvalue)
    if goal.target is not None and abs(remaining) <= max(CLOSE, min(point.precision, 0.05)):
        if proposal.precision <= CLOSE:  # The runs are at their cap.
            return conclude(Status.TARGET_REACHED, "The target was reached.")
        return propose(move=Move.REMEASURE, precision=CLOSE)

    # The paper's updates follow one mode. Quickening several takes the programme as well.
    several = remaining < 0 and fit.mode_slope is not None and len(fit.mode_slope) > 1
    measured = proposal.jacobian is not None or not holds.names
    programmed = isinstance(fit, PairedFit) or (several and study.safeguarded and measured)
    if programmed:
        down, up = space.room(point.rest.values)
        room = np.maximum(down, -limits), np.minimum(up, limits)
        direction, residual = math.copysign(1, remaining), holds.residual_at(point)
        step = choose_step(fit, direction, proposal.jacobian, holds, residual, room)
    else:
        assert isinstance(fit, SecondOrderFit)
        step = paper_step(context, fit, holds, limits, remaining)
    least = _negligible(study, progress)
    if not step.change.any() or (study.safeguarded and step.gain < least):
        if (
            step.doubtful_gain > 20 * least
            and proposal.refinements < _MAX_REFINEMENTS
            and goal.adaptive
        ):
            precision = min(proposal.precision, point.precision) / 2
            return propose(
                move=Move.REMEASURE, precision=precision, refinements=proposal.refinements + 1
            )
        obstacles = describe_obstacles(study, progress)
        if context.equilibrium.rejections and not context.equilibrium.at_new_edge:
            obstacles += f" A little further, {context.equilibrium.rejections.splitlines()[-1]}."
        return conclude(Status.CONVERGED, f"No step promises a further gain. {obstacles.strip()}")

    share = min(1.0, min(abs(remaining), reach) / step.gain) if programmed else 1.0
    gain = share * step.gain
    # Where the slopes largely cancel along the holds, they must be that much more exact.
    surviving = step.gain / max(float(np.abs(fit.slope) @ np.abs(step.change)), 1e-300)
    return propose(
        parameters=space.moved(point.rest.values, share * step.change),
        gain=gain,
        response=float(np.clip(0.05 * surviving, 1e-5, RESPONSE)),
        precision=min(proposal.precision, CLOSE if goal.needs_precision(point, gain) else 1),
    )


def _with_better_contribution(context: Context, progress: Progress, slope: Array) -> Progress:
    """The last step was booked at its starting slope. Now the slope at its end is known too."""
    if context.previous is None or progress.contribution is None:
        return progress
    here, before = progress.point.rest.values, context.previous.progress.point.rest.values
    taken = context.space.position(here) - context.space.position(before)
    owed = (slope - context.previous.plan.slope) / 2 * taken
    return progress.replace(contribution=progress.contribution + owed)


def _hold_slopes(context: Context, fit: PairedFit | SecondOrderFit, holds: Holds) -> Array | None:
    """The change of each held quantity per e-folding, if it was measured at equilibrium."""
    if not holds.names:
        return None
    if isinstance(fit, PairedFit):
        return hold_slopes(fit, holds)
    slopes = context.records["varied_run"].mean_slope
    return None if slopes is None or holds.is_std.any() else slopes[holds.tracked]
