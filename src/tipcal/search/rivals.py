"""Distant parameters at which a rival mode might lose stability before the critical one.

The threshold is the least of several: one for each eigenmode that approaches instability. The
search follows the slopes of the critical mode, which is the first to lose stability at present. So
it can miss a second tipping element that other parameters would make tip sooner still. Before it
ends, a search for the earliest threshold therefore tries candidates: for each rival mode, the
parameters that the linear programme finds best for it.

Steps are in e-foldings, and a mode's slopes are those of the log of the distance to its threshold,
per e-folding.
"""

from collections.abc import Callable

import numpy as np

from tipcal.arrays import Array
from tipcal.model.parameter_space import ON_BOUND, StepBounds
from tipcal.records.points import TippingSlopes
from tipcal.records.progress import Progress
from tipcal.records.proposals import Move, Proposal, Update
from tipcal.search.context import Context
from tipcal.search.exploration import exploration_budget
from tipcal.search.linear_programme import WEAK_SLOPE, LinearGain, Slopes, solve_programme
from tipcal.search.trust_region import MAX_RADIUS

_MAX_CANDIDATES = 60
"""Each candidate costs one continuation to its threshold. With fewer, a model of many tipping
elements may keep its earliest one hidden."""
_NEGLIGIBLE_RELATIVE_SLOPE = 1e-4
"""A parameter is not moved if its slope is below this fraction of the largest. If this is smaller,
errors of the slopes send parameters to their bounds; if it is larger, real effects go unused."""


def converge_or_explore(
    context: Context, progress: Progress, proposal: Proposal, reason: str
) -> Update:
    """Return the end of a search that has converged, unless it is still to look further."""
    candidates = rival_candidates(context, progress, proposal)
    if candidates is None and not exploration_budget(context, progress):
        return Update(progress=progress.converge(reason), proposal=proposal)
    proposal = proposal.replace(move=Move.EXPLORE, candidates=candidates, convergence_reason=reason)
    return Update(progress=progress, proposal=proposal)


def rival_candidates(context: Context, progress: Progress, proposal: Proposal) -> Array | None:
    """Return parameter values that are worth trying, as (candidate, model parameter), or None."""
    modes = proposal.tipping_slopes
    if modes is None:
        return None
    holds = context.method.policy(context.study, progress).holds
    space = context.study.space(progress.scale, progress.failure_bounds)
    values = progress.point.equilibrium.values
    bounds = space.step_bounds(values).within(MAX_RADIUS)
    slopes = Slopes(objective=proposal.slope, holds=proposal.hold_slopes)
    constraints = slopes.hold_constraints(holds, holds.residual_at(progress.point))

    def best_step_against(slope: Array) -> Array:
        """Return the step that lowers slope @ step most, within the bounds and the holds."""
        costs = np.full(len(slope), _NEGLIGIBLE_RELATIVE_SLOPE * np.abs(slope).max())
        return solve_programme(LinearGain.single(-slope), costs, bounds, constraints)

    steps = _steps_for_rival_modes(modes, bounds, best_step_against)
    # A rival's slopes can be missing, or lost in their errors. So a parameter that hardly affects
    # the critical mode, and that no candidate moves yet, is also tried at both its extremes.
    critical_slopes = np.abs(modes.slope[0])
    is_untried = critical_slopes <= WEAK_SLOPE * critical_slopes.max()
    for step in steps:
        is_untried &= step == 0
    for i in np.flatnonzero(is_untried):
        steps += [best_step_against(space.single_step(i, sign)) for sign in (1, -1)]
    candidates = [space.moved(values, step) for step in _distinct(steps)[:_MAX_CANDIDATES]]
    return np.array(candidates) if candidates else None


def _steps_for_rival_modes(
    modes: TippingSlopes, bounds: StepBounds, best_step_against: Callable[[Array], Array]
) -> list[Array]:
    """Return the best step for each mode that might overtake the critical one, likeliest first."""
    ranked_steps = []
    for separation, slope in zip(modes.separation[1:], modes.slope[1:], strict=True):
        # At a fold the decay rate falls as a square root, so it reaches zero at half the distance
        # that linear extrapolation gives.
        gain_to_overtake = np.log1p(separation / 2)
        # Slopes are a poor guide over so long a step, so predicting half of that gain is enough.
        required_gain = gain_to_overtake / 2
        gain_without_holds = np.maximum(-slope * bounds.lower, -slope * bounds.upper).sum()
        if gain_without_holds > required_gain:
            step = best_step_against(slope)
            gain = -slope @ step
            if gain > required_gain:
                ranked_steps.append((required_gain / gain, step))
    return [step for _, step in sorted(ranked_steps, key=lambda pair: pair[0])]


def _distinct(steps: list[Array]) -> list[Array]:
    """Return the steps, without those that are nearly zero or nearly equal to an earlier one."""
    min_difference = 10 * ON_BOUND
    distinct: list[Array] = []
    for step in steps:
        others = [np.zeros_like(step), *distinct]
        if all(np.abs(step - other).max() > min_difference for other in others):
            distinct.append(step)
    return distinct
