"""Simple measures of a run's series, which make no model of it and so are hard to mislead."""

import math

import numpy as np

from tipcal.arrays import Array

_DECAY = 4  # the factor by which a departure falls while its rate is measured
_QUICKEST = 2.0  # e-foldings in a row: a quicker recovery cannot be read from the rows


def linear_trend(series: Array) -> tuple[Array, Array]:
    """Return the change of a straight line over each of (series, row), and the residuals."""
    times = np.linspace(-0.5, 0.5, series.shape[1])
    anomalies = series - series.mean(axis=1, keepdims=True)
    change = anomalies @ times / (times @ times)
    return change, anomalies - np.outer(change, times)


def crossing_times(values: Array, band: float) -> Array:
    """Return the rows, with fractions, at which `values` pass zero on their way across ±`band`."""
    outside = np.flatnonzero(np.abs(values) > band)
    turns = np.flatnonzero(np.diff(values[outside] > 0))
    before, after = outside[turns], outside[turns + 1]
    return before + (after - before) * values[before] / (values[before] - values[after])


def angular_frequency_of(values: Array, band: float) -> float:
    """Return the radians per row of swings about zero beyond ±`band`; 0 without a whole cycle."""
    times = crossing_times(values, band)
    if len(times) < 3:
        return 0.0
    periods = times[2:] - times[:-2]
    usual = np.median(periods)  # As swings fade, some fall short of the band.
    period = periods[np.abs(periods - usual) <= usual / 2 + np.abs(periods - usual).min()].mean()
    return math.pi if period < 2.01 else math.tau / period


def recurrence(values: Array) -> float:
    """Return the highest autocorrelation past its first zero: near 1 for a cycle, 0 for weather."""
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    correlation = np.fft.irfft(power)[: len(values) // 2]
    return float(correlation[int(np.argmax(correlation < 0)) :].max() / correlation[0])


def recovery_rate(values: Array, floor: float) -> float:
    """Return the e-foldings per row with which a recovery's envelope comes down to `floor`.

    It is NaN unless the recovery began far above the floor, so that its tail is about linear.
    Differences over a quarter of the run are used, as they need no estimate of the limit.
    """
    lag = len(values) // 4
    envelope = np.maximum.accumulate(np.abs(values[lag:] - values[:-lag])[::-1])[::-1]
    if not envelope[0] > _DECAY**2 * floor > 0 or envelope[-1] > floor:
        return math.nan
    logarithms = -np.log(np.maximum(envelope, floor * 1e-9))
    high, low = np.interp(-np.log([_DECAY * floor, floor]), logarithms, np.arange(len(envelope)))
    return min(math.log(_DECAY) / max(low - high, 1e-9), _QUICKEST)


def decimal_resolution(series: Array, sizes: Array) -> Array:
    """Return the last decimal place that each of (series, row) uses; 0 beyond seven digits.

    Only values of the order of `sizes` count, as smaller ones may be written to more places.
    """
    resolution = np.zeros(len(series))
    for i in np.flatnonzero(sizes > 1e-290):
        order = 10.0 ** math.floor(math.log10(sizes[i]))
        values = series[i, np.abs(series[i]) >= min(order, sizes[i])]
        # A series that hardly moves may stand at a round number by chance.
        first = 0 if len(np.unique(values)) > 4 else 2
        for unit in order / 10.0 ** np.arange(first, 7):
            if np.abs(values / unit - np.round(values / unit)).max() < 1e-3:
                resolution[i] = unit
                break
    return resolution
