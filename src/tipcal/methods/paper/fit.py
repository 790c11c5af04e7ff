"""The difference regression (App. C), and the propagation of its errors.

With δo the observables less their equilibrium and Δp the parameters' anomalies, the model is

    δo' = ν + A δo + F Δp + A_op (δo ⊗ Δp),

where ν and A come from the fixed run, and F and A_op from the varied one. The paper's μ, A_o and
A_p are the same model about zero; they are reported, but too ill-conditioned to compute with.
Coefficients are stacked regressor by regressor, as in App. A.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.methods.paper.records import SecondOrderFit
from tipcal.records.iteration import VarModel
from tipcal.statistics.diagnostics import influence
from tipcal.statistics.regression import Regression, jackknife_error, leave_one_out, regress
from tipcal.statistics.var import mode_slopes, spectral_radius


def regress_differences(moments: Array, size: int) -> Regression:
    """Fit a varied run's differences, without intercept. `size` counts the observables."""
    last = len(moments) - size
    return regress(moments, np.arange(1 + size, last), np.arange(last, len(moments)))


def terms_of(parameter: int, count: int, size: int) -> Array:
    """Which regressors hold one of `count` parameters."""
    return parameter + count * np.arange(1 + size)


def variance_of_sum(fit: Regression, amplitudes: Array) -> float:
    """The variance of the sum of all entries of A_op, correlations included (section IV)."""
    count, size = len(amplitudes), len(fit.coefficients)
    weights = np.tile(1 / amplitudes, size)
    inner = weights @ fit.inverse_gram[count:, count:] @ weights
    return float(inner * fit.residual_covariance.sum())


def fit_second_order(
    blocks: Array,
    amplitudes: Array,
    direct: Array,
    var: VarModel,
    mean: Array,
    values: Array,
    change_per_e_folding: Array,
) -> SecondOrderFit:
    """Combine both regressions, about the equilibrium `mean` and the parameters' `values`."""
    size, count = len(mean), len(values)
    fits = [regress_differences(moments, size) for moments in leave_one_out(blocks)]
    units = np.tile(divide_or_zero(np.ones(1), amplitudes), 1 + size)
    estimates = np.array([fit.coefficients * units for fit in fits])
    inverse_gram, residual = (
        fits[0].inverse_gram * np.outer(units, units),
        fits[0].residual_covariance,
    )

    def combine(weights: Array, fixed: Array | None = None) -> tuple[Array, Array]:
        """Linear combinations of the regressors' coefficients, and their standard errors.

        The residuals are seldom white, so a jackknife overrules App. A where it is larger.
        """
        formula = np.outer(np.diag(residual), np.sum(weights * (inverse_gram @ weights), axis=0))
        variance = np.maximum(formula, jackknife_error(estimates[1:] @ weights) ** 2)
        if fixed is not None:
            spread = np.sum(fixed * (var.inverse_gram @ fixed), axis=0)
            variance = variance + np.outer(np.diag(var.residual_covariance), spread)
        return estimates[0] @ weights, np.sqrt(variance)

    each, about_zero = np.eye(count * (1 + size)), np.concatenate([[1], -mean])[:, None]
    forcing, forcing_error = combine(each[:, :count])
    mixed, mixed_error = (part.reshape(size, size, count) for part in combine(each[:, count:]))
    a_p, a_p_error = combine(np.kron(about_zero, np.eye(count)))
    lagged = np.eye(1 + size)[:, 1:]
    shift, a_o_error = combine(np.kron(lagged, values[:, None]), lagged)
    offset, mu_error = combine(np.kron(about_zero, values[:, None]), about_zero)

    eigenvalue, by_entry = spectral_radius(var.matrix)
    sensitivities = np.einsum(
        "ij,bijk->bk", by_entry, estimates[:, :, count:].reshape(-1, *mixed.shape)
    )
    rows = _sensitivity_rows(by_entry, count)
    formula = np.sqrt(np.maximum(np.diag(_propagate(rows, inverse_gram, residual)), 0))
    recovery = np.eye(size) - var.matrix
    tests = [influence(fits[0], terms_of(i, count, size)) for i in range(count)]
    leads, by_mode = (
        mode_slopes(var.matrix, mixed * change_per_e_folding) if size > 1 else (None, None)
    )
    return SecondOrderFit(
        mode_lead=leads,
        mode_slope=by_mode,
        eigenvalue_sensitivity=sensitivities[0],
        eigenvalue_sensitivity_error=np.maximum(formula, jackknife_error(sensitivities[1:])),
        f_statistic=np.array([test.statistic for test in tests]),
        f_p_value=np.array([test.p_value for test in tests]),
        slope=-sensitivities[0]
        * change_per_e_folding
        / max(1 - eigenvalue, var.spectral_radius_error),
        mean_sensitivity=np.linalg.solve(recovery, forcing) + direct,
        forcing=forcing,
        forcing_error=forcing_error,
        direct_effect=direct,
        mu=var.intercept + recovery @ mean - offset[:, 0],
        mu_error=mu_error[:, 0],
        A_o=var.matrix - shift,
        A_o_error=a_o_error,
        A_p=a_p,
        A_p_error=a_p_error,
        A_op=mixed,
        A_op_error=mixed_error,
        residual_covariance=residual,
        inverse_gram=inverse_gram,
    )


@dataclass(frozen=True)
class LinearisedUpdate:
    """App. D's quantities: the means are kept if n Δp = u, and the eigenvalue changes by v·Δp."""

    n: Array
    u: Array
    v: Array
    n_covariance: Array
    """Summed over the means: the variance of n Δp is Δp' n_covariance Δp."""
    v_covariance: Array


def linearise(
    var: VarModel, fit: SecondOrderFit, wanted: Array, held: Array, drift: Array
) -> LinearisedUpdate:
    """For means that should be `wanted` (measured from the equilibrium) where they are `held`.

    The variance of u does not depend on the step, and u is independent of n and v because it
    comes from the other run. Neither can move the optimum, so Σ_nuv reduces to two blocks.
    """
    size, count = fit.forcing.shape
    recovery = np.eye(size) - var.matrix
    n = fit.forcing + np.einsum("ijk,j->ik", fit.A_op, wanted) + recovery @ fit.direct_effect
    u = recovery @ wanted - drift
    # If only some means are held, their rows of the equilibrium response are the constraint.
    mix = (
        np.eye(size) if held.all() else np.linalg.inv(recovery)[held] * abs(1 - var.spectral_radius)
    )
    weights = np.kron(np.concatenate([[1], wanted])[:, None], np.eye(count))
    spread = np.trace(mix @ fit.residual_covariance @ mix.T)
    rows = _sensitivity_rows(spectral_radius(var.matrix)[1], count)
    return LinearisedUpdate(
        n=mix @ n,
        u=mix @ u,
        v=fit.eigenvalue_sensitivity,
        n_covariance=spread * weights.T @ fit.inverse_gram @ weights,
        v_covariance=_propagate(rows, fit.inverse_gram, fit.residual_covariance),
    )


def _sensitivity_rows(by_entry: Array, count: int) -> Array:
    """v as weights on the coefficients: (parameter, response, regressor)."""
    padded = np.hstack([np.zeros((len(by_entry), 1)), by_entry])
    return np.einsum("ij,kl->kijl", padded, np.eye(count)).reshape(count, len(by_entry), -1)


def _propagate(rows: Array, inverse_gram: Array, residual: Array) -> Array:
    flat = rows.reshape(len(rows), -1)
    return flat @ (residual @ rows @ inverse_gram).reshape(len(rows), -1).T
