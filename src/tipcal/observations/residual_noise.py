"""The covariance of the residuals of a forced record, estimated from those residuals themselves.

The residuals of one series are taken for white noise plus red noise (an Ornstein–Uhlenbeck
process) with a memory τ. A fit absorbs the slowest part of the noise, so the plain estimate of the
red part would be too small, and often zero. Two things prevent that. The likelihood is integrated
over the fitted parameters, as in restricted maximum likelihood (REML). And the result is the
posterior mean of the covariance, which keeps all the red noise that the record cannot rule out.

Multiplying the residuals by the inverse of the covariance's Cholesky factor *weights* them. The
sum of their squares is then χ². Series of one record share their weather in ways that so short a
record cannot show. So their χ² are averaged and not added, which is right if they vary as one and
errs on the wide side otherwise. Separate records are independent, and their χ² add.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from tipcal.arrays import Array
from tipcal.observations.blocks import Blocks
from tipcal.observations.responses import ForcedRecords
from tipcal.records.responses import ResidualNoise

_MEMORIES = 8
"""The number of values of τ, whose prior is uniform in the logarithm."""
_MAX_MEMORY_IN_SPANS = 0.25
"""τ may be this share of the record's length, or the model's own recovery time if that is longer.
Slower noise could not be told from the response at all."""
_RED_RATIOS = np.geomspace(1e-3, 1e5, 33)
"""The ratios of the red to the white variance. The prior of their square root is half-Cauchy."""
_PARAMETER_SPREAD = 1.5
"""The prior standard deviation of a fitted parameter, in e-foldings. It decides only how weak an
effect still counts as fitted."""
_NOISE_FLOOR = 1e-3
"""The white noise is at least this share of the record's standard deviation. A record without noise
would otherwise confine the parameters more finely than the model is integrated."""
_MISFIT_MEMORY_FACTOR = 2
"""In the test for misfit, noise may have a memory this many times the model's own recovery time.
If the model's equations are right, nothing in the system remembers for much longer."""
_FALSE_ALARM_CHANCE = 1e-3
"""The chance that Gaussian noise of known covariance is taken for misfit. It is this small because
real noise is neither, and a forcing can amplify it."""


def white_noise_of(records: ForcedRecords) -> ResidualNoise:
    """Return a first guess at the noise, before any fit: white, and as large as each series."""
    variances = np.array([each.blocks.values.var() for each in records.all]) / 100
    no_red = np.zeros((len(variances), 1))
    return ResidualNoise(white_variance=variances, memory=no_red + 1, red_variance=no_red)


def estimate_noise(
    records: ForcedRecords, residual: Array, slopes: Array, recovery_time: float
) -> ResidualNoise:
    """Return the noise in the `residual` of a fit, whose `slopes` are (block, parameter)."""
    estimates = []
    for each in records.all:
        span = each.series.span
        longest = np.clip(recovery_time, _MAX_MEMORY_IN_SPANS * span, span)
        estimates.append(_estimate(each.blocks, residual[each.rows], slopes[each.rows], longest))
    return ResidualNoise(
        white_variance=np.array([each.white_variance for each in estimates]),
        memory=np.array([each.memories for each in estimates]),
        red_variance=np.array([each.red_variances for each in estimates]),
    )


@dataclass(frozen=True)
class _Noise:
    """The noise of one series, as in `ResidualNoise`."""

    white_variance: float
    memories: Array
    red_variances: Array

    def weights(self, blocks: Blocks) -> Array:
        """Return the matrix that makes such noise white and of unit variance, but for any trend."""
        lags = np.abs(blocks.times[:, None] - blocks.times)
        covariance = np.diag(self.white_variance * np.median(blocks.counts) / blocks.counts)
        for memory, variance in zip(self.memories, self.red_variances, strict=True):
            covariance += variance * np.exp(-lags / memory)
        factor = linalg.cholesky(covariance, lower=True)
        weights = linalg.solve_triangular(factor, np.eye(len(lags)), lower=True)
        if blocks.has_trend:  # The best straight line through zero at the middle is removed.
            trend = weights @ blocks.regressors[:, 0]
            weights -= np.outer(trend, trend @ weights) / (trend @ trend)
        return weights


