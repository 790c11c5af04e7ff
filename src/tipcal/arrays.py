"""The array type, and small numerical helpers that the whole package shares."""

import math
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]


def as_array(values: Any) -> Array:
    """Return the number or sequence that a model's function returned, as a vector of doubles.

    Models that are compiled by numba use an equivalent in `tipcal.simulation`.
    """
    return np.array(values, dtype=np.float64, ndmin=1)


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, with zero wherever the denominator is zero."""
    numerator, denominator = np.broadcast_arrays(numerator, denominator)
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator != 0)


def nan_to_none(value: float) -> float | None:
    """Return `value` as a Python float, or None if it is NaN."""
    return None if math.isnan(value) else float(value)


def finite_or_none(values: Array) -> Any:
    """Return `values` as Python numbers for YAML, with None in place of NaN and infinity."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def stored_flag(flag: float) -> bool | None:
    """Return a stored 0 or 1 as a truth value, or None if it is NaN."""
    return None if math.isnan(flag) else bool(flag)


def irregular_weights(count: int) -> Array:
    """Return `count` numbers between 0.5 and 1 that look random, but are the same on every call.

    They give a direction in state space that no symmetry of a model is likely to cancel. They come
    from the fractional parts of e k^1.5 for k = 0, 1, ..., a sequence that has no period.
    """
    fractional_parts, _ = np.modf(np.e * np.arange(count) ** 1.5)
    return 1 - fractional_parts / 2
