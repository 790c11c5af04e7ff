"""How coarsely a model computes: in single precision, as JAX does, or with a loose solver.

Along a short line through a state a step is all but a polynomial, so what its high differences
show is rounding (Moré and Wild 2011, "Estimating computational noise").
"""

import contextlib
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tipcal.arrays import Array, uneven
from tipcal.errors import ModelFailure

SINGLE = float(np.finfo(np.float32).eps)

_ALONG = np.cumsum(np.sqrt([2, 7, 3, 11, 5, 13, 6, 17, 10, 19, 14, 23, 15])) / 3
"""Uneven steps: at even ones, rounding can fall into step with the line and hide."""
_ORDER = 4
_SPACING = 1e-5  # of each variable: a hundred roundings of single precision
_EXACT = 1e-11
"""Rounding below this share of an output is that of double precision, which does no harm."""


def find_rounding(step: Callable[[Array], Array], state: Array, noise: Array) -> Array:
    """The standard deviation of one step's error in each output; zero where it is negligible.

    `step` gives all outputs, which end with the state. `noise` sizes variables that are zero.
    """
    direction = np.where(state < 0, -1, 1) * np.maximum(_SPACING * np.abs(state), 0.01 * noise)
    direction[direction == 0] = _SPACING * _SPACING
    direction *= 2 * uneven(len(state))

    def along(direction: Array) -> tuple[Array, Array]:
        """Each output's scatter, and whether the model mostly failed to notice a move."""
        line = state + _ALONG[:, None] * direction
        outputs = np.array([step(point) for point in line])
        moves = np.diff(outputs, axis=0)
        unmoved = moves == 0
        passed_on = np.abs(moves[:, -len(state) :] - np.diff(line, axis=0))
        unmoved[:, -len(state) :] |= passed_on <= 1e-15 * np.abs(line[-1])
        return _scatter(outputs), unmoved.mean(axis=0) > 0.5

    rounding, blind = along(direction)
    # A small anomaly that is added to a large number inside the step needs a longer line.
    with contextlib.suppress(ModelFailure):
        for length in (1e2, 1e4, 1e6):
            if not blind.any() or (length * direction > np.maximum(abs(state), 1e4 * noise)).any():
                break
            longer, still_blind = along(length * direction)
            rounding, blind = np.where(blind, longer, rounding), blind & still_blind
    return rounding


def _scatter(outputs: Array) -> Array:
    """A kink spoils a few of the divided differences, hence their median."""
    places = sliding_window_view(_ALONG, _ORDER + 1)
    weights = 1 / (places[:, :, None] - places[:, None] + np.eye(_ORDER + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    windows = sliding_window_view(outputs - outputs[0], _ORDER + 1, axis=0)
    scatter = 1.48 * np.median(np.abs(np.einsum("wok,wk->wo", windows, weights)), axis=0)
    return np.where(scatter > _EXACT * np.abs(outputs).max(axis=0), scatter, 0.0)
