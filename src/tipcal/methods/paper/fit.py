"""The second-order model of how the observables depend on the parameters, and its errors.

This follows Appendix C of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models". With δo the observables minus their equilibrium ō, and Δp the parameters
minus their current values p̄, the model is

    δo(t + 1) = ν + A δo + F Δp + A_op (δo ⊗ Δp).

ν and A come from the *fixed run*, at constant parameters. F and A_op come from the *varied run*, in
which the parameters fluctuate, and each step is taken a second time with Δp = 0. The difference of
those two steps is F Δp + A_op (δo ⊗ Δp), and is regressed on Δp and δo ⊗ Δp. So each parameter has
one regressor in the first group, and one in a further group for each observable.

Pals et al. write the same model about zero, as o(t + 1) = μ + A_o o + A_p p + A_op (o ⊗ p), with

    A_p = F − A_op (ō ⊗ I),    A_o = A − A_op (I ⊗ p̄),    μ = ν + (I − A) ō − A_p p̄.

Those coefficients are reported, but they are too ill-conditioned to compute with.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.methods.paper.records import SecondOrderFit, VariedRunRecord
from tipcal.records.fits import VarModel
from tipcal.search.context import Context
from tipcal.statistics.diagnostics import f_test_of_fit
from tipcal.statistics.regression import Regression, jackknife_error, leave_one_out, regress
from tipcal.statistics.var import mode_slopes, spectral_radius


def regress_parameter_effects(moments: Array, n_observables: int) -> Regression:
    """Return the regression of a varied run's differences on w and δo ⊗ w, without an intercept.

    `moments` has the sums of products of 1, δo, w, δo ⊗ w and the differences. Here w is Δp in
    units of the parameters' amplitudes, which are the standard deviations of their fluctuations.
    """
    first_difference = len(moments) - n_observables
    regressors = np.arange(1 + n_observables, first_difference)
    return regress(moments, regressors, targets=np.arange(first_difference, len(moments)))


def regressors_of_parameter(parameter: int, n_parameters: int, n_observables: int) -> Array:
    """Return the indices of the regressors that involve one parameter."""
    return parameter + n_parameters * np.arange(1 + n_observables)


def min_steps_to_fit(n_parameters: int, n_observables: int) -> int:
    """Return the length of a varied run that has 20 steps for each regressor."""
    return 20 * n_parameters * (1 + n_observables)


def variance_of_sum(fit: Regression, amplitudes: Array) -> float:
    """Return the variance of the sum of all entries of A_op, with their correlations included."""
    n_parameters = len(amplitudes)
    weights = np.tile(1 / amplitudes, len(fit.coefficients))
    regressor_factor = weights @ fit.inverse_gram[n_parameters:, n_parameters:] @ weights
    return float(regressor_factor * fit.residual_covariance.sum())


def covariance_of_sensitivity(
    eigenvalue_gradient: Array, inverse_gram: Array, residual_covariance: Array
) -> Array:
    """Return the covariance of the estimate of dλ/dp, as (parameter, parameter).

    λ is the spectral radius of A, and `eigenvalue_gradient` is dλ/dA. Since dλ/dp_k is the sum over
    i and j of dλ/dA[i, j] × A_op[i, j, k], it is linear in the regression's coefficients, whose
    covariance is `inverse_gram` ⊗ `residual_covariance`.
    """
    n_observables = len(eigenvalue_gradient)
    n_parameters = len(inverse_gram) // (1 + n_observables)
    group_weights = np.hstack([np.zeros((n_observables, 1)), eigenvalue_gradient])  # F has none.
    weights = np.einsum("ij,kl->kijl", group_weights, np.eye(n_parameters))
    weights = weights.reshape(n_parameters, n_observables, -1)
    times_covariance = residual_covariance @ weights @ inverse_gram
    return weights.reshape(n_parameters, -1) @ times_covariance.reshape(n_parameters, -1).T


@dataclass(frozen=True)
class _Estimate:
    """Some estimated coefficients, and the variance of each."""

    value: Array
    variance: Array

    @property
    def error(self) -> Array:
        return np.sqrt(self.variance)


@dataclass(frozen=True)
class _DifferenceFit:
    """The regression that gives F and A_op, in the parameters' own units."""

    coefficients: Array
    """The coefficients as (replicate, observable, regressor). The first replicate is from the whole
    run, and each further one leaves out one block, for a jackknife."""
    inverse_gram: Array
    regression: Regression
    """The fit to the whole run, with the parameters in units of their amplitudes."""

    @staticmethod
    def of(blocks: Array, amplitudes: Array, n_observables: int) -> "_DifferenceFit":
        """Return the fit to a run's moments, which are (block, term, term)."""
        fits = [
            regress_parameter_effects(moments, n_observables) for moments in leave_one_out(blocks)
        ]
        units = np.tile(divide_or_zero(np.ones(1), amplitudes), 1 + n_observables)
        return _DifferenceFit(
            coefficients=np.array([fit.coefficients * units for fit in fits]),
            inverse_gram=fits[0].inverse_gram * np.outer(units, units),
            regression=fits[0],
        )

    def combination(self, weights: Array) -> _Estimate:
        """Return the coefficients times `weights`, which are (regressor, combination).

        The textbook variance assumes white residuals, which these seldom are. So the jackknife's is
        taken where it is larger.
        """
        residual_covariance = self.regression.residual_covariance
        textbook = _textbook_variance(weights, self.inverse_gram, residual_covariance)
        jackknife = jackknife_error(self.coefficients[1:] @ weights) ** 2
        return _Estimate(self.coefficients[0] @ weights, np.maximum(textbook, jackknife))

    def eigenvalue_sensitivity(self, eigenvalue_gradient: Array) -> _Estimate:
        """Return dλ/dp from the gradient dλ/dA, again with the larger of the two variances."""
        n_replicates, n_observables, _ = self.coefficients.shape
        by_group = self.coefficients.reshape(n_replicates, n_observables, 1 + n_observables, -1)
        replicates = np.einsum("ij,bijk->bk", eigenvalue_gradient, by_group[:, :, 1:])
        textbook = covariance_of_sensitivity(
            eigenvalue_gradient, self.inverse_gram, self.regression.residual_covariance
        )
        jackknife = jackknife_error(replicates[1:]) ** 2
        return _Estimate(replicates[0], np.maximum(np.diag(textbook), jackknife))


