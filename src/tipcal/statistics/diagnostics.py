"""Hypothesis tests of a multivariate linear regression, such as a vector autoregression (VAR).

The tests are those that Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models", take from Lütkepohl (2005), "New Introduction to Multiple Time Series
Analysis":

- `f_test`, a Wald test that some coefficients are zero (Pals et al., Appendix B);
- `forecast_test`, a test of one-step forecasts of held-out data (Appendix F);
- `whiteness_test`, the Breusch–Godfrey test for autocorrelated residuals (Appendix G).

They take `targets` as (sample, variable) and any `regressors` as (sample, regressor). `lagged`
builds both for a VAR of any order. Below, Σ_ε is the covariance of the residuals.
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
    """The result of a hypothesis test."""

    statistic: float
    p_value: float
    freedom: tuple[int, ...]
    """The degrees of freedom of the reference distribution: one number for χ², and two for F."""
    effect: float
    """The effect size, which each test defines. Unlike the statistic, it does not grow with the
    number of samples."""


def lagged(series: ArrayLike, order: int = 1) -> tuple[Array, Array]:
    """Return the targets and the regressors of a VAR(`order`) model of a (sample, variable) series.

    The regressors are all variables at lag one, then all at lag two, and so on.
    """
    data = _as_table("series", series)
    if not 1 <= order < len(data):
        raise ValueError(f"order must be between 1 and {len(data) - 1}, not {order}")
    return data[order:], np.hstack([data[order - lag : -lag] for lag in range(1, order + 1)])


def f_test(
    targets: ArrayLike, regressors: ArrayLike, tested: Sequence[int], intercept: bool = True
) -> Diagnosis:
    """Return the F test of the hypothesis that the regressors numbered `tested` have no influence.

    The effect is the fraction of the otherwise unexplained variance that they explain.
    """
    design = _Design.of(targets, regressors, intercept)
    columns = np.atleast_1d(tested)
    first_column = 1 if intercept else 0
    n_regressors = len(design.regressors) - first_column
    are_distinct = len(set(columns)) == columns.size
    if not (columns.size and are_distinct and set(columns) <= set(range(n_regressors))):
        raise ValueError(
            f"tested must list different columns from 0 to {n_regressors - 1}: {tested}"
        )
    return f_test_of_fit(design.fit(), columns + first_column)


def forecast_test(
    targets: ArrayLike,
    regressors: ArrayLike,
    new_targets: ArrayLike,
    new_regressors: ArrayLike,
    intercept: bool = True,
) -> Diagnosis:
    """Return the test that one-step forecasts of held-out data are as good as the fit predicts.

    The statistic is Σ e' C⁻¹ e over the forecast errors e, where C = Σ_ε (T + k) / T is their
    predicted covariance after a fit of k coefficients to T samples. The effect is the ratio of the
    actual to the predicted squared error.

    Pals et al. compare the statistic with a χ² distribution, but an F distribution is used here.
    χ² ignores the error of Σ_ε, and rejects too often unless the held-out sample is much the
    smaller.
    """
    targets = _as_table("targets", targets)
    regressors = _as_table("regressors", regressors)
    new_targets = _as_table("new_targets", new_targets)
    new_regressors = _as_table("new_regressors", new_regressors)
    if targets.shape[1] != new_targets.shape[1] or regressors.shape[1] != new_regressors.shape[1]:
        raise ValueError("the held-out data must have the same columns as the fitted data")
    _require_same_length(targets, regressors)
    _require_same_length(new_targets, new_regressors)
    # Both samples go into one table, so that they are centred and scaled alike.
    design = _Design.of(
        np.vstack([targets, new_targets]), np.vstack([regressors, new_regressors]), intercept
    )
    fit = design.fit(samples=len(targets))
    held_out = design.rows[len(targets) :]
    return forecast_test_of_fit(fit, held_out.T @ held_out, design.regressors, design.targets)


def whiteness_test(
    targets: ArrayLike, regressors: ArrayLike, lags: int = 5, intercept: bool = True
) -> Diagnosis:
    """Return the test that the residuals have no autocorrelation up to `lags`.

    This is the Breusch–Godfrey Lagrange-multiplier test, whose statistic is χ² with
    lags × variables² degrees of freedom. The effect is the multiple correlation of a residual with
    the earlier ones, after taking out what chance alone would give.
    """
    design = _Design.of(targets, regressors, intercept)
    samples = len(design.rows)
    n_variables = len(design.targets)
    if lags < 1 or samples <= len(design.regressors) + lags * n_variables:
        raise ValueError(f"{samples} samples cannot test {lags} lags")
    fit = design.fit()
    regressor_values = design.rows[:, design.regressors]
    residuals = design.rows[:, design.targets] - regressor_values @ fit.coefficients.T
    lagged_residuals = np.zeros((samples, lags * n_variables))
    for lag in range(1, lags + 1):
        lagged_residuals[lag:, (lag - 1) * n_variables : lag * n_variables] = residuals[:-lag]

    # Only the part of the lagged residuals that the regressors do not explain can add anything.
    cross_products = lagged_residuals.T @ regressor_values
    explained = cross_products @ fit.inverse_gram @ cross_products.T
    whiten_lagged = whitening(lagged_residuals.T @ lagged_residuals - explained)
    whiten_residuals = whitening(residuals.T @ residuals / samples)
    standardised = whiten_residuals.T @ residuals.T @ lagged_residuals @ whiten_lagged
    statistic = float(np.sum(standardised**2))
    degrees_of_freedom = lags * n_variables**2
    return Diagnosis(
        statistic=statistic,
        p_value=float(special.chdtrc(degrees_of_freedom, statistic)),
        freedom=(degrees_of_freedom,),
        effect=float(np.sqrt(max(statistic - degrees_of_freedom, 0) / (samples * n_variables))),
    )


def f_test_of_fit(fit: Regression, tested: Array) -> Diagnosis:
    """Return the F test that the coefficients of the regressors with indices `tested` are zero."""
    whiten_regressors = whitening(fit.inverse_gram[np.ix_(tested, tested)])
    whiten_residuals = whitening(fit.residual_covariance)
    standardised = whiten_residuals.T @ fit.coefficients[:, tested] @ whiten_regressors
    wald_statistic = float(np.sum(standardised**2))
    n_variables = len(fit.coefficients)
    n_restrictions = len(tested) * n_variables
    statistic = wald_statistic / n_restrictions
    return Diagnosis(
        statistic=statistic,
        p_value=float(special.fdtrc(n_restrictions, fit.degrees_of_freedom, statistic)),
        freedom=(n_restrictions, fit.degrees_of_freedom),
        effect=wald_statistic / (wald_statistic + n_variables * fit.degrees_of_freedom),
    )


def forecast_test_of_fit(
    fit: Regression, held_out_moments: Array, regressors: Array, targets: Array
) -> Diagnosis:
    """Return the result of `forecast_test`, given the fit and the held-out data's moments.

    The moments are the sums of products of some terms, of which the first is the constant 1.
    `regressors` and `targets` are indices of those terms.
    """
    n_variables = len(targets)
    n_forecasts = round(held_out_moments[0, 0])
    # This matrix turns a row of terms into the error of its forecast.
    to_error = np.zeros((n_variables, len(held_out_moments)))
    to_error[:, regressors] = -fit.coefficients
    to_error[:, targets] = np.eye(n_variables)
    predicted_covariance = fit.residual_covariance * (fit.samples + len(regressors)) / fit.samples
    to_standardised_error = whitening(predicted_covariance).T @ to_error
    statistic = float(np.trace(to_standardised_error @ held_out_moments @ to_standardised_error.T))

    # The degrees of freedom and the scaling are those of Hotelling's T², for each forecast.
    numerator_dof = n_variables * n_forecasts
    denominator_dof = n_variables * max(fit.degrees_of_freedom - n_variables + 1, 1)
    error_ratio = statistic / numerator_dof
    f_statistic = error_ratio * denominator_dof / (n_variables * fit.degrees_of_freedom)
    return Diagnosis(
        statistic=statistic,
        p_value=float(special.fdtrc(numerator_dof, denominator_dof, f_statistic)),
        freedom=(numerator_dof, denominator_dof),
        effect=error_ratio,
    )


@dataclass(frozen=True)
class _Design:
    """The data of a regression in one table, scaled so that their products lose no digits."""

    rows: Array
    """The constant 1, the regressors and the targets, as (sample, column)."""
    regressors: Array
    """The indices of the regressors' columns. They include 0 if the fit has an intercept."""
    targets: Array
    """The indices of the targets' columns."""

    @staticmethod
    def of(targets: ArrayLike, regressors: ArrayLike, intercept: bool) -> "_Design":
        """Return the table of these data, which are also centred if the fit has an intercept."""
        targets = _as_table("targets", targets)
        regressors = _as_table("regressors", regressors)
        _require_same_length(targets, regressors)
        data = np.hstack([regressors, targets])
        if intercept:
            data = data - data.mean(axis=0)
        scaled = divide_or_zero(data, np.abs(data).max(axis=0))
        rows = np.hstack([np.ones((len(data), 1)), scaled])
        first_target = 1 + regressors.shape[1]
        return _Design(
            rows=rows,
            regressors=np.arange(0 if intercept else 1, first_target),
            targets=np.arange(first_target, rows.shape[1]),
        )

    def fit(self, samples: int | None = None) -> Regression:
        """Return the regression over the first `samples` rows, or by default over all."""
        rows = self.rows[:samples]
        n_regressors = len(self.regressors)
        if len(rows) <= n_regressors + len(self.targets):
            raise ValueError(f"{len(rows)} samples are too few for {n_regressors} regressors")
        fit = regress(rows.T @ rows, self.regressors, self.targets)
        if fit.degrees_of_freedom != len(rows) - n_regressors:
            raise ValueError("the regressors are collinear; is one of them constant?")
        return fit


def _as_table(name: str, data: ArrayLike) -> Array:
    """Return finite data as (sample, variable), or raise an error that names the argument."""
    table = np.asarray(data, dtype=np.float64)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"{name} must be (sample, variable), not of shape {table.shape}")
    if not np.isfinite(table).all():
        raise ValueError(f"{name} holds NaN or infinite values")
    return table


def _require_same_length(targets: Array, regressors: Array) -> None:
    if len(targets) != len(regressors):
        raise ValueError(f"{len(targets)} samples of targets, but {len(regressors)} of regressors")
