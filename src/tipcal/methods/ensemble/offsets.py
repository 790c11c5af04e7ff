"""How far the members of the ensemble method lie from the central one. Offsets are in e-foldings.

A difference's error from noise falls with the offset, and its bias from curvature grows. Their sum
is least for an offset that goes as the square root of the noise. So a model with weather takes
*strides*, and one whose runs are nearly exact takes short offsets, which give its local slopes.
"""

import math

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.model.parameter_space import ON_BOUND, ParameterSpace
from tipcal.records.points import Point
from tipcal.search.context import Context

STRIDE = 0.8
"""The longest offset. A longer one would give the mean slope over more than the step that it is to
guide."""
_SHORTEST = 0.02
"""A shorter offset would be lost in the rounding of a program's output."""
_DISTANCE_ERROR_OF_STRIDE, _MEAN_ERROR_OF_STRIDE = 0.005, 0.25
"""A stride is taken if the distance has the first relative error, or if a mean has the second share
of the error that a control run may have."""


def offset_size(point: Point) -> float:
    """Return the offset that suits the errors with which `point` was measured."""
    climate = point.climate
    assert climate is not None
    if point.tipping is None:
        return STRIDE
    for_distance = math.sqrt(point.tipping.error / _DISTANCE_ERROR_OF_STRIDE)
    for_means = divide_or_zero(climate.mean_error, climate.wanted_error) / _MEAN_ERROR_OF_STRIDE
    return float(np.clip(STRIDE * max(for_distance, *for_means), _SHORTEST, STRIDE))


def takes_strides(point: Point) -> bool:
    """Return whether `point` is too noisy for local slopes."""
    return offset_size(point) == STRIDE


def member_offsets(context: Context, space: ParameterSpace) -> Array:
    """Return the offset of each parameter's member, or 0 if it is to have none."""
    point = context.progress.point
    values, size = point.equilibrium.values, offset_size(point)
    bounds = space.step_bounds(values)
    upward, downward = np.minimum(size, bounds.upper), np.maximum(-size, bounds.lower)
    # Offsets go up and down in turn, which shows the curvature, unless a bound is in the way.
    goes_up = upward >= -downward if context.number % 2 else upward > -downward
    offsets = np.where(goes_up, upward, downward)
    if context.previous_update is None or not takes_strides(point):
        return offsets
    if point.climate and point.climate.is_for_last_steps:
        return 0 * offsets
    step = space.step_between(context.previous_update.progress.point.equilibrium.values, values)
    # A parameter that the last step left on its bound is known well enough already.
    is_pinned = bounds.is_on_bound & (np.abs(step) < ON_BOUND)
    return offsets if is_pinned.all() else np.where(is_pinned, 0, offsets)
