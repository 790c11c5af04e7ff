"""Corrections for output that holds the mean over each time step, and not a snapshot at its end.

Stability is measured by the lag-one autocorrelation λ of snapshots. Averaging over each step makes
a series smoother, so that 1 − λ comes out a third too small if recovery is slow. The averaged
series behaves as if its noise were the moving average ε(t) + θ ε(t − 1), with θ = 2 − √3. That
follows from Working (1960), who found that the differences of an averaged random walk have a
lag-one correlation of 1/4 = θ / (1 + θ²).

The correction has two parts:

1. `undo_averaging` inverts the moving average with a recursive filter. That is exact in the limit
   of slow recovery, and hardly changes an observable that was smooth anyway.
2. `correct_to_snapshots` removes the bias that remains if recovery takes only a few steps. It
   assumes a single mode, an Ornstein–Uhlenbeck process, whose autocovariance is known.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array
from tipcal.statistics.stability import Stability

_THETA = 2 - np.sqrt(3)
"""The weight θ of the previous step's noise in the moving average."""
_FILTER_MEMORY = math.ceil(math.log(1e-14) / math.log(_THETA))
"""After this many steps the filter's weights, the powers of θ, have fallen below 1e-14."""
_DECAY_RATES = np.geomspace(1e-4, 30, 400)
"""The rates r, per step, of the modes exp(−r t) between which the corrections are interpolated."""
_MIN_STANDARD_ERRORS = 4
"""A series is suspected of holding means only if the evidence amounts to this many standard
errors. A smaller value would raise false alarms, and a larger one would need longer series."""


@dataclass(frozen=True)
class SuspectedAveraging:
    """The two readings of a series that looks as if it held means."""

    apparent_eigenvalue: float
    """The series' lag-one autocorrelation, which is λ if it holds snapshots after all."""
    eigenvalue_if_means: float
    """The λ of the mode whose means would have that autocorrelation."""


def undo_averaging(means: Array, previous: Array) -> Array:
    """Return the `means`, as (observable, step), with the moving average filtered out.

    The filter is y(t) = (1 + θ) x(t) − θ y(t − 1). `previous` is y before the first step, as
    (observable, 1), so that a long series can be filtered piece by piece.
    """
    from scipy.signal import lfilter  # Importing this takes half a second, and few runs need it.

    return previous + lfilter([1 + _THETA], [1, _THETA], means - previous)


def correct_to_snapshots(filtered: Stability) -> Stability:
    """Return the estimate that snapshots would give, from that of a series of filtered means.

    If the leading mode oscillates, the correction does not apply and nothing is changed.
    """
    eigenvalues = np.linalg.eigvals(filtered.matrix)
    leading = eigenvalues[np.abs(eigenvalues).argmax()]
    # The filter alone gives white noise a correlation of −θ, so only less than that is oscillation.
    if leading.imag or leading.real < -_THETA:
        return filtered

    # A filtered series' autocovariance is the input's, convolved with that of the filter's weights.
    lags = np.arange(-_FILTER_MEMORY, _FILTER_MEMORY + 1)
    filter_autocovariance = (1 + _THETA) / (1 - _THETA) * (-_THETA) ** np.abs(lags)
    variances = _autocovariance_of_means(-lags) @ filter_autocovariance
    correlations = _autocovariance_of_means(1 - lags) @ filter_autocovariance / variances

    measured_correlations = np.sign(leading.real) * filtered.eigenvalues
    variance_ratios = np.interp(1 - measured_correlations, 1 - correlations, variances)
    return replace(
        filtered,
        eigenvalues=_eigenvalue_of_mode(measured_correlations, correlations),
        stds=filtered.stds / np.sqrt(variance_ratios)[:, None],
    )


def detect_averaging(series: Array) -> SuspectedAveraging | None:
    """Return both readings of a (run, step) series if it looks like means, and otherwise None.

    Snapshots of a single mode have no partial autocorrelation at lag two. Its means have a negative
    one of known size, and the series' must be both clearly negative and near that size.
    """
    anomaly = series - series.mean()
    current = anomaly[:, 2:].ravel()
    lag_one = anomaly[:, 1:-1].ravel()
    lag_two = anomaly[:, :-2].ravel()
    correlation = float(current @ lag_one / (lag_one @ lag_one))
    if not 0 < correlation < 1:
        return None
    partial_correlation = np.linalg.lstsq(np.transpose([lag_one, lag_two]), current)[0][1]
    standard_error = len(current) ** -0.5

    variances, covariances = _autocovariance_of_means(np.arange(2)).T
    eigenvalue = float(_eigenvalue_of_mode(np.array(correlation), covariances / variances))
    expected = correlation * (eigenvalue - correlation) / (1 - correlation**2)
    is_as_expected = abs(partial_correlation - expected) < abs(expected) / 2 + 2 * standard_error
    if is_as_expected and partial_correlation < -_MIN_STANDARD_ERRORS * standard_error:
        return SuspectedAveraging(correlation, eigenvalue)
    return None


def _autocovariance_of_means(lags: Array) -> Array:
    """Return the autocovariance of the means of modes with unit variance, as (rate, lag).

    For each rate r of `_DECAY_RATES`, it is 2 (r − 1 + exp(−r)) / r² at lag 0, and
    (1 − exp(−r))² exp(−r (|k| − 1)) / r² at any other lag k.
    """
    rates = _DECAY_RATES[:, None]
    at_lag_zero = 2 * (rates + np.expm1(-rates))
    at_other_lags = np.expm1(-rates) ** 2 * np.exp(-rates * np.abs(np.abs(lags) - 1))
    return np.where(lags == 0, at_lag_zero, at_other_lags) / rates**2


def _eigenvalue_of_mode(correlation: Array, tabulated_correlations: Array) -> Array:
    """Return exp(−r) for the mode that shows this lag-one correlation.

    `tabulated_correlations` are those that the modes of `_DECAY_RATES` show. What is interpolated
    is r / (1 − correlation), which tends to a constant for modes slower than any in the table.
    """
    tabulated_ratios = _DECAY_RATES / (1 - tabulated_correlations)
    apparent_rate = 1 - correlation
    ratio = np.interp(apparent_rate, 1 - tabulated_correlations, tabulated_ratios)
    return np.exp(-apparent_rate * ratio)
