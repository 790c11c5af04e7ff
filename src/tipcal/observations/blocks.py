"""Means over blocks of a record, and what averaging does to a mode that decays."""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.observations.reading import Series

MOST = 50_000
"""Blocks that are fitted. So many give a recovery time to a few per cent."""


@dataclass(frozen=True)
class Blocks:
    times: Array
    """Of their middles."""
    widths: Array
    """Of the even average that each amounts to; zero for one snapshot."""
    counts: Array
    values: Array
    spacing: float
    is_detrended: bool

    @staticmethod
    def of(series: Series, size: int) -> "Blocks":
        """Each spans `size` of the record's usual intervals."""
        times, step = series.times, series.spacing
        slots = np.floor((times / step + 0.5) / size) if size > 1 else np.arange(len(times))
        first = np.flatnonzero(np.diff(slots, prepend=-1))
        counts = np.diff(first, append=len(times))
        last, gaps = first + counts - 1, np.minimum(np.diff(times, prepend=-step), step)
        reach = np.minimum(gaps[first], np.append(gaps[1:], step)[last])  # so that none overlap
        widths = (times[last] - times[first] + reach) * (1 if series.is_mean else 1 - counts**-2.0)
        values = np.add.reduceat(series.values, first) / counts
        middles = (times[first] + times[last]) / 2
        middles, widths, counts, values = np.array([middles, widths, counts, values])[:, :MOST]
        return Blocks(middles, widths, counts, values, size * step, series.is_detrended)

    @property
    def line(self) -> Array:
        """The terms that are not fluctuations: the mean, and any trend about its middle."""
        middle = np.average(self.times, weights=self.counts)
        return np.vander((self.times - middle) / self.times[-1], 1 + self.is_detrended)


def variance_kept(x: Array) -> Array:
    """By a mean over `x` e-foldings of a mode."""
    small = np.abs(x) < 1e-3
    safe = np.where(small, 1, x)
    return np.where(small, 1 - x / 3 + x**2 / 12, 2 * (safe + np.expm1(-safe)) / safe**2)


def mean_of_decay(x: Array) -> Array:
    """Of exp(−t), from 0 to `x`."""
    return np.where(x == 0, 1, -np.expm1(-x) / np.where(x == 0, 1, x))


def neighbours(rates: Array, width: float, spacing: float) -> tuple[Array, Array]:
    """For modes of unit variance: the variance of a block, and its covariance with the next."""
    x = rates * width
    return variance_kept(x), mean_of_decay(x) ** 2 * np.exp(-rates * max(spacing - width, 0))
