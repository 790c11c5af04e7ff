"""Two rules for a change Δp of the parameters that moves the eigenvalue and keeps the means.

Both are from Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex Dynamical
System Models". To first order, the eigenvalue gains v·Δp, and the observables' means are where they
should be if n Δp = u.

- `projection_step` (their section III A) meets that constraint exactly, and follows the projection
  of v onto it. Bounds are handled by the gradient projection method.
- `penalised_step` (their Appendix D) makes the constraint a quadratic penalty, and also penalises
  directions in which n and v are uncertain.

Both work with x = Δp / `units`, so that parameters of different sizes are comparable. A parameter
whose unit is zero does not move. `bounds` are the least and the greatest Δp of each parameter.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from tipcal.arrays import Array, divide_or_zero

_CONSTRAINT_RANK_TOLERANCE = 1e-3
"""The projection ignores combinations of the constraints whose singular value is below this
fraction of the largest. With a smaller value, the errors of n would make duplicate constraints seem
independent. With a larger one, distinct constraints would be dropped."""
_FRACTION_TO_BOUNDARY = 0.9
"""A penalised step goes at most this fraction of the way to a bound. Nearer to 1, the parameter
would have little room to fluctuate in the next iteration. Less would approach the bound slowly."""
_CONSTRAINT_WEIGHT = 1e4
"""By default, missing the constraint is penalised this many times as heavily as its uncertainty.
Less would let the means drift, and more would make the problem ill-conditioned."""


@dataclass(frozen=True)
class UpdateProblem:
    """The linearised problem: increase v·Δp, subject to n Δp = u."""

    constraint_matrix: Array
    """The matrix n, as (constraint, parameter)."""
    constraint_target: Array
    """The vector u."""
    gradient: Array
    """The vector v."""
    constraint_covariance: Array
    """The matrix C for which Δp' C Δp is the variance of n Δp, summed over the constraints."""
    gradient_covariance: Array
    """The covariance of the estimate of v."""


def projection_step(
    problem: UpdateProblem,
    units: Array,
    bounds: tuple[Array, Array],
    max_gain: float,
    max_move: float = np.inf,
) -> Array:
    """Return the Δp that goes straight to the plane n Δp = u, and then along it in the direction v.

    The move along the plane slides along any bounds that it meets. It ends when a parameter has
    gone `max_move` units, or when the gain reaches `max_gain`. As in the paper, only half of the
    gain from reaching the plane counts towards that.
    """
    normals = problem.constraint_matrix * units
    norms = np.linalg.norm(normals, axis=1)
    normals = divide_or_zero(normals, norms[:, None])
    distances = divide_or_zero(problem.constraint_target, norms)
    gradient = problem.gradient * units
    lower, upper = (divide_or_zero(bound, units) for bound in bounds)
    pseudo_inverse = np.linalg.pinv(normals, _CONSTRAINT_RANK_TOLERANCE)
    projector = np.eye(len(gradient)) - pseudo_inverse @ normals

    start = np.clip(pseudo_inverse @ distances, lower, upper)
    x = start
    remaining_gain = max_gain - gradient @ start / 2
    for _ in range(2 * len(gradient) + 1):  # Each pass but the last ends at one of the bounds.
        direction = _feasible_direction(gradient, projector, x <= lower, x >= upper)
        moving = np.flatnonzero(direction)
        gain_rate = gradient @ direction
        if not moving.size or remaining_gain <= 0 or gain_rate <= 0:
            break
        # The lengths below are multiples of `direction`.
        bounds_ahead = np.where(direction > 0, upper, lower)[moving]
        lengths_to_bounds = (bounds_ahead - x[moving]) / direction[moving]
        already_moved = (x - start)[moving] * np.sign(direction[moving])
        length_to_max_move = ((max_move - already_moved) / np.abs(direction[moving])).min()
        length_to_end = min(length_to_max_move, remaining_gain / gain_rate)
        nearest = lengths_to_bounds.argmin()
        x = x + min(lengths_to_bounds[nearest], length_to_end) * direction
        if length_to_end <= lengths_to_bounds[nearest]:
            break
        x[moving[nearest]] = bounds_ahead[nearest]  # Rounding must not leave it just short.
        remaining_gain -= lengths_to_bounds[nearest] * gain_rate
    return x * units


