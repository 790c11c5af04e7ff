"""The statistics of a model's observables under weak noise, from a Lyapunov equation.

Near a stable equilibrium, one time step changes a disturbance x of the state by D x + B u, where u
is white noise of unit variance. The stationary covariance Γ of the state then solves

    D Γ + Γ Dᵀ + D Γ Dᵀ + B Bᵀ = 0.

The observables' anomalies are C x. A VAR(1) model that was fitted to an endless run of them would
have the matrix I + C D Γ Cᵀ (C Γ Cᵀ)⁻¹.

For a large, sparse model the equation is projected on to ever larger rational Krylov spaces, until
the result stops changing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.linear.krylov import rational_krylov_bases
from tipcal.dynamics.linear.scaled_jacobian import ScaledJacobian
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.statistics.var import require_independent

NO_RECOVERY_MESSAGE = (
    "some combination of the observables does not recover at all. If the model conserves a total, "
    "make the noise conserve it too, or leave it out of `observables`"
)
"""The reason that is given if noise makes the observables wander like a random walk."""

_KRYLOV_TOLERANCE = 1e-8
"""The Krylov space is large enough when the results change by less than this fraction. They are
differenced to give derivatives by the parameters, which loses about four of the eight digits."""

_MAX_BASIS_SIZE = 600
"""The largest Krylov space that is tried. The cost of each solve grows with the cube of this."""


@dataclass(frozen=True)
class Fluctuations:
    """The stationary statistics of the observables under weak noise."""

    var_increment: Array
    """The matrix of the VAR(1) model less the identity, as (observable, observable)."""
    stds: Array
    """The standard deviation of each observable, including those outside the VAR(1) model."""
    regression_pattern: Array
    """The state's mean anomaly when the first observable is one standard deviation high."""
    state_space: tuple[Array, Array, Array]
    """The matrices D, Γ and C, in the basis in which the equation was solved."""

    @cached_property
    def eigenvalue(self) -> float:
        """λ, the largest modulus of the eigenvalues of the VAR(1) matrix."""
        return _spectral_radius_of_step(self.var_increment)


def fluctuations(
    jacobian: ScaledJacobian,
    noise: Array,
    observation: Array,
    var_observable_count: int,
    means: Array,
) -> Fluctuations:
    """Return the observables' statistics at a stable equilibrium with this Jacobian.

    `noise` is B, as (variable, source), or its diagonal. `observation` is C, as (observable,
    variable). Both are in the model's units. The VAR(1) model is that of the first
    `var_observable_count` observables. `means` holds the observables' values at the equilibrium.
    """
    _require_no_noise_in_frozen_variables(jacobian, noise, observation[:var_observable_count])
    scale = jacobian.stencil.scale  # This is the typical size of each state variable.
    noise = (noise.T * ~jacobian.is_frozen / scale).T
    observation = observation * scale
    _require_no_noise_in_totals(jacobian, noise, observation[:var_observable_count])
    observation = jacobian.admissible(observation.T, transposed=True).T
    problem = _LyapunovProblem(jacobian, noise, observation, var_observable_count, means)
    return problem.solve_dense() if jacobian.is_dense else problem.solve_sparse()


