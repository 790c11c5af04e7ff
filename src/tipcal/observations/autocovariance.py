"""A model's autocovariance as a sum of modes: C(lag) = Re Σ weight × exp(−rate × lag).

Rates and weights are complex, so that a mode may oscillate. The autocovariance is needed for each
observable that has an observed record. `Autocovariance` is the stored form, with rates per model
step, and `ModalAutocovariance` is one observable's, with rates per unit of time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.observations.blocks import block_covariances
from tipcal.records.observed import Autocovariance

_OSCILLATION_THRESHOLD = -0.15
"""A model oscillates if its autocorrelation falls below this. A value nearer zero would count a
slight overshoot, and a lower one would miss well damped oscillations."""

_MATRIX_PERTURBATION = 1e-9
"""The relative size of a random perturbation that separates equal eigenvalues, whose eigenvectors
could otherwise be parallel. More would distort the modes, and less would leave them ill-defined."""


def autocovariance_of_modes(rates: Array, weights: Array) -> Autocovariance:
    """Return the stored form of complex rates per step and weights, each (observable, mode)."""
    rates, weights = np.broadcast_arrays(rates, weights)
    return Autocovariance(
        rate=np.stack([rates.real, rates.imag], axis=-1),
        weight=np.stack([weights.real, weights.imag], axis=-1),
    )


def autocovariance_of_state(
    recorded: Mapping[str, int],
    stds: Array,
    increment_matrix: Array,
    state_covariance: Array,
    readout: Array,
) -> Autocovariance | None:
    """Return a linear model's autocovariance for the observables with records, if there are any.

    One step adds `increment_matrix` @ x and noise to the state x, whose stationary covariance is
    `state_covariance`. The tracked observables (all that the study tunes or holds) are
    `readout` @ x, and have the standard deviations `stds`. `recorded` gives the index among
    them of each that has a record.
    """
    if not recorded:
        return None
    for name, index in recorded.items():
        if not stds[index] > 0:
            raise ModelFailure(f"no noise reaches {name}, so it cannot be compared with its record")
    readout = readout[list(recorded.values())]
    scales = np.sqrt(np.abs(np.diag(increment_matrix)))
    random_matrix = np.random.default_rng(0).normal(size=increment_matrix.shape)
    perturbation = _MATRIX_PERTURBATION * np.outer(scales, scales) * random_matrix
    eigenvalues, eigenvectors = np.linalg.eig(increment_matrix + perturbation)
    excitations = np.linalg.solve(eigenvectors, state_covariance @ readout.T).T
    weights = (readout @ eigenvectors) * excitations
    # The tiny imaginary part makes the logarithm complex, and finite at an eigenvalue of −1.
    rates = -np.log(eigenvalues + (1 + 1e-100j))
    # A neutral mode may seem to grow by rounding, so every mode is made to decay.
    decay_rates = np.abs(rates.real).clip(1e-14)
    return autocovariance_of_modes(decay_rates + 1j * rates.imag, weights)


@dataclass(frozen=True)
class ModalAutocovariance:
    """The autocovariance of one observable. Both arrays are complex, with shape (mode,)."""

    rates: Array
    """The rates per unit of the model's time."""
    weights: Array
    """Each mode's contribution to the variance."""

    @staticmethod
    def of(covariance: Autocovariance, index: int, dt: float) -> "ModalAutocovariance":
        """Return the autocovariance of the observable with record `index`, for steps of `dt`."""
        return ModalAutocovariance(
            rates=covariance.rate[index] @ [1, 1j] / dt, weights=covariance.weight[index] @ [1, 1j]
        )

    @property
    def variance(self) -> float:
        return float(self.weights.sum().real)

    @cached_property
    def _lags(self) -> Array:
        """A fine grid from well below the quickest mode's timescale to well above the slowest's."""
        return np.geomspace(0.1 / np.abs(self.rates).max(), 10 / self.rates.real.min(), 2000)

    @cached_property
    def _autocorrelation(self) -> Array:
        return (np.exp(-np.outer(self._lags, self.rates)) @ self.weights).real / self.variance

    @property
    def correlation_time(self) -> float:
        """The lag at which the autocorrelation first falls to 1/e."""
        first_below = max(int(np.argmax(self._autocorrelation < 1 / np.e)), 1)
        bracket = [first_below, first_below - 1]
        return float(np.interp(1 / np.e, self._autocorrelation[bracket], self._lags[bracket]))

    @property
    def oscillates(self) -> bool:
        return bool(self._autocorrelation.min() < _OSCILLATION_THRESHOLD)

    def of_block_means(self, width: float, spacing: float, max_lag: int) -> Array:
        """Return the autocovariance of block means at lags of 0 to `max_lag` blocks.

        The blocks are means over a time `width`, and lie `spacing` apart. The result is divided by
        the variance of the unaveraged observable.
        """
        variances, next_covariances = block_covariances(self.rates, width, spacing)
        lagged = np.zeros(max_lag)
        for rate, weight in zip(self.rates, self.weights * next_covariances, strict=True):
            lagged += (weight * np.exp(-rate * spacing * np.arange(max_lag))).real
        return np.append((self.weights @ variances).real, lagged) / self.variance
