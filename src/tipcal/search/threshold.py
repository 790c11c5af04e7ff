"""The threshold as an objective: its value from one continuation, and its slopes at the point.

There a mode's decay r is zero. Moving a parameter p and the forcing H so that it stays zero gives
dH/dp = −(dr/dp) / (dr/dH), where the equilibrium follows each. At a fold both derivatives grow
without bound, but their ratio does not, so a point just short of it serves for every kind.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.continuation import Curve
from tipcal.dynamics.differences import Stencil, change_of
from tipcal.dynamics.linear import Linear
from tipcal.dynamics.modes import Modes
from tipcal.errors import ModelFailure
from tipcal.model.rest import Rest
from tipcal.records.iteration import Differencing, Place, Progress, Tipping, TippingSlopes
from tipcal.search.space import Space
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_OFFSET = 10  # of the differences' own steps, so that a change of the Jacobian shows clearly


def find_tipping(study: Study, simulator: Simulator, rest: Rest) -> Tipping:
    assert isinstance(simulator, PythonSimulator) and study.threshold is not None
    curve = Curve(simulator, rest, study.forcing, study.threshold.limit)
    node, crossing = curve.start, None
    for node, crossing in curve.walk():  # noqa: B007 (the last is wanted)
        if crossing is not None:
            break
    if curve.ended or (crossing and crossing.kind == "jump"):
        where = crossing.forcing if crossing else curve.forcing(node.y)
        raise ModelFailure(
            f"the model fails or is not smooth at {study.threshold.parameter} = {where:.4g}, which "
            "leaves no slopes to search by; try a nearer limit, or `goal: destabilize`"
        )
    forcing, stencil = crossing.forcing if crossing else study.threshold.limit, curve.stencil
    return Tipping(
        kind=crossing.kind if crossing else "none",
        forcing=forcing,
        distance=abs(forcing - curve.origin),
        spare=0.0 if crossing else node.rate,
        near=Place.at(curve.rest(crossing.stable if crossing else node)),
        differencing=Differencing(
            scale=stencil.scale, coarse=stencil.coarse, conserved=curve.conserved
        ),
    )


def tipping_slopes(
    study: Study, simulator: Simulator, space: Space, progress: Progress
) -> TippingSlopes:
    tipping, own = progress.point.tipping, progress.point.rest.values
    assert isinstance(simulator, PythonSimulator) and tipping and progress.start_mode
    near, how = tipping.near.rest, tipping.differencing
    simulator.begin()
    stencil = Stencil.around(simulator, near, how.scale, how.coarse)
    change, size = change_of(simulator, near.values), _OFFSET * stencil.fraction
    entries, here = stencil.central(change, near.state)[0], stencil.smoothed(change, near.state)
    modes = Modes.of(Linear(simulator.model, stencil, entries, how.conserved))

    def rate_slopes(move: Array, offset: float) -> Array:
        """Of each mode, along a `move` of the parameters that is `offset` units long."""
        for sign in (1, -1):
            try:
                there = stencil.smoothed(
                    change_of(simulator, near.values + sign * move), near.state
                )
                shift = modes.linear.balance(there - here)
                share = 1 / max(1, np.abs(shift / how.scale).max() / size)
                moved = change_of(simulator, near.values + sign * share * move)
                changes = modes.rate_changes(stencil.central(moved, near.state + share * shift)[0])
            except ModelFailure:
                continue
            if np.isfinite(changes).all():
                return changes / (sign * share * offset)
        return 0 * modes.rates

    offsets = space.inward(near.values, np.full(len(space.free), size))
    moves = (
        space.moved(near.values, space.unit(i, offset)) - near.values
        for i, offset in enumerate(offsets)
    )
    by_parameter = np.array(list(map(rate_slopes, moves, offsets))).T
    if tipping.kind == "none":  # The goal then counts what decay is left at the limit.
        return TippingSlopes(
            lead=np.zeros(1), slope=by_parameter[:1] / (progress.start_mode.rate + tipping.spare)
        )
    back = (own - near.values) * (np.arange(len(own)) == study.forcing)
    loss = rate_slopes(size * back, size)  # of decay, over the distance from the start
    heading = loss > 0
    heading[0] = True
    leads = modes.rates[heading] / loss[heading]
    return TippingSlopes(
        lead=np.maximum(leads - leads[0], 0), slope=by_parameter[heading] / loss[heading, None]
    )
