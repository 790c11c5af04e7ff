"""The linear programme that chooses a step of the parameters, as in sequential linear programming.

Steps d are in e-foldings. The gain is the change of the objective towards the goal. With the gain
and the holds linearised, the programme is

    maximise    min over modes (head start + gain slopes · d) − costs · |d|
    subject to  |residual + hold slopes · d| ≤ max residual,  and  lower ≤ d ≤ upper.

The minimum is there because a model is only as stable as its slowest mode. The costs keep a
parameter still unless its slope is clearly more than its error. Forced records add a limit on a
sum of squares (`ball.py`).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.linalg import block_diag

from tipcal.arrays import Array
from tipcal.errors import SolverFailure
from tipcal.records.points import TippingSlopes
from tipcal.search.ball import Ball
from tipcal.search.holds import Holds
from tipcal.statistics.regression import jackknife_error
from tipcal.statistics.stability import OBJECTIVE_RESOLUTION

WEAK_SLOPE = 0.1
"""A slope is weak if it is less than this fraction of those that drive the step. If this is larger,
more parameters wait for later iterations; if smaller, more of them move back and forth."""
FEASIBILITY_TOLERANCE = 1e-6
"""A solution may miss a constraint by this much: ten times the solver's default tolerance."""


@dataclass(frozen=True)
class LinearGain:
    """The predicted gain of a step: the least of several linear functions, one for each mode."""

    slopes: Array
    """The gain per e-folding, as (mode, parameter)."""
    head_starts: Array
    """Each function's value for no step: how far its mode is from being the one that counts."""

    @staticmethod
    def single(slopes: Array) -> "LinearGain":
        """Return the gain that is one linear function with these slopes."""
        return LinearGain(slopes[None], np.zeros(1))

    def of_step(self, step: Array) -> float:
        """Return the predicted gain of a step."""
        return float((self.head_starts + self.slopes @ step).min())


@dataclass(frozen=True)
class Constraints:
    """The linear constraints |residual + slopes @ step| ≤ max_residual on a step."""

    slopes: Array
    """The change of each residual per e-folding, as (constraint, parameter)."""
    residual: Array
    max_residual: Array
    ball: Ball | None = None
    """A further constraint on a sum of squares, which is the hold on forced records."""

    def after(self, step: Array) -> "Constraints":
        """Return the constraints on a further step, after this one."""
        ball = self.ball and self.ball.after(step)
        return replace(self, residual=self.residual_after(step), ball=ball)

    def residual_after(self, step: Array) -> Array:
        """Return the predicted residuals after a step."""
        return self.residual + self.slopes @ step


@dataclass(frozen=True)
class Slopes:
    """What a method has measured: derivatives per e-folding of each free parameter."""

    objective: Array
    """The slopes of the objective's negative, such as log(1 − λ) for a leading eigenvalue λ."""
    holds: Array | None
    """The slopes of the held quantities as (hold, parameter), if they are known at equilibrium."""
    replicates: Array | None = None
    """Jackknife replicates of `objective` as (block, parameter), if it has a sampling error."""
    objective_by_mode: Array | None = None
    """The slopes of log(1 − |λ|) for several eigenvalues λ as (mode, parameter), slowest first."""
    mode_separations: Array | None = None
    """How far each of those modes is from being the slowest: its log(1 − |λ|), less the first's."""
    errors: Array | None = None
    """The independent errors of `objective`. They are used if there are no replicates."""
    fall_limits: tuple[Array, Array] | None = None
    """For quantities that must not fall too far: their slopes as (quantity, parameter), and the
    largest fall that is allowed to each."""
    ball: Ball | None = None
    """The constraint that forced records put on a step."""

    @staticmethod
    def of_modes(modes: TippingSlopes) -> "Slopes":
        """Return the slopes of a threshold alone, without any constraints."""
        return Slopes(
            modes.slope[0], None, objective_by_mode=modes.slope, mode_separations=modes.separation
        )

    def linear_gain(self, direction: float) -> LinearGain:
        """Return the predicted gain as a function of the step.

        `direction` is 1 to bring the model nearer to tipping, and −1 to take it further away. In
        the second case every mode must improve that could otherwise become the slowest.
        """
        gain_slopes = -direction * self.objective
        if (
            direction < 0
            and self.objective_by_mode is not None
            and self.mode_separations is not None
        ):
            return LinearGain(
                np.vstack([gain_slopes, self.objective_by_mode[1:]]), self.mode_separations
            )
        return LinearGain.single(gain_slopes)

    def hold_constraints(self, holds: Holds, residual: Array) -> Constraints:
        """Return the constraints that the holds put on a step, in units of their tolerances.

        A residual that is already beyond the usable part of its tolerance may stay, but not grow.
        """
        slopes = np.zeros((0, len(self.objective))) if self.holds is None else self.holds
        return Constraints(
            slopes=slopes / holds.tolerance[:, None],
            residual=residual,
            max_residual=np.maximum(holds.usable_fraction, np.abs(residual)),
            ball=self.ball,
        )


