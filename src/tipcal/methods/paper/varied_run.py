"""The paper's steps 3 and 4: amplitudes, and the run in which parameters follow AR(1) series."""

from functools import partial

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.paper.noise import NoiseCalibration, persistence_for
from tipcal.methods.paper.records import Amplitudes, WanderingRun
from tipcal.methods.paper.settings import settings_of
from tipcal.records.iteration import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.guards import fails_at_once, require_return
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.runs import VariedRun
from tipcal.statistics.regression import stds_of

HIDDEN_SPAN = 1000  # timescales of varied run, if the observables miss part of the state
_BLOCKS = 8
_FAINT, _RAISED = 1e-6, 3e-5  # fluctuations beside the mean, at which and to which noise is raised


def _state_noise(context: Context) -> float:
    """The factor on the state noise of the varied runs.

    With safeguards it is as low as the fixed run needed. It is raised where fluctuations are
    so faint beside the mean that second-order terms would drown in rounding.
    """
    study, point, settings = context.study, context.progress.point, settings_of(context.study)
    if not settings.safeguards or settings.noise.max_variance:
        return 1.0
    faintness = np.abs(point.equilibrium.outputs[study.columns]) / point.std.clip(1e-300)
    faintest, factor = faintness[: len(study.observables)].min(), float(point.noise_factors.min())
    return _RAISED * faintest if factor == 1 and faintest * _FAINT > 1 else factor


def choose_amplitudes(context: Context, space: ParameterSpace) -> Amplitudes:
    study, point, last = context.study, context.progress.point, context.last_proposal
    settings, equilibrium = settings_of(study).noise, point.equilibrium
    persistence = persistence_for(point.eigenvalue, point.eigenvalue_error)
    ladder: dict[str, Array] = {}
    uncapped: Array | None = last.amplitude if last else None
    if uncapped is None or (context.number - 1) % settings.every == 0:
        found = NoiseCalibration(
            context.simulator,
            equilibrium,
            study.columns[: len(study.observables)],
            point.std * _state_noise(context),
            study.free,
            (space.lower, space.upper),
            space.change_per_e_folding(equilibrium.values),
            persistence,
            settings,
            context.stream("noise").scaled(_state_noise(context)),
        ).run(uncapped)
        uncapped = found.chosen
        ladder = dict(
            significant=found.significant,
            trial_amplitude=found.tried,
            trial_variance=found.variances,
        )
    amplitude = uncapped
    if settings.max_fraction:
        amplitude = np.minimum(uncapped, settings.max_fraction * space.size(equilibrium.values))
    # Smaller changes than this are lost in rounding; such a parameter stays where it is.
    amplitude = np.where(amplitude > 1e-13 * space.scale, amplitude, 0.0)
    return Amplitudes(
        steps=0,
        launches=None,
        scale=space.scale,
        persistence=persistence,
        amplitude=amplitude,
        uncapped=uncapped,
        **ladder,
    )


def wander(context: Context) -> WanderingRun:
    """If the run fails, it is repeated with smaller amplitudes, then to one side only."""
    study, point, space = context.study, context.progress.point, context.space
    settings, size, equilibrium = settings_of(study), len(study.observables), point.equilibrium
    noise = context.records["noise"]
    assert context.var_fit.var is not None
    hidden = len(study.model.state) > size
    least = max(20 * len(study.free) * (1 + size), round(HIDDEN_SPAN * point.timescale * hidden))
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
            equilibrium,
            study.columns[:size],
            context.stream("varied_run").scaled(_state_noise(context)),
            study.free,
            amplitudes,
            noise.persistence,
            bounds,
            window,
        )
        try:
            moments = run.extend(steps, _BLOCKS)
            if steps > point.timescale:  # A shorter one ends too soon for tipping to matter.
                require_return(run, stds_of(moments, size), settings.equilibration, point.timescale)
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
                describe_unknown_slope(study.parameters[i], cause)
                for i in np.flatnonzero(bounds[0] == bounds[1])
            ),
            mean_slope=_mean_slopes(context)
            if several and settings.safeguards and window
            else None,
            series=run.series[:, :size] if window else None,
            parameter_series=run.series[:, size:] if window else None,
        )
    return WanderingRun(steps=0, failure=cause)


def _mean_slopes(context: Context) -> Array:
    """How the equilibrium moves. The one-step fit misses hidden state, and its errors would make
    means that depend on each other seem independent."""
    study, point, space = context.study, context.progress.point, context.space
    base = point.equilibrium

    def mean_change(index: int, offset: float) -> Array:
        moved = context.method.settle(context, base, space.with_offset(base.values, index, offset))
        return (moved.outputs - base.outputs)[study.columns]

    slopes = np.zeros((len(study.tracked), len(study.free)))
    offsets = space.offsets_within_bounds(base.values, np.full(len(study.free), 1e-4))
    for i, offset in enumerate(offsets):
        bounds = space.offset_bounds(base.values, i)
        difference = one_sided_difference(partial(mean_change, i), offset, bounds)
        # If the model fails on both sides, so does any step that moves this parameter, and the
        # search then finds its bounds.
        if difference.result is not None:
            slopes[:, i] = difference.result / difference.offset
    return slopes


def _workable(context: Context, amplitudes: Array) -> tuple[Array, Array]:
    """The bounds, closed on any side where a parameter's series would make the model fail."""
    equilibrium, space = context.progress.point.equilibrium, context.space
    bounds = space.lower.copy(), space.upper.copy()
    for i, index in enumerate(space.free):
        for side, sign in zip(bounds, (-1, 1), strict=True):
            values = equilibrium.values.copy()
            values[index] = np.clip(
                values[index] + 6 * sign * amplitudes[i], *(b[i] for b in bounds)
            )
            if fails_at_once(context.simulator, equilibrium, values):
                side[i] = equilibrium.values[index]
    return bounds


def _direct_effect(context: Context, amplitudes: Array, bounds: tuple[Array, Array]) -> Array:
    """How `observe` itself depends on the parameters, which the differences leave out."""
    study, equilibrium, simulator = (
        context.study,
        context.progress.point.equilibrium,
        context.simulator,
    )
    assert isinstance(simulator, PythonSimulator)
    columns = study.columns[: len(study.observables)]
    effect = np.zeros((len(columns), len(study.free)))
    for i, index in enumerate(study.free):
        low, high = equilibrium.values.copy(), equilibrium.values.copy()
        low[index] = max(low[index] - amplitudes[i], bounds[0][i])
        high[index] = min(high[index] + amplitudes[i], bounds[1][i])
        if high[index] > low[index]:
            change = simulator.outputs(equilibrium.state, high) - simulator.outputs(
                equilibrium.state, low
            )
            effect[:, i] = change[columns] / (high[index] - low[index])
    return effect
