"""Where another mode than the critical one might lose stability first.

The earliest threshold is the least of several, one for each mode that is heading for instability.
Slopes follow only the mode that crosses first now, and so miss a second tipping element whose own
parameters could bring it further forward. A search that has converged therefore tries, for each
such mode, the parameters that the linear programme finds best for it.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.records.iteration import Move, Progress, Proposal, Update
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes, best_step
from tipcal.search.parameter_space import ON_BOUND, ParameterSpace

MAX_CANDIDATES = 60
"""Each costs one continuation."""

_FURTHEST = 4.0  # e-foldings, for a parameter without a bound
_NEGLIGIBLE = 1e-4  # of the largest slope: a parameter with less is not worth moving
_WEAK = 0.1  # likewise: a parameter with less may belong to another tipping element
_HOPE = 2  # A mode is tried if this many times its predicted gain would do.


def converge_or_explore(
    context: Context, progress: Progress, plan: Proposal, reason: str
) -> Update:
    """Return the end of a search that has converged, unless there are candidates still to try."""
    candidates = rival_candidates(context, progress, plan)
    if candidates is None:
        return Update(progress=progress.converge(reason), proposal=plan)
    plan = plan.replace(move=Move.EXPLORE, candidates=candidates, conclusion=reason)
    return Update(progress=progress, proposal=plan)


def rival_candidates(context: Context, progress: Progress, plan: Proposal) -> Array | None:
    """Return parameter sets that are worth trying, as (candidate, parameter); None if none is."""
    crossings, point = plan.crossings, progress.point
    if crossings is None:
        return None
    holds = context.method.policy(context.study, progress).holds
    space = ParameterSpace.during(context.study, progress, progress.failure_bounds)
    values, residual = point.equilibrium.values, holds.residual_at(point)
    down, up = space.step_bounds(values)
    room = np.maximum(down, -_FURTHEST), np.minimum(up, _FURTHEST)
    jacobian, band = Slopes(plan.slope, plan.jacobian).bands(holds, residual)

    def best_for(slope: Array) -> Array:
        cost = np.full(len(slope), _NEGLIGIBLE * np.abs(slope).max())
        return best_step(-slope[None], cost, room, jacobian, residual, band)

    promising = []
    for lead, slope in zip(crossings.lead[1:], crossings.slope[1:], strict=True):
        # At a fold the rate falls as a square root, so its zero is half as far as a line says.
        needed = np.log1p(lead / 2) / _HOPE
        if np.maximum(-slope * room[0], -slope * room[1]).sum() > needed:
            step = best_for(slope)
            if -slope @ step > needed:
                promising.append((needed / (-slope @ step), step))
    steps = [step for _, step in sorted(promising, key=lambda each: each[0])]
    # Another mode's slopes can be missing or swamped, so parameters that the critical mode hardly
    # feels are also tried at their bounds.
    is_weak = np.abs(crossings.slope[0]) <= _WEAK * np.abs(crossings.slope[0]).max()
    for i in np.flatnonzero(is_weak & ~np.any([np.zeros(len(down)), *steps], axis=0)):
        steps += [best_for(space.single_step(i, sign)) for sign in (1, -1)]
    distinct: list[Array] = []
    for step in steps:
        if all(np.abs(step - other).max() > 10 * ON_BOUND for other in [0 * step, *distinct]):
            distinct.append(step)
    candidates = [space.moved(values, step) for step in distinct[:MAX_CANDIDATES]]
    return np.array(candidates) if candidates else None
