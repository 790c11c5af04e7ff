"""The autocorrelation of each observed record beside the model's, for the report.

The model's is shown as a band, from many synthetic series that are drawn from its linearised
autocovariance: a parametric bootstrap. These have the record's length, gaps, averaging, fast noise
and detrending, so their sample autocorrelation has the same bias as the record's.

A record is treated as a slow signal plus fast noise, such as measurement error. It is averaged over
blocks of consecutive values. Its recovery time is the e-folding time of the one mode that fits it
best, whereas a model's correlation time is the lag at which its autocorrelation falls to 1/e.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tipcal.arrays import Array
from tipcal.notices import Code
from tipcal.observations.autocovariance import ModalAutocovariance
from tipcal.observations.blocks import Blocks
from tipcal.observations.counterpart import Sampling, log_recovery_times_and_stds
from tipcal.records.observed import Autocovariance, Comparison, RecordEstimates
from tipcal.series.series import Series

_SYNTHETIC_SERIES = 200
"""The number of series behind a band. More make its edges steadier, and take longer."""

_MAX_GRID_LENGTH = 20_000
"""The comparison covers at most this many blocks, counting the missing ones. More would take longer
and give a band too thin to see."""

# The next three set only what the figures show.
_PLOTTED_VALUES = 1000
_PLOTTED_LAGS = 60
_PLOTTED_CORRELATION_TIMES = 4


@dataclass(frozen=True)
class _Correlogram:
    """One record's autocorrelation, and the range of the model's."""

    lags: Array
    """The lags in the model's unit of time."""
    autocorrelation: Array
    bands: Array
    """The 2.5, 50 and 97.5 % quantiles, as (version of the model, quantile, lag)."""


def compare(
    records: Sequence[Series],
    record_estimates: RecordEstimates,
    versions: Sequence[Autocovariance],
    dt: float,
) -> Comparison:
    """Return the records beside several versions of the model, such as before and after tuning.

    `versions` has the autocovariance of each, and `dt` is the model's time step.
    """
    cautions = [text for series in records for text in series.cautions]
    correlograms = []
    for index, series in enumerate(records):
        models = [ModalAutocovariance.of(version, index, dt) for version in versions]
        if any(modes.oscillates for modes in models):
            cautions.append(
                Code.MODEL_OSCILLATES.notice(
                    f"The model's {series.name} oscillates, so its recovery time tells more of the "
                    "period than of the decay, and its confidence interval is rough. Compare the "
                    "curves in the report."
                )
            )
        sampling = Sampling.of(record_estimates, index)
        correlograms.append(
            _correlogram(series, sampling, record_estimates.recovery_time[index], models)
        )
    times, values = np.stack([_thinned_for_plot(series) for series in records], axis=1)
    return Comparison(
        record_statistics=np.array(
            [log_recovery_times_and_stds(each, record_estimates, dt) for each in versions]
        ),
        time=times,
        value=values,
        lag=np.array([each.lags for each in correlograms]),
        autocorrelation=np.array([each.autocorrelation for each in correlograms]),
        band=np.stack([each.bands for each in correlograms], axis=1),
        cautions=tuple(cautions),
    )


def _thinned_for_plot(series: Series) -> Array:
    """Return the times and values of block means, as (2, `_PLOTTED_VALUES`), padded with NaN."""
    blocks = Blocks.of(series, math.ceil(len(series.times) / _PLOTTED_VALUES))
    chosen = np.unique(np.linspace(0, len(blocks.times) - 1, _PLOTTED_VALUES).round().astype(int))
    points = np.full((2, _PLOTTED_VALUES), np.nan)
    points[0, : len(chosen)] = blocks.times[chosen]
    points[1, : len(chosen)] = blocks.values[chosen]
    return points


def _correlogram(
    series: Series, sampling: Sampling, recovery_time: float, models: Sequence[ModalAutocovariance]
) -> _Correlogram:
    """Return the correlogram of a record whose estimated `recovery_time` may be NaN."""
    blocks = Blocks.of(series, round(sampling.spacing / series.spacing))
    # Each block goes to the nearest position on an even grid, which keeps the first that it gets.
    positions = np.round((blocks.times - blocks.times[0]) / blocks.spacing).astype(int)
    positions, chosen = np.unique(positions[positions < _MAX_GRID_LENGTH], return_index=True)
    regressors = blocks.regressors[chosen]
    longest_time = np.nanmax([recovery_time, *(modes.correlation_time for modes in models)])
    # The lags cover at least five blocks, but no more than half of the record.
    max_lag = max(_PLOTTED_CORRELATION_TIMES * longest_time / blocks.spacing, 5)
    max_lag = min(max_lag, positions[-1] / 2)
    lags = np.linspace(0, max_lag, _PLOTTED_LAGS).round().astype(int)
    observed = _autocorrelation(blocks.values[None, chosen], positions, regressors, lags)[0]
    bands = []
    for modes in models:
        synthetic = _draw_series(modes, sampling, positions[-1] + 1)[:, positions]
        autocorrelations = _autocorrelation(synthetic, positions, regressors, lags)
        bands.append(np.quantile(autocorrelations, [0.025, 0.5, 0.975], axis=0))
    return _Correlogram(lags * blocks.spacing, observed, np.array(bands))


def _draw_series(modes: ModalAutocovariance, sampling: Sampling, length: int) -> Array:
    """Return Gaussian series of the model's noisy block means, as (series, block).

    They are drawn by circulant embedding of their covariance. Their scale is arbitrary.
    """
    max_lag = scipy.fft.next_fast_len(2 * length)
    covariance = modes.of_block_means(sampling.width, sampling.spacing, max_lag)
    covariance[:2] += sampling.noise_ratio * np.array([1, sampling.noise_correlation])
    amplitudes = np.sqrt(scipy.fft.hfft(covariance).clip(0)[: len(covariance)])
    generator = np.random.default_rng(0)
    series = np.empty((_SYNTHETIC_SERIES, length))
    for row in series:
        real, imaginary = generator.normal(size=(2, len(amplitudes)))
        row[:] = scipy.fft.irfft(amplitudes * (real + 1j * imaginary))[:length]
    return series


def _autocorrelation(values: Array, positions: Array, regressors: Array, lags: Array) -> Array:
    """Return the sample autocorrelation (series, lag) of `values` (series, block), with gaps.

    The blocks lie at the integer `positions`, and `lags` must start at zero. The mean and any trend
    are first removed by regression. A lag that no pair of blocks has gives NaN.
    """
    residuals = values - (regressors @ np.linalg.lstsq(regressors, values.T)[0]).T
    length = positions[-1] + 1
    # An extra last row is 1 wherever there is a block, so that its lagged products count the pairs.
    grid = np.zeros((len(values) + 1, length))
    grid[:-1, positions] = residuals
    grid[-1, positions] = 1
    sums = np.transpose(
        [np.einsum("ij,ij->i", grid[:, lag:], grid[:, : length - lag]) for lag in lags]
    )
    pair_counts = sums[-1]
    covariance = sums[:-1] / np.where(pair_counts > 0, pair_counts, np.nan)
    return covariance / covariance[:, :1]
