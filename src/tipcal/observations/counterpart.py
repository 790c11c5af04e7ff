"""What a record from the model would show, if it were treated like the observed one.

A model has many modes, and a record is fitted with one. So the same fit is made to the spectrum
that the model's block means would have, under the record's fast noise, and without detail at
frequencies too low for its length. That is the fit to the average of many such records (Whittle's
likelihood), and takes no model steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import nnls

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment
from tipcal.errors import ModelFailure
from tipcal.observations.blocks import neighbours
from tipcal.records.observed import Autocovariance, Evidence

_FREQUENCIES = 400
_RINGS = -0.15  # an autocorrelation that swings below this
_LOUDEST = 10  # times the signal's variance: more noise only makes the fit less certain
_WHOLE = 0.1  # of a mode's rate: below that frequency its spectrum is flat
_RATES = 1e-9, 10  # in a block
_NUDGE = 1e-9  # of a matrix's entries: it parts equal eigenvalues, whose modes could not be told


def autocovariance_of_modes(rates: Array, weights: Array) -> Autocovariance:
    """From complex (series, term)."""
    parts = [np.stack([each.real, each.imag], -1) for each in np.broadcast_arrays(rates, weights)]
    return Autocovariance(rate=parts[0], weight=parts[1])


def autocovariance_of_state(
    study: Experiment[Any], stds: Array, change: Array, stationary: Array, readout: Array
) -> Autocovariance | None:
    """Of the observables with records. A step adds `change` x to x, which has the covariance
    `stationary`; and the tracked observables are `readout` x."""
    if not study.observed:
        return None
    recorded = [study.tracked.index(name) for name in study.observed]
    for i in (i for i in recorded if not stds[i] > 0):
        raise ModelFailure(f"no noise reaches {study.tracked[i]}, so it is unlike any record")
    rows = readout[recorded]
    sizes = np.sqrt(np.abs(np.diag(change)))
    nudge = _NUDGE * np.outer(sizes, sizes) * np.random.default_rng(0).normal(size=change.shape)
    values, vectors = np.linalg.eig(change + nudge)
    weights = (rows @ vectors) * np.linalg.solve(vectors, stationary @ rows.T).T
    rates = -np.log(values + (1 + 1e-100j))
    return autocovariance_of_modes(np.abs(rates.real).clip(1e-14) + 1j * rates.imag, weights)


@dataclass(frozen=True)
class ModalAutocovariance:
    """One series' autocovariance, in the model's unit of time."""

    rates: Array
    weights: Array

    @staticmethod
    def of(covariance: Autocovariance, index: int, dt: float) -> "ModalAutocovariance":
        return ModalAutocovariance(
            covariance.rate[index] @ [1, 1j] / dt, covariance.weight[index] @ [1, 1j]
        )

    @property
    def variance(self) -> float:
        return float(self.weights.sum().real)

    @cached_property
    def _autocorrelation(self) -> tuple[Array, Array]:
        lags = np.geomspace(0.1 / np.abs(self.rates).max(), 10 / self.rates.real.min(), 2000)
        return lags, (np.exp(-np.outer(lags, self.rates)) @ self.weights).real / self.variance

    @property
    def memory(self) -> float:
        """The time in which the autocorrelation first falls to 1/e."""
        lags, left = self._autocorrelation
        after = max(int(np.argmax(left < 1 / np.e)), 1)
        return float(np.interp(1 / np.e, left[[after, after - 1]], lags[[after, after - 1]]))

    @property
    def rings(self) -> bool:
        return bool(self._autocorrelation[1].min() < _RINGS)

    def of_blocks(self, width: float, spacing: float, count: int) -> Array:
        """The autocovariance of block means, up to `count` blocks apart, over the variance."""
        own, next_one = neighbours(self.rates, width, spacing)
        later = np.zeros(count)
        for rate, weight in zip(self.rates, self.weights * next_one, strict=True):
            later += (weight * np.exp(-rate * spacing * np.arange(count))).real
        return np.append((self.weights @ own).real, later) / self.variance


@dataclass(frozen=True)
class Treatment:
    width: float
    spacing: float
    lowest_frequency: float
    noise: float
    correlation: float
    max_correlation: float

    @staticmethod
    def of(evidence: Evidence, index: int) -> "Treatment":
        own = evidence.width, evidence.block, evidence.lowest_frequency, evidence.noise
        return Treatment(
            *(v[index] for v in (*own, evidence.noise_correlation, evidence.max_correlation))
        )

    def resolving(self, memory: float) -> "Treatment":
        """Far outside the record's reach all models would look alike, and leave a search no slope.
        So that reach is stretched to the model's `memory`."""
        finer = min(1, memory / self.spacing)
        lowest = min(self.lowest_frequency, _WHOLE * self.spacing / memory) * finer
        return replace(
            self, width=self.width * finer, spacing=self.spacing * finer, lowest_frequency=lowest
        )

    @cached_property
    def frequencies(self) -> Array:
        return np.geomspace(self.lowest_frequency / 100, np.pi, _FREQUENCIES)

    def spectra(self, rates: Array, lowest: float = 0.0) -> Array:
        """Of the block means of modes with unit variance, as (frequency, mode). They are flat
        below the `lowest` frequency."""
        own, next_one = neighbours(rates, self.width, self.spacing)
        turn, decay = 1j * self.frequencies.clip(lowest)[:, None], rates * self.spacing
        both = (-np.exp(sign * turn) / np.expm1(sign * turn - decay) for sign in (1, -1))
        return own + next_one * sum(both)

    def of_noise(self, correlation: float) -> Array:
        return 1 + 2 * correlation * np.cos(self.frequencies)


