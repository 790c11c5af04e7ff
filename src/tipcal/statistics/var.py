"""The first-order vector autoregression, VAR(1), of the observables, and its eigenvalues.

The observables o, measured from their equilibrium, are modelled as

    o(t + 1) = ν + A o(t) + ε(t),

where ε is white noise. The largest modulus λ of A's eigenvalues measures stability: the nearer it
is to 1, the more slowly the model recovers. The fit is by least squares, from a run's moments
(sums over time of products of terms; see `regression.py`).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from tipcal.arrays import Array, divide_or_zero
from tipcal.statistics.regression import (
    Regression,
    covariance_of_terms,
    jackknife_error,
    leave_one_out,
    regress,
)

_MIN_RELATIVE_STD = 1e-12
"""A quantity whose standard deviation is at most this fraction of its mean counts as constant. A
smaller value would mistake accumulated rounding for variability, and a larger one would refuse
faint but real fluctuations about a large mean."""
_MIN_INDEPENDENT_VARIANCE = 1e-9
"""Observables count as collinear if their correlation matrix has an eigenvalue below this, since
the fit would lose more than half of its digits. A larger value would refuse observables that are
merely strongly correlated."""


class DegenerateObservables(Exception):
    """Some observables are constant or collinear, so no VAR(1) model can be fitted to them."""

    def __init__(self, indices: Array, are_constant: bool) -> None:
        super().__init__(indices, are_constant)
        self.indices = indices
        """The indices of the observables that are at fault."""
        self.are_constant = are_constant
        """This is true if they do not vary at all, and false if they are collinear."""


@dataclass(frozen=True)
class VarEstimate:
    """A fitted VAR(1) model."""

    regression: Regression
    """The regression of the change o(t + 1) − o(t) on 1 and o(t). Its coefficients are ν, A − I."""
    eigenvalue: float
    """The largest modulus λ of an eigenvalue of A."""
    eigenvalue_error: float
    """The standard error of λ."""

    @property
    def intercept(self) -> Array:
        """The vector ν."""
        return self.regression.coefficients[:, 0]

    @property
    def matrix(self) -> Array:
        """The matrix A."""
        return self.regression.coefficients[:, 1:] + np.eye(len(self.intercept))


def spectral_radius(matrix: Array) -> tuple[float, Array]:
    """Return the largest modulus of an eigenvalue, and its derivative by each entry of the matrix.

    With left and right eigenvectors l and r, an eigenvalue changes by l* dA r / (l* r).
    """
    eigenvalues, left_vectors, right_vectors = scipy.linalg.eig(matrix, left=True)
    leading = int(np.argmax(np.abs(eigenvalues)))
    left = left_vectors[:, leading].conj()
    right = right_vectors[:, leading]
    phase = np.exp(-1j * np.angle(eigenvalues[leading]))
    gradient = (phase * np.outer(left, right) / (left @ right)).real
    return float(np.abs(eigenvalues[leading])), gradient


def mode_slopes(matrix: Array, derivatives: Array) -> tuple[Array, Array]:
    """Return log(1 − |λ|) of each mode minus that of the slowest, and its derivatives.

    The modes are those of `matrix`, slowest first, and a complex pair counts once. The results
    have the shapes (mode,) and (mode, parameter), and the matrix's `derivatives` have the shape
    (row, column, parameter).

    First-order perturbation theory follows each mode by its eigenvectors. Unlike a difference of
    sorted eigenvalues, that is right even where two modes are about to change places.
    """
    eigenvalues, vectors = np.linalg.eig(matrix)
    eigenvalue_derivatives = np.einsum(
        "mi,ijk,jm->mk", np.linalg.pinv(vectors), derivatives, vectors, optimize=True
    )
    phases = np.exp(-1j * np.angle(eigenvalues))
    modulus_derivatives = (phases[:, None] * eigenvalue_derivatives).real
    decay_rates = np.maximum(1 - np.abs(eigenvalues), 1e-15)  # Their logarithms must be finite.
    slopes = -modulus_derivatives / decay_rates[:, None]
    order = np.argsort(decay_rates)
    order = order[np.imag(eigenvalues[order]) >= 0]
    return np.log(decay_rates[order] / decay_rates.min()), slopes[order]


def is_constant(stds: Array, means: Array) -> Array:
    """Return whether each quantity varies so little beside its mean that this is only rounding."""
    return stds <= _MIN_RELATIVE_STD * np.abs(means)


def require_independent(covariance: Array, means: Array) -> None:
    """Raise `DegenerateObservables` if any observables are constant or collinear."""
    stds = np.sqrt(np.maximum(np.diag(covariance), 0))
    constant = is_constant(stds, means)
    if constant.any():
        raise DegenerateObservables(np.flatnonzero(constant), are_constant=True)
    variances, directions = np.linalg.eigh(covariance / stds / stds[:, None])
    null_space = directions[:, variances < _MIN_INDEPENDENT_VARIANCE]
    # An observable with hardly any weight in the null space is not named as one of the culprits.
    collinear = np.linalg.norm(null_space, axis=1) > 1e-4
    if collinear.any():
        raise DegenerateObservables(np.flatnonzero(collinear), are_constant=False)


def var_terms(blocks: Array, n_observables: int) -> tuple[Array, Array]:
    """Return the indices of the regressors (1, o), and those of the targets, the change of o.

    The terms of `blocks` are 1, some outputs of the model, and those outputs' change over a step.
    The observables o are the first `n_observables` of the outputs.
    """
    n_outputs = (blocks.shape[-1] - 1) // 2
    return np.arange(1 + n_observables), 1 + n_outputs + np.arange(n_observables)


def fit_var(blocks: Array, n_observables: int, equilibrium_outputs: Array) -> VarEstimate:
    """Return the VAR(1) model of the first `n_observables` outputs of a run at fixed parameters.

    `blocks` holds the moments of consecutive stretches of the run, with the terms of `var_terms`.

    The textbook error of λ assumes white residuals. They are not white if the model has state that
    the observables do not show, or if the last step's noise was taken out of the targets. So the
    error that is returned is the larger of that one and a jackknife's over the blocks.
    """
    sums = leave_one_out(blocks)
    covariances = covariance_of_terms(sums)
    regressors, targets = var_terms(blocks, n_observables)
    observables = slice(1, 1 + n_observables)
    require_independent(
        covariances[0, observables, observables], equilibrium_outputs[:n_observables]
    )
    regression = regress(sums[0], regressors, targets)

    eigenvalue, gradient = spectral_radius(regression.coefficients[:, 1:] + np.eye(n_observables))
    weights = gradient @ regression.inverse_gram[1:, 1:] @ gradient.T
    textbook_error = np.sqrt(max(np.sum(weights * regression.residual_covariance), 0))

    # Each replicate of A − I is solved for in units of the observables' standard deviations.
    stds = np.sqrt(np.diag(covariances[0]))[observables]
    scaled = divide_or_zero(covariances[1:, observables], stds[:, None])
    increments = np.linalg.pinv(scaled[..., observables] / stds) @ (scaled[..., targets] / stds)
    replicates = np.abs(1 + np.linalg.eigvals(increments)).max(axis=1)
    error = float(max(textbook_error, jackknife_error(replicates)))
    return VarEstimate(regression, eigenvalue, error)
