"""Checks that a model still works, and has not tipped out of its basin of attraction.

A basin is tested by letting the model run without noise, and seeing whether it returns to the known
equilibrium. Throughout, `timescale` is the model's recovery time in steps, and `columns` are the
indices of observables among the model's outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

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


def require_reversible(
    new: Equilibrium,
    go_back: Callable[[], Equilibrium],
    distance_from_old: Callable[[Equilibrium], float],
    resolution: float,
) -> None:
    """Raise `LeftBasin` unless undoing a change of the parameters brings the model back from `new`.

    `go_back` returns the equilibrium that the model then reaches. Two equilibria count as one if
    their distance is within the `resolution`.
    """
    distance_moved = distance_from_old(new)
    if distance_moved <= resolution:
        return
    try:
        returned = go_back()
    except ModelFailure:
        returned = new
    if distance_from_old(returned) > max(RETURN_FRACTION * distance_moved, resolution):
        raise LeftBasin("the model left its starting basin")


def require_same_basin(study: Study, simulator: Simulator, old: Point, new: Equilibrium) -> None:
    """Raise `LeftBasin` if the model tipped when its parameters changed from `old` to `new`."""
    settings = with_loose_tolerance(study.settings.equilibration)
    go_back = partial(settle, simulator, new.state, old.equilibrium.values, settings, old.timescale)
    distance_from_old = partial(_scaled_distance, study, simulator, old)
    require_reversible(new, go_back, distance_from_old, _SAME_STATE_DISTANCE)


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


@dataclass(frozen=True)
class Basin:
    """The basin of attraction of an equilibrium."""

    simulator: Simulator
    equilibrium: Equilibrium
    columns: Array
    stds: Array
    """The standard deviations of the first observables in `columns`."""
    settings: Equilibration
    timescale: float

    def contains(self, state: Array) -> bool:
        """Return whether the model goes from `state` to within half a std of the equilibrium."""
        simulator, equilibrium = self.simulator, self.equilibrium
        settings = with_loose_tolerance(self.settings)
        try:
            end = settle(simulator, state, equilibrium.values, settings, self.timescale)
        except ModelFailure:
            return False
        compared = self.columns[: len(self.stds)]
        shift = (end.outputs - equilibrium.outputs)[compared]
        # Rounding errors add up over a timescale. The factor 4 leaves each equilibrium that much.
        rounding = self.timescale * simulator.rounding(equilibrium.state, equilibrium.values)
        return bool(
            (np.abs(divide_or_zero(shift, self.stds + 4 * rounding[compared])) <= 0.5).all()
        )

    def can_noise_tip(self, pattern: Array) -> bool:
        """Return whether a rare fluctuation of either sign would tip the model.

        `pattern` is a fluctuation of the state by one standard deviation.
        """
        sizes = DISTURBANCE_IN_STDS, -DISTURBANCE_IN_STDS
        return not all(self.contains(self.equilibrium.state + size * pattern) for size in sizes)


def require_return_to_equilibrium(
    run: Run, stds: Array, settings: Equilibration, timescale: float
) -> None:
    """Raise `LeftBasin` unless the model returns to its equilibrium from the end of a noisy run.

    `stds` are the standard deviations of the run's first observables.
    """
    basin = Basin(run.simulator, run.equilibrium, run.columns, stds, settings, timescale)
    if not basin.contains(run.state):
        raise LeftBasin("the noise carried the model out of its starting basin")


def immediate_failure(simulator: Simulator, equilibrium: Equilibrium, values: Array) -> str:
    """Return how the model fails within two steps at the parameter `values`; "" if it does not."""
    try:
        simulator.start_run()
        simulator.advance(equilibrium.state, values, 2)
    except ModelFailure as failure:
        return str(failure)
    return ""
