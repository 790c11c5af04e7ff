"""The covariance of the residuals of a forced record, estimated from those residuals themselves.

The residuals of one series are taken for white noise plus one kind of slow noise. That is either
red noise (an Ornstein–Uhlenbeck process) with a memory τ, or the model's own linear response to
white noise in the forcing. The latter grows where the run passes near a tipping point, as real
variability does.

A fit absorbs the slowest part of the noise, so its plain estimate would be too small, and often
zero. Two things prevent that. The likelihood is integrated over the fitted parameters, as in
restricted maximum likelihood (REML). And the result is the posterior mean of the covariance, which
keeps all the slow noise that the record cannot rule out.

Multiplying the residuals by the inverse of the covariance's Cholesky factor *weights* them. The
sum of their squares is then χ². Series of one record share their weather in ways that so short a
record cannot show. So their χ² are averaged and not added, which is right if they vary as one and
errs on the wide side otherwise. Separate records are independent, and their χ² add.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from tipcal.arrays import Array, divide_or_zero
from tipcal.observations.blocks import Blocks
from tipcal.observations.responses import PULSE_LAGS, PULSES, ForcedRecords
from tipcal.records.responses import ResidualNoise

_MEMORIES = 8
"""The number of values of τ, whose prior is uniform in the logarithm."""
_MAX_MEMORY_IN_SPANS = 0.25
"""τ may be this share of the record's length, or the model's own recovery time if that is longer.
Slower noise could not be told from the response at all."""
_SLOW_RATIOS = np.geomspace(1e-3, 1e5, 33)
"""The ratios of the slow to the white variance. The prior of their square root is half-Cauchy."""
_PARAMETER_SPREAD = 10
"""The prior standard deviation of a fitted parameter, in e-foldings. It decides only how weak an
effect still counts as fitted. The prior is centred on the fit, so a narrow one would hide noise."""
_NOISE_FLOOR = 1e-3
"""The white noise is at least this share of the record's standard deviation. A record without noise
would otherwise confine the parameters more finely than the model is integrated."""
_MISFIT_MEMORY_FACTOR = 2
"""In the test for misfit, noise may have a memory this many times the model's own recovery time.
If the model's equations are right, nothing in the system remembers for much longer."""
_FALSE_ALARM_CHANCE = 1e-3
"""The chance that Gaussian noise of known covariance is taken for misfit. It is this small because
real noise is neither, and a forcing can amplify it."""


class Linearised(NamedTuple):
    """A fit to the forced records, and how it changes with the parameters and the forcing."""

    residual: Array
    slopes: Array
    """The slopes of the residuals, as (block, parameter)."""
    pulse_responses: Array
    """As `ForcedRecords.pulse_responses` returns them."""


def white_noise_of(records: ForcedRecords) -> ResidualNoise:
    """Return a first guess at the noise, before any fit: white, and a tenth of each series."""
    count = len(records.all)
    return ResidualNoise(
        white_variance=np.array([each.blocks.values.var() for each in records.all]) / 100,
        memory=np.ones((count, 1)),
        red_variance=np.zeros((count, 1)),
        forcing_variance=np.zeros(count),
        pulse_response=np.zeros((count, PULSES, PULSE_LAGS)),
    )


def estimate_noise(records: ForcedRecords, fit: Linearised, max_memories: Array) -> ResidualNoise:
    """Return the noise in a fit's residuals, given the longest memory of each series' red noise."""
    memories, variances = [], []
    for i, each in enumerate(records.all):
        blocks = each.blocks
        memories.append(
            np.geomspace(blocks.spacing, max(max_memories[i], blocks.spacing), _MEMORIES)
        )
        shapes = _slow_correlations(
            blocks, memories[i], records.positions[i], fit.pulse_responses[i]
        )
        variances.append(_variances(blocks, fit.residual[each.rows], fit.slopes[each.rows], shapes))
    white, *red, forced = np.transpose(variances)
    return ResidualNoise(
        white_variance=white,
        memory=np.array(memories),
        red_variance=np.transpose(red),
        forcing_variance=forced,
        pulse_response=fit.pulse_responses,
    )


def longest_memories(records: ForcedRecords, recovery_time: float) -> Array:
    """Return the longest memory of red noise that an interval allows for, in each series."""
    spans = np.array([each.series.span for each in records.all])
    return np.clip(recovery_time, _MAX_MEMORY_IN_SPANS * spans, spans)


def _slow_correlations(
    blocks: Blocks, memories: Array, positions: Array, pulse_responses: Array
) -> list[Array]:
    """Return the covariance between blocks of each kind of slow noise, with a mean variance of 1.

    The last kind is the response to random forcing. It is zero if the forcing has no effect.
    """
    lags = np.abs(blocks.times[:, None] - blocks.times)
    # Each moment's forcing has the effect of the nearest pulse, also for a while before the run.
    moments = np.linspace(-1, 1, 2 * PULSE_LAGS - 1)
    nearest = np.round(PULSES * moments).clip(0, PULSES - 1).astype(int)
    pulse_lags = np.linspace(0, 1, PULSE_LAGS)
    effects = np.array(
        [
            np.interp(positions - moment, pulse_lags, pulse_responses[pulse], left=0, right=0)
            for moment, pulse in zip(moments, nearest, strict=True)
        ]
    )
    forced = effects.T @ effects
    return [
        *(np.exp(-lags / memory) for memory in memories),
        divide_or_zero(forced, np.diag(forced).mean()),
    ]


