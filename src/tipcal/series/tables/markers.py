"""Missing-value markers: numbers such as −9999 that files hold in place of a missing value.

A real series may pass through such a number, so a match is a marker only if it lies far from the
other values. How far depends on the use. A program's output may be a transient, and a false alarm
rejects a run (`simulation.screening`); an observed record is stationary, and the user can overrule
the judgement (`series.gaps`).
"""

import numpy as np

from tipcal.arrays import Array

# −99, −99.9, −99.99, −999, and so on.
_NINES = [-(10.0**digits - last) for digits in range(2, 10) for last in (1, 0.1, 0.01)]
_INTEGER_FILL_VALUES = [-32767, -32768, -2147483647, -2147483648]
_NETCDF_FILL_VALUE = 9.96921e36
_HUGE_VALUES = [1e20, *10.0 ** np.arange(30, 39), _NETCDF_FILL_VALUE]
_GRADS_UNDEFINED = -9.99e8

MARKERS = np.array(
    [
        *_NINES,
        _GRADS_UNDEFINED,
        *_INTEGER_FILL_VALUES,
        *_HUGE_VALUES,
        *(-value for value in _HUGE_VALUES),
    ]
)
"""The markers that climate programs and file formats write."""

_MARKER_TOLERANCE = 5e-7
"""The relative error of a marker that was stored in single precision, or printed with seven
significant digits."""

OUTLIER_FACTOR = 50
"""A deviation this many times the typical one is taken for a fault, such as an unknown marker. A
smaller factor would refuse heavy-tailed noise, and a larger one would let more faults through."""


def matches_marker(values: Array, markers: Array) -> Array:
    """Return whether each value equals its marker but for rounding. The arguments broadcast."""
    return np.abs(values - markers) <= _MARKER_TOLERANCE * np.abs(markers)
