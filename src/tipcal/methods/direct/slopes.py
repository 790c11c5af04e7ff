"""Derivatives of the stability by the parameters, from implicit differentiation.

Let f(x, p) be the state's change in a step, and J its Jacobian. Offsetting a parameter by h shifts
the equilibrium by −J⁻¹ (f(x, p + h) − f(x, p)), so the model need not be run. It is linearised
again at the shifted state, and one-sided differences of the results give the slopes.

1 − λ is called the spectral gap. An offset's effect is the relative change that it causes in the
slowest decay rate, which is usually close to that of the spectral gap.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.linear.differences import Stencil
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.methods.direct.analysis import autocovariance_from_jacobian, fluctuations_at
from tipcal.methods.direct.records import DirectFit, JacobianRun, OffsetChanges
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.model.sparsity import SparsityPattern
from tipcal.records.observed import Autocovariance
from tipcal.records.points import Point
from tipcal.records.runs import Offsets, describe_unknown_slope
from tipcal.search.context import Context
from tipcal.simulation.python import PythonSimulator
from tipcal.statistics.finite_differences import Difference, one_sided_difference
from tipcal.statistics.var import mode_slopes

_MIN_TARGET_EFFECT = 1e-4
"""An offset aims at this effect at least. A smaller one would lose digits to rounding, and the bias
from curvature, which is about as large as the effect, is negligible already."""
_MAX_TARGET_EFFECT = 0.1
"""An offset aims at this effect at most, however imprecise the model is. With a larger one,
curvature would spoil the slope."""
_MAX_EFFECT_OVER_TARGET = 10
"""An offset is reduced if its effect is more than this many times the target. A larger ratio admits
more bias from curvature, and a smaller one takes more Jacobians."""


def choose_offsets(context: Context, space: ParameterSpace) -> Array:
    """Return the offset to try first for each tuned parameter, in e-foldings.

    A parameter whose slope was above 1 in the last iteration gets a smaller offset in proportion.
    """
    point = context.progress.point
    last_proposal = context.last_proposal
    if last_proposal is None:
        expected_slopes = np.ones(len(space.free_indices))
    else:
        expected_slopes = np.maximum(1, np.abs(last_proposal.slope))
    sizes = _planned_effect(point) / expected_slopes
    return space.offsets_within_bounds(point.equilibrium.values, sizes)


def _planned_effect(point: Point) -> float:
    """Return the effect for which `choose_offsets` plans, knowing only the model's precision."""
    assert point.difference_settings is not None
    return _MAX_TARGET_EFFECT if point.difference_settings.single_precision else _MIN_TARGET_EFFECT


def _target_effect(run: JacobianRun) -> float:
    """Return the effect at which a one-sided difference errs equally by curvature and rounding."""
    return float(np.clip(np.sqrt(run.relative_error), _MIN_TARGET_EFFECT, _MAX_TARGET_EFFECT))


@dataclass(frozen=True)
class _Changes:
    """The changes that the offset of one parameter causes."""

    matrix: Array
    """The change of the VAR(1) matrix."""
    means: Array
    stds: Array
    rates: Array
    """The changes of the slowest modes' decay rates, per step."""
    new_autocovariance: Autocovariance | None
    """The autocovariance at the offset, of the observables that have observed time series."""


def offset_each_parameter(context: Context, simulator: PythonSimulator) -> OffsetChanges:
    """Return what an offset of each parameter does to the equilibrium and its linearisation."""
    study = context.study
    space = context.space
    run: JacobianRun = context.records["fixed_run"]
    planned: Offsets = context.records["noise"]  # That stage chooses how far parameters vary.
    base = run.point.equilibrium
    linearisation = _stored_linearisation(simulator, run)
    modes = linearisation.modes.leading
    residual = linearisation.tendency(base.values, base.state)
    state_columns = np.arange(-len(base.state), 0)  # A model's outputs end with its state.
    target_effect = _target_effect(run)

    def changes_with(index: int, offset: float) -> _Changes:
        parameter_values = space.with_offset(base.values, index, offset)
        new_residual = linearisation.tendency(parameter_values, base.state)
        simulator.require_finite(new_residual, state_columns)
        state = base.state + linearisation.newton_correction(new_residual - residual)
        shifted = Equilibrium(parameter_values, state, simulator.outputs(state, parameter_values))
        new_linearisation = linearisation.at_nearby_point(parameter_values, state)
        fluctuations = fluctuations_at(study, simulator, shifted, new_linearisation)
        return _Changes(
            matrix=fluctuations.var_increment - run.matrix_minus_identity,
            means=(shifted.outputs - base.outputs)[study.columns],
            stds=fluctuations.stds - run.point.std,
            rates=modes.rate_changes(new_linearisation),
            new_autocovariance=autocovariance_from_jacobian(study, fluctuations),
        )

    def effect_over_target(changes: _Changes) -> float:
        return abs(changes.rates[0] / modes.decay_rates[0]) / target_effect

    # A Jacobian that is less precise than was planned for needs larger offsets.
    offsets = planned.offset * max(1, target_effect / _planned_effect(run.point))
    differences = [
        one_sided_difference(
            partial(changes_with, index),
            offset,
            space.offset_bounds(base.values, index),
            relative_effect=effect_over_target,
            max_effect=_MAX_EFFECT_OVER_TARGET,
        )
        for index, offset in enumerate(offsets)
    ]
    return _collect_changes(context, run, modes.decay_rates, differences)


