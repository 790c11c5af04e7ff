"""The tendency dx/dt of a model with one state variable, for a figure in the report.

It is estimated as the change in one model step, divided by dt. The range of x is chosen to show
the neighbouring equilibria, which are the zeros of the tendency.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

_CURVE_POINTS = 67
"""The number of points on each curve. Each costs one model step, and too few show as corners."""

_SEARCH_DISTANCES = np.geomspace(1e-3, 30, 48)
"""Other equilibria are sought at these distances, as multiples of the size of x. Each distance is
about 25 % beyond the last, so two equilibria that are closer together than that may be missed."""


def tendencies(
    study: Study, simulator: Simulator, *equilibria: Equilibrium
) -> tuple[Array, Array] | tuple[None, None]:
    """Return values of x with shape (point,), and dx/dt there with shape (equilibrium, point).

    Each row is for the parameter values of one of `equilibria`. Both results are None unless the
    model has exactly one state variable.
    """
    if len(study.model.state) != 1:
        return None, None
    simulator.start_run()
    lowest, highest = _range_to_show(study, simulator, equilibria)
    positions = np.linspace(lowest, highest, _CURVE_POINTS)
    changes = [_change_in_one_step(simulator, each.values, positions) for each in equilibria]
    return positions, np.array(changes) / study.model.dt


def _range_to_show(
    study: Study, simulator: Simulator, equilibria: Sequence[Equilibrium]
) -> tuple[float, float]:
    """Return a range of x that holds `equilibria` and their neighbours, with a margin."""
    known = [equilibrium.state[0] for equilibrium in equilibria]
    size = max(abs(known[0]), abs(study.state[0])) or 1.0
    neighbours: list[float] = []
    for equilibrium in equilibria:
        for direction in (-1, 1):
            positions = equilibrium.state[0] + direction * size * _SEARCH_DISTANCES
            signs = np.sign(_change_in_one_step(simulator, equilibrium.values, positions))
            zeros = positions[1:][signs[1:] * signs[:-1] < 0]
            # The first two are the unstable equilibrium, and the stable one beyond it.
            neighbours += zeros[:2].tolist()
    if not neighbours:
        neighbours = [known[0] - size / 2, known[0] + size / 2]
    shown = known + neighbours
    margin = 0.15 * np.ptp(shown)
    return min(shown) - margin, max(shown) + margin


def _change_in_one_step(simulator: Simulator, parameter_values: Array, positions: Array) -> Array:
    """Return the change of x in one step from each position, or NaN where the model fails."""
    changes = np.full(len(positions), np.nan)
    for i, position in enumerate(positions):
        with contextlib.suppress(ModelFailure):
            next_state = simulator.advance(np.array([position]), parameter_values, 1)[0]
            changes[i] = next_state[0] - position
    return changes
