"""Estimating the rounding error of a model's step, as from single precision or a loose solver.

The method follows Moré and Wild (2011), "Estimating computational noise". The step is evaluated at
points along a short line through a state. A smooth function is almost a low-order polynomial there,
so its high-order divided differences consist of rounding error alone.

A step's outputs are the model's observables, followed by the new state. Its noise is the white
noise that drives the model, which here only serves as a scale for variables that are near zero.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tipcal.arrays import Array, irregular_weights
from tipcal.errors import ModelFailure

SINGLE_PRECISION_EPSILON = float(np.finfo(np.float32).eps)
"""The machine epsilon of single precision."""

_POSITIONS = np.cumsum(np.sqrt([2, 7, 3, 11, 5, 13, 6, 17, 10, 19, 14, 23, 15])) / 3
"""The positions of the points along the line, about one unit apart. The gaps are incommensurate,
because at even gaps the rounding errors can be the same at every point, and so cancel."""
_DIFFERENCE_ORDER = 4
"""The order of the divided differences. A lower order lets more of the function's curvature
through, and a higher one leaves fewer differences, of which a kink spoils more."""
_RELATIVE_SPACING = 1e-5
"""The distance between points, relative to each variable: about a hundred epsilons of single
precision. Closer points could round to the same number, and wider ones show more curvature."""
_NEGLIGIBLE_ROUNDING = 1e-11
"""An error below this fraction of an output is put down to double precision. It lies midway, on a
logarithmic scale, between the epsilons of single and double precision."""
_INHERITED_ROUNDING = 1e-7
"""An output that is a small difference of large terms inherits their rounding. In double precision
that is at most this fraction of its change between two points, since those lie at least some
billion epsilons apart."""


class Rounding(NamedTuple):
    """The standard deviation of one step's rounding error in each output."""

    measured: Array
    """The error, or zero where it is negligible beside that output."""
    beyond_double: Array
    """The error, or zero also where cancellation in double precision explains it."""


@dataclass(frozen=True)
class _LineEstimate:
    """What the points along one line show."""

    rounding: Rounding
    is_unresolved: Array
    """For each output, whether most of the gaps between points were too small to affect it."""


def estimate_rounding(step: Callable[[Array], Array], state: Array, noise_std: Array) -> Rounding:
    """Return the rounding error in each output of `step` near `state`.

    `noise_std` is the standard deviation of one step's noise on each variable.
    """

    def along(spacing: Array) -> _LineEstimate:
        return _estimate_along_line(step, state, spacing, noise_std)

    spacing = _first_spacing(state, noise_std)
    first = along(spacing)
    rounding = first.rounding
    # On a line a tenth as long, rounding error stays the same, while the part that is due to
    # curvature falls 10⁴-fold. The division by 30 separates these two cases. A variable far from
    # its zero may cross all of its curvature along the first line, so this is done repeatedly.
    for shortening in (10, 100, 1000):
        if not rounding.measured.any():
            break
        shorter = along(spacing / shortening)
        is_confirmed = shorter.is_unresolved | (shorter.rounding.measured > rounding.measured / 30)
        rounding = _select(is_confirmed, rounding, shorter.rounding)

    # If the step adds a small anomaly to a large number, only a longer line affects the result.
    # Its spacing may reach the variable's own size or, near zero, a large multiple of its noise.
    is_unresolved = first.is_unresolved
    max_spacing = np.maximum(np.abs(state), 1e4 * noise_std)
    with contextlib.suppress(ModelFailure):
        for stretch in (1e2, 1e4, 1e6):
            if not is_unresolved.any() or (stretch * spacing > max_spacing).any():
                break
            longer = along(stretch * spacing)
            rounding = _select(is_unresolved, longer.rounding, rounding)
            is_unresolved = is_unresolved & longer.is_unresolved
    return rounding


def _first_spacing(state: Array, noise_std: Array) -> Array:
    """Return the vector between neighbouring points of the first line. It points away from zero."""
    # A variable near zero moves by 1 % of its noise, or by a tiny amount if it has no noise.
    distances = np.maximum(_RELATIVE_SPACING * np.abs(state), 0.01 * noise_std)
    distances[distances == 0] = _RELATIVE_SPACING * _RELATIVE_SPACING
    return np.where(state < 0, -distances, distances) * (2 * irregular_weights(len(state)))


def _select(condition: Array, if_true: Rounding, if_false: Rounding) -> Rounding:
    return Rounding(*np.where(condition, if_true, if_false))


def _estimate_along_line(
    step: Callable[[Array], Array],
    state: Array,
    spacing: Array,
    noise_std: Array,
) -> _LineEstimate:
    points = state + _POSITIONS[:, None] * spacing
    outputs = np.array([step(point) for point in points])
    changes = np.diff(outputs, axis=0)
    is_unaffected = changes == 0
    # A variable is also unaffected if it only passes its own change on, to a few machine epsilons.
    tendency_changes = np.abs(changes[:, -len(state) :] - np.diff(points, axis=0))
    is_unaffected[:, -len(state) :] |= tendency_changes <= 1e-15 * np.abs(points[-1])

    errors = _scatter_about_polynomial(outputs)
    errors = np.where(errors > _NEGLIGIBLE_ROUNDING * np.abs(outputs).max(axis=0), errors, 0)
    is_beyond_double = _exceeds_double_precision(errors, outputs, noise_std)
    rounding = Rounding(errors, np.where(is_beyond_double, errors, 0))
    return _LineEstimate(rounding, is_unresolved=is_unaffected.mean(axis=0) > 0.5)


def _exceeds_double_precision(errors: Array, outputs: Array, noise_std: Array) -> Array:
    """Return, for each output, whether double precision cannot explain its rounding error.

    That is so if its values are single-precision numbers, or if the error is large both beside the
    output itself and beside what it could inherit from the terms that make it up.
    """
    sizes = np.abs(outputs).max(axis=0)
    with np.errstate(over="ignore"):
        fits_single = (outputs.astype(np.float32) == outputs).all(axis=0)
    # The few bits that survive a cancellation fit a single too, but their error is far larger.
    is_single = fits_single & (errors < 100 * SINGLE_PRECISION_EPSILON * sizes)
    is_inherited = errors < _INHERITED_ROUNDING * np.abs(np.diff(outputs, axis=0)).max(axis=0)
    # A variable that happens to be zero is taken to have a scale far above one step's noise.
    sizes[-len(noise_std) :] += 1e3 * noise_std
    # An output without one significant digit is what is left of terms that cancel exactly.
    has_lost_digits = (errors > _NEGLIGIBLE_ROUNDING * sizes) & (errors < sizes / 10)
    return is_single | (has_lost_digits & ~is_inherited)


def _scatter_about_polynomial(outputs: Array) -> Array:
    """Return the standard deviation of the errors in each column of `outputs`, as (point, output).

    The weights of each divided difference are scaled to unit norm, so that it has the variance of
    one error. A kink spoils a few of the differences, so their median is used.
    """
    width = _DIFFERENCE_ORDER + 1
    positions = sliding_window_view(_POSITIONS, width)
    # The weight of point i is 1 / Π (tᵢ − tⱼ) over j ≠ i. The identity fills in for j = i.
    weights = 1 / (positions[:, :, None] - positions[:, None] + np.eye(width)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    windows = sliding_window_view(outputs - outputs[0], width, axis=0)
    differences = np.einsum("wok,wk->wo", windows, weights)  # window, output, point in the window
    # For normal errors, the standard deviation is 1.48 times the median absolute value.
    return 1.48 * np.median(np.abs(differences), axis=0)
