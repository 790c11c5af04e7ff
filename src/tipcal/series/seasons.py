"""Splitting an observed series into a linear trend, a seasonal cycle and the remainder.

The trend and the harmonics of the year are fitted together by least squares, so the times may be
uneven.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array

_MAX_HARMONICS = 6
"""Monthly values resolve this many harmonics of the year. More would follow a sharper cycle in
daily values, but also remove more of the fluctuations."""

_MIN_HARMONIC_STD = 0.3
"""A sine or cosine is left out if its standard deviation at the sampled times is below this, as for
the sine at the Nyquist frequency; a well sampled one has 0.71. Its coefficient would be noise."""


@dataclass(frozen=True)
class Decomposition:
    """Three series, of shape (time,), that add up to the observed values."""

    trend: Array
    """The straight line, including the mean."""
    seasonal_cycle: Array
    remainder: Array
    seasonal_terms: int
    """The number of sines and cosines in the cycle. It is zero if none could be fitted."""


def decompose(times: Array, values: Array, years: Array | None) -> Decomposition:
    """Return the decomposition of `values` at `times`, which ascend from zero.

    `years` has the same times in years, or is None if their unit is unknown.
    """
    line = np.vander(times / times[-1] - 0.5, 2)
    harmonics = np.empty((len(times), 0)) if years is None else _annual_harmonics(years)
    coefficients = np.linalg.lstsq(np.hstack([line, harmonics]), values)[0]
    trend = line @ coefficients[:2]
    cycle = harmonics @ coefficients[2:]
    return Decomposition(trend, cycle, values - trend - cycle, harmonics.shape[1])


def _annual_harmonics(years: Array) -> Array:
    """Return the cosines and sines of the year that the sampling resolves, as (time, term)."""
    # The limit is the Nyquist frequency, with an allowance for months of unequal length.
    count = min(_MAX_HARMONICS, int(0.51 / np.median(np.diff(years))))
    if np.ptp(years) <= 1.9:  # Two years are needed, and 24 monthly values span 1.92 years.
        count = 0
    phases = 2 * np.pi * np.outer(years - years[0], 1 + np.arange(count))
    harmonics = np.hstack([np.cos(phases), np.sin(phases)])
    return harmonics[:, harmonics.std(axis=0) > _MIN_HARMONIC_STD]