@dataclass(frozen=True)
class Step:
    """A step of the free parameters, and the gain that is predicted for it."""

    change: Array
    """The step, in e-foldings."""
    gain: float
    uncertain_gain: float = 0.0
    """The further gain that would be predicted if slopes within their errors were believed."""


def choose_step(
    slopes: Slopes,
    direction: float,
    holds: Holds,
    residual: Array,
    step_bounds: tuple[Array, Array],
) -> Step:
    """Return the step that gains most, without moving a parameter whose slope may be only noise.

    `direction` is as for `Slopes.linear_gain`, and `residual` is that of the holds before the step.
    """
    gain = slopes.linear_gain(direction)
    constraints = slopes.hold_constraints(holds, residual)
    if slopes.fall_limits is not None:
        constraints = _with_fall_limits(constraints, *slopes.fall_limits, step_bounds)
    mode_count = len(gain.slopes)

    def solve(costs: Array) -> Array:
        return solve_programme(
            gain, costs + OBJECTIVE_RESOLUTION / mode_count, step_bounds, constraints
        )

    step_ignoring_errors = solve(np.zeros(len(slopes.objective)))
    # A slope has to exceed two standard errors, which is significance at about 95 %.
    error_costs = 2 * _slope_errors(slopes, constraints, step_ignoring_errors) / mode_count
    significant_step = solve(error_costs)
    significant_gain = gain.of_step(significant_step)

    # A weak slope often changes sign as the strong ones are followed. So its parameter is left
    # for a later iteration, provided that little of the gain is lost.
    step_length = max(np.abs(significant_step).sum(), 1e-300)
    strong_step = solve(error_costs + WEAK_SLOPE * significant_gain / step_length)
    loses_little = gain.of_step(strong_step) > (1 - WEAK_SLOPE) * significant_gain
    change = strong_step if loses_little else significant_step
    uncertain_gain = gain.of_step(step_ignoring_errors) - significant_gain
    return Step(change, gain.of_step(change), uncertain_gain)


def _with_fall_limits(
    constraints: Constraints, slopes: Array, max_fall: Array, step_bounds: tuple[Array, Array]
) -> Constraints:
    """Return `constraints` with the one-sided constraints slopes @ step ≥ −max_fall added.

    Each is written as a two-sided one whose upper side no step within the bounds can reach.
    """
    lower, upper = step_bounds
    half_width = max_fall + np.abs(slopes) @ (upper - lower)
    return replace(
        constraints,
        slopes=np.vstack([constraints.slopes, slopes]),
        residual=np.append(constraints.residual, max_fall - half_width),
        max_residual=np.append(constraints.max_residual, half_width),
    )


