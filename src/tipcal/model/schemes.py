"""Time-stepping schemes, which turn a right-hand side dx/dt = rhs(x, p, t) into a step function.

The schemes are forward Euler, the classical fourth-order Runge–Kutta method, and the two-stage
singly diagonally implicit Runge–Kutta method of Alexander (1977), for stiff models. Throughout, x
is the state, p holds the parameters, and t is the time.

The steps are closures, so that numba can compile them together with the right-hand side. If that
returns a vector of the wrong length, a step returns it unchanged, for the caller to report.
Broadcasting could otherwise hide the mistake.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tipcal.arrays import Array, as_array
from tipcal.model.sparsity import RELATIVE_STEP, SMALL_FRACTION, SparsityPattern

TimeDependent = Callable[[Any, Any, float], Any]
"""A function of (x, p, t)."""

_GAMMA = 1 - math.sqrt(0.5)
"""The diagonal coefficient γ with which the implicit scheme is of second order and L-stable."""
_MAX_DENSE_SIZE = 200
"""Up to this many variables the implicit step inverts a dense matrix, in compiled code. Beyond, a
sparse solver is quicker, although it must be called from plain Python."""
_MAX_NEWTON_ITERATIONS = 40
"""Newton's method has failed after this many iterations. A higher limit only delays the failure."""
_NEWTON_TOLERANCE = 1e-14
"""Newton's method has converged at this relative correction, some fifty machine epsilons. The step
is itself differenced elsewhere, so a looser tolerance would act as noise in its derivatives."""
_NEWTON_TOLERANCE_WITH_JACOBIAN = 1e-11
"""A model with its own Jacobian is not differenced, so its steps may do with fewer iterations."""
_STAGNATION_TOLERANCE = 1e-6
"""Below this, a relative correction that has stopped shrinking is put down to rounding, and is
accepted. It must exceed the rounding of a right-hand side in single precision."""


class Scheme(NamedTuple):
    """A time-stepping scheme, and its stability function R.

    For dx/dt = μ x, a step multiplies x by R(μ dt), which is the ratio of two polynomials.
    """

    make_step: Callable[[TimeDependent, float, Array], TimeDependent]
    """A function that takes the right-hand side, dt and each variable's typical size."""
    numerator: tuple[float, ...]
    """The coefficients of R's numerator, with the constant term first."""
    denominator: tuple[float, ...] = (1,)
    """The coefficients of R's denominator, with the constant term first."""


def _make_euler_step(rhs: TimeDependent, dt: float, typical_sizes: Array) -> TimeDependent:
    def step(x: Array, p: Any, t: float) -> Array:
        tendency = as_array(rhs(x, p, t))
        return x + dt * tendency if tendency.size == x.size else tendency

    return step


def _make_runge_kutta_step(rhs: TimeDependent, dt: float, typical_sizes: Array) -> TimeDependent:
    def step(x: Array, p: Any, t: float) -> Array:
        k1 = as_array(rhs(x, p, t))
        if k1.size != x.size:
            return k1
        k2 = as_array(rhs(x + 0.5 * dt * k1, p, t + 0.5 * dt))
        k3 = as_array(rhs(x + 0.5 * dt * k2, p, t + 0.5 * dt))
        k4 = as_array(rhs(x + dt * k3, p, t + dt))
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step


def make_implicit_step(
    rhs: TimeDependent,
    dt: float,
    typical_sizes: Array,
    jacobian: Callable[[Array, Any], Any] | None = None,
    mass: Any = None,
) -> TimeDependent:
    """Return the step of Alexander's scheme, which with h = γ dt solves two equations in turn.

    The first is y = x + h rhs(y). The new state z solves z = x + (1 − γ) dt rhs(y) + h rhs(z).
    With a sparse `mass` matrix, the changes of the state are multiplied by that. Both y and z then
    satisfy any algebraic equations. `jacobian(x, p)` returns the sparse Jacobian, if that is known.
    """
    h = _GAMMA * dt
    tolerance = _NEWTON_TOLERANCE if jacobian is None else _NEWTON_TOLERANCE_WITH_JACOBIAN
    times_mass = _unchanged if mass is None else mass.dot
    if len(typical_sizes) <= _MAX_DENSE_SIZE and mass is None:
        invert = _make_dense_inverse(rhs, h, typical_sizes)
    else:
        invert = SparseInverse(rhs, h, typical_sizes, jacobian, mass)

    def iterate(explicit_part: Array, guess: Array, p: Any, t: float, refresh: bool) -> Array:
        """Return the y with y = explicit_part + h rhs(y), or NaN if Newton's method fails."""
        y = guess
        tendency = as_array(rhs(guess.copy(), p, t))
        if tendency.size != y.size:
            return tendency
        inverse = invert(y, p, t, tendency, refresh)
        previous_error, slow_iterations = np.inf, 0
        for _ in range(_MAX_NEWTON_ITERATIONS):
            correction = inverse @ (times_mass(explicit_part - y) + h * tendency)
            y = y + correction
            error = np.max(np.abs(correction) / (np.abs(y) + SMALL_FRACTION * typical_sizes))
            if error < tolerance or previous_error <= error < _STAGNATION_TOLERANCE:
                return y
            tendency = as_array(rhs(y.copy(), p, t))
            if not np.isfinite(tendency).all():
                return y * np.nan
            # The Jacobian is reused for as long as each iteration gains a digit. Where rounding
            # may be the cause, it takes three slow iterations to show that it is not.
            is_slow = error > 0.1 * previous_error
            slow_iterations += is_slow
            previous_error = error
            if is_slow and (error > _STAGNATION_TOLERANCE or slow_iterations == 3):
                inverse = invert(y, p, t, tendency, True)
                if error < _STAGNATION_TOLERANCE:
                    previous_error = np.inf  # The next correction may rightly be larger.
        return y if previous_error < _STAGNATION_TOLERANCE else y * np.nan

    def solve_stage(explicit_part: Array, guess: Array, p: Any, t: float) -> Array:
        """Return what `iterate` does, even if factors from an earlier step have made it fail."""
        y = iterate(explicit_part, guess, p, t, False)
        return iterate(explicit_part, guess, p, t, True) if np.isnan(y[0]) else y

    def step(x: Array, p: Any, t: float) -> Array:
        y = solve_stage(x, x.copy(), p, t + h)
        if y.size != x.size or np.isnan(y[0]):
            return y
        return solve_stage(x + (1 - _GAMMA) / _GAMMA * (y - x), y, p, t + dt)

    return step


