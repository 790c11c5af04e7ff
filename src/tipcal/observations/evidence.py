"""Estimating the mean, recovery time and standard deviation of observed records.

A record is taken for a slow signal plus fast noise. `resolutions` averages it over blocks, which
removes most of the noise. `likelihood` then fits one relaxing mode to the block means, and gives
95 % confidence intervals.
"""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import scipy

from tipcal.observations.autocovariance import ModalAutocovariance
from tipcal.observations.blocks import Blocks
from tipcal.observations.counterpart import Sampling, fit_counterpart
from tipcal.observations.likelihood import CHI_SQUARED_95, Likelihood
from tipcal.observations.resolutions import Resolutions
from tipcal.records.observed import Autocovariance, RecordEstimates
from tipcal.series.series import Series

_VARIOGRAM_LAGS = 5
"""An oscillating model's noise is estimated from this many lags. More lags would lean more on the
model being right, and fewer would hardly separate the noise from the signal."""

_SMOOTHNESS_MARGIN = 0.05
"""A record is too smooth if the correlation between its successive changes exceeds the expected one
by this, plus three standard errors. A smaller margin would warn of small biases too."""


def estimate_from_records(
    records: Sequence[Series], covariance: Autocovariance, dt: float
) -> RecordEstimates:
    """Return the estimates and confidence intervals from all the records.

    `covariance` is the starting model's autocovariance, and `dt` is its time step.
    """
    estimates = [
        _estimate(series, ModalAutocovariance.of(covariance, index, dt))
        for index, series in enumerate(records)
    ]
    stacked = {
        field.name: np.stack(
            [getattr(estimate, field.name) for estimate in estimates],
            axis=field.metadata["dims"].index("observed"),
        )
        for field in fields(RecordEstimates)
    }
    return RecordEstimates(**stacked)


def _estimate(series: Series, modes: ModalAutocovariance) -> RecordEstimates:
    """Return the evidence from one record, in arrays that lack the dimension `observed`."""
    resolutions = Resolutions(series)
    likelihood = resolutions.for_model(modes.correlation_time).likelihood
    blocks = likelihood.blocks
    best = likelihood.best_fit()
    sampling = _sampling_for(modes, likelihood)
    counterpart = fit_counterpart(modes, sampling)

    # The intervals widen where the model's own series would scatter more than one mode's.
    critical_value = CHI_SQUARED_95 * max(1, counterpart.variance_inflation)
    time_interval = likelihood.recovery_time_interval(critical_value)
    std_interval = likelihood.std_interval(critical_value)
    if not resolutions.can_judge(modes.correlation_time):
        time_interval = std_interval = (0, np.inf)
    is_bounded = time_interval[0] > 0 and time_interval[1] < np.inf

    return RecordEstimates(
        mean=np.array(series.values.mean()),
        mean_tolerance=np.array(resolutions.mean_tolerance(modes.correlation_time)),
        recovery_time=np.array(best.recovery_time if is_bounded else np.nan),
        recovery_time_interval=np.array(time_interval, float),
        own_recovery_time=np.array(resolutions.own_recovery_time()),
        std=np.array(np.sqrt(best.variance) if is_bounded else np.nan),
        std_interval=np.array(std_interval, float),
        spacing=np.array(series.spacing),
        span=np.array(series.span),
        block=np.array(sampling.spacing),
        width=np.array(sampling.width),
        lowest_frequency=np.array(sampling.lowest_frequency),
        noise=np.array(sampling.noise_ratio),
        noise_correlation=np.array(sampling.noise_correlation),
        max_correlation=np.array(sampling.max_correlation),
        too_smooth=np.array(_is_too_smooth(modes, blocks)),
        start=np.log([counterpart.recovery_time, counterpart.std]),
    )


def _sampling_for(modes: ModalAutocovariance, likelihood: Likelihood) -> Sampling:
    """Return the blocks' sampling, with the noise of the allowed fit nearest to the model."""
    blocks = likelihood.blocks
    low, high = likelihood.recovery_time_interval(CHI_SQUARED_95)
    nearest_time = np.clip(modes.correlation_time, low, high)
    fit = likelihood.profile(np.clip(np.log(nearest_time), *likelihood.log_time_bounds))
    noise_ratio = fit.noise_ratio
    if modes.oscillates:
        noise_ratio = max(noise_ratio, _noise_ratio_from_variogram(modes, blocks))
    # A record resolves half a cycle in its length, or a whole one if a trend is removed.
    lowest_frequency = np.pi * (2 if blocks.has_trend else 1) / blocks.times[-1]
    return Sampling(
        width=blocks.width,
        spacing=blocks.spacing,
        lowest_frequency=lowest_frequency * blocks.spacing,
        noise_ratio=noise_ratio,
        noise_correlation=fit.noise_correlation,
        max_correlation=likelihood.max_correlation,
    )


def _noise_ratio_from_variogram(modes: ModalAutocovariance, blocks: Blocks) -> float:
    """Return the variance of the record's noise over that of its signal, from its first lags.

    An oscillating signal is smoother than a relaxing one, so the one-mode fit takes some noise for
    signal. Here the record's variogram (its mean squared change over each lag) is instead fitted as
    a multiple of the model's, plus a constant for the noise.
    """
    variogram = []
    for lag in range(1, _VARIOGRAM_LAGS + 1):
        intervals = blocks.times[lag:] - blocks.times[:-lag]
        changes = blocks.values[lag:] - blocks.values[:-lag]
        # Pairs of blocks that lie further apart than the closest tenth have a gap between them.
        is_without_gap = intervals <= np.quantile(intervals, 0.1) + blocks.spacing / 2
        variogram.append(np.mean(changes[is_without_gap] ** 2))
    autocovariance = modes.of_block_means(blocks.width, blocks.spacing, _VARIOGRAM_LAGS)
    ones = np.ones(_VARIOGRAM_LAGS)
    basis = np.transpose([autocovariance[0] - autocovariance[1:], ones])
    # Dividing by the variogram makes the fit minimise relative errors.
    signal, noise = scipy.optimize.nnls(basis / np.array(variogram)[:, None].clip(1e-300), ones)[0]
    return noise / max(signal, noise / 1e3, 1e-300)  # The ratio is capped for a signal of zero.


def _is_too_smooth(modes: ModalAutocovariance, blocks: Blocks) -> bool:
    """Return whether successive changes are more correlated than the model can explain.

    That happens if a record was interpolated or smoothed. The expected correlation is the model's,
    or that of block means of a random walk if that is greater.
    """
    changes = np.diff(blocks.values)
    changes -= changes.mean()
    variance, lag_one, lag_two = modes.of_block_means(blocks.width, blocks.spacing, 2)
    model_correlation = (2 * lag_one - variance - lag_two) / (2 * (variance - lag_one))
    random_walk_correlation = (blocks.width / blocks.spacing) ** 2 / 4
    margin = _SMOOTHNESS_MARGIN + 3 / np.sqrt(len(changes))
    max_correlation = max(model_correlation, random_walk_correlation) + margin
    return bool(changes[1:] @ changes[:-1] > max_correlation * (changes @ changes))