def _slope_errors(slopes: Slopes, constraints: Constraints, step: Array) -> Array:
    """Return the standard errors of the objective's slopes, as far as they can mislead `step`.

    A step cannot cross its active constraints, so replicates are projected on their null space.
    """
    count = len(slopes.objective)
    if slopes.replicates is None:
        return np.zeros(count) if slopes.errors is None else slopes.errors
    limits = constraints.max_residual - FEASIBILITY_TOLERANCE
    active = constraints.slopes[np.abs(constraints.residual_after(step)) > limits]
    normals = active / np.maximum(np.linalg.norm(active, axis=1, keepdims=True), 1e-300)
    # The normals are measured, so those that are dependent to within 0.1 % count as dependent.
    projector = np.eye(count) - np.linalg.pinv(normals, 1e-3) @ normals
    return jackknife_error(slopes.replicates @ projector)


def solve_programme(
    gain: LinearGain,
    costs: Array,
    step_bounds: tuple[Array, Array],
    constraints: Constraints,
    violation_penalty: float | None = None,
) -> Array:
    """Return the step that maximises gain − costs · |step| within the bounds and the constraints.

    With a `violation_penalty` the constraints are elastic: they may be violated at that cost per
    unit. Redundant constraints do no harm. If the solver fails, `SolverFailure` is raised.
    """
    parameter_count = len(costs)
    constraint_count = len(constraints.residual)
    mode_count = len(gain.slopes)
    # The step is split into an upward and a downward part, which makes |step| linear. The solver's
    # tolerances are absolute, so each part is scaled to [0, 1] and the objective to order 1.
    lower, upper = step_bounds
    part_lengths = np.concatenate([upper, -lower])
    part_gains = np.hstack([gain.slopes, -gain.slopes]) * part_lengths
    part_costs = np.tile(costs, 2) * part_lengths
    part_effects = np.hstack([constraints.slopes, -constraints.slopes]) * part_lengths
    scale = max(np.abs(part_gains).max(), part_costs.max())
    if scale == 0:
        return np.zeros(parameter_count)

    # The unknowns are the parts, then the least gain of any mode, then each constraint's violation.
    penalty = (violation_penalty or 0) / scale
    objective = [*part_costs / scale, -1, *[penalty] * constraint_count]
    violation_range = (0, None) if violation_penalty else (0, 0)
    bounds = [(0, 1)] * len(part_lengths) + [(None, None)] + [violation_range] * constraint_count
    slack = -np.eye(constraint_count)
    blocks = [
        [-part_gains / scale, np.ones((mode_count, 1)), np.zeros((mode_count, constraint_count))],
        [part_effects, np.zeros((constraint_count, 1)), slack],
        [-part_effects, np.zeros((constraint_count, 1)), slack],
    ]
    matrix = np.block(blocks)
    right_sides = [
        gain.head_starts / scale,
        constraints.max_residual - constraints.residual,
        constraints.max_residual + constraints.residual,
    ]
    if ball := constraints.ball:  # Its lengths and its violation are further unknowns.
        on_step, on_lengths, ball_right_sides = ball.inequalities()
        first_row, length_count = len(matrix), on_lengths.shape[1]
        matrix = block_diag(matrix, on_lengths, 0)
        matrix[first_row:-1, : len(part_lengths)] = np.hstack([on_step, -on_step]) * part_lengths
        matrix[-1, -2:] = 1, -1  # The last length, less the violation, is at most the radius.
        right_sides += [ball_right_sides, np.array([ball.radius])]
        objective += [0] * length_count + [penalty]
        bounds += [(0, None)] * length_count + [violation_range]
    result = scipy.optimize.linprog(objective, matrix, np.concatenate(right_sides), bounds=bounds)
    if not result.success:
        raise SolverFailure(
            f"The linear programme for a step could not be solved: {result.message}"
        )
    upward, downward = np.split(np.clip(result.x[: len(part_lengths)], 0, 1) * part_lengths, 2)
    return upward - downward