def _feasible_direction(
    gradient: Array, projector: Array, at_lower: Array, at_upper: Array
) -> Array:
    """Return the direction of steepest ascent within the plane that crosses no active bound.

    `projector` projects onto the plane. Non-negative least squares gives the Lagrange multipliers
    of the active bounds, and so releases any that the direction leads away from.
    """
    identity = np.eye(len(gradient))
    outward_normals = np.vstack([-identity[at_lower], identity[at_upper]])
    direction = projector @ gradient
    if len(outward_normals):
        projected_normals = projector @ outward_normals.T
        multipliers, _ = scipy.optimize.nnls(projected_normals, direction)
        direction = direction - projected_normals @ multipliers
    # What rounding has left in place of a zero must not count as movement.
    direction[np.abs(direction) <= 1e-9 * np.abs(gradient).max()] = 0
    direction[(at_lower & (direction < 0)) | (at_upper & (direction > 0))] = 0
    return direction


def penalised_step(
    problem: UpdateProblem,
    units: Array,
    bounds: tuple[Array, Array],
    max_gain: float,
    max_length: float,
    penalties: tuple[float, float, float] | None,
) -> Array:
    """Return the Δp that maximises v·Δp − η₁ |n Δp − u|² − η₂ var(n Δp) − η₃ var(v·Δp).

    The `penalties` are η₁, η₂ and η₃. The Euclidean length of Δp / `units` is at most `max_length`.
    A parameter that would reach a bound stops short of it, and the others are solved for again.
    Finally the step is shortened if it would gain more than `max_gain`.
    """
    gradient = problem.gradient * units
    unconstrained_gain = float(np.linalg.norm(gradient)) * max_length
    if unconstrained_gain == 0:
        return np.zeros(len(gradient))
    hessian, linear_term = _quadratic_objective(
        problem, units, max_length, unconstrained_gain, penalties
    )
    lower, upper = (_FRACTION_TO_BOUNDARY * divide_or_zero(bound, units) for bound in bounds)
    negligible_ridge = 2.0**-40 * unconstrained_gain / max_length**2

    x = np.zeros(len(gradient))
    free = units > 0
    while free.any():
        # Even if the parameters at their bounds have used up the length, a little is left.
        unused = max_length**2 - float(x[~free] @ x[~free])
        max_squared_length = max(unused, 1e-6 * max_length**2)
        x[free] = _solve_within_length(
            hessian[np.ix_(free, free)],
            linear_term[free] - hessian[np.ix_(free, ~free)] @ x[~free],
            max_squared_length,
            first_ridge=negligible_ridge,
        )
        violations = np.where(free, np.maximum(lower - x, x - upper), 0)
        if violations.max() <= 0:
            break
        free[violations.argmax()] = False
        x[~free] = np.clip(x, lower, upper)[~free]
    return x * units * min(1.0, max_gain / max(gradient @ x, 1e-300))


def _quadratic_objective(
    problem: UpdateProblem,
    units: Array,
    max_length: float,
    unconstrained_gain: float,
    penalties: tuple[float, float, float] | None,
) -> tuple[Array, Array]:
    """Return H and b such that the penalised objective is b·x − x' H x / 2, plus a constant.

    Default penalties are scaled so that each term is comparable with the `unconstrained_gain` of a
    step of `max_length`. Each constraint then also gets the same weight, whatever its unit.
    """
    normals = problem.constraint_matrix * units
    weights = np.ones(len(normals))
    if penalties is None:
        max_squared_misses = (normals**2).sum(axis=1) * max_length**2
        total = max(max_squared_misses.sum(), 1e-300)
        weights = divide_or_zero(np.array(total), max_squared_misses)
        penalties = (
            _CONSTRAINT_WEIGHT * unconstrained_gain / total,
            unconstrained_gain / total,
            1 / unconstrained_gain,
        )
    eta_1, eta_2, eta_3 = penalties
    uncertainty = eta_2 * problem.constraint_covariance + eta_3 * problem.gradient_covariance
    hessian = 2 * (eta_1 * (normals.T * weights) @ normals + uncertainty * np.outer(units, units))
    towards_constraint = 2 * eta_1 * normals.T @ (weights * problem.constraint_target)
    return hessian, problem.gradient * units + towards_constraint


def _solve_within_length(
    hessian: Array, linear_term: Array, max_squared_length: float, first_ridge: float
) -> Array:
    """Return the x that solves (H + r I) x = b, with the ridge r doubled until x is short enough.

    This is the Levenberg–Marquardt approximation to the trust-region problem.
    """
    curvatures, directions = np.linalg.eigh(hessian)
    curvatures = np.maximum(curvatures, 0)
    components = directions.T @ linear_term
    ridge = first_ridge
    while np.sum((components / (curvatures + ridge)) ** 2) > max_squared_length:
        ridge *= 2
    return directions @ (components / (curvatures + ridge))
