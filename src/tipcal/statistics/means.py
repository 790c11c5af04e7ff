"""Stability from rows that are means over each step.

Averaging smooths away a third of 1 − λ. Its trace is a moving average of the noise, with a weight
of 2 − √3 on the step before (Working 1960), which a filter undoes. That is exact for slow
recovery, and leaves alone an observable that was smooth anyway. For recovery within a few steps,
what is left is corrected as for a single mode.
"""

from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.statistics.stability import Stability

_WEIGHT = 2 - np.sqrt(3)
_RATES = np.geomspace(1e-4, 30, 400)  # e-foldings in a step
_LAGS = np.arange(-25, 26)  # The filter forgets to 14 digits in as many steps.
_CLEAR = 4  # standard errors


def unaveraged(means: Array, before: Array) -> Array:
    """The filtered (observable, step), where the column `before` is the filter's last result."""
    from scipy.signal import lfilter  # Takes half a second to import.

    return before + lfilter([1 + _WEIGHT], [1, _WEIGHT], means - before)


def _covariance(lags: Array) -> Array:
    """Of the means of one mode with unit variance, as (rate, lag)."""
    x = _RATES[:, None]
    later = np.expm1(-x) ** 2 * np.exp(-x * np.abs(np.abs(lags) - 1))
    return np.where(lags == 0, 2 * (x + np.expm1(-x)), later) / x**2


def _factor(correlation: Array, of_modes: Array) -> Array:
    """Of the mode that has this lag-one correlation, given that of each of `_RATES`."""
    gap = 1 - correlation
    return np.exp(-gap * np.interp(gap, 1 - of_modes, _RATES / (1 - of_modes)))


def as_of_snapshots(filtered: Stability) -> Stability:
    weights = (1 + _WEIGHT) / (1 - _WEIGHT) * (-_WEIGHT) ** np.abs(_LAGS)
    variance, lag_one = (_covariance(lag - _LAGS) @ weights for lag in (0, 1))
    values = np.linalg.eigvals(filtered.matrix)
    leading = values[np.abs(values).argmax()]
    if leading.imag or leading.real < -_WEIGHT:  # It rings.
        return filtered
    signed = np.sign(leading.real) * filtered.eigenvalues
    kept = np.interp(1 - signed, 1 - lag_one / variance, variance)
    return replace(
        filtered,
        eigenvalues=_factor(signed, lag_one / variance),
        stds=filtered.stds / np.sqrt(kept)[:, None],
    )


def eigenvalues_if_means(series: Array) -> tuple[float, float] | None:
    """If (run, step) is as much smoother than one mode as its means would be: the eigenvalue that
    it seems to have, and that of the mode."""
    anomaly = series - series.mean()
    now, last, earlier = anomaly[:, 2:].ravel(), anomaly[:, 1:-1].ravel(), anomaly[:, :-2].ravel()
    own = float(now @ last / (last @ last))
    if not 0 < own < 1:
        return None
    partial = np.linalg.lstsq(np.transpose([last, earlier]), now)[0][1]
    variance, lag_one = _covariance(np.arange(2)).T
    factor = float(_factor(np.array(own), lag_one / variance))
    expected, error = own * (factor - own) / (1 - own**2), len(now) ** -0.5
    alike = abs(partial - expected) < abs(expected) / 2 + 2 * error
    return (own, factor) if alike and partial < -_CLEAR * error else None
