"""The mean of a long run, with its error, by the method of batch means.

The run is cut into equal batches, and the scatter of their means gives the standard error of the
whole mean. That holds for noise, chaos and oscillations alike. If the model's memory outlasts a
batch, successive means have a correlation r, and the variance is larger by (1 + r) / (1 − r). A
straight line through the batch means shows whether the run is still drifting towards its mean
state.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.statistics.regression import THREE_SIGMA

BATCHES = 24
"""With this many, a standard error is itself good to about 15 %. More would need a longer run for
each batch to outlast the model's memory."""
_FINE_BATCHES = 4 * BATCHES
"""A run ends as soon as its error seems small, which favours estimates that are too low by chance.
So the error is at least that from this many batches, which is steadier but misses long memories."""
_MAX_CORRELATION = 0.9
"""So few batches cannot measure a higher correlation than this."""


@dataclass(frozen=True)
class TimeMeans:
    """The statistics of several series. Each array has one entry for each of them."""

    steps: int
    """The number of values in each series."""
    mean: Array
    std: Array
    """The standard deviation about the trend."""
    excursion: Array
    """The largest departure from the trend."""
    error: Array
    """The standard error of the mean, from variability."""
    drift: Array
    """The change of the trend over the whole run, beyond what variability explains."""

    @property
    def long_run_variance(self) -> Array:
        """The variance of a mean over N steps, times N. It does not depend on a large N."""
        return self.error**2 * self.steps


def time_means(series: Array) -> TimeMeans:
    """Return the statistics of `series`, whose shape is (series, step), with `BATCHES` or more."""
    steps = series.shape[1]
    mean = series.mean(axis=1)
    anomalies = series - mean[:, None]
    error, change = _error_from_batches(anomalies, BATCHES)
    if steps >= _FINE_BATCHES:
        error = np.maximum(error, _error_from_batches(anomalies, _FINE_BATCHES)[0])
    # The change of a line that is fitted to independent values has √12 times the mean's error.
    # A trend counts only as far as it is significant.
    drift = np.maximum(np.abs(change) - THREE_SIGMA * np.sqrt(12) * error, 0)
    _, residuals = linear_trend(anomalies)
    return TimeMeans(
        steps=steps,
        mean=mean,
        std=residuals.std(axis=1),
        excursion=np.abs(residuals).max(axis=1),
        error=error,
        drift=drift,
    )


def _error_from_batches(anomalies: Array, count: int) -> tuple[Array, Array]:
    """Return the standard error of each series' mean from `count` batches, and its trend."""
    series_count, steps = anomalies.shape
    batch_steps = steps // count
    batches = anomalies[:, -count * batch_steps :].reshape(series_count, count, -1).mean(axis=2)
    change, residuals = linear_trend(batches)
    sum_of_squares = (residuals**2).sum(axis=1)
    lagged_products = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1)
    # Removing the mean and the trend lowers a sample's correlation by about 2 / count.
    correlation = divide_or_zero(lagged_products, sum_of_squares) + 2 / count
    correlation = correlation.clip(0, _MAX_CORRELATION)
    variance = sum_of_squares / (count - 2) * (1 + correlation) / (1 - correlation)
    return np.sqrt(variance * batch_steps / steps), change


def linear_trend(series: Array) -> tuple[Array, Array]:
    """Return each series' change along its least-squares line, and the residuals from that line.

    `series` and the residuals have the shape (series, row). The change is from first row to last.
    """
    times = np.linspace(-0.5, 0.5, series.shape[1])
    anomalies = series - series.mean(axis=1, keepdims=True)
    change = anomalies @ times / (times @ times)
    return change, anomalies - np.outer(change, times)
