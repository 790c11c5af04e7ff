"""The slopes of a bifurcation's forcing H, from the modes' decay rates just short of it.

At the threshold, the decay rate r of the critical mode is zero. Moving a parameter p and the
forcing so that it stays zero gives dH/dp = −(dr/dp) / (dr/dH), where the equilibrium follows each.
At a fold both derivatives grow without bound, but their ratio does not, so a point just short of it
serves for every kind.
"""

import math

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.threshold_problem import NONE
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.records.points import TippingSlopes
from tipcal.records.progress import Progress
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.finite_differences import one_sided_difference, slopes_by_parameter

_OFFSET_IN_JACOBIAN_STEPS = 10
"""An offset is this many times the relative step of the Jacobian's finite differences. If it is
smaller, the Jacobian's change is lost in its error; if it is larger, curvature biases the slope."""


class _DecayRates:
    """The modes' decay rates at one equilibrium, and their derivatives as the equilibrium moves."""

    def __init__(self, linearisation: Linearisation, equilibrium: Equilibrium) -> None:
        self._linearisation = linearisation
        self._equilibrium = equilibrium
        self._modes = linearisation.modes
        self._offset = _OFFSET_IN_JACOBIAN_STEPS * linearisation.stencil.relative_step
        self._tendency = linearisation.tendency(equilibrium.values, equilibrium.state)
        self.rates = self._modes.decay_rates

    def parameter_slopes(self, space: ParameterSpace) -> tuple[Array, dict[str, str]]:
        """Return the rates' slopes as (mode, parameter), and why any is unknown and left at 0."""
        slopes, unknown = slopes_by_parameter(
            space, self._equilibrium.values, self._changes, len(self.rates), self._offset
        )
        return slopes, {name: f"near the threshold, {why}" for name, why in unknown.items()}

    def derivative_along(self, direction: Array) -> Array:
        """Return the rates' derivatives along a change of the parameter values; NaN if unknown."""
        values = self._equilibrium.values
        derivative = one_sided_difference(
            lambda offset: self._changes(values + offset * direction) / offset,
            self._offset,
            (-math.inf, math.inf),
        ).result
        return np.full(len(self.rates), np.nan) if derivative is None else derivative

    def _changes(self, other_values: Array) -> Array:
        """Return the change of each rate, to first order, at other parameter values."""
        linearisation = self._linearisation
        values = self._equilibrium.values
        state = self._equilibrium.state
        parameter_change = other_values - values
        tendency_change = linearisation.tendency(values + parameter_change, state) - self._tendency
        state_shift = linearisation.newton_correction(tendency_change)
        # Near a fold the equilibrium moves very far, so only a fraction of the offset is taken.
        relative_shift = np.abs(state_shift / linearisation.stencil.scale).max()
        fraction = 1 / max(1, relative_shift / self._offset)
        moved = linearisation.at_nearby_point(
            values + fraction * parameter_change, state + fraction * state_shift
        )
        return self._modes.rate_changes(moved) / fraction


def tipping_slopes(
    simulator: Simulator, progress: Progress, space: ParameterSpace, forcing_index: int
) -> tuple[TippingSlopes, dict[str, str]]:
    """Return the slopes of each mode's threshold, and the reason for any parameter's being unknown.

    `ModelFailure` is raised if dr/dH cannot be measured, since every slope is divided by it.
    """
    tipping = progress.point.tipping
    assert isinstance(simulator, PythonSimulator) and tipping and progress.start_mode
    assert tipping.last_equilibrium and tipping.difference_settings
    equilibrium = tipping.last_equilibrium.equilibrium
    simulator.start_run()
    linearisation = Linearisation.from_settings(simulator, equilibrium, tipping.difference_settings)
    decay = _DecayRates(linearisation, equilibrium)
    rate_slopes, unknown_slopes = decay.parameter_slopes(space)

    # A mode's loss is −dr/dH times the change of the forcing from its start to the threshold.
    # Dividing a change of r by it gives a relative change of the distance to the threshold.
    back_to_start = np.zeros(len(equilibrium.values))
    back_to_start[forcing_index] = (progress.point.equilibrium.values - equilibrium.values)[
        forcing_index
    ]
    losses = decay.derivative_along(back_to_start)
    if tipping.kind != NONE and not abs(losses[0]) > 0:
        raise ModelFailure("the critical mode's dependence on the forcing could not be measured")

    rivals = 1 + np.flatnonzero(losses[1:] > 0)  # These modes also approach instability.
    rival_slopes = rate_slopes[rivals] / losses[rivals, None]
    separations = decay.rates[rivals] / losses[rivals]
    if tipping.kind == NONE:  # This differentiates the second term of `goal.threshold_objective`.
        critical_slopes = rate_slopes[0] / (progress.start_mode.rate + tipping.rate_at_limit)
    else:
        critical_slopes = rate_slopes[0] / losses[0]
        separations = separations - decay.rates[0] / losses[0]
    slopes = TippingSlopes(
        separation=np.append(0, np.maximum(separations, 0)),
        slope=np.vstack([critical_slopes, rival_slopes]),
    )
    return slopes, unknown_slopes
