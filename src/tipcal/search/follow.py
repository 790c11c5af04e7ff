"""Going to the proposed parameters, and halving a step that goes wrong."""

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.errors import BlowUp, ModelFailure
from tipcal.model.rest import Rest
from tipcal.records.iteration import Equilibrium, Move, Place, Proposal, Status
from tipcal.search.context import Context
from tipcal.search.guards import find_edges, recheck_edges
from tipcal.search.holds import Holds
from tipcal.search.restore import Missed, Restorer
from tipcal.search.space import Space
from tipcal.search.threshold import find_tipping

_SHORTEST = 2**-12  # of a step: any gain from less would be within the search's tolerance
_TRIED_FRACTIONS = 1, 0.8, 0.5  # of the way to a candidate, at which the model may have tipped
_WORTH_MOVING = 1e-3  # of the distance to the threshold


def follow(context: Context, plan: Proposal) -> Equilibrium:
    study, simulator, progress = context.study, context.simulator, context.progress
    base, edges = progress.point, progress.edges
    result = Equilibrium(steps=0, place=base.place, edges=edges)
    if plan.move is Move.REMEASURE:
        return result
    holds, space = (
        context.method.rules(study, progress).enforced,
        Space.during(study, progress, edges),
    )
    if plan.move is Move.MEET_HOLDS:
        try:
            rest = Restorer(context, space, holds).seek(base.rest, plan.jacobian)
        except Missed as missed:
            reason = f"The holds could not be met within the bounds. At the nearest, {missed}."
            return result.replace(place=None, status=Status.INFEASIBLE, reason=reason)
        return result.replace(place=Place.at(rest))

    if plan.move is Move.EXPLORE:
        return _conclude(context, plan, space, holds, result, plan.conclusion)

    whole = space.position(plan.parameters) - space.position(base.rest.values)
    fraction, fractions, causes = 1.0, [], []
    while fraction >= _SHORTEST or result.at_new_edge:
        try:
            rest = _try(context, plan, space, holds, fraction * whole)
        except ModelFailure as failure:
            fractions.append(fraction)
            missed_holds = isinstance(failure, Missed)
            causes.append("the holds could not be restored: " * missed_holds + str(failure))
            found = None
            if type(failure) in (ModelFailure, BlowUp) and not result.at_new_edge:
                found = find_edges(simulator, space, base.rest, fraction * whole, edges)
            result = result.replace(at_new_edge=found is not None)
            if found is None:
                fraction /= 2
                continue
            edges, space = found, Space.during(study, progress, found)
            down, up = space.room(base.rest.values)
            fraction = min(fraction, ratio(np.where(whole > 0, up, down), whole)[whole != 0].min())
        else:
            if edges is not None:
                edges = recheck_edges(simulator, Space.during(study, progress), rest, edges)
            result = result.replace(place=Place.at(rest))
            break
    else:
        moved = (base.rest.values != study.values).any()
        reason = (
            f"Every further step was rejected, down to 1/{1 / _SHORTEST:g} of it: {causes[-1]}."
        )
        if not holds.met_at(base):
            result = result.replace(place=None, status=Status.INFEASIBLE, reason=reason)
        elif moved or missed_holds or plan.conclusion:
            result = _conclude(context, plan, space, holds, result, plan.conclusion or reason)
            if result.place is not None:  # The trust region starts afresh there.
                fraction, result = 1.0, result.replace(at_new_edge=True)
        else:
            result = result.replace(place=None, status=Status.FAILED, reason=reason)
    return result.replace(
        fraction=fraction,
        edges=edges,
        rejected_fraction=np.array(fractions) if fractions else None,
        rejections="\n".join(causes),
    )


def _conclude(
    context: Context, plan: Proposal, space: Space, holds: Holds, result: Equilibrium, reason: str
) -> Equilibrium:
    """End the search for this `reason`, unless one of the plan's candidates does better."""
    if (best := _best_candidate(context, plan, space, holds)) is not None:
        return result.replace(place=Place.at(best))
    end = context.progress.converge(reason)
    return result.replace(place=None, status=end.status, reason=end.reason)


def _best_candidate(context: Context, plan: Proposal, space: Space, holds: Holds) -> Rest | None:
    """Return the candidate that tips soonest once it meets the holds, if any beats the search."""
    base, best = context.progress.point, None
    if plan.candidates is None or base.tipping is None or plan.move is Move.SCATTER:
        return None
    nearest = (1 - _WORTH_MOVING) * base.tipping.distance
    for candidate in plan.candidates:
        step = space.position(candidate) - space.position(base.rest.values)
        for fraction in _TRIED_FRACTIONS:
            try:
                rest = _try(context, plan.replace(move=Move.EXPLORE), space, holds, fraction * step)
                distance = find_tipping(context.study, context.simulator, rest).distance
            except ModelFailure:
                continue
            if distance < nearest:
                best, nearest = rest, distance
            break
    return best


def _try(context: Context, plan: Proposal, space: Space, holds: Holds, step: Array) -> Rest:
    base = context.progress.point
    rest = context.method.settle(context, base.rest, space.moved(base.rest.values, step))
    restorer = Restorer(context, space, holds)
    if plan.move in (Move.SCATTER, Move.EXPLORE):
        context.method.require_same_basin(context, base, rest)
        return restorer.seek(rest, None)
    if holds.names:
        # Do not restore from another basin: a mean then moves more than all slopes explain.
        shift = (rest.outputs - base.rest.outputs)[holds.outputs] * holds.is_mean
        explained = -np.inf if plan.jacobian is None else np.abs(plan.jacobian) @ np.abs(step)
        if (np.abs(shift) > explained + holds.tolerance).any():
            context.method.require_same_basin(context, base, rest)
        rest = restorer.correct(rest, plan.jacobian, np.abs(step).max())
    context.method.require_same_basin(context, base, rest)
    return rest
