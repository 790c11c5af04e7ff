"""The paper's varied run, in which all parameters follow AR(1) series."""

import contextlib

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.errors import ModelFailure
from tipcal.methods.guards import fails_at_once, require_return
from tipcal.records.iteration import WanderingRun
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.runs import VariedRun
from tipcal.simulation.settle import settle
from tipcal.stages.context import Context
from tipcal.statistics.regression import covariance_of

_BLOCKS = 8


def wander(context: Context) -> WanderingRun:
    """If the run fails, it is repeated with smaller amplitudes, then to one side only."""
    study, noise, point, space = context.study, context.noise, context.progress.point, context.space
    settings, size, rest = study.settings, len(study.observables), point.rest
    assert noise.amplitude is not None and noise.persistence is not None
    assert context.var_fit.var is not None
    hidden = len(study.model.state) > size
    least = max(20 * len(study.free) * (1 + size), round(1000 * point.timescale * hidden))
    steps = (
        settings.varied_run.steps or max(context.var_fit.var.samples, least)
    ) // settings.members
    width = size + len(study.free)
    window = study.window(width) if context.part == 0 else 0
    cause, several = "", len(study.model.state) > 1
    for shrink in (1, 0.25, 0.01):
        amplitudes = shrink * noise.amplitude
        bounds = (space.lower, space.upper)
        if cause:
            bounds = _workable(context, amplitudes)
            if (bounds[0] == bounds[1]).all():
                break
        run = VariedRun(
            context.simulator,
            rest,
            study.columns[:size],
            context.stream("varied_run").scaled(context.paper_noise),
            study.free,
            amplitudes,
            noise.persistence,
            bounds,
            window,
        )
        try:
            moments = run.extend(steps, _BLOCKS)
            if steps > point.timescale:  # A shorter one ends too soon for tipping to matter.
                stds = np.sqrt(np.diag(covariance_of(moments.sum(axis=0))[1])[1 : 1 + size])
                require_return(run, stds, settings.equilibration, point.timescale)
            direct = _direct_effect(context, amplitudes, bounds)
        except ModelFailure as failure:
            cause = str(failure)
            continue
        # The anomalies are to be in units of the calibrated amplitudes.
        units = np.ones(run.width)
        units[1 + size : -size] = shrink
        return WanderingRun(
            steps=0,
            moments=(moments * np.outer(units, units))[None],
            direct_effect=direct,
            notice=study.window_notice(width, steps),
            problems="\n".join(
                f"{study.parameters[i]} could not be varied, so its effect is unknown: {cause}."
                for i in np.flatnonzero(bounds[0] == bounds[1])
            ),
            mean_slope=_mean_slopes(context) if several and study.safeguarded and window else None,
            series=run.series[:, :size] if window else None,
            parameter_series=run.series[:, size:] if window else None,
        )
    return WanderingRun(steps=0, failure=cause)


def _mean_slopes(context: Context) -> Array:
    """How the equilibrium moves. The one-step fit misses hidden state, and its errors would make
    means that depend on each other seem independent."""
    study, point, space = context.study, context.progress.point, context.space
    rest, settings = point.rest, study.settings.equilibration
    slopes = np.zeros((len(study.tracked), len(study.free)))
    for i, offset in enumerate(space.inward(rest.values, np.full(len(study.free), 1e-4))):
        values = space.moved(rest.values, space.unit(i, offset))
        with contextlib.suppress(ModelFailure):  # A step that way will fail, and find the edge.
            moved = settle(context.simulator, rest.state, values, settings, point.timescale)
            slopes[:, i] = ratio((moved.outputs - rest.outputs)[study.columns], offset)
    return slopes


def _workable(context: Context, amplitudes: Array) -> tuple[Array, Array]:
    """The bounds, closed on any side where a parameter's series would make the model fail."""
    rest, space = context.progress.point.rest, context.space
    bounds = space.lower.copy(), space.upper.copy()
    for i, index in enumerate(space.free):
        for side, sign in zip(bounds, (-1, 1), strict=True):
            values = rest.values.copy()
            values[index] = np.clip(
                values[index] + 6 * sign * amplitudes[i], *(b[i] for b in bounds)
            )
            if fails_at_once(context.simulator, rest, values):
                side[i] = rest.values[index]
    return bounds


def _direct_effect(context: Context, amplitudes: Array, bounds: tuple[Array, Array]) -> Array:
    """How `observe` itself depends on the parameters, which the differences leave out."""
    study, rest, simulator = context.study, context.progress.point.rest, context.simulator
    assert isinstance(simulator, PythonSimulator)
    columns = study.columns[: len(study.observables)]
    effect = np.zeros((len(columns), len(study.free)))
    for i, index in enumerate(study.free):
        low, high = rest.values.copy(), rest.values.copy()
        low[index] = max(low[index] - amplitudes[i], bounds[0][i])
        high[index] = min(high[index] + amplitudes[i], bounds[1][i])
        if high[index] > low[index]:
            change = simulator.outputs(rest.state, high) - simulator.outputs(rest.state, low)
            effect[:, i] = change[columns] / (high[index] - low[index])
    return effect
