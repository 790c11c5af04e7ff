"""The recovery time and standard deviation that a fit would find in a series from the model.

A model has many modes, but an observed record is fitted with one mode plus fast noise. To compare
like with like, the same fit is made to the spectrum that the model's block means would have under
the record's noise. The result is called the model's *counterpart* to the record.

The fit maximises Whittle's likelihood, −∫ (log f(ω) + S(ω) / f(ω)) dω, where S is the model's
spectrum and f the fitted one. That is the fit to the average periodogram of many such series, and
it takes no model steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from tipcal.arrays import Array
from tipcal.observations.autocovariance import ModalAutocovariance
from tipcal.observations.blocks import block_covariances
from tipcal.records.observed import Autocovariance, RecordEstimates

_FREQUENCY_COUNT = 400
"""The number of points in the integral over frequency. More resolve sharper spectral peaks, and
slow the fit in proportion."""

_MAX_NOISE_RATIO = 10
"""The noise's variance is capped at this many times the signal's. Stronger noise makes the fit less
well conditioned, and a lower cap would treat the model less like the record."""

_FLAT_SPECTRUM_FRACTION = 0.1
"""Below this fraction of a mode's rate, its spectrum is flat to within 1 %."""

_RATE_BOUNDS = (1e-9, 10)
"""The fitted decay rate, per block, stays between a random walk's and white noise's."""

_MIN_VARIANCE = 1e-6
"""The fitted mode keeps at least this share of the model's variance, so that it has a rate."""

_MAX_LOG_RATE_STEP = 0.5
"""The longest step of the iteration. Longer steps may overshoot, and shorter ones are slower."""

_DAMPING_FACTOR = 0.7
"""Steps shrink by this factor whenever they reverse. A value nearer 1 ends a cycle more slowly, and
a smaller one may stall short of the optimum."""

_MAX_ITERATIONS = 200
"""The iteration ends here if it has not converged, and its last estimate is used."""


@dataclass(frozen=True)
class Sampling:
    """How a record was averaged into blocks, and what fast noise was found in them."""

    width: float
    """The time over which a block is a mean, in the model's unit."""
    spacing: float
    """The time between blocks, in the model's unit."""
    lowest_frequency: float
    """The lowest frequency that the record is long enough to resolve, in radians per block."""
    noise_ratio: float
    """The variance of a block's noise over that of the slow signal."""
    noise_correlation: float
    """The correlation of the noise between adjacent blocks."""
    max_correlation: float
    """The greatest such correlation that a fit may choose."""

    @staticmethod
    def of(record_estimates: RecordEstimates, index: int) -> "Sampling":
        """Return the sampling of record `index`."""
        return Sampling(
            width=record_estimates.width[index],
            spacing=record_estimates.block[index],
            lowest_frequency=record_estimates.lowest_frequency[index],
            noise_ratio=record_estimates.noise[index],
            noise_correlation=record_estimates.noise_correlation[index],
            max_correlation=record_estimates.max_correlation[index],
        )

    def extended_to(self, correlation_time: float) -> "Sampling":
        """Return a sampling that is fine enough and long enough to resolve `correlation_time`.

        All models that are far quicker than the blocks, or far slower than the record, would
        otherwise look alike, and give the calibration no gradient to follow.
        """
        refinement = min(1, correlation_time / self.spacing)
        needed_frequency = _FLAT_SPECTRUM_FRACTION * self.spacing / correlation_time
        return replace(
            self,
            width=self.width * refinement,
            spacing=self.spacing * refinement,
            lowest_frequency=min(self.lowest_frequency, needed_frequency) * refinement,
        )

    @cached_property
    def frequencies(self) -> Array:
        """A grid from almost zero to the Nyquist frequency, in radians per block."""
        return np.geomspace(self.lowest_frequency / 100, np.pi, _FREQUENCY_COUNT)

    def mode_spectra(self, rates: Array, flat_below: float = 0.0) -> Array:
        """Return the spectra of the block means of modes with unit variance, as (frequency, mode).

        Below the frequency `flat_below`, each keeps the value that it has there.
        """
        variances, next_covariances = block_covariances(rates, self.width, self.spacing)
        phase = 1j * self.frequencies.clip(flat_below)[:, None]
        decay = rates * self.spacing
        # The covariances at positive lags form a geometric series, as do those at negative lags.
        lag_sums = (-np.exp(sign * phase) / np.expm1(sign * phase - decay) for sign in (1, -1))
        return variances + next_covariances * sum(lag_sums)

    def noise_spectrum(self, correlation: float) -> Array:
        """Return the spectrum of noise with unit variance that only adjacent blocks share."""
        return 1 + 2 * correlation * np.cos(self.frequencies)


@dataclass(frozen=True)
class Counterpart:
    """The one mode that best describes a model's observable, as a record would show it."""

    recovery_time: float
    """The recovery time τ, in the model's unit of time."""
    std: float
    variance_inflation: float
    """The variance of log τ among the model's series, over that which a one-mode fit assumes."""


