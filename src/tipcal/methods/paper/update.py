"""Setting up the change of the parameters from an iteration's fits, for `step.py` to solve.

This is step 5 and Appendix D of Pals et al., "Targeted Calibration to Adjust Stability Biases in
Complex Dynamical System Models". With δo the observables minus their equilibrium and Δp the change
of the parameters, the fitted model is

    δo(t + 1) = ν + A δo + F Δp + A_op (δo ⊗ Δp).

Its leading eigenvalue λ changes by v·Δp, where v = dλ/dp. It has its mean at a wanted δo = m if
n Δp = u, where

    n = F + A_op (m ⊗ I) + (I − A) G,    u = (I − A) m − ν,

and G is the observables' direct dependence on the parameters at fixed state.
"""

import math
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.paper.fit import covariance_of_sensitivity
from tipcal.methods.paper.records import SecondOrderFit
from tipcal.methods.paper.settings import settings_of
from tipcal.methods.paper.step import UpdateProblem, penalised_step, projection_step
from tipcal.records.fits import VarModel
from tipcal.search.context import Context
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import Step
from tipcal.statistics.regression import THREE_SIGMA
from tipcal.statistics.var import spectral_radius

_NEGLIGIBLE_SHIFT = 0.1
"""A mean is not constrained if an e-folding of every parameter moves it by less than this fraction
of its tolerance. Its row of n would be mostly error, and would block a direction for no reason. A
larger value would let means drift that the parameters do move."""


def paper_step(context: Context, holds: Holds, limits: Array, remaining: float) -> Step:
    """Return the step in e-foldings, with the gain that it is predicted to bring.

    `remaining` is the change of −log(1 − λ) that is still wanted, and its sign gives the direction.
    `limits` has the most e-foldings that each parameter may move, unless the user has set a size.
    """
    study = context.study
    space = context.space
    point = context.progress.point
    settings = settings_of(study).update
    parameter_values = point.equilibrium.values
    current = parameter_values[study.free_indices]
    sign = math.copysign(1, remaining)
    problem = _update_problem(context, holds)
    problem = replace(problem, gradient=sign * problem.gradient)

    # A step goes at most half way to an eigenvalue of 1 or 0, and does not pass the target. Without
    # a target `remaining` can be −∞, so it is clipped before the exponential is taken.
    decay_rate = 1 - point.eigenvalue
    gain_to_target = decay_rate * abs(math.expm1(-max(remaining, -50)))
    gain_to_end = decay_rate if sign > 0 else point.eigenvalue
    max_gain = min(gain_to_end / 2, gain_to_target)
    if settings.max_change is None and settings.length is None:
        lowest = space.moved(parameter_values, -limits)[study.free_indices]
        highest = space.moved(parameter_values, limits)[study.free_indices]
    else:
        lowest = space.lower
        highest = space.upper
    bounds = (lowest - current, highest - current)
    units = _step_units(context, limits)
    if settings.rule == "projection":
        max_move = 1 if settings.max_change else np.inf
        change = projection_step(problem, units, bounds, max_gain, max_move)
    else:
        max_length = settings.length or 1
        change = penalised_step(problem, units, bounds, max_gain, max_length, settings.penalties)

    new_values = parameter_values.copy()
    new_values[study.free_indices] = np.clip(current + change, space.lower, space.upper)
    # The cap keeps the logarithm finite if meeting the constraint alone would take λ past 1.
    fraction_of_way_to_one = min(sign * (problem.gradient @ change) / decay_rate, 0.99)
    gain = -sign * math.log1p(-fraction_of_way_to_one)
    return Step(space.position(new_values) - space.position(parameter_values), gain)


def _step_units(context: Context, limits: Array) -> Array:
    """Return the unit in which each parameter's change is measured, which is the paper's l_i.

    It is zero for a parameter that was not varied, since nothing is known of its effect.
    """
    settings = settings_of(context.study).update
    parameter_values = context.progress.point.equilibrium.values
    series = context.records["noise"]  # This describes the parameters' AR(1) series.
    if settings.max_change is not None:
        units = np.full(len(limits), settings.max_change)
    elif settings.length is None:
        units = limits * context.space.change_per_e_folding(parameter_values)
    elif settings.metric == "innovation":
        units = series.amplitude * math.sqrt(1 - series.persistence**2)
    else:
        units = series.amplitude
    if settings.max_fraction:
        units = np.minimum(units, settings.max_fraction * context.space.size(parameter_values))
    return np.where(series.amplitude > 0, units, 0)