@dataclass(frozen=True)
class Counterpart:
    recovery_time: float
    std: float
    scatter: float
    """The variance of log τ among the model's records, over that which the fit supposes."""


def counterpart(modes: ModalAutocovariance, treatment: Treatment) -> Counterpart:
    """By Fisher's scoring. The unknowns: the signal, its log rate, white and correlated noise."""
    treatment = treatment.resolving(modes.memory)
    signal = (
        treatment.spectra(modes.rates, treatment.lowest_frequency) @ modes.weights
    ).real / modes.variance
    noise = min(treatment.noise, _LOUDEST) * treatment.of_noise(treatment.correlation)
    wanted, spread = np.abs(signal) + noise, np.sqrt(np.gradient(treatment.frequencies))
    noises = [treatment.of_noise(each) for each in {0.0, treatment.max_correlation}]
    limits = np.log(_RATES) - np.log(treatment.spacing)
    log_rate, fitted, pace, last = np.clip(-np.log(modes.memory), *limits), wanted, 1.0, 0.0
    for _ in range(200):
        low, own, high = treatment.spectra(np.exp(log_rate + np.array([-1e-3, 0, 1e-3]))).real.T
        terms = np.transpose([(high - low) / 2e-3, (low - high) / 2e-3, own, *noises])
        scaled = terms * (spread / fitted)[:, None]
        sizes = np.linalg.norm(scaled, axis=0).clip(1e-300)
        up, down, variance, *levels = nnls(scaled / sizes, spread * wanted / fitted)[0] / sizes
        step = np.clip((up - down) / max(variance, 1e-6), -0.5, 0.5)
        pace, last = pace * (0.7 if step * last < 0 else 1), step
        log_rate = np.clip(log_rate + pace * step, *limits)
        before, fitted = (
            fitted,
            fitted + pace * (terms[:, 2:] @ [max(variance, 1e-6), *levels] - fitted),
        )
        if abs(pace * step) < 1e-10 and np.allclose(fitted, before, 1e-8, 0):
            break
    scaled = np.delete(scaled / sizes, 1, axis=1)[:, [True, True, *(np.array(levels) > 0)]]
    influence = np.linalg.pinv(scaled)[0]
    scatter = np.sum((influence * wanted / fitted) ** 2) / max(np.sum(influence**2), 1e-300)
    return Counterpart(np.exp(-log_rate), np.sqrt(max(variance, 1e-6) * modes.variance), scatter)


def record_statistics_of(
    covariance: Autocovariance | None, evidence: Evidence | None, dt: float
) -> Array | None:
    """The logarithms of the recovery time and of the std, as (figure, series)."""
    if covariance is None or evidence is None:
        return None
    found = [
        counterpart(ModalAutocovariance.of(covariance, i, dt), Treatment.of(evidence, i))
        for i in range(len(evidence.mean))
    ]
    return np.log([(each.recovery_time, each.std) for each in found]).T
