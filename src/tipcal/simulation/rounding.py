"""How coarsely a model computes: in single precision, as JAX does, or with a loose solver.

Along a short line through a state a step is all but a polynomial, so what its high differences
show is rounding (Moré and Wild 2011, "Estimating computational noise").
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tipcal.arrays import Array, irregular_weights
from tipcal.errors import ModelFailure

SINGLE = float(np.finfo(np.float32).eps)

_ALONG = np.cumsum(np.sqrt([2, 7, 3, 11, 5, 13, 6, 17, 10, 19, 14, 23, 15])) / 3
"""Uneven steps: at even ones, rounding can fall into step with the line and hide."""
_ORDER = 4
_SPACING = 1e-5  # of each variable: a hundred roundings of single precision
_EXACT = 1e-11
"""Rounding below this share of an output is that of double precision, which does no harm."""
_CANCELLED = 1e-13
"""An output that is a difference of large terms, and may be zero but for that, is rounded by up to
this share of the model's largest value in double precision."""
_ABOVE_NOISE = 1e3  # a variable is taken to be at least so many times as large as its noise


class Rounding(NamedTuple):
    """The standard deviation of one step's error in each output."""

    measured: Array
    """Zero where it is negligible beside that output."""
    beyond_double: Array
    """The same, but zero also where larger numbers in double precision explain it."""


def find_rounding(
    step: Callable[[Array], Array], state: Array, noise: Array, start: Array
) -> Rounding:
    """Return the rounding of each output of `step`, whose outputs end with the state.

    The `noise` and the model's `start` size the variables that are zero.
    """
    direction = np.where(state < 0, -1, 1) * np.maximum(_SPACING * np.abs(state), 0.01 * noise)
    direction[direction == 0] = _SPACING * _SPACING
    direction *= 2 * irregular_weights(len(state))

    def along(direction: Array) -> tuple[Array, Array]:
        """Return both kinds of rounding, and whether each output mostly missed the moves."""
        line = state + _ALONG[:, None] * direction
        outputs = np.array([step(point) for point in line])
        moves = np.diff(outputs, axis=0)
        unmoved = moves == 0
        passed_on = np.abs(moves[:, -len(state) :] - np.diff(line, axis=0))
        unmoved[:, -len(state) :] |= passed_on <= 1e-15 * np.abs(line[-1])
        scatter = _scatter(outputs)
        scatter *= scatter > _EXACT * np.abs(outputs).max(axis=0)
        beyond_double = scatter * _exceeds_double_precision(scatter, outputs, noise, start)
        return np.array([scatter, beyond_double]), unmoved.mean(axis=0) > 0.5

    rounding, blind = along(direction)
    if rounding[1].any():  # Rounding stays along a shorter line, but a function's own bends do not.
        shorter, unmoved = along(direction / 10)
        rounding = np.where(unmoved | (shorter[0] > rounding[0] / 300), rounding, shorter)
    # A small anomaly that is added to a large number inside the step needs a longer line.
    with contextlib.suppress(ModelFailure):
        for length in (1e2, 1e4, 1e6):
            if not blind.any() or (length * direction > np.maximum(abs(state), 1e4 * noise)).any():
                break
            longer, still_blind = along(length * direction)
            rounding, blind = np.where(blind, longer, rounding), blind & still_blind
    return Rounding(*rounding)


def _exceeds_double_precision(scatter: Array, outputs: Array, noise: Array, start: Array) -> Array:
    """A small output may inherit the rounding of large ones, unless it is stored as a single."""
    sizes = np.abs(outputs).max(axis=0)
    with np.errstate(over="ignore"):
        is_single = (outputs.astype(np.float32) == outputs).all(axis=0)
    is_single &= scatter < 100 * SINGLE * sizes  # A remnant of a few bits fits a single too.
    is_inherited = scatter < _CANCELLED * max(sizes.max(), np.abs(start).max())
    sizes[-len(noise) :] += _ABOVE_NOISE * noise
    return is_single | ((scatter > _EXACT * sizes) & ~is_inherited)


def _scatter(outputs: Array) -> Array:
    """A kink spoils a few of the divided differences, hence their median."""
    places = sliding_window_view(_ALONG, _ORDER + 1)
    weights = 1 / (places[:, :, None] - places[:, None] + np.eye(_ORDER + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    windows = sliding_window_view(outputs - outputs[0], _ORDER + 1, axis=0)
    return 1.48 * np.median(np.abs(np.einsum("wok,wk->wo", windows, weights)), axis=0)
