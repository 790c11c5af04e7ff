"""Turning a model with a seasonal cycle into an autonomous one, by its Poincaré map.

One step of the new model is a whole cycle, which consists of the user's steps, here called
substeps. A periodic orbit thus becomes an equilibrium. Throughout, x is the state, p holds the
parameters, and t is the time since the cycle began.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tipcal.arrays import Array, as_array
from tipcal.model.schemes import TimeDependent

MAX_PROPAGATED_VARIABLES = 32
"""Up to this many variables, each substep's noise is propagated to the end of the cycle. That costs
one further cycle for each variable. A larger model gets all its noise at the end, undamped."""
_DIFFERENCE_STEP = 1e-4
"""The relative step of the finite differences for a substep's Jacobian. It is long enough for a
model in single precision. The truncation error only changes the size of the noise a little."""


@dataclass(frozen=True)
class SeasonalCycle:
    """One cycle: `count` calls of `substep(x, p, t)`, each of which advances the time by `dt`."""

    substep: TimeDependent
    dt: float
    count: int

    def make_step(self) -> Callable[[Array, Any], Array]:
        """Return the function of (x, p) that gives the state one cycle later."""
        substep, dt, count = self.substep, self.dt, self.count  # numba cannot compile `self`.

        def step(x: Array, p: Any) -> Array:
            state = x.copy()
            for k in range(count):
                state = as_array(substep(state, p, k * dt))
                if state.size != x.size:
                    break  # The caller reports the wrong length.
            return state

        return step

    def make_observe(self, observe: TimeDependent | None) -> Callable[[Array, Any], Array]:
        """Return the function of (x, p) that averages over the noise-free cycle that starts at x.

        It gives the means of the values of `observe`, followed by those of the state variables.
        """
        substep, dt, count = self.substep, self.dt, self.count  # numba cannot compile `self`.
        observe_instant = observe or _observe_nothing

        def cycle_means(x: Array, p: Any) -> Array:
            state = x.copy()
            observables_sum = as_array(observe_instant(state, p, 0.0))
            state_sum = x.copy()
            for k in range(1, count):
                state = as_array(substep(state, p, (k - 1) * dt))
                observables_sum += as_array(observe_instant(state, p, k * dt))
                state_sum += state
            return np.concatenate((observables_sum, state_sum)) / count

        return cycle_means

    def propagate_noise(self, noise: Callable[[Array, float], Array], x: Array, p: Any) -> Array:
        """Return a square root of the covariance that noise builds up over the cycle from x.

        `noise(x, t)` gives a substep's noise matrix B, or its diagonal. With the substep's Jacobian
        J, the covariance follows C → J C Jᵀ + B Bᵀ, starting from zero.
        """
        covariance = np.zeros((len(x), len(x)))
        longest_increments = np.zeros(len(x))
        for k in range(self.count):
            t = k * self.dt
            noise_matrix = noise(x, t)
            if noise_matrix.ndim == 1:
                noise_matrix = np.diag(noise_matrix)
            wanted = np.maximum(_DIFFERENCE_STEP * np.abs(x), np.abs(noise_matrix).max(axis=1))
            longest_increments = np.maximum(longest_increments, wanted)
            # A variable that has been zero and without noise so far has no scale to go by.
            increments = np.where(longest_increments > 0, longest_increments, 1e-6)
            x, jacobian = self._linearise_substep(x, p, t, increments)
            covariance = jacobian @ covariance @ jacobian.T + noise_matrix @ noise_matrix.T
        return _square_root(covariance)

    def _linearise_substep(
        self, x: Array, p: Any, t: float, increments: Array
    ) -> tuple[Array, Array]:
        """Return the state after one substep, and the substep's Jacobian by forward differences."""
        after = as_array(self.substep(x.copy(), p, t))
        perturbed = [as_array(self.substep(x + offset, p, t)) for offset in np.diag(increments)]
        return after, (np.array(perturbed) - after).T / increments


def _square_root(covariance: Array) -> Array:
    """Return a matrix B with B Bᵀ = `covariance`, from the symmetric root of the correlations.

    That root changes smoothly with the parameters, even if the covariance is singular. So runs at
    nearby parameters that share their random numbers get nearly the same noise.
    """
    stds = np.sqrt(np.diag(covariance)).clip(1e-300)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / stds / stds[:, None])
    eigenvalues = np.where(eigenvalues > 1e-14, eigenvalues, 0)  # Smaller ones are rounding error.
    return stds[:, None] * eigenvectors * np.sqrt(eigenvalues) @ eigenvectors.T


def _observe_nothing(x: Array, p: Any, t: float) -> Array:
    return np.empty(0)