def _estimate(blocks: Blocks, residual: Array, slopes: Array, max_memory: float) -> _Noise:
    """Return the posterior mean of one series' noise, whose memory is at most `max_memory`."""
    floor = (_NOISE_FLOOR * blocks.values.std()) ** 2
    typical_variance = max(np.mean(residual**2), floor)
    fitted = _PARAMETER_SPREAD * slopes / np.sqrt(typical_variance)
    if blocks.has_trend:  # The trend has a prior that is far wider than the residuals.
        fitted = np.column_stack([fitted, 1e3 * blocks.regressors[:, 0]])
    # In these coordinates the white noise is the same in every block.
    root_counts = np.sqrt(blocks.counts / np.median(blocks.counts))
    data = root_counts[:, None] * np.column_stack([fitted, residual])
    lags = np.abs(blocks.times[:, None] - blocks.times)
    memories = np.geomspace(blocks.spacing, max(max_memory, blocks.spacing), _MEMORIES)
    log_likelihoods = np.empty((len(memories), len(_RED_RATIOS)))
    total_variances = np.empty_like(log_likelihoods)
    for i, memory in enumerate(memories):
        eigenvalues, vectors = linalg.eigh(
            np.exp(-lags / memory) * np.outer(root_counts, root_counts)
        )
        rotated = vectors.T @ data
        for j, ratio in enumerate(_RED_RATIOS):
            spectrum = (1 + ratio * eigenvalues.clip(0)) / (1 + ratio)
            log_likelihoods[i, j], total_variances[i, j] = _marginal_likelihood(rotated, spectrum)
    log_prior = np.log(np.sqrt(_RED_RATIOS) / (1 + _RED_RATIOS))
    white_variances = special.softmax(log_likelihoods + log_prior) * total_variances
    white_variances /= 1 + _RED_RATIOS
    return _Noise(max(white_variances.sum(), floor), memories, white_variances @ _RED_RATIOS)


def _marginal_likelihood(data: Array, spectrum: Array) -> tuple[float, float]:
    """Return the log likelihood of noise with a diagonal covariance, and its likely variance.

    The covariance is that variance times `spectrum`. The last column of `data` has the residuals,
    and the others have the effects of the parameters, each of which has a standard normal prior.
    The parameters and the variance are integrated out.
    """
    count, columns = data.shape
    weighted = np.vstack([data / np.sqrt(spectrum)[:, None], np.eye(columns - 1, columns)])
    *parameter_norms, residual_norm = np.abs(np.diag(np.linalg.qr(weighted, "r"))).clip(1e-150)
    log_determinant = np.log(spectrum).sum() / 2 + np.log(parameter_norms).sum()
    return -log_determinant - count * np.log(residual_norm), residual_norm**2 / (count - 2)


class Weights:
    """Turns residuals into independent numbers, the sum of whose squares is χ²."""

    def __init__(self, records: ForcedRecords, noise: ResidualNoise) -> None:
        parts = zip(noise.white_variance, noise.memory, noise.red_variance, strict=True)
        self._rows = [each.rows for each in records.all]
        self._matrices = [
            _Noise(*part).weights(each.blocks) / np.sqrt(each.companions)
            for each, part in zip(records.all, parts, strict=True)
        ]

    def __call__(self, residual: Array) -> Array:
        """Return the weighted form of the residuals, or of their slopes as (block, parameter)."""
        pairs = zip(self._matrices, self._rows, strict=True)
        return np.concatenate([matrix @ residual[rows] for matrix, rows in pairs])


def find_misfit(
    blocks: Blocks, residual: Array, slopes: Array, recovery_time: float
) -> tuple[float, tuple[int, int]]:
    """Return how far one series' residuals exceed noise, and the first and last block where.

    Noise of some size can explain any residuals on average. But noise is alike throughout, and its
    weighted residuals have no lasting sign. So this is a scan statistic: the largest sum of those
    over any stretch of blocks, in standard errors, divided by the most that chance gives.
    """
    weighted = (
        _estimate(blocks, residual, slopes, _MISFIT_MEMORY_FACTOR * recovery_time).weights(blocks)
        @ residual
    )
    sums = np.append(0, np.cumsum(weighted))
    first, stop = np.triu_indices(len(sums), 2)  # A single block would show only an outlier.
    scores = np.abs(sums[stop] - sums[first]) / np.sqrt(stop - first)
    # Overlapping stretches are far from independent, and count as about five for each block.
    critical_score = stats.norm.isf(_FALSE_ALARM_CHANCE / 2 / (5 * len(weighted)))
    worst = scores.argmax()
    return scores[worst] / critical_score, (first[worst], stop[worst] - 1)
