"""Going to the proposed parameters, and halving a step that goes wrong."""

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.errors import Cause, HoldsNotMet, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import EquilibriumRecord, Move, Proposal, Status, StoredEquilibrium
from tipcal.records.rejections import Rejection, Rejections
from tipcal.search.context import Context
from tipcal.search.guards import find_failure_bounds, recheck_failure_bounds
from tipcal.search.holds import Holds
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.restore import Restorer
from tipcal.search.rivals import rival_candidates
from tipcal.search.threshold import find_tipping

_SHORTEST = 2**-12  # of a step: any gain from less would be within the search's tolerance
_TRIED_FRACTIONS = 1, 0.8, 0.5  # of the way to a candidate, at which the model may have tipped
_WORTH_MOVING = 1e-3  # of the distance to the threshold


def take_step(context: Context, plan: Proposal) -> EquilibriumRecord:
    """Return the equilibrium that a proposal leads to, or the reason why the search ends."""
    study, progress = context.study, context.progress
    base, failure_bounds = progress.point, progress.failure_bounds
    record = EquilibriumRecord(steps=0, failure_bounds=failure_bounds)
    if plan.move is Move.REMEASURE:
        return _arrive(record, base.equilibrium)
    holds = context.method.policy(study, progress).enforced
    if plan.move is Move.EXPLORE:
        return _conclude(context, plan, holds, record, plan.conclusion)
    if plan.move is not Move.MEET_HOLDS:
        return _backtrack(context, plan, holds, record)
    restorer = Restorer(context, ParameterSpace.during(study, progress, failure_bounds), holds)
    try:
        return _arrive(record, restorer.seek(base.equilibrium, plan.jacobian))
    except HoldsNotMet as missed:
        reason = f"The holds could not be met within the bounds. At the nearest, {missed}."
        return record.replace(status=Status.INFEASIBLE, reason=reason)


def _arrive(record: EquilibriumRecord, equilibrium: Equilibrium) -> EquilibriumRecord:
    """Return `record` with the equilibrium that has been reached."""
    return record.replace(stored_equilibrium=StoredEquilibrium.of(equilibrium))


def _backtrack(
    context: Context, plan: Proposal, holds: Holds, record: EquilibriumRecord
) -> EquilibriumRecord:
    """Return `record` after the longest share of the proposed step that the model can take.

    A step that fails is halved. But if one parameter makes the model fail at once, the value at
    which that begins is found, and the step is cut to end there.
    """
    study, simulator, progress = context.study, context.simulator, context.progress
    base = progress.point.equilibrium
    space = ParameterSpace.during(study, progress, record.failure_bounds)
    step = space.position(plan.parameters) - space.position(base.values)
    rejections: list[Rejection] = []
    fractions: list[float] = []
    while record.fraction >= _SHORTEST or record.at_new_failure_bound:
        try:
            equilibrium = _try(context, plan, space, holds, record.fraction * step)
        except ModelFailure as failure:
            rejections.append(_rejection_for(failure))
            fractions.append(record.fraction)
            record = record.replace(
                rejections=Rejections.of(rejections), rejected_fraction=np.array(fractions)
            )
            record = _shortened(context, space, record, step, failure.cause)
            space = ParameterSpace.during(study, progress, record.failure_bounds)
            continue
        if record.failure_bounds is not None:
            whole_space = ParameterSpace.during(study, progress)
            left = recheck_failure_bounds(
                simulator, whole_space, equilibrium, record.failure_bounds
            )
            record = record.replace(failure_bounds=left)
        return _arrive(record, equilibrium)

    last = rejections[-1]
    reason = (
        f"Every further step was rejected, down to 1/{1 / _SHORTEST:g} of it: {last.explanation}."
    )
    if not holds.met_at(progress.point):
        return record.replace(status=Status.INFEASIBLE, reason=reason)
    has_moved = (base.values != study.values).any()
    if has_moved or last.cause is Cause.HOLDS_NOT_MET or plan.conclusion:
        return _conclude(context, plan, holds, record, plan.conclusion or reason)
    return record.replace(status=Status.FAILED, reason=reason)


