"""Detection of kinks: jumps in a model's derivative, as switches and look-up tables cause.

The model is sampled along a line through its equilibrium, in the direction in which the tuned
parameters move the state. Over a spacing h, the fourth difference of a smooth function falls as h⁴,
but that across a kink only as h. So the sampling zooms in on the largest fourth difference, halving
h each time. If that difference divided by h does not vanish, there is a kink.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from tipcal.arrays import Array, divide_or_zero, irregular_weights
from tipcal.dynamics.linear.differences import EPSILON
from tipcal.errors import ModelFailure
from tipcal.methods.direct.analysis import JacobianAnalysis
from tipcal.simulation.python import PythonSimulator
from tipcal.study.study import Study

# A longer line would find kinks that the search never meets, and a shorter one would miss some.
_PARAMETER_CHANGE = 0.2
"""The line reaches about as far as this relative change of the parameters would move the state."""
_MAX_STATE_CHANGE = 0.1
"""The line moves no state variable by more than this share of its scale."""

_NEGLIGIBLE_JUMP = 1e-4
"""A smaller relative jump of the derivative is ignored. A lower value would report harmless kinks,
and take more halvings to clear a smooth model."""
_HALVINGS = 12
"""A bend is a kink if it is still sharp after this many halvings, at about 1e-4 of the line. With
fewer, steep but smooth functions would count as kinks. With more, rounding would hide real ones."""


def describe_kink(study: Study, simulator: PythonSimulator, analysis: JacobianAnalysis) -> str:
    """Return a clause that says in which quantity the model has a kink, or "" if it has none.

    The quantities are each state variable's change in a step, then the observables that the model
    computes from its state.
    """
    equilibrium = analysis.equilibrium
    linearisation = analysis.linearisation
    stencil = linearisation.stencil
    direction = _line_direction(study, analysis)
    # A model's outputs are the observables that it computes, followed by its state variables.
    is_computed = study.columns < simulator.model.derived_count
    computed_columns = study.columns[is_computed]
    names = [*study.model.state, *np.array(study.tracked)[is_computed]]
    step_change = simulator.tendency(equilibrium.values)
    observe = simulator.function("observe", equilibrium.values)

    @cache
    def evaluate(position: float) -> Array:
        state = equilibrium.state + position * direction
        try:
            observables = observe(state)[computed_columns] if is_computed.any() else np.empty(0)
            return np.append(step_change(state), observables)
        except ModelFailure:
            return np.full(len(names), np.nan)

    state_derivatives = stencil.pattern.matrix(abs(linearisation.entries)) @ abs(direction)
    observable_derivatives = abs(analysis.observable_gradients[is_computed]) @ abs(direction)
    state_rounding = stencil.pattern.matrix(linearisation.errors) @ stencil.steps
    # Single precision keeps about seven digits.
    relative_rounding = EPSILON + (1e-7 if stencil.single_precision else 0)
    observable_rounding = relative_rounding * abs(equilibrium.outputs[computed_columns])
    derivative_scales = np.append(state_derivatives, observable_derivatives)
    kinked = _find_kink(evaluate, derivative_scales, np.append(state_rounding, observable_rounding))
    if kinked is None:
        return ""
    name = names[kinked]
    return f"it has a switch or a look-up table near its equilibrium, which shows in {name}"


def _find_kink(
    evaluate: Callable[[float], Array], derivative_scales: Array, rounding_errors: Array
) -> int | None:
    """Return the index of a quantity that has a kink along the line, or None if all are smooth.

    `evaluate` returns the quantities at a position, which is 0 at the equilibrium and ±1 at the
    ends. They are NaN where the model fails. `derivative_scales` has a bound on each one's
    derivative by the position, at the equilibrium.
    """
    # Nine samples, which at first span the line, give fourth differences about the middle five.
    centre = 0.0
    spacing = 1 / 4
    for _ in range(_HALVINGS):
        with np.errstate(invalid="ignore"):
            samples = [evaluate(centre + k * spacing) for k in range(-4, 5)]
            fourth_differences = np.abs(np.diff(samples, 4, axis=0))
        # Where the model is not defined, the search will not go either.
        fourth_differences = np.where(np.isfinite(fourth_differences), fourth_differences, 0)
        # A fourth difference can amplify rounding errors 16 times, and their estimate is rough.
        beyond_rounding = fourth_differences - 100 * rounding_errors
        with np.errstate(over="ignore"):  # Far along a chain of cells, a derivative can be 1e-320.
            relative_jumps = divide_or_zero(beyond_rounding, spacing * derivative_scales)
        window, quantity = np.unravel_index(relative_jumps.argmax(), relative_jumps.shape)
        if relative_jumps[window, quantity] < _NEGLIGIBLE_JUMP:
            return None
        centre += (window - 2) * spacing
        spacing /= 2
    return int(quantity)


def _line_direction(study: Study, analysis: JacobianAnalysis) -> Array:
    """Return the vector from the equilibrium to one end of the line, in the state's units.

    It sums the equilibrium's linear shifts under each tuned parameter. Their weights are unequal
    and their signs are chosen, so that they do not cancel.
    """
    equilibrium = analysis.equilibrium
    linearisation = analysis.linearisation
    scale = linearisation.stencil.scale
    relative_step = linearisation.stencil.relative_step
    residual = linearisation.tendency(equilibrium.values, equilibrium.state)
    direction = np.zeros(len(equilibrium.state))
    for index, weight in zip(
        study.free_indices, irregular_weights(len(study.free_indices)), strict=True
    ):
        parameter_values = equilibrium.values.copy()
        # A parameter is moved towards zero; or upwards, if it is zero.
        parameter_values[index] -= relative_step * (parameter_values[index] or -1)
        try:
            new_residual = linearisation.tendency(parameter_values, equilibrium.state)
            shift = linearisation.newton_correction(new_residual - residual)
        except ModelFailure:
            continue
        if np.isfinite(shift).all():
            overlap = (direction / scale) @ (shift / scale)
            direction += np.copysign(weight, overlap) * shift
    direction *= _PARAMETER_CHANGE / relative_step
    return direction / max(1, np.abs(direction / scale).max() / _MAX_STATE_CHANGE)
