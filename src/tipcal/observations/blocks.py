"""Block means of an observed time series, and the effect of averaging on a decaying mode.

Averaging consecutive values into blocks removes most fast noise and shortens the series that must
be fitted. A mode here is a stationary signal whose autocorrelation is exp(−rate × lag).
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.series.series import Series

_MAX_BLOCKS = 50_000
"""Only the first so many blocks are fitted. They give a recovery time to a few per cent; more would
narrow that, and slow the fit in proportion."""


@dataclass(frozen=True)
class Blocks:
    """Means over consecutive blocks of a series. The arrays have the shape (block,)."""

    times: Array
    """The middle of each block, in the model's unit of time."""
    widths: Array
    """The length of the continuous average that a block amounts to; zero for a single snapshot."""
    counts: Array
    """The number of values in each block."""
    values: Array
    spacing: float
    """The time between adjacent blocks."""
    has_trend: bool
    """Whether fits should allow for a linear trend."""

    @staticmethod
    def of(series: Series, size: int) -> "Blocks":
        """Return the means over blocks that each span `size` of the series' usual intervals."""
        times = series.times
        interval = series.spacing
        if size > 1:
            block_numbers = np.floor((times / interval + 0.5) / size)
        else:
            block_numbers = np.arange(len(times))
        first = np.flatnonzero(np.diff(block_numbers, prepend=-1))
        counts = np.diff(first, append=len(times))
        last = first + counts - 1
        # A block extends half an interval beyond its end values, or less if blocks would overlap.
        interval_before = np.minimum(np.diff(times, prepend=-interval), interval)
        interval_after = np.append(interval_before[1:], interval)
        margins = np.minimum(interval_before[first], interval_after[last])
        widths = times[last] - times[first] + margins
        if not series.is_mean:
            # To first order in the decay rate, a mean of n snapshots has the variance of a
            # continuous mean over 1 − 1/n² of the block.
            widths = widths * (1 - counts**-2.0)
        return Blocks(
            times=((times[first] + times[last]) / 2)[:_MAX_BLOCKS],
            widths=widths[:_MAX_BLOCKS],
            counts=counts[:_MAX_BLOCKS].astype(float),
            values=(np.add.reduceat(series.values, first) / counts)[:_MAX_BLOCKS],
            spacing=size * interval,
            has_trend=series.has_trend,
        )

    @property
    def width(self) -> float:
        """The width of a typical block."""
        return float(np.median(self.widths))

    @property
    def regressors(self) -> Array:
        """The design matrix (block, term) of any linear trend and, last, of the mean."""
        middle = np.average(self.times, weights=self.counts)
        return np.vander((self.times - middle) / self.times[-1], 2 if self.has_trend else 1)


def variance_of_mean(x: Array) -> Array:
    """Return the variance of a time mean of a mode with unit variance, where x = rate × width.

    It is 2 (x − 1 + exp(−x)) / x².
    """
    is_small = np.abs(x) < 1e-3  # There the formula cancels, and its Taylor series is used.
    safe_x = np.where(is_small, 1, x)
    return np.where(is_small, 1 - x / 3 + x**2 / 12, 2 * (safe_x + np.expm1(-safe_x)) / safe_x**2)


def mean_of_decay(x: Array) -> Array:
    """Return the mean of exp(−t) for t from 0 to `x`."""
    return np.where(x == 0, 1, -np.expm1(-x) / np.where(x == 0, 1, x))


def block_covariances(rates: Array, width: float, spacing: float) -> tuple[Array, Array]:
    """Return the variance of a block mean, and its covariance with the next block's, for each mode.

    The modes have unit variance. Blocks are means over a time `width`, and lie `spacing` apart.
    """
    x = rates * width
    return variance_of_mean(x), mean_of_decay(x) ** 2 * np.exp(-rates * max(spacing - width, 0))
