"""The threshold as an objective: its value from one continuation, and its slopes at the point.

The threshold is the value of a forcing parameter H at which the equilibrium loses stability. It is
sought from the forcing's starting value up to a limit. At the threshold, the decay rate r of the
critical mode is zero. Moving a parameter p and the forcing so that it stays zero gives
dH/dp = −(dr/dp) / (dr/dH), where the equilibrium follows each. At a fold both derivatives grow
without bound, but their ratio does not, so a point just short of it serves for every kind.

A slope is a derivative per e-folding, which is a change of a parameter by about a factor of e.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.branches import BranchSearch
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.threshold_problem import NONE, ThresholdProblem
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import StoredEquilibrium, ThresholdPoint, TippingSlopes
from tipcal.records.progress import Progress
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.forced_threshold import forced_threshold_point
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_OFFSET_IN_JACOBIAN_STEPS = 10
"""An offset is this many times the relative step of the Jacobian's finite differences. If it is
smaller, the Jacobian's change is lost in its error; if it is larger, curvature biases the slope."""


def find_threshold_point(
    study: Study,
    simulator: Simulator,
    equilibrium: Equilibrium,
    linear: Linearisation | None = None,
) -> ThresholdPoint:
    """Return the threshold of an equilibrium. `linear` is its linearisation, if that is known.

    `ModelFailure` is raised if the model tips in a way that gives the search no slopes.
    """
    if study.tunes_forced_runs:
        return forced_threshold_point(study, simulator, equilibrium)
    assert isinstance(simulator, PythonSimulator) and study.threshold is not None
    search = BranchSearch(simulator, ThresholdProblem.of(study), equilibrium, linear=linear)
    if search.problem.is_collapsed(equilibrium.outputs):
        raise ModelFailure("the model is past the level of `collapse` from the start")
    try:
        branch = search.find()
    except UnreliableJacobian:
        if not search.path:
            raise
        branch = None
    if branch is None or (branch.end and branch.end.kind == "jump"):
        last_branch = search.path[-1]
        last_forcing = last_branch.curve.forcing(last_branch.points[-1].position)
        raise ModelFailure(
            f"the model fails or is not smooth at {study.threshold.parameter} = "
            f"{last_forcing:.4g}, which leaves no slopes to search by; try a nearer limit, or "
            "`goal: destabilize`"
        )
    if not math.isnan(search.diagram.last_stable_forcing):
        raise ModelFailure("the model passes the level of `collapse` gradually, at no threshold")
    bifurcation = branch.end
    last_point = branch.points[-1]
    forcing = bifurcation.forcing if bifurcation else study.threshold.limit
    return ThresholdPoint(
        kind=bifurcation.kind if bifurcation else NONE,
        forcing=forcing,
        distance=abs(forcing - search.start_forcing),
        rate_at_limit=0.0 if bifurcation else last_point.rate,
        last_equilibrium=StoredEquilibrium.of(branch.curve.equilibrium(last_point)),
        difference_settings=last_point.linearisation.difference_settings,
    )


class _DecayRates:
    """The modes' decay rates at one equilibrium, and their derivatives as the equilibrium moves."""

    def __init__(self, linearisation: Linearisation, equilibrium: Equilibrium) -> None:
        self._linearisation = linearisation
        self._equilibrium = equilibrium
        self._modes = linearisation.modes
        self._offset = _OFFSET_IN_JACOBIAN_STEPS * linearisation.stencil.relative_step
        self._tendency = linearisation.tendency(equilibrium.values, equilibrium.state)
        self.rates = self._modes.decay_rates

    def parameter_slopes(
        self, space: ParameterSpace, names: Sequence[str]
    ) -> tuple[Array, dict[str, str]]:
        """Return the rates' slopes as (mode, parameter), and why any is unknown and left at 0."""
        values = self._equilibrium.values
        slopes = np.zeros((len(self.rates), len(names)))
        unknown_slopes = {}
        offsets = space.offsets_within_bounds(values, np.full(len(names), self._offset))
        for i, name in enumerate(names):
            evaluate = partial(self._difference_quotient, partial(space.with_offset, values, i))
            difference = one_sided_difference(evaluate, offsets[i], space.offset_bounds(values, i))
            if difference.result is None:
                unknown_slopes[name] = f"near the threshold, {difference.failure}"
            else:
                slopes[:, i] = difference.result
        return slopes, unknown_slopes

    def derivative_along(self, direction: Array) -> Array:
        """Return the rates' derivatives along a change of the parameter values; NaN if unknown."""
        values = self._equilibrium.values
        evaluate = partial(self._difference_quotient, lambda offset: values + offset * direction)
        derivative = one_sided_difference(evaluate, self._offset, (-math.inf, math.inf)).result
        return np.full(len(self.rates), np.nan) if derivative is None else derivative

    def _difference_quotient(self, values_at: Callable[[float], Array], offset: float) -> Array:
        """Return the change of each rate per unit of offset, towards `values_at(offset)`."""
        linearisation = self._linearisation
        values = self._equilibrium.values
        state = self._equilibrium.state
        parameter_change = values_at(offset) - values
        tendency_change = linearisation.tendency(values + parameter_change, state) - self._tendency
        state_shift = linearisation.newton_correction(tendency_change)
        # Near a fold the equilibrium moves very far, so only a fraction of the offset is taken.
        relative_shift = np.abs(state_shift / linearisation.stencil.scale).max()
        fraction = 1 / max(1, relative_shift / self._offset)
        moved = linearisation.at_nearby_point(
            values + fraction * parameter_change, state + fraction * state_shift
        )
        return self._modes.rate_changes(moved) / (fraction * offset)


def tipping_slopes(
    study: Study,
    simulator: Simulator,
    space: ParameterSpace,
    names: Sequence[str],
    progress: Progress,
) -> tuple[TippingSlopes, dict[str, str]]:
    """Return the slopes of each mode's threshold, and the reason for any parameter's being unknown.

    The parameters are those of `space`, which have these `names`.
    `ModelFailure` is raised if dr/dH cannot be measured, since every slope is divided by it.
    """
    tipping = progress.point.tipping
    assert isinstance(simulator, PythonSimulator) and tipping and progress.start_mode
    assert tipping.last_equilibrium and tipping.difference_settings
    equilibrium = tipping.last_equilibrium.equilibrium
    simulator.start_run()
    linearisation = Linearisation.from_settings(simulator, equilibrium, tipping.difference_settings)
    decay = _DecayRates(linearisation, equilibrium)
    rate_slopes, unknown_slopes = decay.parameter_slopes(space, names)

    # A mode's loss is −dr/dH times the change of the forcing from its start to the threshold.
    # Dividing a change of r by it gives a relative change of the distance to the threshold.
    index = study.forcing_index
    back_to_start = np.zeros(len(equilibrium.values))
    back_to_start[index] = progress.point.equilibrium.values[index] - equilibrium.values[index]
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
