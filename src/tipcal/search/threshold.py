"""The threshold as an objective: its value from one continuation, and its slopes at the point.

There a mode's decay r is zero. Moving a parameter p and the forcing H so that it stays zero gives
dH/dp = −(dr/dp) / (dr/dH), where the equilibrium follows each. At a fold both derivatives grow
without bound, but their ratio does not, so a point just short of it serves for every kind.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.branches import BranchSearch
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.threshold_problem import NONE, ThresholdProblem
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import Progress, StoredEquilibrium, ThresholdPoint, TippingSlopes
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_OFFSET = 10  # of the differences' own steps, so that a change of the Jacobian shows clearly


def find_tipping(
    study: Study,
    simulator: Simulator,
    equilibrium: Equilibrium,
    linear: Linearisation | None = None,
) -> ThresholdPoint:
    """Return the threshold of an equilibrium. `linear` is its linearisation, if that is known."""
    assert isinstance(simulator, PythonSimulator) and study.threshold is not None
    search = BranchSearch(simulator, ThresholdProblem.of(study), equilibrium, linear=linear)
    if search.question.is_collapsed(equilibrium.outputs):
        raise ModelFailure("the model is past the level of `collapse` from the start")
    try:
        branch = search.find(whole_curve=False)
    except UnreliableJacobian:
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
    return ThresholdPoint(
        kind=end.kind if end else NONE,
        forcing=forcing,
        distance=abs(forcing - search.origin),
        rate_at_limit=0.0 if end else node.rate,
        near=StoredEquilibrium.of(branch.curve.equilibrium(node)),
        difference_settings=node.linear.difference_settings,
    )


def tipping_slopes(
    study: Study, simulator: Simulator, space: ParameterSpace, progress: Progress
) -> tuple[TippingSlopes, dict[str, str]]:
    """Return the slopes, and for each parameter whose slope is unknown, the reason.

    Raises `ModelFailure` if the forcing's own slope cannot be, on which all others rest.
    """
    tipping, own = progress.point.tipping, progress.point.equilibrium.values
    assert isinstance(simulator, PythonSimulator) and tipping and progress.start_mode
    near = tipping.near.equilibrium
    simulator.start_run()
    linear = Linearisation.stored(simulator, near, tipping.difference_settings)
    modes, size = linear.modes, _OFFSET * linear.stencil.fraction
    here = linear.change(near.values, near.state)

    def rate_slopes(values_at: Callable[[float], Array], offset: float) -> Array:
        """Return the slope of each mode's rate, as the equilibrium follows `values_at(offset)`."""
        move = values_at(offset) - near.values
        shift = linear.newton_correction(linear.change(near.values + move, near.state) - here)
        # Near a fold the equilibrium moves very far, so only a share of the offset is taken.
        share = 1 / max(1, np.abs(shift / linear.stencil.scale).max() / size)
        moved = linear.at(near.values + share * move, near.state + share * shift)
        return modes.rate_changes(moved) / (share * offset)

    by_parameter, unknown = np.zeros((len(modes.rates), len(space.free))), {}
    offsets = space.offsets_within_bounds(near.values, np.full(len(space.free), size))
    for i, name in enumerate(study.parameters):
        evaluate = partial(rate_slopes, partial(space.with_offset, near.values, i))
        difference = one_sided_difference(evaluate, offsets[i], space.offset_bounds(near.values, i))
        if difference.result is None:
            unknown[name] = f"near the threshold, {difference.failure}"
        else:
            by_parameter[:, i] = difference.result
    # The decay that each mode loses, as the forcing goes the whole way from its start to here.
    back = (own - near.values) * (np.arange(len(own)) == study.forcing_index)
    along_forcing = partial(rate_slopes, lambda share: near.values + share * back)
    loss = one_sided_difference(along_forcing, size, (-math.inf, math.inf)).result
    loss = np.full(len(modes.rates), np.nan) if loss is None else loss
    if tipping.kind != NONE and not abs(loss[0]) > 0:
        raise ModelFailure("the critical mode's dependence on the forcing could not be measured")
    others = 1 + np.flatnonzero(loss[1:] > 0)  # the modes that are heading for instability too
    leads, slopes = modes.rates[others] / loss[others], by_parameter[others] / loss[others, None]
    if tipping.kind == NONE:  # The goal then counts what decay is left at the limit.
        first = by_parameter[0] / (progress.start_mode.rate + tipping.rate_at_limit)
    else:
        first, leads = by_parameter[0] / loss[0], leads - modes.rates[0] / loss[0]
    found = TippingSlopes(lead=np.append(0, np.maximum(leads, 0)), slope=np.vstack([first, slopes]))
    return found, unknown
