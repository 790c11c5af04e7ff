"""Sensitivity analysis of an optimised threshold: what a tighter hold or bound would take from it.

The result tells a user which constraint to tighten in order to narrow the range of possible
thresholds. The Lagrange multipliers of the search's linear programme would say this, but they are
not unique if holds depend on each other. So the programme is solved again for each change.

Steps are in e-foldings.
"""

from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.threshold_problem import NONE
from tipcal.model.parameter_space import ParameterSpace, StepBounds
from tipcal.records.progress import Narrowing
from tipcal.search.linear_programme import (
    FEASIBILITY_TOLERANCE,
    Constraints,
    LinearGain,
    Slopes,
    solve_programme,
)
from tipcal.search.policy import SearchPolicy

_TIGHTENING = 0.1
"""A tolerance is cut by this fraction, and a bound is moved inward by this many e-foldings. The
results are documented as being for this amount."""
_COMPENSATION_RADIUS = 0.5
"""The other parameters may move this many e-foldings to make up for a tightening. If it is larger,
the linearisation fails; if it is smaller, the loss is overstated."""
_VIOLATION_PENALTY = 1e3
"""The cost of missing a hold by one tolerance, in units of the objective. It has to exceed any
gain, so that a hold is missed only if it cannot be met. A far larger one harms the scaling."""


def predict_narrowing(
    policy: SearchPolicy, slopes: Slopes, space: ParameterSpace
) -> Narrowing | None:
    """Return the threshold's shift for each tighter hold and bound; NaN where that is infeasible.

    The result is None unless the search is for the earliest or the latest threshold, and has one.
    """
    point, holds = policy.progress.point, policy.holds
    if point.tipping is None or point.tipping.kind == NONE or policy.goal.target is not None:
        return None
    direction = policy.goal.sign  # It is 1 for the earliest threshold, and −1 for the latest.
    signed_distance = policy.study.question.signed_distance(point.tipping)
    values = point.equilibrium.values
    gain = slopes.linear_gain(direction)
    constraints = slopes.hold_constraints(holds, holds.residual_at(point))
    bounds = space.step_bounds(values)
    no_step = np.zeros(len(space.free_indices))
    present_gain = _best_gain(gain, constraints, bounds, no_step)

    def threshold_shifts(gains: Array | float) -> Array:
        # The objective is −log(distance), so a loss of gain scales the distance exponentially.
        with np.errstate(over="ignore"):  # A slope across a jump can be of any size.
            return signed_distance * np.expm1(direction * (present_gain - np.asarray(gains)))

    gains_by_hold = []
    for i in range(len(constraints.residual)):
        max_residual = constraints.max_residual.copy()
        max_residual[i] *= 1 - _TIGHTENING
        tighter = replace(constraints, max_residual=max_residual)
        gains_by_hold.append(_best_gain(gain, tighter, bounds, no_step))

    shift_by_response = None
    if ball := constraints.ball:
        tighter = replace(constraints, ball=replace(ball, radius=(1 - _TIGHTENING) * ball.radius))
        shift_by_response = float(threshold_shifts(_best_gain(gain, tighter, bounds, no_step)))

    inward_steps = np.zeros(len(space.free_indices))
    gains_by_bound = np.full(len(space.free_indices), present_gain)
    for i, side in space.active_bounds(values).items():
        inward = _TIGHTENING if side == "min" else -_TIGHTENING
        inward_steps[i] = np.clip(inward, bounds.lower[i], bounds.upper[i])
        forced_step = space.single_step(i, inward_steps[i])
        gains_by_bound[i] = _best_gain(gain, constraints, bounds, forced_step)

    return Narrowing(
        by_hold=threshold_shifts(np.array(gains_by_hold)),
        by_response=shift_by_response,
        by_bound=threshold_shifts(gains_by_bound),
        bound=space.moved(values, inward_steps)[space.free_indices],
    )


def _best_gain(
    gain: LinearGain, constraints: Constraints, bounds: StepBounds, forced_step: Array
) -> float:
    """Return the most that can be gained, or NaN if the constraints cannot be met.

    `forced_step` is taken first and cannot be undone, since it stands for a bound that has moved.
    """
    remaining_bounds = StepBounds(
        lower=np.where(forced_step > 0, 0, bounds.lower - forced_step),
        upper=np.where(forced_step < 0, 0, bounds.upper - forced_step),
    )
    gain = replace(gain, head_starts=gain.head_starts + gain.slopes @ forced_step)
    constraints = constraints.after(forced_step)
    step = best_step(gain, constraints, remaining_bounds)
    limits = constraints.max_residual + FEASIBILITY_TOLERANCE
    is_feasible = (np.abs(constraints.residual_after(step)) <= limits).all()
    if constraints.ball is not None:
        is_feasible &= constraints.ball.allows(step)
    return gain.of_step(step) if is_feasible else np.nan


def best_step(gain: LinearGain, constraints: Constraints, bounds: StepBounds) -> Array:
    """Return the short step that gains most, or that comes nearest to meeting the constraints."""
    no_costs = np.zeros(len(bounds.lower))
    near = bounds.within(_COMPENSATION_RADIUS)
    return solve_programme(gain, no_costs, near, constraints, _VIOLATION_PENALTY)
