"""The right-hand side of a model with one variable, over a range that shows its other states."""

import contextlib

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator

_POINTS = 67
_DISTANCES = np.geomspace(1e-3, 30, 48)  # at which to look, in units of the state's own size
_NEIGHBOURS = 2  # equilibria to show on each side: the barrier, and the well behind it


def tendencies(
    study: Study, simulator: Simulator, *equilibria: Equilibrium
) -> tuple[Array, Array] | tuple[None, None]:
    """Positions, and the rate of change at each for each of `equilibria`' parameters."""
    if len(study.model.state) != 1:
        return None, None
    simulator.start_run()

    def rates(equilibrium: Equilibrium, positions: Array) -> Array:
        found = np.full(len(positions), np.nan)
        for i, position in enumerate(positions):
            with contextlib.suppress(ModelFailure):  # The model may not be defined so far out.
                found[i] = (
                    simulator.advance(np.array([position]), equilibrium.values, 1)[0][0] - position
                )
        return found / study.model.dt

    centres = [equilibrium.state[0] for equilibrium in equilibria]
    size = max(abs(centres[0]), abs(study.state[0])) or 1.0
    others: list[float] = []
    for equilibrium in equilibria:
        for side in (-1, 1):
            positions = equilibrium.state[0] + side * size * _DISTANCES
            signs = np.sign(rates(equilibrium, positions))
            others += positions[1:][signs[1:] * signs[:-1] < 0][:_NEIGHBOURS].tolist()
    ends = [*centres, *(others or [centres[0] - size / 2, centres[0] + size / 2])]
    margin = 0.15 * np.ptp(ends)
    positions = np.linspace(min(ends) - margin, max(ends) + margin, _POINTS)
    return positions, np.array([rates(equilibrium, positions) for equilibrium in equilibria])
