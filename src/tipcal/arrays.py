"""Array types shared by the whole package."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]


def as_array(values: Any) -> Array:
    """What a model's function returned, as a vector. The compiler has its own version."""
    return np.array(values, dtype=np.float64, ndmin=1)


def divide_or_zero(top: Array, bottom: Array) -> Array:
    """`top / bottom`, with zero wherever `bottom` is zero."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0)


def irregular_weights(count: int) -> Array:
    """Fixed numbers from 0.5 to 1, in no order, for a direction that no symmetry cancels."""
    return 1 - np.modf(np.e * np.arange(count) ** 1.5)[0] / 2
