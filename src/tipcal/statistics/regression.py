"""Least squares from cross-products (App. A).

"Moments" are sums over time of the outer product of a row of terms whose first entry is 1.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array, divide_or_zero

_RANK_TOLERANCE = 1e-13  # of the largest variance: rounding in the sums reaches a tenth of this


@dataclass(frozen=True)
class Regression:
    """targets = coefficients @ regressors + residual."""

    coefficients: Array
    """B, as (target, regressor)."""
    residual_covariance: Array
    """Σ_ε."""
    inverse_gram: Array
    """(Y Y')⁻¹."""
    samples: int
    freedom: int
    """Samples less independent regressors."""

    @property
    def covariance(self) -> Array:
        """Σ_β: of the coefficients, stacked regressor by regressor."""
        return np.kron(self.inverse_gram, self.residual_covariance)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.outer(np.diag(self.residual_covariance), np.diag(self.inverse_gram)))


def whitening(gram: Array, tolerance: float = _RANK_TOLERANCE) -> Array:
    """W such that W' gram W = I, leaving out directions that the data do not span.

    Each term is scaled first, so the result does not depend on units.
    """
    inverse = divide_or_zero(np.ones(1), np.sqrt(np.maximum(np.diag(gram), 0)))
    spreads, directions = np.linalg.eigh(gram * inverse * inverse[:, None])
    kept = spreads > tolerance * spreads[-1]
    return inverse[:, None] * directions[:, kept] / np.sqrt(spreads[kept])


def regress(moments: Array, regressors: Array, targets: Array) -> Regression:
    """Regress some terms on others. Term 0 among `regressors` gives an intercept."""
    basis = whitening(moments[np.ix_(regressors, regressors)])
    explained = moments[np.ix_(targets, regressors)] @ basis
    total = moments[np.ix_(targets, targets)]
    residual = total - explained @ explained.T
    # In a perfect fit the difference is rounding error, of either sign.
    np.fill_diagonal(residual, np.maximum(np.diag(residual), 1e-15 * np.diag(total)))
    samples = round(moments[0, 0])
    freedom = samples - basis.shape[1]
    covariance = residual / freedom if freedom > 0 else np.full_like(residual, np.inf)
    return Regression(explained @ basis.T, covariance, basis @ basis.T, samples, freedom)


def mean_and_covariance(moments: Array) -> tuple[Array, Array]:
    """The mean and the covariance of all terms. Leading axes are kept."""
    means = moments[..., 0, :] / moments[..., :1, 0]
    return means, moments / moments[..., :1, :1] - means[..., None] * means[..., None, :]


def stds_of(moments: Array, count: int) -> Array:
    """The standard deviations of the `count` terms after the 1, from moments or their blocks."""
    whole = moments.sum(axis=0) if moments.ndim == 3 else moments
    return np.sqrt(np.maximum(np.diag(mean_and_covariance(whole)[1])[1 : 1 + count], 0))


def leave_one_out(blocks: Array) -> Array:
    """The sum of all blocks, followed by the sums that each lack one."""
    total = blocks.sum(axis=0)
    return np.concatenate([total[None], total - blocks])


def jackknife_error(replicates: Array) -> Array:
    """The standard error from estimates that each left out one block (first axis)."""
    return np.sqrt((len(replicates) - 1) * replicates.var(axis=0))
