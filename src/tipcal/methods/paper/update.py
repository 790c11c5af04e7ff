"""Setting up the paper's update from an iteration's records and the study's settings."""

import dataclasses
import math

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.paper.fit import LinearisedUpdate, linearise
from tipcal.methods.paper.settings import settings_of
from tipcal.methods.paper.step import penalise, project
from tipcal.search.context import Context
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import Step

_SLIGHT = 0.1  # of a tolerance: a mean that an e-folding moves no further is no constraint


def paper_step(context: Context, holds: Holds, limits: Array, remaining: float) -> Step:
    """`remaining` is the change of slowness that is still wanted; its sign is the direction."""
    study, point, space = context.study, context.progress.point, context.space
    settings, values, sign = (
        settings_of(study).update,
        point.equilibrium.values,
        math.copysign(1, remaining),
    )
    model = _linear_model(context, holds)
    model = dataclasses.replace(model, v=sign * model.v)

    # The paper goes at most half way to an eigenvalue of 1. Nor may a step pass the target.
    gap, free = 1 - point.eigenvalue, values[study.free]
    wanted = gap * abs(math.expm1(-max(remaining, -50)))
    headroom = min((gap if sign > 0 else point.eigenvalue) / 2, wanted)
    room = space.lower - free, space.upper - free
    if settings.max_change is None and settings.length is None:
        lowest, highest = (space.moved(values, side * limits)[study.free] for side in (-1, 1))
        room = lowest - free, highest - free
    metric = _metric(context, limits)
    if settings.rule == "projection":
        change = project(model, metric, room, headroom, 1 if settings.max_change else np.inf)
    else:
        change = penalise(model, metric, room, headroom, settings.length or 1, settings.penalties)

    target = values.copy()
    target[study.free] = np.clip(free + change, space.lower, space.upper)
    gain = -sign * math.log1p(-min(sign * (model.v @ change) / gap, 0.99))
    return Step(space.position(target) - space.position(values), gain)


def _metric(context: Context, limits: Array) -> Array:
    """l_i."""
    study, space, noise = context.study, context.space, context.records["noise"]
    settings, values = settings_of(study).update, context.progress.point.equilibrium.values
    metric = limits * space.change_per_e_folding(values)
    if settings.max_change is not None:
        metric = np.full(len(limits), settings.max_change)
    elif settings.length is not None:
        innovation = settings.metric == "innovation"
        metric = noise.amplitude * (math.sqrt(1 - noise.persistence**2) if innovation else 1)
    if settings.max_fraction:
        metric = np.minimum(metric, settings.max_fraction * space.size(values))
    return np.where(noise.amplitude > 0, metric, 0)


def _linear_model(context: Context, holds: Holds) -> LinearisedUpdate:
    """Means that the parameters do not move are left out: their rows of n would be pure error."""
    study, point, var = context.study, context.progress.point, context.var_fit.var
    assert var is not None
    fit = context.records["second_order_fit"]
    size, change_per_e_folding = (
        len(study.observables),
        context.space.change_per_e_folding(point.equilibrium.values),
    )
    own = holds.is_mean & (holds.tracked < size)
    tuned, wanted, drift = holds.tracked[own], np.zeros(size), np.zeros(size)
    if not settings_of(study).safeguards:  # Otherwise the means are already where they may be.
        wanted[tuned] = (holds.centre - point.equilibrium.outputs[holds.outputs])[own]
        drift = var.intercept
    forced = np.where(np.abs(fit.forcing) > 3 * fit.forcing_error, fit.forcing, 0)
    response = np.linalg.solve(np.eye(size) - var.matrix, forced) + fit.direct_effect
    movable = np.abs(response[tuned]) @ change_per_e_folding > _SLIGHT * holds.tolerance[own]
    held = np.isin(
        np.arange(size), tuned[movable | (settings_of(study).update.rule == "penalised")]
    )
    model = linearise(var, fit, wanted, held, drift)

    slopes = context.records["varied_run"].mean_slope
    if slopes is None:
        return model
    binding = holds.is_mean & (own | (np.abs(holds.residual_at(point)) > 0.5))
    binding &= np.abs(slopes[holds.tracked]).sum(axis=1) > _SLIGHT * holds.tolerance
    n = (1 - point.eigenvalue) * slopes[holds.tracked[binding]] / change_per_e_folding
    return dataclasses.replace(model, n=n, u=np.zeros(len(n)), n_covariance=0 * model.v_covariance)
