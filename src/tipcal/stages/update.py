"""Stage 7: propose the next parameters (the paper's step 5), or stop."""

import dataclasses
import math

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.goal import CLOSE, NO_GAIN, Goal
from tipcal.methods.guards import NEAR_BRINK
from tipcal.methods.holds import Holds
from tipcal.methods.paired.offsets import RESPONSE
from tipcal.methods.paired.step import Step, choose_step, hold_slopes
from tipcal.methods.paper.fit import linearise
from tipcal.methods.paper.step import penalise, project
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
from tipcal.study import Study

_MAX_LIMIT = 4.0  # e-foldings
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
        problems=getattr(run, "problems", ""),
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
        reason = f"No further step was accepted: {cause}. {_obstacles(study, progress)}"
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
    limits, last_step, reach = _adapt(context)
    paired = isinstance(fit, PairedFit)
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

    if isinstance(fit, PairedFit):
        down, up = space.room(point.rest.values)
        room = np.maximum(down, -limits), np.minimum(up, limits)
        step = choose_step(fit, math.copysign(1, remaining), holds, holds.residual_at(point), room)
    else:
        step = _paper_step(context, fit, holds, limits, remaining)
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
        obstacles = _obstacles(study, progress)
        return conclude(Status.CONVERGED, f"No step promises a further gain. {obstacles}")

    share = min(1.0, min(abs(remaining), reach) / step.gain) if paired else 1.0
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


def _adapt(context: Context) -> tuple[Array, Array, float]:
    """The trust region: limits for each parameter, the step just taken, and the gain to dare."""
    study, previous, point = context.study, context.previous, context.progress.point
    count = len(study.free)
    if previous is None:
        return np.full(count, study.settings.update.radius), np.zeros(count), 0.75
    last, base = previous.plan, previous.progress.point
    if last.move is not Move.STEP or context.equilibrium.at_new_edge:
        return last.limits, last.last_step, 0.75
    space, fraction = context.space, context.var_fit.fraction
    planned = fraction * (space.position(last.parameters) - space.position(base.rest.values))
    change = abs(slowness(point.eigenvalue) - slowness(base.eigenvalue))
    realised = change / max(fraction * last.gain, 1e-300)
    if study.settings.method == "paper":  # Hidden state can inflate its expected gain.
        realised = max(realised, 1)
    used = np.abs(planned / last.limits)
    turned = planned * last.last_step < 0
    limits = np.where(turned & (used > 0.5), 0.5, np.where((used > 0.9) & (realised > 0.5), 2, 1))
    limits = np.minimum(limits * last.limits, max(_MAX_LIMIT, study.settings.update.radius))
    if fraction < 1:
        limits = np.minimum(limits, last.limits * used.max())
    elif realised < 0.25:
        limits = np.minimum(limits, last.limits * used.max() / 2)
    # 1 − λ can fall linearly, and then a planned e-folding would be the whole way to zero.
    return limits, planned, 2.5 if realised < 1.1 else 0.75


def _paper_step(
    context: Context, fit: SecondOrderFit, holds: Holds, limits: Array, remaining: float
) -> Step:
    study, point, space, noise = context.study, context.progress.point, context.space, context.noise
    settings, var, values = study.settings.update, context.var_fit.var, point.rest.values
    assert var is not None and noise.amplitude is not None and noise.persistence is not None
    size, free, sign = len(study.observables), values[study.free], math.copysign(1, remaining)
    own = ~holds.is_std & (holds.tracked < size)
    held, wanted = np.isin(np.arange(size), holds.tracked[own]), np.zeros(size)
    drift = np.zeros(size)
    if not study.safeguarded:  # Otherwise the means are already where they may be.
        wanted[holds.tracked[own]] = (holds.centre - point.rest.outputs[holds.outputs])[own]
        drift = var.intercept
    model = linearise(var, fit, wanted, held, drift)
    model = dataclasses.replace(model, v=sign * model.v)
    slopes = context.records["varied_run"].mean_slope
    if slopes is not None:
        binding = ~holds.is_std & (own | (np.abs(holds.residual_at(point)) > 0.5))
        binding &= np.abs(slopes[holds.tracked]).sum(axis=1) > 0.1 * holds.tolerance
        n = (1 - point.eigenvalue) * slopes[holds.tracked[binding]] / space.stretch(values)
        model = dataclasses.replace(
            model, n=n, u=np.zeros(len(n)), n_covariance=0 * model.v_covariance
        )

    gap = 1 - point.eigenvalue
    headroom = (
        min(gap if sign > 0 else point.eigenvalue, 2 * gap * abs(math.expm1(-max(remaining, -50))))
        / 2
    )
    metric, room = limits * space.stretch(values), (space.lower - free, space.upper - free)
    if settings.max_change is None and settings.length is None:
        ends = (space.moved(values, side * limits)[study.free] for side in (-1, 1))
        room = (next(ends) - free, next(ends) - free)
    elif settings.max_change is not None:
        metric = np.full(len(free), settings.max_change)
    else:
        innovation = settings.metric == "innovation"
        metric = noise.amplitude * (math.sqrt(1 - noise.persistence**2) if innovation else 1)
    if settings.max_fraction:
        metric = np.minimum(
            metric, settings.max_fraction * np.where(free, np.abs(free), space.scale)
        )
    metric = np.where(noise.amplitude > 0, metric, 0)
    if settings.rule == "projection":
        change = project(model, metric, room, headroom, 1 if settings.max_change else np.inf)
    else:
        change = penalise(model, metric, room, headroom, settings.length or 1, settings.penalties)

    target = values.copy()
    target[study.free] = np.clip(free + change, space.lower, space.upper)
    gain = -sign * math.log1p(-min(sign * (model.v @ change) / gap, 0.99))
    return Step(space.position(target) - space.position(values), gain, 0.0)


def _obstacles(study: Study, progress: Progress) -> str:
    """Which bounds, edges and holds are in the way."""
    point, names, sentences = progress.point, study.parameters, []
    values = point.rest.values
    bound = Space.during(study, progress).bounds_met(values)
    if bound:
        listed = ", ".join(f"{names[i]} ({side})" for i, side in bound.items())
        sentences.append(f"On their bounds: {listed}.")
    edge = Space.during(study, progress, progress.edges).bounds_met(values).keys() - bound.keys()
    if edge and progress.edges is not None:
        listed = ", ".join(f"{names[i]} = {values[study.free[i]]:.5g}" for i in sorted(edge))
        sentences.append(f"Beyond {listed}, {progress.edges.cause}.")
    holds = Holds.of(study, progress)
    tight = [holds.names[i] for i in np.flatnonzero(np.abs(holds.residual_at(point)) > 0.85)]
    if tight and study.safeguarded:
        sentences.append(f"At the limit of their tolerance: {', '.join(tight)}.")
    return " ".join(sentences)
