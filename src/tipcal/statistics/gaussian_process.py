"""The gradient of a smooth function, from noisy values at scattered points.

The function is taken to be a Gaussian process with an unknown constant mean and the covariance

    k(x₁, x₂) = a² exp(−|x₁ − x₂|² / (2 L²)).

The gradient at a point is then Gaussian too, given the values (Rasmussen and Williams 2006,
"Gaussian Processes for Machine Learning"). Near values count for more than far ones,
exact values for more than uncertain ones, and values on both sides cancel the bias from curvature.
The amplitude a is the one that makes the values most likely.
"""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from tipcal.arrays import Array

_LENGTH = 3.0
"""L, in the units of the points, which are e-foldings of parameters. With a shorter one, earlier
values are forgotten sooner. With a longer one, curvature is mistaken for noise."""
_AMPLITUDES = _LENGTH * np.geomspace(1.5, 15, 8)
"""The values of a that are tried, as multiples of the spread of the function's values. Smaller ones
would let a few noisy values be explained as noise alone, with gradients of nearly zero."""
_MISFIT = 0.005
"""Each value's error is at least this share of that spread, as no function is quite so smooth."""


def gradient_at_origin(points: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    """Return the gradient and its standard errors.

    `points` has the shape (point, coordinate). `errors` are the standard errors of `values`.
    """
    spread = max(values.std(), errors.mean())
    if spread == 0:
        return np.zeros(points.shape[1]), np.zeros(points.shape[1])
    anomalies = (values - values.mean()) / spread
    noise = np.diag((errors / spread) ** 2 + _MISFIT**2)
    # Adding a constant to the correlation leaves the function's mean free.
    correlation = np.exp(-cdist(points, points, "sqeuclidean") / (2 * _LENGTH**2)) + 1

    def log_likelihood(amplitude: float) -> float:
        factor = linalg.cholesky(amplitude**2 * correlation + noise, lower=True)
        whitened = linalg.solve_triangular(factor, anomalies, lower=True)
        return -whitened @ whitened / 2 - np.log(np.diag(factor)).sum()

    variance = max(_AMPLITUDES, key=log_likelihood) ** 2
    nearness = np.exp(-(points**2).sum(axis=1) / (2 * _LENGTH**2))
    covariance_with_gradient = variance * nearness[:, None] * points / _LENGTH**2
    weights = linalg.solve(variance * correlation + noise, covariance_with_gradient, assume_a="pos")
    remaining_variance = variance / _LENGTH**2 - (weights * covariance_with_gradient).sum(axis=0)
    return spread * anomalies @ weights, spread * np.sqrt(np.maximum(remaining_variance, 0))