def fit_second_order(context: Context) -> SecondOrderFit:
    """Return the second-order model about the observables' means ō and the parameters p̄."""
    study = context.study
    equilibrium = context.progress.point.equilibrium
    run: VariedRunRecord = context.records["varied_run"]
    var = context.var_fit.var  # This has ν and A.
    assert var is not None and run.moments is not None and run.direct_effect is not None
    means = equilibrium.outputs[study.columns[: len(study.observables)]]
    parameters = equilibrium.values[study.free_indices]
    change_per_e_folding = context.space.change_per_e_folding(equilibrium.values)
    amplitudes = context.records["noise"].amplitude
    n_observables = len(means)
    n_parameters = len(parameters)
    fit = _DifferenceFit.of(run.moments.sum(axis=0), amplitudes, n_observables)
    each_regressor = np.eye(n_parameters * (1 + n_observables))
    forcing = fit.combination(each_regressor[:, :n_parameters])
    products = fit.combination(each_regressor[:, n_parameters:])
    a_op = products.value.reshape(n_observables, n_observables, n_parameters)
    mu, a_o, a_p = _coefficients_about_zero(fit, var, means, parameters)

    eigenvalue, eigenvalue_gradient = spectral_radius(var.matrix)
    sensitivity = fit.eigenvalue_sensitivity(eigenvalue_gradient)
    decay_rate = max(1 - eigenvalue, var.spectral_radius_error)
    tests = [
        f_test_of_fit(fit.regression, regressors_of_parameter(i, n_parameters, n_observables))
        for i in range(n_parameters)
    ]
    mode_log_gap_ratios = mode_slope = None
    if n_observables > 1:
        mode_log_gap_ratios, mode_slope = mode_slopes(var.matrix, a_op * change_per_e_folding)
    equilibrium_response = np.linalg.solve(np.eye(n_observables) - var.matrix, forcing.value)
    return SecondOrderFit(
        mode_log_gap_ratios=mode_log_gap_ratios,
        mode_slope=mode_slope,
        eigenvalue_sensitivity=sensitivity.value,
        eigenvalue_sensitivity_error=sensitivity.error,
        f_statistic=np.array([test.statistic for test in tests]),
        f_p_value=np.array([test.p_value for test in tests]),
        slope=-sensitivity.value * change_per_e_folding / decay_rate,
        mean_sensitivity=equilibrium_response + run.direct_effect,
        forcing=forcing.value,
        forcing_error=forcing.error,
        direct_effect=run.direct_effect,
        mu=mu.value,
        mu_error=mu.error,
        A_o=a_o.value,
        A_o_error=a_o.error,
        A_p=a_p.value,
        A_p_error=a_p.error,
        A_op=a_op,
        A_op_error=products.error.reshape(a_op.shape),
        residual_covariance=fit.regression.residual_covariance,
        inverse_gram=fit.inverse_gram,
    )


def _coefficients_about_zero(
    fit: _DifferenceFit, var: VarModel, means: Array, parameters: Array
) -> tuple[_Estimate, _Estimate, _Estimate]:
    """Return μ, A_o and A_p. The two runs are independent, so their variances add."""
    n_observables = len(means)
    # These weights on the terms (1, δo) give a model's value at o = 0, and its dependence on o.
    at_zero = np.concatenate([[1], -means])[:, None]
    per_observable = np.eye(1 + n_observables)[:, 1:]
    a_p = fit.combination(np.kron(at_zero, np.eye(len(parameters))))

    a_p_times_p = fit.combination(np.kron(at_zero, parameters[:, None]))
    intercept = var.intercept + (np.eye(n_observables) - var.matrix) @ means
    intercept_variance = _textbook_variance(at_zero, var.inverse_gram, var.residual_covariance)
    mu = _Estimate(
        intercept - a_p_times_p.value[:, 0], (a_p_times_p.variance + intercept_variance)[:, 0]
    )

    a_op_times_p = fit.combination(np.kron(per_observable, parameters[:, None]))
    matrix_variance = _textbook_variance(per_observable, var.inverse_gram, var.residual_covariance)
    a_o = _Estimate(var.matrix - a_op_times_p.value, a_op_times_p.variance + matrix_variance)
    return mu, a_o, a_p


def _textbook_variance(weights: Array, inverse_gram: Array, residual_covariance: Array) -> Array:
    """Return the variance of a fit's coefficients times `weights`, if its residuals are white."""
    regressor_factors = np.sum(weights * (inverse_gram @ weights), axis=0)
    return np.outer(np.diag(residual_covariance), regressor_factors)