def _variances(blocks: Blocks, residual: Array, slopes: Array, shapes: list[Array]) -> Array:
    """Return the variance of one series' white noise, and of each slow kind."""
    floor = (_NOISE_FLOOR * blocks.values.std()) ** 2
    fitted = _PARAMETER_SPREAD * slopes
    if blocks.has_trend:  # The trend has a prior that is far wider than the residuals.
        fitted = np.column_stack([fitted, 1e3 * blocks.values.std() * blocks.regressors[:, 0]])
    # In these coordinates the white noise is the same in every block.
    root_counts = np.sqrt(blocks.counts / np.median(blocks.counts))
    data = root_counts[:, None] * np.column_stack([fitted, residual])
    log_likelihoods = np.empty((len(shapes), len(_SLOW_RATIOS)))
    white_variances = np.empty_like(log_likelihoods)
    for i, shape in enumerate(shapes):
        eigenvalues, vectors = linalg.eigh(shape * np.outer(root_counts, root_counts))
        rotated = vectors.T @ data
        for j, ratio in enumerate(_SLOW_RATIOS):
            spectrum = 1 + ratio * eigenvalues.clip(0)
            log_likelihoods[i, j], white_variances[i, j] = _marginal_likelihood(rotated, spectrum)
    # Beforehand, random forcing is as likely as all the red noises together.
    prior = np.outer([*[1] * _MEMORIES, _MEMORIES], np.sqrt(_SLOW_RATIOS) / (1 + _SLOW_RATIOS))
    posterior = special.softmax(log_likelihoods + np.log(prior))
    weighted = posterior * white_variances
    return np.append(max(weighted.sum(), floor), weighted @ _SLOW_RATIOS)


def _marginal_likelihood(data: Array, spectrum: Array) -> tuple[float, float]:
    """Return the log likelihood of noise with a diagonal covariance, and its likely variance.

    The covariance is that variance times `spectrum`. The last column of `data` has the residuals,
    and the others have the effects of the parameters, each of which has a standard normal prior.
    The parameters and the variance are integrated out.
    """
    count, columns = data.shape
    weighted = data / np.sqrt(spectrum)[:, None]
    # The closed form needs the parameters' prior in units of the noise, whose size is nearly this.
    noise = np.sqrt(np.mean(weighted[:, -1] ** 2)).clip(1e-100)
    weighted = np.vstack([weighted, noise * np.eye(columns - 1, columns)])
    *parameter_norms, residual_norm = np.abs(np.diag(np.linalg.qr(weighted, "r"))).clip(1e-150)
    log_determinant = np.log(spectrum).sum() / 2 + np.log(np.divide(parameter_norms, noise)).sum()
    return -log_determinant - count * np.log(residual_norm), residual_norm**2 / (count - 2)


def _weighting_matrices(records: ForcedRecords, noise: ResidualNoise) -> Iterator[Array]:
    """Yield for each series the matrix that makes its noise white, with a variance of 1."""
    for i, each in enumerate(records.all):
        blocks = each.blocks
        shapes = _slow_correlations(
            blocks, noise.memory[i], records.positions[i], noise.pulse_response[i]
        )
        variances = np.append(noise.red_variance[i], noise.forcing_variance[i])
        covariance = np.tensordot(variances, np.array(shapes), axes=1)
        covariance += np.diag(noise.white_variance[i] * np.median(blocks.counts) / blocks.counts)
        factor = linalg.cholesky(covariance, lower=True)
        matrix = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        if blocks.has_trend:  # The best straight line through zero at the middle is removed.
            trend = matrix @ blocks.regressors[:, 0]
            matrix -= np.outer(trend, trend @ matrix) / (trend @ trend)
        yield matrix


class Weights:
    """Turns residuals into independent numbers, the sum of whose squares is χ²."""

    def __init__(self, records: ForcedRecords, noise: ResidualNoise) -> None:
        self._parts = list(zip(records.all, _weighting_matrices(records, noise), strict=True))

    def __call__(self, residual: Array) -> Array:
        """Return the weighted form of the residuals, or of their slopes as (block, parameter)."""
        return np.concatenate(
            [
                matrix @ residual[each.rows] / np.sqrt(each.companions)
                for each, matrix in self._parts
            ]
        )


def find_misfits(
    records: ForcedRecords, fit: Linearised, recovery_time: float
) -> tuple[Array, Array]:
    """Return how far each series' residuals exceed noise, and the first and last block where.

    Noise of some size can explain any residuals on average. But once they are weighted, those of
    noise have no lasting sign. So this is a scan statistic: their largest sum over any stretch of
    blocks, in standard errors, divided by the most that chance gives.
    """
    max_memories = np.full(len(records.all), _MISFIT_MEMORY_FACTOR * recovery_time)
    matrices = _weighting_matrices(records, estimate_noise(records, fit, max_memories))
    ratios, stretches = [], []
    for each, matrix in zip(records.all, matrices, strict=True):
        sums = np.append(0, np.cumsum(matrix @ fit.residual[each.rows]))
        first, stop = np.triu_indices(len(sums), 2)  # A single block would show only an outlier.
        scores = np.abs(sums[stop] - sums[first]) / np.sqrt(stop - first)
        # Overlapping stretches are far from independent, and count as about five for each block.
        ratios.append(scores.max() / -special.ndtri(_FALSE_ALARM_CHANCE / 2 / (5 * len(matrix))))
        stretches.append((first[scores.argmax()], stop[scores.argmax()] - 1))
    return np.array(ratios), np.array(stretches)
