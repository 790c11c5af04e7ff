"""One-sided finite differences with respect to a parameter, with an offset that adapts.

The derivative of f is estimated as (f(p + h) − f(p)) / h. Every slope that comes from offsetting
a parameter is taken through `one_sided_difference`, so all treat a failing model alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.parameter_space import ParameterSpace
from tipcal.statistics.var import DegenerateObservables

T = TypeVar("T")

_MAX_ATTEMPTS = 7
"""This allows both directions at each of three sizes, and one adjustment of the size. More would
rescue few parameters, and if the model is an external program, each attempt must start it again."""


@dataclass(frozen=True)
class Difference(Generic[T]):
    """What offsetting one parameter has shown."""

    offset: float
    """The offset h that was used in the end. It is zero if none could be used."""
    result: T | None
    """What the evaluation returned at that offset. It is None if none could be used."""
    failure: str = ""
    """Without a result, this says why the last attempt failed."""


def one_sided_difference(
    evaluate: Callable[[float], T],
    offset: float,
    bounds: tuple[float, float],
    relative_effect: Callable[[T], float] | None = None,
    max_effect: float = 1.0,
) -> Difference[T]:
    """Return the result of `evaluate` at the first offset that works and is small enough.

    The first attempt is at `offset`, and all stay within `bounds`. An offset at which the model
    fails is reversed, and if that fails too, it is made ten times smaller.

    `relative_effect` returns a result's effect as a multiple of the effect that is wanted. If that
    exceeds `max_effect`, curvature would bias the slope, so the offset is scaled down to suit.
    """
    lower, upper = bounds
    difference: Difference[T] = Difference(0.0, None, "its bounds do not let it move")
    for attempt in range(_MAX_ATTEMPTS):
        offset = min(max(offset, lower), upper)
        if offset == 0:
            break
        try:
            result = evaluate(offset)
        except (ModelFailure, DegenerateObservables) as failure:
            if difference.result is None:
                difference = Difference(0.0, None, str(failure))
            may_reverse = attempt % 2 == 0 and lower <= -offset <= upper
            offset = -offset if may_reverse else offset / 10
            continue
        difference = Difference(offset, result)
        effect = relative_effect(result) if relative_effect else 0.0
        if not effect > max_effect:
            break
        offset /= effect
    return difference


def slopes_by_parameter(
    space: ParameterSpace,
    values: Array,
    change_at: Callable[[Array], Array],
    size: int,
    offset: float,
    max_slope: float = math.inf,
) -> tuple[Array, dict[str, str]]:
    """Return slopes per e-folding as (quantity, parameter), and why any are unknown and left at 0.

    `change_at` returns how `size` quantities change from `values` to other parameter values. An
    offset is made smaller if its change is that of a slope above `max_slope`.
    """
    slopes = np.zeros((size, len(space.names)))
    unknown_slopes = {}
    offsets = space.offsets_within_bounds(values, np.full(len(space.names), offset))

    def change_with(index: int, own_offset: float) -> Array:
        return change_at(space.with_offset(values, index, own_offset))

    for i, name in enumerate(space.names):
        difference = one_sided_difference(
            partial(change_with, i),
            offsets[i],
            space.offset_bounds(values, i),
            relative_effect=lambda change: np.abs(change).max(initial=0) / offset,
            max_effect=max_slope,
        )
        if difference.result is None:
            unknown_slopes[name] = difference.failure
        else:
            slopes[:, i] = difference.result / difference.offset
    return slopes, unknown_slopes
