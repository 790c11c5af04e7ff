"""Settling no further than it takes to tell where the means will end."""

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.study import Study
from tipcal.dynamics.approach import BACK, SHORTEST, SettlingRun, approach
from tipcal.dynamics.run_statistics import linear_trend
from tipcal.dynamics.settle import step_limit
from tipcal.errors import LeftBasin, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import Point
from tipcal.search.context import Context
from tipcal.search.holds import Holds
from tipcal.simulation.simulator import Simulator

_SPUN_UP = 1e-3  # of the way come, and of a tenth of each output: the kicks' own wait does the rest
# A drift is an approach so slow that a run of these rows shows no curvature. At this share of the
# change, that means more than 40 lengths of the run.
_DRIFT_ROWS, _STRAIGHT = 4096, 1e-3
_KNOWN = 0.01  # of a tolerance: how well a held mean is known
_OF_MISS = 0.05  # or of how far it is off, as long as it is still to be corrected
_NEAR = 0.2  # of the way come: further from its limit, a model may yet tip
_CORRECTION = 0.05  # of a parameter: after a smaller change, settling is linear and soon foreseen


def spin_up(study: Study, simulator: Simulator) -> Equilibrium:
    """Return where a program's outputs come to rest from its start, or only drift steadily."""
    settings = study.settings.equilibration
    share, columns = settings.tolerance or _SPUN_UP, np.arange(len(study.model.outputs))

    def unsettled(arrival: SettlingRun) -> Array:
        scale = arrival.reach + np.abs(arrival.decay.limit) / 10
        return divide_or_zero(
            arrival.left, share * scale + 3 * np.minimum(arrival.decay.noise, scale / 100)
        )

    def excess(arrival: SettlingRun) -> Array:
        return np.where(_drifts_steadily(arrival), 0, unsettled(arrival))

    first, cap = settings.steps + SHORTEST, step_limit(settings, None)
    arrival = approach(simulator, study.state, study.values, columns, first, cap, excess)
    equilibrium, late = (
        arrival.equilibrium(study.values, columns),
        arrival.series[:, arrival.rows // 2 :],
    )
    for i in np.flatnonzero(unsettled(arrival) > 1):
        equilibrium.outputs[i], rate = arrival.last[i], linear_trend(late)[0][i] / late.shape[1]
        simulator.notice += (
            f" After {arrival.rows} steps, {study.model.outputs[i]} still drifts steadily, by "
            f"{rate:.2g} a step. Its mean is taken from there, and is no equilibrium. If that is a "
            "very slow approach to one, raise equilibration.steps."
        )
    return equilibrium


def _drifts_steadily(arrival: SettlingRun) -> Array:
    """Return which outputs follow a straight line through the last three quarters of a long run."""
    if arrival.rows < _DRIFT_ROWS:
        return np.zeros(len(arrival.series), bool)
    change, residual = linear_trend(arrival.series[:, arrival.rows // 4 :])
    curvature = np.ptp([part.mean(axis=1) for part in np.array_split(residual, 3, axis=1)], axis=0)
    noise = np.min([part.std(axis=1) for part in np.array_split(residual, 8, axis=1)], axis=0)
    is_straight = curvature <= _STRAIGHT * np.abs(change) + noise
    return is_straight & (
        residual.std(axis=1) <= np.minimum(2 * noise, np.abs(change)) + arrival.jitter
    )


def extrapolate(
    context: Context, start: Equilibrium, values: Array, holds: Holds | None
) -> Equilibrium:
    """The means' limits, as precisely as `holds` need them; with the state not yet quite there."""
    study, point = context.study, context.progress.point
    settings, columns = study.settings.equilibration, study.columns
    assert point.kick is not None

    def excess(arrival: SettlingRun) -> Array:
        near = _NEAR * np.maximum(arrival.reach, point.spread) + 5 * arrival.decay.noise
        allowed = near.copy()
        if holds is not None:
            means = holds.is_mean
            misses = np.abs(holds.residual(arrival.decay.limit[holds.tracked]))[means] - 1
            share = max(_KNOWN, _OF_MISS * misses.max(initial=0))
            allowed[holds.tracked[means]] = share * holds.tolerance[means]
        floor = 3 * np.minimum(arrival.decay.noise, _NEAR * point.spread)
        error = divide_or_zero(
            arrival.fitter.limit_error, np.maximum(allowed, floor) + 1e-3 * arrival.jitter
        )
        return np.maximum(error, divide_or_zero(arrival.left, near + arrival.jitter))

    context.simulator.start_run()
    is_correction = np.allclose(values, start.values, _CORRECTION, 0)
    first = settings.steps + (point.kick.length if is_correction else point.kick.wait)
    cap = step_limit(settings, point.kick.length / 30)
    return approach(
        context.simulator, start.state, values, columns, first, cap, excess
    ).equilibrium(values, columns)


def require_way_back(context: Context, old: Point, new: Equilibrium) -> None:
    """A model has tipped if taking the change back does not bring it back."""
    columns, spread = context.study.columns, old.spread

    def distance(equilibrium: Equilibrium) -> float:
        scale = spread + 1e-6 * np.abs(old.equilibrium.outputs[columns])
        return float(
            np.abs(
                divide_or_zero((equilibrium.outputs - old.equilibrium.outputs)[columns], scale)
            ).max()
        )

    if (moved := distance(new)) <= 1:  # A kick moves it as far.
        return
    try:
        back = extrapolate(context, new, old.equilibrium.values, None)
    except ModelFailure:
        back = new
    if distance(back) > max(BACK * moved, 1):
        raise LeftBasin("the model left its starting basin")
