"""The VAR(1) model of the observables, and its leading eigenvalue (the paper's step 2)."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from tipcal.arrays import Array, divide_or_zero
from tipcal.statistics.regression import (
    Regression,
    jackknife_error,
    leave_one_out,
    mean_and_covariance,
    regress,
)

STILL = 1e-12  # of its mean: a smaller spread is rounding
_COLLINEAR = 1e-9  # of the variance: the fit would lose more than half its digits


class DegenerateObservables(Exception):
    """Some observables carry no information of their own."""

    def __init__(self, which: Array, still: bool) -> None:
        super().__init__(which, still)
        self.which = which
        self.still = still
        """They do not vary at all, as opposed to varying together."""


@dataclass(frozen=True)
class Var:
    """o' = ν + A o + ε, with o measured from the equilibrium."""

    regression: Regression
    """Of the change o' − o on 1 and o."""
    eigenvalue: float
    """The spectral radius of A."""
    error: float

    @property
    def intercept(self) -> Array:
        return self.regression.coefficients[:, 0]

    @property
    def matrix(self) -> Array:
        return self.regression.coefficients[:, 1:] + np.eye(len(self.intercept))


def spectral_radius(matrix: Array) -> tuple[float, Array]:
    """The largest modulus of an eigenvalue, and its derivative by each entry of the matrix."""
    values, left, right = scipy.linalg.eig(matrix, left=True)
    lead = int(np.argmax(np.abs(values)))
    row, column = left[:, lead].conj(), right[:, lead]
    phase = np.exp(-1j * np.angle(values[lead]))
    return float(np.abs(values[lead])), (phase * np.outer(row, column) / (row @ column)).real


def mode_slopes(matrix: Array, changes: Array) -> tuple[Array, Array]:
    """For each mode, slowest first: log(1 − |λ|) less the first's, and its derivatives.

    `changes` holds derivatives of the matrix, as (row, column, parameter). Following each mode by
    its eigenvectors works even where two are equally slow, and their order is about to swap.
    """
    values, right = np.linalg.eig(matrix)
    moves = np.einsum("mi,ijk,jm->mk", np.linalg.pinv(right), changes, right, optimize=True)
    gaps = np.maximum(1 - np.abs(values), 1e-15)
    slopes = -(np.exp(-1j * np.angle(values))[:, None] * moves).real / gaps[:, None]
    order = np.argsort(gaps)
    order = order[np.imag(values[order]) >= 0]  # One of each complex pair.
    return np.log(gaps[order] / gaps.min()), slopes[order]


def require_independent(covariance: Array, centre: Array) -> None:
    """Raise `DegenerateObservables` unless each observable varies in a way of its own."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    still = spread <= STILL * np.abs(centre)
    if still.any():
        raise DegenerateObservables(np.flatnonzero(still), still=True)
    sizes, directions = np.linalg.eigh(covariance / spread / spread[:, None])
    involved = np.linalg.norm(directions[:, sizes < _COLLINEAR], axis=1) > 1e-4
    if involved.any():
        raise DegenerateObservables(np.flatnonzero(involved), still=False)


def var_terms(blocks: Array, size: int) -> tuple[Array, Array]:
    """Where (1, o) and the change of the first `size` outputs stand in a fixed run's terms."""
    outputs = (blocks.shape[-1] - 1) // 2
    return np.arange(1 + size), 1 + outputs + np.arange(size)


def fit_var(blocks: Array, size: int, centre: Array) -> Var:
    """Fit the first `size` outputs of a fixed run's moments, which have no noise terms.

    App. A's error assumes white residuals, which hidden state and denoising both spoil. The
    eigenvalue's error is therefore the larger of that and a jackknife over the blocks.
    """
    sums = leave_one_out(blocks)
    covariances = mean_and_covariance(sums)[1]
    regressors, targets = var_terms(blocks, size)
    require_independent(covariances[0, 1 : 1 + size, 1 : 1 + size], centre[:size])
    regression = regress(sums[0], regressors, targets)
    eigenvalue, slope = spectral_radius(regression.coefficients[:, 1:] + np.eye(size))
    inner = slope @ regression.inverse_gram[1:, 1:] @ slope.T
    formula = np.sqrt(max(np.sum(inner * regression.residual_covariance), 0))
    spread = np.sqrt(np.diag(covariances[0]))[1 : 1 + size]
    scaled = divide_or_zero(covariances[1:, 1 : 1 + size], spread[:, None])
    changes = np.linalg.pinv(scaled[..., 1 : 1 + size] / spread) @ (scaled[..., targets] / spread)
    replicates = np.abs(1 + np.linalg.eigvals(changes)).max(axis=1)
    return Var(regression, eigenvalue, float(max(formula, jackknife_error(replicates))))
