"""Finding where equilibria jump along one parameter, from settled runs alone."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import Equilibration
from tipcal.dynamics.settle import roughly, settle
from tipcal.errors import ModelFailure
from tipcal.model.rest import Rest
from tipcal.simulation.simulator import Simulator

GRID = 40  # equilibria along a stretch
_LEFT = 0.25  # of the change between two neighbours: if so much outlasts halving, it is a jump
_SLIGHT = 0.01  # of the whole range: a smaller jump is no tipping


@dataclass(frozen=True)
class Station:
    position: float
    rest: Rest


@dataclass(frozen=True)
class Walker:
    """Settles the model at positions along a path of one parameter."""

    simulator: Simulator
    start: Rest
    which: int
    forcing: Callable[[float], float]
    column: int
    """The output that is watched."""
    settings: Equilibration
    timescale: float

    def settle(self, origin: Station, position: float) -> Station:
        values, state = self.start.values.copy(), origin.rest.state
        values[self.which] = self.forcing(position)
        if self.simulator.sees_state:  # Or it could stay on an equilibrium that is now unstable.
            state = state + 1e-3 * (self.start.state - state)
        rest = settle(self.simulator, state, values, roughly(self.settings), self.timescale)
        return Station(position, rest)

    def heights(self, *stations: Station) -> Array:
        return np.array([station.rest.outputs[self.column] for station in stations])

    def gaps(
        self, stations: Sequence[Station], count: int, halvings: int
    ) -> Iterator[tuple[Station, Station]]:
        """In order, the two sides of each jump among the `count` largest changes.

        A steep response is no jump. Only a gap between neighbouring equilibria counts.
        """
        heights = self.heights(*stations)
        changes = np.abs(np.diff(heights))
        for i in np.sort(np.argsort(-changes)[:count]):
            left, right = stations[i], stations[i + 1]
            with contextlib.suppress(ModelFailure):  # Settling can stall at the very fold.
                for _ in range(halvings):
                    middle = self.settle(left, (left.position + right.position) / 2)
                    first, second = np.abs(np.diff(self.heights(left, middle, right)))
                    left, right = (left, middle) if first > second else (middle, right)
                    if max(first, second) < _LEFT * changes[i]:
                        break
            least = max(_LEFT * changes[i], _SLIGHT * np.ptp(heights), 1e-9 * np.abs(heights).max())
            if np.ptp(self.heights(left, right)) > least:
                yield left, right
