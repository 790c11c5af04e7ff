"""Finding the values in a program's output that are not data."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tipcal.arrays import Array

_NINES = [-(10.0**digits - last) for digits in range(2, 10) for last in (1, 0.1, 0.01)]
MARKERS = np.array(
    [*_NINES, -9.99e8, -32767, -32768, -2147483647, -2147483648]
    + [sign * size for sign in (1, -1) for size in (1e20, *10.0 ** np.arange(30, 39), 9.96921e36)]
)
"""What the field's programs and formats write for a missing value."""
_PRINTED = 5e-7  # how far single precision, or six printed digits, can move a marker

_WILD = 50
"""A jump this many times the changes around it is not the model's doing: heavy-tailed noise
reaches a tenth of that."""
_BEFORE, _LONGEST = 8, 10  # rows: those that a jump is compared with, and the most it may last
_SLIGHT = 1e-3
"""Without noise a series may stand still, and then its last digit's flicker would be wild. So its
changes count as at least this share of its size."""


def find_fault(values: Array, noisy: bool) -> tuple[int, str] | None:
    """The first row of one series that cannot be data, and what it holds instead."""
    if np.isnan(values).any():
        return int(np.isnan(values).argmax()), "a missing value or NaN"
    if np.isinf(values).any():
        return int(np.isinf(values).argmax()), "an infinite value"
    row = _first_marker(values)
    if row is not None:
        return row, f"{values[row]:g}, which marks a missing value,"
    row = _first_wild(values, noisy)
    if row is not None:
        return row, f"a lone wild value ({values[row]:g} after {values[row - 1]:g})"
    return None


def _first_marker(values: Array) -> int | None:
    """A series may pass through a marker's value, so it counts only if the rest keep away."""
    for marker in MARKERS[_near(MARKERS, np.clip(MARKERS, values.min(), values.max()))]:
        marked = _near(marker, values)
        rest = values[~marked]
        if rest.size:
            apart = np.abs(rest - marker).min() > max(np.ptp(rest), 0.1 * abs(marker))
        else:  # A model at rest repeats itself too, but hardly at so odd a number.
            apart = marker <= -999 or marker > 1e20
        if apart:
            return int(marked.argmax())
    return None


def _near(marker: Array, values: Array) -> Array:
    return np.abs(values - marker) <= _PRINTED * np.abs(marker)


def _first_wild(values: Array, noisy: bool) -> int | None:
    """A jump out of the blue that is soon taken back, or that ends the series.

    A quick recovery also begins with a jump, and tipping ends in one; but neither comes back.
    """
    if len(values) <= _BEFORE:
        return None
    changes = np.abs(np.diff(values))
    usual = max(np.quantile(changes, 0.75), 0 if noisy else _SLIGHT * abs(np.median(values)))
    if usual == 0:
        return None
    earlier = sliding_window_view(np.concatenate([np.zeros(_BEFORE), changes]), _BEFORE)
    for row in 1 + np.flatnonzero(changes > _WILD * usual):
        jump, after = changes[row - 1], values[row + 1 : row + 1 + _LONGEST]
        # A ringing recovery comes back as well, but does not stay.
        back = np.abs(after - values[row - 1]) < jump / 10
        ends = not after.size or (back & np.append(back[1:], True)).any()
        if ends and row > 1 and jump > _WILD * earlier[row - 1].max():
            return int(row)
    return None
