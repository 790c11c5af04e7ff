"""Multivariate least squares from sums of cross-products, and the block jackknife.

A long run is not stored as a series. Each time step gives a row x of *terms* (regressors and
targets) whose first entry is the constant 1, and only the matrix of *moments* Σₜ xₜ xₜ' is kept.
So `moments[0, 0]` counts the samples, and the rest of row 0 holds the terms' sums. *Blocks* are
the moments of consecutive stretches of a run, as (block, term, term).

With targets Z and regressors Y, one column for each of T samples, the estimates are

    B = Z Y' (Y Y')⁻¹,    Σ_ε = (Z Z' − B Y Z') / (T − rank Y),    Σ_β = (Y Y')⁻¹ ⊗ Σ_ε.

The notation is that of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models", Appendix A.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array, divide_or_zero

THREE_SIGMA = 3
"""An estimate is significant if it is this many standard errors from zero, which is the usual
criterion. For normal errors, 0.3 % of the estimates of a true zero pass it."""

_RANK_TOLERANCE = 1e-13
"""A direction with less than this fraction of the largest variance is taken not to be in the data.
Rounding in the moments reaches a tenth of this, so a smaller value would fit rounding errors. A
larger one would discard regressors that are weak but real."""


@dataclass(frozen=True)
class Regression:
    """A least-squares fit: targets = coefficients @ regressors + residual."""

    coefficients: Array
    """The matrix B, as (target, regressor)."""
    residual_covariance: Array
    """The covariance Σ_ε of the residuals, as (target, target)."""
    inverse_gram: Array
    """The inverse (Y Y')⁻¹ of the regressors' sums of products, as (regressor, regressor)."""
    samples: int
    degrees_of_freedom: int
    """The number of samples minus the number of independent regressors."""

    @property
    def standard_errors(self) -> Array:
        """The standard error of each coefficient, as (target, regressor)."""
        return np.sqrt(np.outer(np.diag(self.residual_covariance), np.diag(self.inverse_gram)))


def whitening(gram: Array, tolerance: float = _RANK_TOLERANCE) -> Array:
    """Return W, as (term, rank), such that W' G W = I for the Gram or covariance matrix G.

    W W' is then a generalised inverse of G. Directions whose variance is below `tolerance` times
    the largest are left out. Each term is scaled to unit variance first, so that this choice does
    not depend on the terms' units.
    """
    inverse_stds = divide_or_zero(np.ones(1), np.sqrt(np.maximum(np.diag(gram), 0)))
    variances, directions = np.linalg.eigh(gram * inverse_stds * inverse_stds[:, None])
    kept = variances > tolerance * variances[-1]
    return inverse_stds[:, None] * directions[:, kept] / np.sqrt(variances[kept])


def regress(moments: Array, regressors: Array, targets: Array) -> Regression:
    """Return the regression of the terms with indices `targets` on those with indices `regressors`.

    The fit has an intercept if term 0, the constant, is among the regressors.
    """
    basis = whitening(moments[np.ix_(regressors, regressors)])
    projections = moments[np.ix_(targets, regressors)] @ basis
    total_squares = moments[np.ix_(targets, targets)]
    residual_squares = total_squares - projections @ projections.T
    # In a perfect fit this difference is rounding error of either sign, so it is kept positive.
    rounding_error = 1e-15 * np.diag(total_squares)
    np.fill_diagonal(residual_squares, np.maximum(np.diag(residual_squares), rounding_error))
    samples = round(moments[0, 0])
    degrees_of_freedom = samples - basis.shape[1]
    if degrees_of_freedom > 0:
        residual_covariance = residual_squares / degrees_of_freedom
    else:
        residual_covariance = np.full_like(residual_squares, np.inf)
    return Regression(
        coefficients=projections @ basis.T,
        residual_covariance=residual_covariance,
        inverse_gram=basis @ basis.T,
        samples=samples,
        degrees_of_freedom=degrees_of_freedom,
    )


def covariance_of_terms(moments: Array) -> Array:
    """Return the covariance of all terms, in the shape (..., term, term) of the moments."""
    means = moments[..., 0, :] / moments[..., :1, 0]
    return moments / moments[..., :1, :1] - means[..., None] * means[..., None, :]


def stds_of_terms(moments: Array, count: int) -> Array:
    """Return the standard deviations of the first `count` terms after the constant.

    If `moments` is in blocks, the result is that of the whole run.
    """
    total = moments.sum(axis=0) if moments.ndim == 3 else moments
    variances = np.diag(covariance_of_terms(total))[1 : 1 + count]
    return np.sqrt(np.maximum(variances, 0))


def leave_one_out(blocks: Array) -> Array:
    """Return the sum of all blocks, followed by the sums that each leave out one block."""
    total = blocks.sum(axis=0)
    return np.concatenate([total[None], total - blocks])


def jackknife_error(replicates: Array) -> Array:
    """Return the jackknife's standard error of an estimate.

    Along their first axis, the `replicates` are the estimates that each left out one block.
    """
    return np.sqrt((len(replicates) - 1) * replicates.var(axis=0))
