"""How far the members of the ensemble method lie from the central one. Offsets are in e-foldings.

A difference's error from noise falls with the offset, and its bias from curvature grows. So the
offset is in proportion to the noise. A model with weather takes *strides*, and one whose runs are
nearly exact takes short offsets, which give its local slopes.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.model.parameter_space import ON_BOUND, ParameterSpace
from tipcal.records.points import Point
from tipcal.search.context import Context

_STRIDE = 0.8
"""The longest offset. A longer one would give the mean slope over more than the step that it is to
guide."""
_MAX_SHARE_OF_BOUNDS = 1 / 3
"""For the same reason, an offset spans at most this share of the interval between the bounds."""
_SHORTEST = 0.02
"""A shorter offset would be lost in the rounding of a program's output."""
_OFFSET_PER_ERROR = 30
"""A short offset is this many times the relative error of the distance. That leaves a slope with an
error of 0.05, which is about what curvature adds."""
_ERROR_FOR_STRIDES = 0.004
"""From this relative error on, one iteration's members are too few for slopes."""


def takes_strides(point: Point) -> bool:
    """Return whether `point` is too noisy for local slopes."""
    return point.tipping is None or point.tipping.error >= _ERROR_FOR_STRIDES


def offset_size(point: Point) -> float:
    """Return the offset that suits the error with which `point` was measured."""
    if point.tipping is None or takes_strides(point):
        return _STRIDE
    return max(_OFFSET_PER_ERROR * point.tipping.error, _SHORTEST)


def member_offsets(context: Context, space: ParameterSpace) -> Array:
    """Return the offset of each parameter's member, or 0 if it is to have none."""
    point = context.progress.point
    values = point.equilibrium.values
    bounds = space.step_bounds(values)
    size = np.minimum(offset_size(point), _MAX_SHARE_OF_BOUNDS * (bounds.upper - bounds.lower))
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