def _rejection_for(failure: ModelFailure) -> Rejection:
    """Return the rejection of a step that ended in this failure."""
    if failure.cause is Cause.HOLDS_NOT_MET:
        return Rejection(failure.cause, f"the holds could not be restored: {failure}")
    return Rejection.of(failure)


def _shortened(
    context: Context, space: ParameterSpace, record: EquilibriumRecord, step: Array, cause: Cause
) -> EquilibriumRecord:
    """Return `record` with the share of `step` to try after a failure, and any new bounds."""
    base, found = context.progress.point.equilibrium, None
    if cause in (Cause.MODEL_ERROR, Cause.BLOW_UP) and not record.at_new_failure_bound:
        tried = record.fraction * step
        found = find_failure_bounds(context.simulator, space, base, tried, record.failure_bounds)
    if found is None:
        return record.replace(fraction=record.fraction / 2, at_new_failure_bound=False)
    down, up = ParameterSpace.during(context.study, context.progress, found).step_bounds(
        base.values
    )
    to_bound = divide_or_zero(np.where(step > 0, up, down), step)[step != 0].min()
    return record.replace(
        fraction=min(record.fraction, to_bound), failure_bounds=found, at_new_failure_bound=True
    )


def _conclude(
    context: Context, plan: Proposal, holds: Holds, record: EquilibriumRecord, reason: str
) -> EquilibriumRecord:
    """Return `record` at the best candidate, or else with the `reason` why the search ends."""
    space = ParameterSpace.during(context.study, context.progress, record.failure_bounds)
    if (best := _best_candidate(context, plan, space, holds)) is not None:
        return _arrive(record, best).replace(fraction=1.0, at_candidate=True)
    end = context.progress.converge(reason)
    return record.replace(status=end.status, reason=end.reason)


def _best_candidate(
    context: Context, plan: Proposal, space: ParameterSpace, holds: Holds
) -> Equilibrium | None:
    """Return the candidate that tips soonest once it meets the holds, if any beats the search."""
    base, best = context.progress.point, None
    if base.tipping is None or plan.move is Move.SCATTER:
        return None
    candidates = plan.candidates
    if candidates is None:
        candidates = rival_candidates(context, context.progress, plan)
    nearest = (1 - _WORTH_MOVING) * base.tipping.distance
    for candidate in () if candidates is None else candidates:
        step = space.position(candidate) - space.position(base.equilibrium.values)
        for fraction in _TRIED_FRACTIONS:
            try:
                equilibrium = _try(
                    context, plan.replace(move=Move.EXPLORE), space, holds, fraction * step
                )
                distance = find_tipping(context.study, context.simulator, equilibrium).distance
            except ModelFailure:
                continue
            if distance < nearest:
                best, nearest = equilibrium, distance
            break
    return best


def _try(
    context: Context, plan: Proposal, space: ParameterSpace, holds: Holds, step: Array
) -> Equilibrium:
    base = context.progress.point
    equilibrium = context.method.settle(
        context, base.equilibrium, space.moved(base.equilibrium.values, step)
    )
    restorer = Restorer(context, space, holds)
    if plan.move in (Move.SCATTER, Move.EXPLORE):
        context.method.require_same_basin(context, base, equilibrium)
        return restorer.seek(equilibrium, None)
    if holds.names:
        # Do not restore from another basin: a mean then moves more than all slopes explain.
        shift = (equilibrium.outputs - base.equilibrium.outputs)[holds.outputs] * holds.is_mean
        explained = -np.inf if plan.jacobian is None else np.abs(plan.jacobian) @ np.abs(step)
        if (np.abs(shift) > explained + holds.tolerance).any():
            context.method.require_same_basin(context, base, equilibrium)
        equilibrium = restorer.correct(equilibrium, plan.jacobian, np.abs(step).max())
    context.method.require_same_basin(context, base, equilibrium)
    return equilibrium
