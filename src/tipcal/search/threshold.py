"""The threshold as an objective: its value from one continuation, and its slopes at the point.

There a mode's decay r is zero. Moving a parameter p and the forcing H so that it stays zero gives
dH/dp = −(dr/dp) / (dr/dH), where the equilibrium follows each. At a fold both derivatives grow
without bound, but their ratio does not, so a point just short of it serves for every kind.
"""

import math

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.branches import BranchSearch
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.question import NONE, Question
from tipcal.errors import ModelFailure, Untrusted
from tipcal.model.rest import Rest
from tipcal.records.iteration import Place, Progress, Tipping, TippingSlopes
from tipcal.search.space import Space
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_OFFSET = 10  # of the differences' own steps, so that a change of the Jacobian shows clearly


def find_tipping(study: Study, simulator: Simulator, rest: Rest) -> Tipping:
    """Return the threshold of the equilibrium `rest`."""
    assert isinstance(simulator, PythonSimulator) and study.threshold is not None
    search = BranchSearch(simulator, Question.of(study), rest)
    if search.question.is_collapsed(rest.outputs):
        raise ModelFailure("the model is past the level of `collapse` from the start")
    try:
        branch = search.find(whole_curve=False)
    except Untrusted:
        if not search.path:
            raise
        branch = None
    if branch is None or (branch.end and branch.end.kind == "jump"):
        last = search.path[-1]
        where = f"{study.threshold.parameter} = {last.curve.forcing(last.nodes[-1].y):.4g}"
        raise ModelFailure(
            f"the model fails or is not smooth at {where}, which leaves no slopes to search by; "
            "try a nearer limit, or `goal: destabilize`"
        )
    if not math.isnan(search.diagram.stable_to):
        raise ModelFailure("the model passes the level of `collapse` gradually, at no threshold")
    end, node = branch.end, branch.nodes[-1]
    forcing = end.forcing if end else study.threshold.limit
    return Tipping(
        kind=end.kind if end else NONE,
        forcing=forcing,
        distance=abs(forcing - search.origin),
        spare=0.0 if end else node.rate,
        near=Place.at(branch.curve.rest(node)),
        differencing=node.linear.differencing,
    )


def tipping_slopes(
    study: Study, simulator: Simulator, space: Space, progress: Progress
) -> tuple[TippingSlopes, list[int]]:
    """Return the slopes, and the parameters whose slopes could not be measured.

    Raises `ModelFailure` if the forcing's own slope cannot be, on which all others rest.
    """
    tipping, own = progress.point.tipping, progress.point.rest.values
    assert isinstance(simulator, PythonSimulator) and tipping and progress.start_mode
    near = tipping.near.rest
    simulator.begin()
    linear = Linearisation.stored(simulator, near, tipping.differencing)
    modes, size = linear.modes, _OFFSET * linear.stencil.fraction
    here = linear.change(near.values, near.state)

    def rate_slopes(move: Array, offset: float) -> Array:
        """Of each mode, along a `move` of the parameters that is `offset` units long; or NaN."""
        for sign in (1, -1):
            try:
                shift = linear.balance(linear.change(near.values + sign * move, near.state) - here)
                share = 1 / max(1, np.abs(shift / linear.stencil.scale).max() / size)
                moved = linear.at(near.values + sign * share * move, near.state + share * shift)
            except ModelFailure:
                continue
            return modes.rate_changes(moved) / (sign * share * offset)
        return np.full(len(modes.rates), np.nan)

    offsets = space.inward(near.values, np.full(len(space.free), size))
    moves = (
        space.moved(near.values, space.unit(i, offset)) - near.values
        for i, offset in enumerate(offsets)
    )
    by_parameter = np.array(list(map(rate_slopes, moves, offsets))).T
    unknown, by_parameter = np.flatnonzero(np.isnan(by_parameter[0])), np.nan_to_num(by_parameter)
    back = (own - near.values) * (np.arange(len(own)) == study.forcing)
    loss = rate_slopes(size * back, size)  # of decay, over the distance from the start
    if tipping.kind != NONE and not abs(loss[0]) > 0:
        raise ModelFailure("the critical mode's dependence on the forcing could not be measured")
    others = 1 + np.flatnonzero(loss[1:] > 0)  # the modes that are heading for instability too
    leads, slopes = modes.rates[others] / loss[others], by_parameter[others] / loss[others, None]
    if tipping.kind == NONE:  # The goal then counts what decay is left at the limit.
        first = by_parameter[0] / (progress.start_mode.rate + tipping.spare)
    else:
        first, leads = by_parameter[0] / loss[0], leads - modes.rates[0] / loss[0]
    found = TippingSlopes(lead=np.append(0, np.maximum(leads, 0)), slope=np.vstack([first, slopes]))
    return found, unknown.tolist()
