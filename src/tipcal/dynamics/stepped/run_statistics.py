"""Simple statistics of a run's time series: frequency, recovery rate and rounding.

They fit no dynamical model, so noise and nonlinearity mislead them less than they would a fit.
A row is one sample in time.
"""

import math

import numpy as np

from tipcal.arrays import Array

_MEASURED_DECAY = 4
"""A recovery rate is measured while the departure from equilibrium falls by this factor. A larger
factor averages out more noise, but needs a larger departure, which is less linear."""
_MAX_RATE = 2.0
"""Recovery rates are capped at this value per row. A faster decay passes through the measured
range between two rows, so its rate cannot be read."""


def crossing_times(series: Array, band: float) -> Array:
    """Return the fractional rows at which a series crosses zero on its way through ±`band`."""
    outside = np.flatnonzero(np.abs(series) > band)
    sign_changes = np.flatnonzero(np.diff(series[outside] > 0))
    before = outside[sign_changes]
    after = outside[sign_changes + 1]
    return before + (after - before) * series[before] / (series[before] - series[after])


def angular_frequency_of(series: Array, band: float) -> float:
    """Return the angular frequency of an oscillation about zero, in radians per row.

    Only excursions beyond ±`band` count, and the result is 0 if they make no whole cycle. It is
    exactly π if the sign alternates from row to row.
    """
    times = crossing_times(series, band)
    if len(times) < 3:
        return 0.0
    periods = times[2:] - times[:-2]
    # A decaying oscillation sometimes fails to leave the band, which gives outlying periods.
    median = np.median(periods)
    deviations = np.abs(periods - median)
    period = periods[deviations <= median / 2 + deviations.min()].mean()
    return math.pi if period < 2.01 else math.tau / period


def periodicity(series: Array) -> float:
    """Return the highest autocorrelation past its first zero: near 1 for a cycle, 0 for noise."""
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * len(series))) ** 2
    autocovariance = np.fft.irfft(power)[: len(series) // 2]
    first_negative = int(np.argmax(autocovariance < 0))
    return float(autocovariance[first_negative:].max() / autocovariance[0])


def recovery_rate(series: Array, noise_floor: float) -> float:
    """Return the exponential rate, per row, at which a series' envelope falls to `noise_floor`.

    The result is NaN unless the envelope reaches the floor, and began so far above it that the
    measured tail is about linear. The envelope is that of differences over a quarter of the run,
    which need no estimate of the limit.
    """
    lag = len(series) // 4
    differences = np.abs(series[lag:] - series[:-lag])
    envelope = np.maximum.accumulate(differences[::-1])[::-1]
    starts_far_above = envelope[0] > _MEASURED_DECAY**2 * noise_floor > 0
    if not starts_far_above or envelope[-1] > noise_floor:
        return math.nan
    tiny = 1e-9  # This guards against the logarithm of zero, and against division by zero.
    log_decay = -np.log(np.maximum(envelope, noise_floor * tiny))
    measured_range = -np.log([_MEASURED_DECAY * noise_floor, noise_floor])
    first_row, last_row = np.interp(measured_range, log_decay, np.arange(len(envelope)))
    return min(math.log(_MEASURED_DECAY) / max(last_row - first_row, tiny), _MAX_RATE)


def decimal_resolution(series: Array, magnitudes: Array) -> Array:
    """Return the unit of the last decimal digit that each of (series, row) was written with.

    The result is 0 for a series with more than seven digits. Values of a lower order than the
    series' entry in `magnitudes` are ignored, as they may be written to more decimal places.
    """
    resolution = np.zeros(len(series))
    for i in np.flatnonzero(magnitudes > 1e-290):  # Below that, the units would underflow.
        leading_unit = 10.0 ** math.floor(math.log10(magnitudes[i]))
        samples = series[i, np.abs(series[i]) >= min(leading_unit, magnitudes[i])]
        # A series with few distinct values may be round by chance, so assume three digits or more.
        min_decimals = 0 if len(np.unique(samples)) > 4 else 2
        for unit in leading_unit / 10.0 ** np.arange(min_decimals, 7):
            multiples = samples / unit
            if np.abs(multiples - np.round(multiples)).max() < 1e-3:
                resolution[i] = unit
                break
    return resolution
