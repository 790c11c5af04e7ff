"""Small random disturbances of a Python model's state, for runs that test its stability.

A model without noise can stay for ever on an equilibrium that has become unstable, so its state is
disturbed before each run. Of a random shift, only the part that decays within a timescale is used,
so that conserved totals stay as they are.
"""

import math
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.settling.relaxation import DISTURBANCE
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator

RANDOM_DIRECTIONS = 4
"""This many random directions stand in for all those of a large state. With fewer, an unstable mode
is more likely to be nearly orthogonal to them all. Each costs a run of one timescale."""


@dataclass(frozen=True)
class Disturbances:
    """A few shifts of the state, of which a random combination is applied before each run."""

    shifts: Array
    """The shifts, as (direction, variable)."""

    @staticmethod
    def draw(
        simulator: PythonSimulator,
        equilibrium: Equilibrium,
        scales: Array,
        timescale: float,
        generator: np.random.Generator,
    ) -> "Disturbances":
        """Return random shifts of `equilibrium` that leave its conserved totals unchanged."""
        state, values = equilibrium.state, equilibrium.values
        steps = math.ceil(timescale)
        # Rounding stalls a recovery at about this distance, so a shift must be well beyond it.
        stall_distance = steps * simulator.state_rounding(state, values)
        sizes = np.maximum(DISTURBANCE * scales, 10 * stall_distance)
        normals = generator.standard_normal((RANDOM_DIRECTIONS, len(state)))
        shifts = _upwards_near_zero(state, normals * sizes)

        undisturbed_end = simulator.advance(state.copy(), values, steps)[0]
        ends = np.array([simulator.advance(state + shift, values, steps)[0] for shift in shifts])
        decayed_parts = shifts - (ends - undisturbed_end)
        # Chaotic variability amplifies a shift, so the result is kept to the same order of size.
        bound = 3 * np.abs(shifts).max(axis=0)
        return Disturbances(np.clip(decayed_parts, -bound, bound))

    def apply(self, state: Array, generator: np.random.Generator) -> Array:
        """Return `state` plus a random combination of the shifts, with weights of unit norm."""
        weights = generator.standard_normal(len(self.shifts))
        return state + _upwards_near_zero(state, weights / np.linalg.norm(weights) @ self.shifts)


def _upwards_near_zero(state: Array, shift: Array) -> Array:
    """Return `shift`, made positive for variables near zero, which may be unable to go negative."""
    return np.where(np.abs(state) < 2 * np.abs(shift), np.abs(shift), shift)
