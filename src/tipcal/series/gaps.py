"""Finding the numbers in an observed record that stand for missing values.

A record is taken to be stationary, so its values are judged by their distribution, whatever their
order. A usual marker such as −9999 is dropped if it lies far outside the range of the other values.
Any other value that lies far out is refused, since only the user knows whether it is real.
A forcing is not stationary, so its values are judged against its own steps.
"""

from collections.abc import Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import FormatError
from tipcal.series.tables.markers import MARKERS, OUTLIER_FACTOR, matches_marker

# Archives of observations also use positive markers, such as 99.99.
_MARKERS_OF_EITHER_SIGN = np.unique([*MARKERS, *-MARKERS])

_SHORT_MARKER_CLEARANCE = 3
"""A marker such as 99 or −999 must lie this many times the range of the other values beyond them.
Less would drop real extremes, and more would leave markers to be refused as outliers."""

_LONG_MARKER_CLEARANCE = 0.2
"""A marker of four digits or more needs only this clearance, since a real value is unlikely to
match it by chance."""

_MIN_DISTINCT_VALUES = 10
"""Outliers are sought only among more distinct values than this. With fewer, a wide gap between
two of them may be one unit of the last digit."""

_SPIKE_FACTOR = 10
"""A forcing's value is an outlier if it lies this many of the largest other steps beyond all other
values, and if under one value in so many equals it. Volcanic years stay well below that."""


def remove_markers(
    values: Array, heading: str, given_markers: Sequence[float] | None, is_forcing: bool = False
) -> tuple[Array, list[float]]:
    """Return the values with NaN for markers and infinities, and the markers that occurred.

    The user's `given_markers` are dropped wherever they lie, and turn off the search for the usual
    markers and for outliers. `heading` names the column in errors.
    """
    distinct = np.unique(values[np.isfinite(values)])
    if not len(distinct):
        raise FormatError(f"{heading} has no values")
    if given_markers is None:
        markers = _usual_markers_in(distinct)
    else:
        markers = _values_matching(distinct, np.array(given_markers))
    values = np.where(np.isin(values, markers) | np.isinf(values), np.nan, values)
    find_outlier = _find_spike if is_forcing else _find_outlier
    if given_markers is None and (outlier := find_outlier(values[~np.isnan(values)])) is not None:
        raise FormatError(
            f"{heading} has a value of {outlier:g}, far from all others. If it marks a gap, give "
            f"`missing: [{outlier:g}]`; if it is real, `missing: []`"
        )
    return values, markers.tolist()


def _values_matching(distinct: Array, markers: Array) -> Array:
    """Return those of the sorted `distinct` values that are next to a marker and match it."""
    below_and_above = np.searchsorted(distinct, markers)[:, None] + [-1, 0]
    neighbours = distinct[below_and_above.clip(0, len(distinct) - 1)]
    return np.unique(neighbours[matches_marker(neighbours, markers[:, None])])


def _usual_markers_in(distinct: Array) -> Array:
    """Return those of the sorted `distinct` values that are usual markers, far from the rest."""
    matches = _values_matching(distinct, _MARKERS_OF_EITHER_SIGN)
    others = np.setdiff1d(distinct, matches)
    if not len(others):
        return matches
    distance = np.maximum(others.min() - matches, matches - others.max())
    is_long = abs(matches) > 9000  # The shortest of four digits is 9999.
    clearance = np.where(is_long, _LONG_MARKER_CLEARANCE, _SHORT_MARKER_CLEARANCE)
    return matches[distance > clearance * np.ptp(others)]


def _find_spike(values: Array) -> float | None:
    """Return the least or the greatest of a forcing's values if it is an outlier, or else None."""
    if len(np.unique(values)) <= _MIN_DISTINCT_VALUES:
        return None
    for extreme in (values.min(), values.max()):
        others = values[values != extreme]
        is_rare = _SPIKE_FACTOR * (len(values) - len(others)) < len(values)
        if (
            is_rare
            and np.abs(others - extreme).min() > _SPIKE_FACTOR * np.abs(np.diff(others)).max()
        ):
            return float(extreme)
    return None


def _find_outlier(values: Array) -> float | None:
    """Return the least or the greatest value if it lies far from the others, or else None.

    That is so if it is `OUTLIER_FACTOR` times as far from the median as nine values in ten, or if
    the gap to its neighbour is twice the range of the others. For a value that recurs, as a marker
    would, half that range is enough.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _MIN_DISTINCT_VALUES:
        return None
    median = np.median(values)
    typical_deviation = np.quantile(np.abs(values - median), 0.9)
    for extreme, neighbour in ((0, 1), (-1, -2)):
        gap = abs(distinct[extreme] - distinct[neighbour])
        range_of_others = np.ptp(distinct) - gap
        is_isolated = gap > (0.5 if counts[extreme] > 1 else 2) * range_of_others
        is_remote = abs(distinct[extreme] - median) > OUTLIER_FACTOR * typical_deviation > 0
        if is_isolated or is_remote:
            return float(distinct[extreme])
    return None