def _update_problem(context: Context, holds: Holds) -> UpdateProblem:
    """Return the problem, with n from measured shifts of the equilibrium if there are any.

    Those also cover held means that are not among the fitted observables. Such a mean is
    constrained once it has used up half of its tolerance.
    """
    problem = _problem_from_regression(context, holds)
    mean_slopes = context.records["varied_run"].mean_slope
    if mean_slopes is None:
        return problem
    point = context.progress.point
    hold_slopes = mean_slopes[holds.tracked_indices]
    is_fitted = holds.tracked_indices < len(context.study.observables)
    is_near_limit = np.abs(holds.residual_at(point)) > 0.5
    is_movable = np.abs(hold_slopes).sum(axis=1) > _NEGLIGIBLE_SHIFT * holds.tolerance
    is_constrained = holds.is_mean & (is_fitted | is_near_limit) & is_movable
    # The factor 1 − λ turns a shift of the equilibrium into an effect over one step, as n is.
    change_per_e_folding = context.space.change_per_e_folding(point.equilibrium.values)
    constraint_matrix = (1 - point.eigenvalue) * hold_slopes[is_constrained] / change_per_e_folding
    return replace(
        problem,
        constraint_matrix=constraint_matrix,
        constraint_target=np.zeros(len(constraint_matrix)),
        constraint_covariance=np.zeros_like(problem.gradient_covariance),
    )


def _problem_from_regression(context: Context, holds: Holds) -> UpdateProblem:
    """Return the problem that the fitted model gives, for the held means of its observables."""
    settings = settings_of(context.study)
    equilibrium = context.progress.point.equilibrium
    fit: SecondOrderFit = context.records["second_order_fit"]
    var = context.var_fit.var
    assert var is not None
    n_observables = len(context.study.observables)
    is_fitted_mean = holds.is_mean & (holds.tracked_indices < n_observables)
    held = holds.tracked_indices[is_fitted_mean]  # These are indices of observables.

    # Safeguards have restored the holds already, so then the means should stay where they are.
    wanted_means = np.zeros(n_observables)
    intercept = np.zeros(n_observables)
    if not settings.safeguards:
        wanted_means[held] = (holds.centre - equilibrium.outputs[holds.output_indices])[
            is_fitted_mean
        ]
        intercept = var.intercept

    # A projection obeys even a row of n that is pure error, so such rows are left out.
    if settings.update.rule == "projection":
        is_significant = np.abs(fit.forcing) > THREE_SIGMA * fit.forcing_error
        forcing = np.where(is_significant, fit.forcing, 0)
        response = np.linalg.solve(np.eye(n_observables) - var.matrix, forcing) + fit.direct_effect
        shifts = np.abs(response[held]) @ context.space.change_per_e_folding(equilibrium.values)
        held = held[shifts > _NEGLIGIBLE_SHIFT * holds.tolerance[is_fitted_mean]]
    is_held = np.isin(np.arange(n_observables), held)
    return _linearise(var, fit, wanted_means, intercept, is_held)


def _linearise(
    var: VarModel, fit: SecondOrderFit, wanted_means: Array, intercept: Array, is_held: Array
) -> UpdateProblem:
    """Return n, u and v with their covariances, for the `wanted_means` m and the `intercept` ν.

    The paper also carries the variance of u. That does not depend on the step, and u is independent
    of n and v because it comes from another run. So it cannot move the optimum, and is left out.
    """
    n_observables, n_parameters = fit.forcing.shape
    restoring = np.eye(n_observables) - var.matrix
    n = fit.forcing + np.einsum("ijk,j->ik", fit.A_op, wanted_means) + restoring @ fit.direct_effect
    u = restoring @ wanted_means - intercept
    if is_held.all():
        to_constraints = np.eye(n_observables)
    else:
        # The other means are free to move, so only the held rows of the equilibrium's response
        # (I − A)⁻¹ (n Δp − u) must vanish. The factor 1 − λ keeps them about as large as n.
        to_constraints = np.linalg.inv(restoring)[is_held] * abs(1 - var.spectral_radius)
    # The regression's coefficients times these weights are F + A_op (m ⊗ I).
    weights = np.kron(np.concatenate([[1], wanted_means])[:, None], np.eye(n_parameters))
    residual_variance = np.trace(to_constraints @ fit.residual_covariance @ to_constraints.T)
    _, eigenvalue_gradient = spectral_radius(var.matrix)
    return UpdateProblem(
        constraint_matrix=to_constraints @ n,
        constraint_target=to_constraints @ u,
        gradient=fit.eigenvalue_sensitivity,
        constraint_covariance=residual_variance * weights.T @ fit.inverse_gram @ weights,
        gradient_covariance=covariance_of_sensitivity(
            eigenvalue_gradient, fit.inverse_gram, fit.residual_covariance
        ),
    )
