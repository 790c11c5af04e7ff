"""Slopes by implicit differentiation: the equilibrium's shift follows from the Jacobian."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.differences import Stencil
from tipcal.dynamics.linearisation import Linearisation
from tipcal.methods.direct.analysis import autocovariance_from_jacobian, fluctuations_at
from tipcal.methods.direct.records import DirectFit, JacobianRun, Shifts
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.sparsity import Pattern
from tipcal.records.iteration import describe_unknown_slope
from tipcal.records.observed import Autocovariance
from tipcal.search.context import Context
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.python import PythonSimulator
from tipcal.statistics.var import mode_slopes

_LEAST_EFFECT, _GREATEST_EFFECT = 1e-4, 0.1  # of an offset on log(1 − λ)


def _effect(run: JacobianRun) -> float:
    """At this, a one-sided difference errs as much by curvature as by rounding."""
    return float(np.clip(np.sqrt(run.relative_error), _LEAST_EFFECT, _GREATEST_EFFECT))


def choose_offsets(context: Context, space: ParameterSpace) -> Array:
    last, point = context.last_proposal, context.progress.point
    assert point.difference_settings is not None
    steepness = np.maximum(1, np.abs(last.slope)) if last else np.ones(len(space.free))
    size = _GREATEST_EFFECT if point.difference_settings.single_precision else _LEAST_EFFECT
    return space.offsets_within_bounds(point.equilibrium.values, size / steepness)


@dataclass(frozen=True)
class _Changes:
    """What the offset of one parameter changes, against the fixed run."""

    matrix: Array
    means: Array
    stds: Array
    rates: Array
    covariance: Autocovariance | None
    """The autocovariance at the offset, and not its change."""


def shift_each(context: Context, simulator: PythonSimulator) -> Shifts:
    """Return what an offset of each parameter does to the equilibrium and its linearisation."""
    study, space, run = context.study, context.space, context.records["fixed_run"]
    base, settings = run.point.equilibrium, run.point.difference_settings
    pattern = Pattern(len(base.state), run.jacobian_row, run.jacobian_column)
    stencil = Stencil(pattern, settings.scale, settings.single_precision)
    linear = Linearisation(
        simulator, base.values, base.state, stencil, run.jacobian, settings.conserved
    )
    modes, residual = linear.modes.leading, linear.change(base.values, base.state)

    def changes_with(index: int, offset: float) -> _Changes:
        values = space.with_offset(base.values, index, offset)
        new_residual = linear.change(values, base.state)
        simulator.require_finite(new_residual, np.arange(-len(new_residual), 0))
        state = base.state + linear.newton_correction(new_residual - residual)
        equilibrium = Equilibrium(values, state, simulator.outputs(state, values))
        moved = linear.at(values, state)
        fluctuations = fluctuations_at(study, simulator, equilibrium, moved)
        return _Changes(
            matrix=fluctuations.change - run.change,
            means=(equilibrium.outputs - base.outputs)[study.columns],
            stds=fluctuations.stds - run.point.std,
            rates=modes.rate_changes(moved),
            covariance=autocovariance_from_jacobian(study, fluctuations),
        )

    def relative_effect(changes: _Changes) -> float:
        return abs(changes.rates[0] / modes.rates[0]) / _effect(run)

    planned_effect = _GREATEST_EFFECT if settings.single_precision else _LEAST_EFFECT
    offsets = context.records["noise"].offset * max(1, _effect(run) / planned_effect)
    differences = [
        one_sided_difference(
            partial(changes_with, i),
            offset,
            space.offset_bounds(base.values, i),
            relative_effect,
            10,
        )
        for i, offset in enumerate(offsets)
    ]
    covariance, zeros = run.point.covariance, 0 * run.point.std
    unchanged = _Changes(0 * run.change, zeros, zeros, 0 * modes.rates, covariance)
    changes = [each.result or unchanged for each in differences]
    observed_slopes: list[Any] = [
        context.observed_slope(covariance, change.covariance, difference.offset)
        for change, difference in zip(changes, differences, strict=True)
    ]
    return Shifts(
        steps=0,
        offset=np.array([each.offset for each in differences]),
        matrix_change=np.array([each.matrix for each in changes]),
        mean_change=np.array([each.means for each in changes]),
        std_change=np.array([each.stds for each in changes]),
        rates=modes.rates,
        rate_change=np.array([each.rates for each in changes]),
        observed_slope=np.concatenate(observed_slopes) if study.observed else None,
        problems="\n".join(
            describe_unknown_slope(name, each.failure)
            for name, each in zip(study.parameters, differences, strict=True)
            if each.result is None
        ),
    )


def fit_slopes(context: Context) -> DirectFit:
    run, shifts = context.records["fixed_run"], context.records["varied_run"]
    change_per_e_folding = context.space.change_per_e_folding(run.point.equilibrium.values)

    def per_step(changes: Array) -> Array:
        return divide_or_zero(np.moveaxis(changes, 0, -1), shifts.offset)

    rate_slope = per_step(shifts.rate_change) / shifts.rates[:, None]
    if context.study.tunes_mode:
        gaps = -np.expm1(-shifts.rates)
        gap, leads = gaps[0], np.log(gaps / gaps[0])
        slopes = rate_slope * (shifts.rates * (1 - gaps) / gaps)[:, None]
    else:
        gap, matrix = 1 - run.point.eigenvalue, np.eye(len(run.change)) + run.change
        leads, slopes = mode_slopes(matrix, per_step(shifts.matrix_change))
    error = divide_or_zero(np.array(run.relative_error), np.abs(shifts.offset))
    return DirectFit(
        eigenvalue_sensitivity=-gap * slopes[0] / change_per_e_folding,
        eigenvalue_sensitivity_error=gap
        * (error + np.abs(slopes[0] * shifts.offset))
        / change_per_e_folding,
        slope=slopes[0],
        slope_error=error,
        mode_lead=leads if len(leads) > 1 else None,
        mode_slope=slopes if len(leads) > 1 else None,
        mean_sensitivity=per_step(shifts.mean_change) / change_per_e_folding,
        mean_slope=per_step(shifts.mean_change),
        std_slope=per_step(shifts.std_change),
        rate_slope=rate_slope,
    )