def _stored_linearisation(simulator: PythonSimulator, run: JacobianRun) -> Linearisation:
    """Return the linearisation whose Jacobian `run` holds, without calling the model."""
    equilibrium = run.point.equilibrium
    settings = run.point.difference_settings
    assert settings is not None
    sparsity = SparsityPattern(len(equilibrium.state), run.jacobian_row, run.jacobian_column)
    stencil = Stencil(sparsity, settings.scale, settings.single_precision)
    return Linearisation(
        simulator, equilibrium.values, equilibrium.state, stencil, run.jacobian, settings.conserved
    )


def _collect_changes(
    context: Context, run: JacobianRun, rates: Array, differences: list[Difference[_Changes]]
) -> OffsetChanges:
    """Return all parameters' differences as one record. One that failed counts as no change."""
    autocovariance = run.point.covariance
    no_change = _Changes(
        matrix=np.zeros_like(run.matrix_minus_identity),
        means=np.zeros_like(run.point.std),
        stds=np.zeros_like(run.point.std),
        rates=np.zeros_like(rates),
        new_autocovariance=autocovariance,
    )
    changes = [difference.result or no_change for difference in differences]
    observed_slopes: list[Any] = [
        context.record_statistic_slope(autocovariance, change.new_autocovariance, difference.offset)
        for change, difference in zip(changes, differences, strict=True)
    ]
    problems = [
        describe_unknown_slope(name, difference.failure)
        for name, difference in zip(context.study.parameters, differences, strict=True)
        if difference.result is None
    ]
    return OffsetChanges(
        steps=0,  # The stage fills in the count.
        offset=np.array([difference.offset for difference in differences]),
        matrix_change=np.array([change.matrix for change in changes]),
        mean_change=np.array([change.means for change in changes]),
        std_change=np.array([change.stds for change in changes]),
        rates=rates,
        rate_change=np.array([change.rates for change in changes]),
        record_statistic_slope=np.concatenate(observed_slopes) if context.study.observed else None,
        problems="\n".join(problems),
    )


def fit_slopes(context: Context) -> DirectFit:
    """Return the slopes of log(1 − λ), the means, the standard deviations and the decay rates."""
    run: JacobianRun = context.records["fixed_run"]
    changes: OffsetChanges = context.records["varied_run"]
    change_per_e_folding = context.space.change_per_e_folding(run.point.equilibrium.values)

    def difference_quotient(change: Array) -> Array:
        """Return the slopes as (..., parameter), from changes as (parameter, ...)."""
        return divide_or_zero(np.moveaxis(change, 0, -1), changes.offset)

    log_rate_slopes = difference_quotient(changes.rate_change) / changes.rates[:, None]
    # Each mode, slowest first, has a spectral gap. Its logarithm is given relative to the first.
    if context.study.tunes_slowest_mode:
        # The study tunes the Jacobian's slowest mode, for which λ = exp(−rate).
        spectral_gaps = -np.expm1(-changes.rates)
        spectral_gap = spectral_gaps[0]
        log_gap_ratios = np.log(spectral_gaps / spectral_gap)
        log_gap_by_log_rate = changes.rates * (1 - spectral_gaps) / spectral_gaps
        log_gap_slopes = log_rate_slopes * log_gap_by_log_rate[:, None]
    else:
        spectral_gap = 1 - run.point.eigenvalue
        matrix = np.eye(len(run.matrix_minus_identity)) + run.matrix_minus_identity
        matrix_slopes = difference_quotient(changes.matrix_change)
        log_gap_ratios, log_gap_slopes = mode_slopes(matrix, matrix_slopes)
    slope = log_gap_slopes[0]
    rounding_error = divide_or_zero(np.array(run.relative_error), np.abs(changes.offset))
    curvature_error = np.abs(slope * changes.offset)
    total_error = rounding_error + curvature_error
    has_several_modes = len(log_gap_ratios) > 1
    mean_slope = difference_quotient(changes.mean_change)
    return DirectFit(
        eigenvalue_sensitivity=-spectral_gap * slope / change_per_e_folding,
        eigenvalue_sensitivity_error=spectral_gap * total_error / change_per_e_folding,
        slope=slope,
        slope_error=rounding_error,
        mode_log_gap_ratios=log_gap_ratios if has_several_modes else None,
        mode_slope=log_gap_slopes if has_several_modes else None,
        mean_sensitivity=mean_slope / change_per_e_folding,
        mean_slope=mean_slope,
        std_slope=difference_quotient(changes.std_change),
        rate_slope=log_rate_slopes,
    )
