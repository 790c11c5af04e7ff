"""Checking what the functions of a Python model return, and explaining the errors they raise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import BlowUp, ConfigError, ModelFailure, describe_exception

_REAL_DTYPE_KINDS = "fiub"  # numpy's codes for float, integer, unsigned integer and boolean


def checked_vector(result: Any, size: int, function_name: str, model_name: str) -> Array:
    """Return the `result` of a model's function as a vector, if it is `size` real numbers."""
    try:
        array = np.array(result, ndmin=1)
    except ValueError:  # It is ragged, and is reported below as something other than numbers.
        array = np.array([None])
    if array.dtype.kind == "c":
        raise ModelFailure(f"the model's {function_name} gave a complex number")
    is_real = array.dtype.kind in _REAL_DTYPE_KINDS
    if array.shape != (size,) or not is_real:
        returned = f"shape {array.shape}" if is_real else f"{result!r:.60}"
        quantity = "observable" if function_name == "observe" else "state variable"
        raise ConfigError(
            f"{model_name}: {function_name} must return one number for each {quantity}, "
            f"{size} in all, but returned {returned}."
        )
    return array.astype(np.float64)


def failure_from(error: BaseException) -> ModelFailure:
    """Return the failure to raise for an exception in the model. An overflow is a blow-up."""
    failure_class = BlowUp if isinstance(error, OverflowError) else ModelFailure
    return failure_class(f"the model raised {describe_exception(error)}")


def draws_random_numbers(step: Callable[[Array], Array], state: Array) -> bool:
    """Return whether a step that gives different results for one `state` does so at random.

    The other possibility is that it remembers earlier calls. If it is called again and again, the
    effect of a memory fades or drifts one way, while that of random numbers goes up and down.
    """
    # After four changes in which a short memory may fade, there are two halves of 14 changes.
    skipped, half_length = 4, 14
    results = [step(state) for _ in range(1 + skipped + 2 * half_length)]
    changes = np.diff(results, axis=0)[skipped:]
    early_size = np.abs(changes[:half_length]).mean(axis=0)
    late_size = np.abs(changes[half_length:]).mean(axis=0)
    # Random changes keep their size, which is far above rounding error.
    persists = late_size > np.maximum(early_size / 5, 1e-9 * np.abs(state))
    # Successive changes of independent numbers differ in sign two times in three.
    alternates = (changes[1:] * changes[:-1] < 0).mean(axis=0) > 0.3
    return bool((persists & alternates).any())
