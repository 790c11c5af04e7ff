"""The gradient of a smooth function, from noisy values at scattered points.

The function is taken to be a constant, plus a plane, plus a Gaussian process with the covariance

    k(x₁, x₂) = a² exp(−|x₁ − x₂|² / (2 L²)).

The gradient at a point is then Gaussian too, given the values (Rasmussen and Williams 2006,
"Gaussian Processes for Machine Learning"). Near values count for more than far ones, exact values
for more than uncertain ones, and values on both sides cancel the bias from curvature.

There may also be *covariates*: other functions, which are known far more exactly at the same
points. A linear combination of them is then added, whose coefficients have the standard deviation
c. That lets noisy values borrow their curvature from exact ones. The result is averaged over a and
c, each pair weighted by how likely it makes the values.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg, special

from tipcal.arrays import Array, divide_or_zero

_LENGTH = 3.0
"""L, in the units of the points, which are e-foldings of parameters. With a shorter one, earlier
values are forgotten sooner. With a longer one, curvature is mistaken for noise."""
_PLANE_SLOPE = 1.5
"""The typical slope of the plane. Like a and c, it is a multiple of the spread of the values. With
a smaller one, a few noisy values would be explained as noise alone."""
_AMPLITUDES = np.geomspace(0.1, 30, 6)
"""The values of a. The smallest leaves nearly a plane, and the largest leaves no trace of one."""
_COVARIATE_AMPLITUDES = np.geomspace(0.1, 3, 4)
"""The values of c, for standardised covariates that together have a variance of 1."""
_MISFIT = 0.005
"""Each value's error is at least this share of the spread, as no function is quite so smooth."""


class Covariates(NamedTuple):
    """Other functions of the same points."""

    values: Array
    """Their values, as (point, covariate)."""
    gradients: Array
    """Their gradients at the origin, as (covariate, coordinate)."""

    def standardised(self) -> "Covariates":
        """Return them without their means, and with equal variances whose sum is 1."""
        spreads = self.values.std(axis=0) * np.sqrt(self.values.shape[1])
        return Covariates(
            divide_or_zero(self.values - self.values.mean(axis=0), spreads),
            divide_or_zero(self.gradients, spreads[:, None]),
        )


def gradient_at_origin(
    points: Array, values: Array, errors: Array, covariates: Covariates | None = None
) -> tuple[Array, Array]:
    """Return the gradient and its standard errors.

    `points` has the shape (point, coordinate). `errors` are the standard errors of `values`.
    """
    count, dimensions = points.shape
    spread = max(values.std(), np.median(errors))
    if spread == 0:
        return np.zeros(dimensions), np.zeros(dimensions)
    anomalies = (values - values.mean()) / spread
    noise = np.diag((errors / spread) ** 2 + _MISFIT**2)
    correlation = np.exp(
        -scipy.spatial.distance.cdist(points, points, "sqeuclidean") / (2 * _LENGTH**2)
    )
    nearness = np.exp(-(points**2).sum(axis=1, keepdims=True) / (2 * _LENGTH**2))
    known = Covariates(np.zeros((count, 0)), np.zeros((0, dimensions)))
    known = covariates.standardised() if covariates else known

    def solve(a: float, c: float) -> tuple[float, Array, Array]:
        """Return the log likelihood of the values, and the gradient's mean and variance."""
        # The basis functions are a constant, which is left all but free, the plane and the rest.
        basis = np.column_stack([np.full(count, 10), _PLANE_SLOPE * points, c * known.values])
        basis_gradients = np.vstack(
            [np.zeros(dimensions), _PLANE_SLOPE * np.eye(dimensions), c * known.gradients]
        )
        factor = linalg.cholesky(basis @ basis.T + a**2 * correlation + noise, lower=True)
        covariance_with_gradient = basis @ basis_gradients + (a / _LENGTH) ** 2 * nearness * points
        whitened = linalg.solve_triangular(factor, anomalies, lower=True)
        weights = linalg.solve_triangular(factor, covariance_with_gradient, lower=True)
        prior_variance = (basis_gradients**2).sum(axis=0) + (a / _LENGTH) ** 2
        log_likelihood = -whitened @ whitened / 2 - np.log(np.diag(factor)).sum()
        return log_likelihood, whitened @ weights, prior_variance - (weights**2).sum(axis=0)

    pairs = product(_AMPLITUDES, _COVARIATE_AMPLITUDES if covariates else [0])
    log_likelihoods, means, variances = zip(*(solve(a, c) for a, c in pairs), strict=True)
    shares = special.softmax(log_likelihoods)
    return spread * shares @ means, spread * np.sqrt(np.maximum(shares @ variances, 0))
