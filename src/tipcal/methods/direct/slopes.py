"""Slopes by implicit differentiation: the equilibrium's shift follows from the Jacobian."""

from typing import Any

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.dynamics.differences import Stencil
from tipcal.dynamics.linearisation import Linearisation
from tipcal.errors import ModelFailure
from tipcal.methods.direct.analysis import covariance_of, fluctuations_at
from tipcal.methods.direct.records import DirectFit, JacobianRun, Shifts
from tipcal.model.rest import Rest
from tipcal.model.sparsity import Pattern
from tipcal.records.iteration import describe_unknown_slope
from tipcal.records.observed import Covariance
from tipcal.search.context import Context
from tipcal.search.space import Space
from tipcal.simulation.python import PythonSimulator
from tipcal.statistics.var import Degenerate, mode_slopes

_LEAST_EFFECT, _GREATEST_EFFECT = 1e-4, 0.1  # of an offset on log(1 − λ)
_ATTEMPTS = 5


def _effect(run: JacobianRun) -> float:
    """At this, a one-sided difference errs as much by curvature as by rounding."""
    return float(np.clip(np.sqrt(run.blur), _LEAST_EFFECT, _GREATEST_EFFECT))


def choose_offsets(context: Context, space: Space) -> Array:
    last, point = context.last_proposal, context.progress.point
    assert point.differencing is not None
    steepness = np.maximum(1, np.abs(last.slope)) if last else np.ones(len(space.free))
    size = _GREATEST_EFFECT if point.differencing.coarse else _LEAST_EFFECT
    return space.inward(point.rest.values, size / steepness)


def shift_each(context: Context, simulator: PythonSimulator) -> Shifts:
    """An offset that fails is reversed; one whose effect is too small or too large is resized."""
    study, space, run = context.study, context.space, context.records["fixed_run"]
    base, how = run.point.rest, run.point.differencing
    pattern = Pattern(len(base.state), run.jacobian_row, run.jacobian_column)
    stencil = Stencil(pattern, how.scale, how.coarse)
    linear = Linearisation(simulator, base.values, base.state, stencil, run.jacobian, how.conserved)
    modes, here = linear.modes.leading, linear.change(base.values, base.state)

    def changes(values: Array) -> tuple[list[Array], Covariance | None]:
        there = linear.change(values, base.state)
        simulator.require_finite(there, np.arange(-len(there), 0))
        x = base.state + linear.balance(there - here)
        rest, moved = Rest(values, x, simulator.outputs(x, values)), linear.at(values, x)
        own = fluctuations_at(study, simulator, rest, moved)
        means = (rest.outputs - base.outputs)[study.columns]
        return [
            own.change - run.change,
            means,
            own.stds - run.point.std,
            modes.rate_changes(moved),
        ], covariance_of(study, own)

    offsets, found, problems = np.zeros(len(study.free)), [], []
    recorded: list[Any] = []
    down, up = space.room(base.values)
    for i, offset in enumerate(context.records["noise"].offset):
        offset *= max(1, _effect(run) / (_GREATEST_EFFECT if how.coarse else _LEAST_EFFECT))
        own, problem = [0 * run.change, 0 * run.point.std, 0 * run.point.std, 0 * modes.rates], ""
        covariance = run.point.covariance
        for attempt in range(_ATTEMPTS):
            offset = np.clip(offset, down[i], up[i])
            try:
                own, covariance = changes(space.moved(base.values, space.unit(i, offset)))
            except (ModelFailure, Degenerate) as failure:
                name = study.parameters[i]
                problem = describe_unknown_slope(name, failure)
                offset = (
                    -offset if attempt % 2 == 0 and down[i] <= -offset <= up[i] else offset / 10
                )
                continue
            offsets[i], excess = offset, abs(own[-1][0] / modes.rates[0]) / _effect(run)
            if excess < 10:
                break
            offset /= excess
        found.append(own)
        recorded.append(context.observed_slope(run.point.covariance, covariance, offsets[i]))
        problems += [problem] * (not offsets[i])
    matrices, means, stds, rates = map(np.array, zip(*found, strict=True))
    return Shifts(
        steps=0,
        offset=offsets,
        matrix_change=matrices,
        mean_change=means,
        std_change=stds,
        rates=modes.rates,
        rate_change=rates,
        observed_slope=np.concatenate(recorded) if study.observed else None,
        problems="\n".join(problems),
    )


def fit_slopes(context: Context) -> DirectFit:
    run, shifts = context.records["fixed_run"], context.records["varied_run"]
    stretch = context.space.stretch(run.point.rest.values)

    def per_step(changes: Array) -> Array:
        return ratio(np.moveaxis(changes, 0, -1), shifts.offset)

    rate_slope = per_step(shifts.rate_change) / shifts.rates[:, None]
    if context.study.tunes_mode:
        gaps = -np.expm1(-shifts.rates)
        gap, leads = gaps[0], np.log(gaps / gaps[0])
        slopes = rate_slope * (shifts.rates * (1 - gaps) / gaps)[:, None]
    else:
        gap, matrix = 1 - run.point.eigenvalue, np.eye(len(run.change)) + run.change
        leads, slopes = mode_slopes(matrix, per_step(shifts.matrix_change))
    error = ratio(np.array(run.blur), np.abs(shifts.offset))
    return DirectFit(
        eigenvalue_sensitivity=-gap * slopes[0] / stretch,
        eigenvalue_sensitivity_error=gap * (error + np.abs(slopes[0] * shifts.offset)) / stretch,
        slope=slopes[0],
        slope_error=error,
        mode_lead=leads if len(leads) > 1 else None,
        mode_slope=slopes if len(leads) > 1 else None,
        mean_sensitivity=per_step(shifts.mean_change) / stretch,
        mean_slope=per_step(shifts.mean_change),
        std_slope=per_step(shifts.std_change),
        rate_slope=rate_slope,
    )
