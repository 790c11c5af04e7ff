"""Looking for switches and look-up tables along the way that a search would move the state."""

import numpy as np

from tipcal.arrays import Array, divide_or_zero, irregular_weights
from tipcal.config.study import Study
from tipcal.dynamics.differences import EPSILON, change_of
from tipcal.errors import ModelFailure
from tipcal.methods.direct.analysis import Analysis
from tipcal.simulation.python import PythonSimulator

_MOVE, _FURTHEST = 0.2, 0.1  # e-foldings of each parameter; and at most this share of the state
_KINK = 1e-4  # a relative jump of the slope that is too small to matter
_ZOOMS = 12  # halvings: what is still sharp at a four-thousandth of the way is a kink


def find_kink(study: Study, simulator: PythonSimulator, at: Analysis) -> str:
    """What is not smooth, or nothing.

    Over a spacing h, a smooth function's fourth difference falls as h⁴, and a kink's only as h.
    So zoom in on the largest until it fades, or does not.
    """
    x, stencil, way = at.equilibrium.state, at.linear.stencil, _way(study, at)
    derived = study.columns < simulator.model.derived
    change, observe = (
        change_of(simulator, at.equilibrium.values),
        simulator.function("observe", at.equilibrium.values),
    )
    names = [*study.model.state, *np.array(study.tracked)[derived]]
    slopes = np.append(
        stencil.pattern.matrix(abs(at.linear.entries)) @ abs(way), abs(at.rows[derived]) @ abs(way)
    )
    errors = stencil.pattern.matrix(at.linear.errors) @ stencil.steps
    rounding = np.append(
        errors,
        (EPSILON + stencil.single_precision * 1e-7)
        * abs(at.equilibrium.outputs[study.columns[derived]]),
    )
    seen: dict[float, Array] = {}

    def value(t: float) -> Array:
        if t not in seen:
            try:
                own = observe(x + t * way)[study.columns[derived]] if derived.any() else np.empty(0)
                seen[t] = np.append(change(x + t * way), own)
            except ModelFailure:
                seen[t] = np.full(len(names), np.nan)
        return seen[t]

    middle, spacing = 0.0, 0.25
    for _ in range(_ZOOMS):
        with np.errstate(invalid="ignore"):
            fourth = np.abs(np.diff([value(middle + k * spacing) for k in range(-4, 5)], 4, axis=0))
        # Where the model is not defined, the search will not go either.
        jumps = divide_or_zero(
            np.where(np.isfinite(fourth), fourth, 0) - 100 * rounding, spacing * slopes
        )
        window, row = np.unravel_index(jumps.argmax(), jumps.shape)
        if jumps[window, row] < _KINK:
            return ""
        middle, spacing = middle + (window - 2) * spacing, spacing / 2
    return f"it has a switch or a look-up table near its equilibrium, which shows in {names[row]}"


def _way(study: Study, at: Analysis) -> Array:
    """The equilibrium's shifts under each parameter, added so that they do not cancel."""
    equilibrium, stencil, way = (
        at.equilibrium,
        at.linear.stencil,
        np.zeros(len(at.equilibrium.state)),
    )
    here = at.linear.change(equilibrium.values, equilibrium.state)
    for index, weight in zip(study.free, irregular_weights(len(study.free)), strict=True):
        values = equilibrium.values.copy()
        values[index] -= stencil.fraction * (values[index] or -1)
        try:
            shift = at.linear.newton_correction(at.linear.change(values, equilibrium.state) - here)
        except ModelFailure:
            continue
        if np.isfinite(shift).all():
            way += np.copysign(weight, (way / stencil.scale) @ (shift / stencil.scale)) * shift
    way *= _MOVE / stencil.fraction
    return way / max(1, np.abs(way / stencil.scale).max() / _FURTHEST)
