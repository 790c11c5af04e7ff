"""The VAR(1) model of a noisy run's observables, with the tests of how well it fits.

The model is o(t + 1) = ν + A o(t) + ε, where o are the observables minus their equilibrium. The run
is given as *blocks*: for each of its consecutive stretches, the sums of products of 1, the tracked
observables, and their change in a step.

Besides the forecast and whiteness tests, the fit gets a *memory ratio*: the variance of the
observables' long-term means, over what the VAR(1) model implies. It is 1 unless the model has slow
state that the observables do not show.
"""

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.records.fits import VarModel
from tipcal.search.context import Context
from tipcal.statistics.diagnostics import Diagnosis, forecast_test_of_fit, lagged, whiteness_test
from tipcal.statistics.regression import covariance_of_terms, regress, stds_of_terms
from tipcal.statistics.stability import Stability
from tipcal.statistics.var import VarEstimate, fit_var, var_terms

_MIN_TIMESCALES_PER_BLOCK = 5
"""The blocks' means count as independent if each block spans this many timescales. With fewer their
scatter would understate the error, and with more it could seldom be used."""


def fit_var_model(context: Context, blocks: Array, stability: Stability | None) -> VarModel:
    """Return the VAR(1) model of this iteration's run at fixed parameters, as it is stored.

    `stability` is the more precise estimate from a run that recorded the state, if there was one.
    It then supplies the timescale, the standard deviations and the memory ratio.
    """
    study = context.study
    n_observables = len(study.observables)
    n_tracked = len(study.tracked)
    equilibrium_outputs = context.equilibrium.outputs[study.columns]
    var = fit_var(blocks, n_observables, equilibrium_outputs)
    samples = var.regression.samples
    forecast = _forecast_last_block(blocks, n_observables)
    whiteness = _test_whiteness(context.records["fixed_run"].series[:, :n_observables])

    block_steps = blocks[:, 0, 0]
    block_means = blocks[:, 0, 1 : 1 + n_tracked] / block_steps[:, None]
    mean_error = block_means.std(axis=0, ddof=1) / np.sqrt(len(blocks))
    eigenvalue = var.eigenvalue if stability is None else stability.eigenvalue
    decay_rate = max(1 - eigenvalue, 1 / samples)
    blocks_are_independent = block_steps[0] * decay_rate > _MIN_TIMESCALES_PER_BLOCK
    if stability is None:
        stds = stds_of_terms(blocks, n_tracked)
        memory_ratio = _memory_ratio(blocks, var, mean_error)
        # A variance from n independent values has a relative error of √(2 / (n − 1)). Blocks that
        # are shorter than the memory say nothing about it.
        memory_error = np.sqrt(2 / (len(blocks) - 1)) if blocks_are_independent else np.inf
    else:
        stds = stability.stds[0]
        memory_ratio = stability.memory_ratio
        # The error is capped, so that a large departure counts even if much state is hidden.
        memory_error = min(stability.relative_residual, 0.4)
    if not blocks_are_independent:
        # The mean of T steps of an AR(1) series has (1 + λ) / ((1 − λ) T) of the series' variance.
        ar1_error = stds * np.sqrt(min(1, (2 - decay_rate) / decay_rate / samples))
        mean_error = np.maximum(mean_error, ar1_error)

    return VarModel(
        matrix=var.matrix,
        matrix_error=var.regression.standard_errors[:, 1:],
        intercept=var.intercept,
        residual_covariance=var.regression.residual_covariance,
        inverse_gram=var.regression.inverse_gram,
        spectral_radius=var.eigenvalue,
        spectral_radius_error=var.eigenvalue_error,
        samples=samples,
        run_mean=equilibrium_outputs + block_steps @ block_means / samples,
        run_mean_error=mean_error,
        forecast_p_value=forecast.p_value,
        forecast_ratio=forecast.effect,
        whiteness_statistic=whiteness.statistic,
        whiteness_p_value=whiteness.p_value,
        whiteness_effect=whiteness.effect,
        memory_ratio=memory_ratio,
        memory_ratio_error=float(memory_error),
    )


def _forecast_last_block(blocks: Array, n_observables: int) -> Diagnosis:
    """Return the test of how well a fit to all other blocks forecasts the last."""
    regressors, targets = var_terms(blocks, n_observables)
    fit = regress(blocks[:-1].sum(axis=0), regressors, targets)
    return forecast_test_of_fit(fit, blocks[-1], regressors, targets)


def _test_whiteness(series: Array) -> Diagnosis:
    """Return the whiteness test of a (step, observable) series, or NaNs if that is too short."""
    try:
        # The test holds several lagged copies of the series in memory, so a long one is cut.
        return whiteness_test(*lagged(series[:100_000]))
    except ValueError:
        return Diagnosis(statistic=np.nan, p_value=np.nan, freedom=(), effect=np.nan)


def _memory_ratio(blocks: Array, var: VarEstimate, mean_error: Array) -> float:
    """Return the memory ratio, given the `mean_error` that the scatter of the blocks' means shows.

    For observables of unit variance and correlation C, a VAR(1) model implies that the variances
    of their means over T steps add up to trace(2 (I − A)⁻¹ C − I) / T.
    """
    n_observables = len(var.matrix)
    observables = slice(1, 1 + n_observables)
    stds = stds_of_terms(blocks, n_observables)
    standardised_matrix = var.matrix * stds / stds[:, None]
    covariance = covariance_of_terms(blocks.sum(axis=0))[observables, observables]
    correlation = covariance / np.outer(stds, stds)
    sum_of_powers = np.linalg.pinv(np.eye(n_observables) - standardised_matrix)
    implied = 2 * np.trace(sum_of_powers @ correlation) - n_observables
    measured = np.sum((mean_error[:n_observables] / stds) ** 2) * var.regression.samples
    return float(divide_or_zero(np.array(measured), np.array(implied)))