def fit_counterpart(modes: ModalAutocovariance, sampling: Sampling) -> Counterpart:
    """Return the one-mode fit to a model with the autocovariance `modes`, sampled as a record."""
    sampling = sampling.extended_to(modes.correlation_time)
    mode_spectra = sampling.mode_spectra(modes.rates, flat_below=sampling.lowest_frequency)
    signal = (mode_spectra @ modes.weights).real / modes.variance
    noise_ratio = min(sampling.noise_ratio, _MAX_NOISE_RATIO)
    spectrum = np.abs(signal) + noise_ratio * sampling.noise_spectrum(sampling.noise_correlation)
    return _fit_spectrum(spectrum, sampling, modes)


def _fit_spectrum(spectrum: Array, sampling: Sampling, modes: ModalAutocovariance) -> Counterpart:
    """Return the fit that maximises Whittle's likelihood, by damped Fisher scoring.

    `spectrum` is that of `modes` with the record's noise, scaled to a signal of variance 1.

    Each step is a weighted least-squares fit, linearised in the log rate, in which the variances of
    the mode, of white noise and of correlated noise may not be negative. The change in the log rate
    may have either sign, so it enters as the difference of two non-negative unknowns.
    """
    quadrature_weights = np.sqrt(np.gradient(sampling.frequencies))
    noises = [sampling.noise_spectrum(each) for each in sorted({0.0, sampling.max_correlation})]
    log_rate_bounds = np.log(_RATE_BOUNDS) - np.log(sampling.spacing)
    log_rate = np.clip(-np.log(modes.correlation_time), *log_rate_bounds)
    fitted = spectrum
    damping = 1.0
    previous_step = 0.0
    for _ in range(_MAX_ITERATIONS):
        mode, derivative = _mode_spectrum_and_derivative(sampling, log_rate)
        basis = np.transpose([derivative, -derivative, mode, *noises])
        weighted = basis * (quadrature_weights / fitted)[:, None]
        norms = np.linalg.norm(weighted, axis=0).clip(1e-300)
        design = weighted / norms
        coefficients = (
            scipy.optimize.nnls(design, quadrature_weights * spectrum / fitted)[0] / norms
        )
        increase, decrease, variance, *noise_variances = coefficients
        variance = max(variance, _MIN_VARIANCE)
        step = np.clip((increase - decrease) / variance, -_MAX_LOG_RATE_STEP, _MAX_LOG_RATE_STEP)
        if step * previous_step < 0:
            damping *= _DAMPING_FACTOR
        previous_step = step
        log_rate = np.clip(log_rate + damping * step, *log_rate_bounds)
        previous_fitted = fitted
        fitted = fitted + damping * (basis[:, 2:] @ [variance, *noise_variances] - fitted)
        # The tolerances are tight because the result is differentiated by finite differences.
        if abs(damping * step) < 1e-10 and np.allclose(fitted, previous_fitted, rtol=1e-8, atol=0):
            break

    # The unknowns are the log rate, the variance, and the noise variances that are not zero.
    is_unknown = [True, False, True, *(np.array(noise_variances) > 0)]
    # This is the sandwich estimate: the periodogram scatters in proportion to the true spectrum,
    # whereas the fit assumes that it scatters in proportion to the fitted one.
    influence = np.linalg.pinv(design[:, is_unknown])[0]
    true_variance = np.sum((influence * spectrum / fitted) ** 2)
    assumed_variance = max(np.sum(influence**2), 1e-300)
    return Counterpart(
        recovery_time=np.exp(-log_rate),
        std=np.sqrt(variance * modes.variance),
        variance_inflation=true_variance / assumed_variance,
    )


def _mode_spectrum_and_derivative(sampling: Sampling, log_rate: float) -> tuple[Array, Array]:
    """Return one mode's spectrum, and its derivative by the log rate from central differences."""
    step = 1e-3
    rates = np.exp(log_rate + np.array([-step, 0, step]))
    below, spectrum, above = sampling.mode_spectra(rates).real.T
    return spectrum, (above - below) / (2 * step)


def log_recovery_times_and_stds(
    covariance: Autocovariance | None, record_estimates: RecordEstimates | None, dt: float
) -> Array | None:
    """Return the logarithms of the counterparts' recovery times and standard deviations.

    The shape is (2, record), with the recovery times first. `dt` is the model's time step. The
    result is None if the study has no records.
    """
    if covariance is None or record_estimates is None:
        return None
    counterparts = [
        fit_counterpart(
            ModalAutocovariance.of(covariance, index, dt), Sampling.of(record_estimates, index)
        )
        for index in range(len(record_estimates.mean))
    ]
    return np.log([(each.recovery_time, each.std) for each in counterparts]).T
