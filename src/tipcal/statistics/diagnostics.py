"""Tests of a linear fit (Apps. B, F and G, after Lütkepohl 2005).

The public functions take `targets` as (sample, variable) and any `regressors` as
(sample, regressor), so they serve a VAR(p) as well; `lagged` builds both from a series.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tipcal.arrays import Array, divide_or_zero
from tipcal.statistics.regression import Regression, regress, whitening


@dataclass(frozen=True)
class Diagnosis:
    statistic: float
    p_value: float
    freedom: tuple[int, ...]
    """The degrees of freedom of the reference distribution: one for χ², two for F."""
    effect: float
    """How large the departure is. Unlike the p-value, it does not grow with the sample."""


def lagged(series: ArrayLike, order: int = 1) -> tuple[Array, Array]:
    """The targets and regressors of a VAR(`order`); the regressors start with lag one."""
    data = _table("series", series)
    if not 1 <= order < len(data):
        raise ValueError(f"order must be between 1 and {len(data) - 1}, not {order}")
    return data[order:], np.hstack([data[order - lag : -lag] for lag in range(1, order + 1)])


def f_test(
    targets: ArrayLike, regressors: ArrayLike, tested: Sequence[int], intercept: bool = True
) -> Diagnosis:
    """Do the regressors numbered `tested` have any influence on the targets (App. B)?

    The effect is the share of the otherwise unexplained variance that they explain.
    """
    rows, inputs, outputs = _terms(targets, regressors, intercept)
    chosen = np.atleast_1d(tested)
    count = len(inputs) - intercept
    if not chosen.size or len(set(chosen)) < chosen.size or not set(chosen) <= set(range(count)):
        raise ValueError(f"tested must list different columns from 0 to {count - 1}: {tested}")
    return influence(_fit(rows, inputs, outputs), chosen + intercept)


def forecast_test(
    targets: ArrayLike,
    regressors: ArrayLike,
    new_targets: ArrayLike,
    new_regressors: ArrayLike,
    intercept: bool = True,
) -> Diagnosis:
    """Are one-step forecasts of held-out data as good as the fit promises (App. F)?

    The effect is the ratio of the actual to the promised squared error. The statistic is App. F's
    sum, but it is referred to an F distribution: χ² ignores the error of Σ_ε, and rejects too
    often unless the held-out sample is much the smaller.
    """
    old = [_table("targets", targets), _table("regressors", regressors)]
    new = [_table("new_targets", new_targets), _table("new_regressors", new_regressors)]
    if [part.shape[1] for part in old] != [part.shape[1] for part in new]:
        raise ValueError("the held-out data must have the same columns as the fitted data")
    _require_same_length(*old)
    _require_same_length(*new)
    both = (np.vstack(pair) for pair in zip(old, new, strict=True))
    rows, inputs, outputs = _terms(next(both), next(both), intercept)
    held_out = rows[len(old[0]) :]
    fit = _fit(rows[: len(old[0])], inputs, outputs)
    return forecast(fit, held_out.T @ held_out, inputs, outputs)


def whiteness_test(
    targets: ArrayLike, regressors: ArrayLike, lags: int = 5, intercept: bool = True
) -> Diagnosis:
    """Are the residuals free of autocorrelation up to `lags` (App. G)?

    This is the Lagrange-multiplier test, with lags × variables² degrees of freedom. The effect
    is the multiple correlation of a residual with the earlier ones, less its value by chance.
    """
    rows, inputs, outputs = _terms(targets, regressors, intercept)
    size = len(outputs)
    if lags < 1 or len(rows) <= len(inputs) + lags * size:
        raise ValueError(f"{len(rows)} samples cannot test {lags} lags")
    fit = _fit(rows, inputs, outputs)
    residuals = rows[:, outputs] - rows[:, inputs] @ fit.coefficients.T
    earlier = np.zeros((len(rows), lags * size))
    for lag in range(1, lags + 1):
        earlier[lag:, (lag - 1) * size : lag * size] = residuals[:-lag]
    overlap = earlier.T @ rows[:, inputs]
    inner = whitening(earlier.T @ earlier - overlap @ fit.inverse_gram @ overlap.T)
    outer = whitening(residuals.T @ residuals / len(rows))
    statistic = float(np.sum((outer.T @ residuals.T @ earlier @ inner) ** 2))
    freedom = lags * size**2
    effect = np.sqrt(max(statistic - freedom, 0) / (len(rows) * size))
    return Diagnosis(
        statistic, float(special.chdtrc(freedom, statistic)), (freedom,), float(effect)
    )


def influence(fit: Regression, tested: Array) -> Diagnosis:
    """`f_test` for a fit that is already made."""
    inner = whitening(fit.inverse_gram[np.ix_(tested, tested)])
    outer = whitening(fit.residual_covariance)
    size = len(fit.coefficients)
    count = len(tested) * size
    wald = float(np.sum((outer.T @ fit.coefficients[:, tested] @ inner) ** 2))
    p_value = float(special.fdtrc(count, fit.freedom, wald / count))
    return Diagnosis(
        wald / count, p_value, (count, fit.freedom), wald / (wald + size * fit.freedom)
    )


def forecast(fit: Regression, held_out: Array, inputs: Array, outputs: Array) -> Diagnosis:
    """`forecast_test` from the moments of the held-out data."""
    size, samples = len(outputs), round(held_out[0, 0])
    weights = np.zeros((size, len(held_out)))
    weights[:, inputs], weights[:, outputs] = -fit.coefficients, np.eye(size)
    promised = fit.residual_covariance * (fit.samples + len(inputs)) / fit.samples
    scaled = whitening(promised).T @ weights
    statistic = float(np.trace(scaled @ held_out @ scaled.T))
    freedom = (size * samples, size * max(fit.freedom - size + 1, 1))
    effect = statistic / freedom[0]
    unbiased = effect * freedom[1] / (size * fit.freedom)
    return Diagnosis(statistic, float(special.fdtrc(*freedom, unbiased)), freedom, effect)


def _table(name: str, values: ArrayLike) -> Array:
    table = np.asarray(values, dtype=np.float64)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"{name} must be (sample, variable), not of shape {table.shape}")
    if not np.isfinite(table).all():
        raise ValueError(f"{name} holds NaN or infinite values")
    return table


def _require_same_length(targets: Array, regressors: Array) -> None:
    if len(targets) != len(regressors):
        raise ValueError(f"{len(targets)} samples of targets, but {len(regressors)} of regressors")


def _terms(
    targets: ArrayLike, regressors: ArrayLike, intercept: bool
) -> tuple[Array, Array, Array]:
    """Centred and scaled rows of (1, regressors, targets), and where the two kinds stand."""
    outputs, inputs = _table("targets", targets), _table("regressors", regressors)
    _require_same_length(outputs, inputs)
    data = np.hstack([inputs, outputs])
    if intercept:
        data = data - data.mean(axis=0)
    rows = np.hstack([np.ones((len(data), 1)), divide_or_zero(data, np.abs(data).max(axis=0))])
    split = 1 + inputs.shape[1]
    return rows, np.arange(0 if intercept else 1, split), np.arange(split, rows.shape[1])


def _fit(rows: Array, inputs: Array, outputs: Array) -> Regression:
    if len(rows) <= len(inputs) + len(outputs):
        raise ValueError(f"{len(rows)} samples are too few for {len(inputs)} regressors")
    fit = regress(rows.T @ rows, inputs, outputs)
    if fit.freedom != len(rows) - len(inputs):
        raise ValueError("the regressors are collinear; is one of them constant?")
    return fit