@dataclass(frozen=True)
class _LyapunovProblem:
    """The arguments of `fluctuations`, with each state variable in units of its scale."""

    jacobian: ScaledJacobian
    noise: Array
    observation: Array
    var_observable_count: int
    means: Array

    def solve_dense(self) -> Fluctuations:
        """Return the statistics from the whole state space, less any conserved totals."""
        if self.jacobian.conserved:
            basis = scipy.linalg.null_space(self.jacobian.null_spaces.right.T)
        else:
            basis = np.eye(self.jacobian.size)
        return self._solve_in(basis, self._step_increment_in(basis))

    def solve_sparse(self) -> Fluctuations:
        """Return the statistics from the first Krylov space that agrees with the one before."""
        previous = None
        for basis in rational_krylov_bases(self.jacobian, self.observation.T, transposed=True):
            increment = self._step_increment_in(basis)
            # The projection of a stable matrix can be unstable, and then it has no covariance.
            is_unstable = _spectral_radius_of_step(increment) >= 1
            current = None if is_unstable else self._solve_in(basis, increment)
            if current and previous and _relative_change(current, previous) < _KRYLOV_TOLERANCE:
                return current
            previous = current
            if basis.shape[1] > _MAX_BASIS_SIZE:
                raise UnreliableJacobian(
                    f"its fluctuations need more than {_MAX_BASIS_SIZE} modes; "
                    "list fewer in `observables` and `hold`"
                )
        # The space has stopped growing, so it holds all that the observables depend on.
        if previous is None:
            raise UnreliableJacobian("the covariance of its fluctuations could not be computed")
        return previous

    def _step_increment_in(self, basis: Array) -> Array:
        """Return D for the coordinates basisᵀ x. None of them may measure a conserved total."""
        return self.jacobian.step_increment(basis.T @ (self.jacobian.matrix @ basis))

    def _solve_in(self, basis: Array, increment: Array) -> Fluctuations:
        """Return the statistics from the coordinates basisᵀ x, whose matrix D is `increment`."""
        covariance = _stationary_covariance(increment, _noise_in(basis, self.noise))
        observation = self.observation @ basis
        cross_covariance = covariance @ observation.T
        variances = np.einsum("ij,ji->i", observation, cross_covariance)
        # A variance within a few rounding errors of zero is that of a constant observable.
        largest_covariance = np.abs(covariance).max(initial=0)
        rounding = 1e-15 * largest_covariance * (self.observation**2).sum(axis=1)
        stds = np.sqrt(variances * (variances > rounding))

        tuned = slice(self.var_observable_count)
        both_vary = np.outer(stds > 0, stds > 0)
        lag_zero = (observation @ cross_covariance * both_vary)[tuned, tuned]
        require_independent(lag_zero, self.means[tuned])
        lag_one_less_lag_zero = (observation @ increment @ cross_covariance)[tuned, tuned]
        # Dividing both by the standard deviations keeps the inverse well scaled.
        var_increment = lag_one_less_lag_zero / stds[tuned] @ np.linalg.inv(lag_zero / stds[tuned])
        with_first_observable = self.jacobian.admissible(basis @ cross_covariance[:, 0])
        anomaly = self.jacobian.stencil.scale * with_first_observable / stds[0]
        return Fluctuations(var_increment, stds, anomaly, (increment, covariance, observation))


def _stationary_covariance(increment: Array, noise: Array) -> Array:
    """Return the Γ that solves the Lyapunov equation with D = `increment` and B = `noise`.

    A Cayley transform turns it into a continuous-time equation. That never forms I + D, and so
    keeps the digits of slow modes.
    """
    inverse = np.linalg.inv(2 * np.eye(len(increment)) + increment)
    transformed_noise = inverse @ noise
    return scipy.linalg.solve_continuous_lyapunov(
        inverse @ increment, -2 * transformed_noise @ transformed_noise.T
    )


def _noise_in(weights: Array, noise: Array) -> Array:
    """Return weightsᵀ B, the noise in weighted sums of the state. `noise` is B or its diagonal."""
    return weights.T * noise if noise.ndim == 1 else weights.T @ noise


def _require_no_noise_in_frozen_variables(
    jacobian: ScaledJacobian, noise: Array, observation: Array
) -> None:
    """Raise `ModelFailure` if noise drives a variable that has no tendency, but has an effect."""
    couplings = jacobian.scaled_matrix(jacobian.entries)
    affects_others = abs(couplings).sum(axis=0) > 0
    is_observed = observation.any(axis=0)
    if noise[jacobian.is_frozen & (affects_others | is_observed)].any():
        raise ModelFailure(NO_RECOVERY_MESSAGE)


def _require_no_noise_in_totals(jacobian: ScaledJacobian, noise: Array, observation: Array) -> None:
    """Raise `ModelFailure` if noise changes a conserved total on which an observable depends."""
    null = jacobian.null_spaces
    random_walk = np.linalg.norm(observation @ null.right @ _noise_in(null.left, noise), axis=1)
    # The null spaces come from finite differences, whose relative step serves as their tolerance.
    largest_possible = np.linalg.norm(noise) * np.linalg.norm(observation, axis=1)
    if (random_walk > jacobian.stencil.relative_step * largest_possible).any():
        raise ModelFailure(NO_RECOVERY_MESSAGE)


def _spectral_radius_of_step(increment: Array) -> float:
    """Return the largest modulus of the eigenvalues of I + `increment`."""
    return float(np.abs(1 + np.linalg.eigvals(increment)).max(initial=0))


def _relative_change(current: Fluctuations, previous: Fluctuations) -> float:
    """Return the largest relative change of 1 − λ and of the standard deviations."""
    of_eigenvalue = abs((1 - current.eigenvalue) / (1 - previous.eigenvalue) - 1)
    of_stds = np.abs(divide_or_zero(current.stds - previous.stds, current.stds)).max()
    return max(of_eigenvalue, of_stds)
