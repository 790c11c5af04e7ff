"""Finding values in an external program's output that cannot be data.

These are NaN, infinities, missing-value markers such as −9999, and spikes: values that jump far
from their neighbours and soon return. A series may be a transient, so a value is not suspect merely
because it lies far from the mean.
"""

from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.series.tables.markers import MARKERS, OUTLIER_FACTOR, matches_marker

_MARKER_CLEARANCE = 0.1
"""All other values must lie at least this fraction of a marker's size away from it. Less would
refuse a quiet series that comes close to a marker, and more would miss markers near the data."""

_ROWS_BEFORE_SPIKE = 8
"""A spike must dwarf the changes in this many rows before it. With fewer, an accelerating collapse
could pass for a spike; with more, one spike could hide the next."""

_MAX_SPIKE_ROWS = 10
"""A spike must return within this many rows. More would catch longer faults, but also real
excursions."""

_RETURN_TOLERANCE = 0.1
"""A series has returned if it is within this fraction of the jump from its earlier value. More
would take a partial recovery for a return, and less would miss spikes on a trend."""

_MIN_RELATIVE_CHANGE = 1e-3
"""Without noise, the typical change counts as at least this fraction of the series' size, because
in a constant series a change of the last printed digit would be a spike. A larger floor would hide
small spikes."""


class Fault(NamedTuple):
    """A value that cannot be data."""

    row: int
    description: str
    """A noun phrase for the value, to be used within a sentence."""


def find_fault(values: Array, noisy: bool) -> Fault | None:
    """Return the first fault in one series, or None. `noisy` says whether noise drove the run."""
    if np.isnan(values).any():
        return Fault(int(np.isnan(values).argmax()), "a missing value or NaN")
    if np.isinf(values).any():
        return Fault(int(np.isinf(values).argmax()), "an infinite value")
    row = _first_marker(values)
    if row is not None:
        return Fault(row, f"{values[row]:g}, which marks a missing value,")
    row = _first_spike(values, noisy)
    if row is not None:
        return Fault(row, f"a lone wild value ({values[row]:g} after {values[row - 1]:g})")
    return None


def _first_marker(values: Array) -> int | None:
    """Return the first row that holds a missing-value marker, or None.

    A series may pass through a marker's value, so a match counts only if it is further from all
    other values than they are from each other.
    """
    nearest_in_range = np.clip(MARKERS, values.min(), values.max())
    for marker in MARKERS[matches_marker(nearest_in_range, MARKERS)]:
        is_marked = matches_marker(values, marker)
        others = values[~is_marked]
        if others.size:
            clearance = max(np.ptp(others), _MARKER_CLEARANCE * abs(marker))
            is_marker = np.abs(others - marker).min() > clearance
        else:  # A model at equilibrium is constant too, but hardly at such an extreme number.
            is_marker = marker <= -999 or marker > 1e20
        if is_marker:
            return int(is_marked.argmax())
    return None


def _first_spike(values: Array, noisy: bool) -> int | None:
    """Return the first row with a sudden jump that soon returns or ends the series, or None.

    A quick recovery also begins with a jump, and tipping ends in one, but neither returns.
    """
    if len(values) <= _ROWS_BEFORE_SPIKE:
        return None
    changes = np.abs(np.diff(values))
    floor = 0 if noisy else _MIN_RELATIVE_CHANGE * abs(np.median(values))
    typical_change = max(np.quantile(changes, 0.75), floor)  # Spikes hardly move a quartile.
    if typical_change == 0:
        return None
    for row in 1 + np.flatnonzero(changes > OUTLIER_FACTOR * typical_change):
        jump = changes[row - 1]
        earlier_changes = changes[max(row - 1 - _ROWS_BEFORE_SPIKE, 0) : row - 1]
        is_sudden = row > 1 and jump > OUTLIER_FACTOR * earlier_changes.max()
        later_values = values[row + 1 : row + 1 + _MAX_SPIKE_ROWS]
        is_back = np.abs(later_values - values[row - 1]) < _RETURN_TOLERANCE * jump
        # An oscillating recovery also passes its earlier value, but does not stay for two rows.
        stays_back = is_back & np.append(is_back[1:], True)
        if is_sudden and (not later_values.size or stays_back.any()):
            return int(row)
    return None
