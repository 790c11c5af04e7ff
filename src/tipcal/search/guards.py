"""Checks that a model still works, and has not tipped out of its basin of attraction.

A basin is tested by letting the model run without noise, and seeing whether it returns to the known
equilibrium. Throughout, `timescale` is the model's recovery time in steps, and `columns` are the
indices of observables among the model's outputs.
"""

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.settings import Equilibration
from tipcal.dynamics.settling.accelerated_run import fluctuation
from tipcal.dynamics.settling.approach import RELATIVE_NOISE_FLOOR, RETURN_FRACTION
from tipcal.dynamics.settling.settle import settle, with_loose_tolerance
from tipcal.errors import LeftBasin, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import Point
from tipcal.simulation.runs import Run
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

DISTURBANCE_IN_STDS = 6
"""The model must recover from a disturbance of this many standard deviations. For a cubic potential
the barrier is then 6 times the noise's energy. With fewer, long noisy runs tip; with more, a search
stops further from the tipping point."""
_SAME_STATE_DISTANCE = 0.1
"""Two equilibria count as one if they differ by less than this fraction of the fluctuations that
noise causes. If it is smaller, the error of an equilibrium can pass for tipping; if it is larger, a
small jump goes unnoticed."""


def require_same_basin(study: Study, simulator: Simulator, old: Point, new: Equilibrium) -> None:
    """Raise `LeftBasin` if the model tipped when its parameters changed from `old` to `new`.

    It has tipped if it does not return to the old equilibrium once the change is undone.
    """
    distance_moved = _scaled_distance(study, simulator, old, new)
    if distance_moved <= _SAME_STATE_DISTANCE:
        return
    settings = with_loose_tolerance(study.settings.equilibration)
    try:
        returned = settle(simulator, new.state, old.equilibrium.values, settings, old.timescale)
    except ModelFailure:
        returned = new
    remaining_distance = _scaled_distance(study, simulator, old, returned)
    if remaining_distance > max(RETURN_FRACTION * distance_moved, _SAME_STATE_DISTANCE):
        raise LeftBasin("the model left its starting basin")


def _scaled_distance(study: Study, simulator: Simulator, old: Point, new: Equilibrium) -> float:
    """Return the largest difference between two equilibria, in units of the noisy fluctuations.

    The state is compared if it can be seen, and otherwise the observables are.
    """
    if simulator.has_visible_state:
        start = old.equilibrium.state
        end = new.state
        # Rounding errors add up over a timescale. They are scaled so that they alone never make
        # two states count as different.
        rounding = simulator.state_rounding(start, old.equilibrium.values)
        rounding_allowance = old.timescale / _SAME_STATE_DISTANCE * rounding
        unit = fluctuation(simulator, old.timescale) + rounding_allowance
    else:
        start = old.equilibrium.outputs[study.columns]
        end = new.outputs[study.columns]
        unit = old.std
    return float(
        np.abs(divide_or_zero(end - start, unit + RELATIVE_NOISE_FLOOR * np.abs(start))).max()
    )


def require_return_to_equilibrium(
    run: Run, stds: Array, settings: Equilibration, timescale: float
) -> None:
    """Raise `LeftBasin` unless the model returns to its equilibrium from the end of a noisy run.

    `stds` are the standard deviations of the run's first observables.
    """
    if not _returns_from(
        run.state, run.simulator, run.equilibrium, run.columns, stds, settings, timescale
    ):
        raise LeftBasin("the noise carried the model out of its starting basin")


def can_noise_tip(
    simulator: Simulator,
    equilibrium: Equilibrium,
    pattern: Array,
    columns: Array,
    stds: Array,
    settings: Equilibration,
    timescale: float,
) -> bool:
    """Return whether a rare fluctuation of either sign would tip the model.

    `pattern` is a fluctuation of the state by one standard deviation, and `stds` are the standard
    deviations of the first observables in `columns`.
    """
    for size in (DISTURBANCE_IN_STDS, -DISTURBANCE_IN_STDS):
        disturbed = equilibrium.state + size * pattern
        if not _returns_from(disturbed, simulator, equilibrium, columns, stds, settings, timescale):
            return True
    return False


def _returns_from(
    state: Array,
    simulator: Simulator,
    equilibrium: Equilibrium,
    columns: Array,
    stds: Array,
    settings: Equilibration,
    timescale: float,
) -> bool:
    """Return whether the model goes from `state` to within half a std of `equilibrium`."""
    loose_settings = with_loose_tolerance(settings)
    try:
        end = settle(simulator, state, equilibrium.values, loose_settings, timescale)
    except ModelFailure:
        return False
    compared = columns[: len(stds)]
    shift = (end.outputs - equilibrium.outputs)[compared]
    # Rounding errors add up over a timescale. The factor 4 leaves each equilibrium that much error.
    rounding = timescale * simulator.rounding(equilibrium.state, equilibrium.values)[compared]
    return bool((np.abs(divide_or_zero(shift, stds + 4 * rounding)) <= 0.5).all())


def immediate_failure(simulator: Simulator, equilibrium: Equilibrium, values: Array) -> str:
    """Return how the model fails within two steps at the parameter `values`; "" if it does not."""
    try:
        simulator.start_run()
        simulator.advance(equilibrium.state, values, 2)
    except ModelFailure as failure:
        return str(failure)
    return ""