def _unchanged(change: Array) -> Array:
    return change


def _make_dense_inverse(rhs: TimeDependent, h: float, typical_sizes: Array) -> Callable[..., Any]:
    """Return a function that inverts I − h J, where J is the Jacobian of `rhs` at y.

    It takes `tendency`, which is rhs(y). It ignores `refresh`, which only `SparseInverse` needs.
    """

    def invert(y: Array, p: Any, t: float, tendency: Array, refresh: bool) -> Array:
        matrix = np.eye(len(y))
        for j in range(len(y)):
            increment = RELATIVE_STEP * (abs(y[j]) + SMALL_FRACTION * typical_sizes[j])
            perturbed = y.copy()
            perturbed[j] += increment
            perturbed_tendency = as_array(rhs(perturbed, p, t))
            for i in range(len(y)):
                matrix[i, j] -= h * (perturbed_tendency[i] - tendency[i]) / increment
        return np.linalg.inv(matrix)

    return invert


class SparseInverse:
    """The inverse of M − h J as sparse LU factors, for the mass M and the Jacobian J of `rhs`.

    It is applied with `@`. The factors are kept from step to step, until a call asks to `refresh`.
    """

    def __init__(
        self,
        rhs: TimeDependent,
        h: float,
        typical_sizes: Array,
        jacobian: Callable[[Array, Any], Any] | None,
        mass: Any,
    ) -> None:
        self.rhs = rhs
        self.own_jacobian = jacobian
        self.mass = mass
        self.h = h
        self.typical_sizes = typical_sizes
        self.pattern: SparsityPattern | None = None
        self.lu_factors: Any = None
        self.factorised_at = np.full(len(typical_sizes), np.nan)

    def __call__(self, y: Array, p: Any, t: float, tendency: Array, refresh: bool) -> Any:
        """Return this object, factorised at y if that is needed. `tendency` is rhs(y)."""
        # Factors from a far larger state would make every correction tiny, as if it had converged.
        is_near = (np.abs(y - self.factorised_at) < np.abs(y) + self.typical_sizes).all()
        if refresh or not is_near:
            if self.own_jacobian is None:
                jacobian = self._jacobian(lambda x: as_array(self.rhs(x, p, t)), y, tendency)
            else:
                jacobian = self.own_jacobian(y.copy(), p)
            mass = sparse.eye_array(len(y)) if self.mass is None else self.mass
            try:
                self.lu_factors = splu(sparse.csc_array(mass - self.h * jacobian))
                self.factorised_at = y.copy()
            except RuntimeError:  # The matrix is singular, as when the state has overflowed.
                self.lu_factors, self.factorised_at = None, y * np.nan
        return self

    def __matmul__(self, residual: Array) -> Array:
        return residual * np.nan if self.lu_factors is None else self.lu_factors.solve(residual)

    def _jacobian(self, rhs: Callable[[Array], Array], y: Array, tendency: Array) -> Any:
        """Return the sparse Jacobian by forward differences, adding any entries that are new."""
        increments = RELATIVE_STEP * (np.abs(y) + SMALL_FRACTION * self.typical_sizes)
        probes = 100 * increments  # Longer steps keep a weak coupling from being lost in rounding.

        if self.pattern is None:
            self.pattern = SparsityPattern.detect(rhs, y, probes)
        entries = self.pattern.forward_differences(rhs, y, tendency, increments)
        if not self.pattern.predicts_difference(rhs, y, increments, entries, RELATIVE_STEP**2):
            self.pattern = self.pattern.union(SparsityPattern.detect(rhs, y, probes))
            entries = self.pattern.forward_differences(rhs, y, tendency, increments)
        return self.pattern.matrix(entries)


SCHEMES = {
    "rk4": Scheme(_make_runge_kutta_step, (1, 1, 1 / 2, 1 / 6, 1 / 24)),
    "euler": Scheme(_make_euler_step, (1, 1)),
    "implicit": Scheme(make_implicit_step, (1, 1 - 2 * _GAMMA), (1, -2 * _GAMMA, _GAMMA**2)),
}


def with_time_argument(function: Callable[[Any, Any], Any]) -> TimeDependent:
    """Return a function of (x, p) as one of (x, p, t) that ignores t."""

    def ignoring_time(x: Array, p: Any, t: float) -> Any:
        return function(x, p)

    return ignoring_time


def without_time_argument(function: TimeDependent) -> Callable[[Any, Any], Any]:
    """Return a function of (x, p, t) as one of (x, p), with t = 0."""

    def at_time_zero(x: Array, p: Any) -> Any:
        return function(x, p, 0.0)

    return at_time_zero
