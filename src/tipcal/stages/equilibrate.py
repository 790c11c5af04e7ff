"""Stage 1: settle the model at the proposed parameters, halving a step that goes wrong."""

from typing import Any

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.errors import ModelFailure
from tipcal.methods.guards import find_edges, recheck_edges, require_same_basin
from tipcal.methods.holds import Holds
from tipcal.methods.restore import Missed, Restorer
from tipcal.methods.space import Space
from tipcal.records.iteration import Equilibrium, Move, Place, Point, Status, Update
from tipcal.simulation.rest import Rest
from tipcal.simulation.settle import settle
from tipcal.simulation.simulator import Simulator
from tipcal.stages.context import Context
from tipcal.study import Experiment, Study

MAX_HALVINGS = 12


def settle_start(study: Experiment[Any], simulator: Simulator) -> Rest:
    """Try the model, and run it from its own starting state to its equilibrium."""
    simulator.verify(study.state, study.values)
    return settle(simulator, study.state, study.values, study.settings.equilibration, None)


def equilibrate(context: Context) -> Equilibrium:
    study, simulator, previous = context.study, context.simulator, context.previous
    if previous is not None:
        return _follow(study, simulator, previous).replace(steps=simulator.steps)
    try:
        result = Equilibrium(steps=0, place=Place.at(settle_start(study, simulator)))
    except ModelFailure as failure:
        reason = f"At its starting parameters {failure}."
        result = Equilibrium(steps=0, status=Status.FAILED, reason=reason)
    return result.replace(steps=simulator.steps, notice=simulator.notice.strip())


def _follow(study: Study, simulator: Simulator, previous: Update) -> Equilibrium:
    progress, plan = previous.progress, previous.plan
    base, edges = progress.point, progress.edges
    result = Equilibrium(steps=0, place=base.place, edges=edges)
    if plan.move is Move.REMEASURE:
        return result
    holds, space = Holds.of(study, progress), Space.during(study, progress, edges)
    if plan.move is Move.MEET_HOLDS:
        restorer = Restorer(study, simulator, space, holds, base)
        try:
            return result.replace(
                place=Place.at(restorer.restore(base.rest, plan.jacobian, 1, True))
            )
        except Missed as missed:
            reason = f"The holds could not be met within the bounds. At the nearest, {missed}."
            return result.replace(place=None, status=Status.INFEASIBLE, reason=reason)

    whole = space.position(plan.parameters) - space.position(base.rest.values)
    fraction, fractions, causes = 1.0, [], []
    while fraction >= 2**-MAX_HALVINGS or result.at_new_edge:
        try:
            rest = _try(study, simulator, space, holds, previous, fraction * whole)
        except ModelFailure as failure:
            fractions.append(fraction)
            missed_holds = isinstance(failure, Missed)
            causes.append(
                f"the holds could not be restored: {failure}" if missed_holds else str(failure)
            )
            found = None
            if type(failure) is ModelFailure and not result.at_new_edge:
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
            f"Every further step was rejected, down to 1/{2**MAX_HALVINGS} of it: {causes[-1]}."
        )
        status = Status.CONVERGED if moved or missed_holds else Status.FAILED
        if not holds.met_at(base) and study.safeguarded:
            status = Status.INFEASIBLE
        result = result.replace(place=None, status=status, reason=reason)
    return result.replace(
        fraction=fraction,
        edges=edges,
        rejected_fraction=np.array(fractions) if fractions else None,
        rejections="\n".join(causes),
    )


def _try(
    study: Study, simulator: Simulator, space: Space, holds: Holds, previous: Update, step: Array
) -> Rest:
    base, plan, settings = previous.progress.point, previous.plan, study.settings.equilibration
    values = space.moved(base.rest.values, step)
    rest = settle(simulator, base.rest.state, values, settings, base.timescale)
    restorer, far = Restorer(study, simulator, space, holds, base), plan.move is Move.SCATTER
    if far or not study.safeguarded or _is_surprising(holds, base, rest, plan.jacobian, step):
        require_same_basin(simulator, base, rest, study.columns, settings)
    if not study.safeguarded:
        return rest
    if far:
        return restorer.restore(rest, None, 1, far=True)
    rest = restorer.restore(rest, plan.jacobian, np.abs(step).max(), far=False)
    require_same_basin(simulator, base, rest, study.columns, settings)
    return rest


def _is_surprising(
    holds: Holds, base: Point, rest: Rest, jacobian: Array | None, step: Array
) -> bool:
    """Whether a mean moved further than all parameters together could explain."""
    if jacobian is None:
        return True
    shift = holds.values(rest.outputs, base.std) - holds.values(base.rest.outputs, base.std)
    return bool((np.abs(shift) > np.abs(jacobian) @ np.abs(step) + holds.tolerance).any())
