"""Learning the scale of each state variable, which is the size of a large change of it.

Difference steps, disturbances and tolerances are all fractions of these scales. So that no result
depends on a variable's unit or zero, its scale comes from how the model responds to it:

1. It starts as the variable's *size*: its magnitude, or how far it moves if that is more.
2. It is cut to the *linear range*. The variable is displaced by ten times more at each rung of a
   ladder, until the response of some equation is no longer proportional. That finds the hundredths
   of a degree that matter to a temperature of 288.
3. It is made consistent with the couplings. A change of one variable by its scale must not throw
   another far out of its linear range, nor move it by very much more than its scale.

The function that is probed is the *tendency*, the change of the state in one time step.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from tipcal.arrays import Array
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.sparsity import SMALL_FRACTION, SparsityPattern, VectorFunction

_LOWEST_RUNG = 1e-9
"""The first displacement, relative to the variable's size. It is well above the rounding error, and
within the linear range of a variable whose zero lies a million such ranges away."""
_ANY_SIZE = 1e20
"""A variable that starts at zero may have any scale between the inverse of this and this."""
_NONLINEARITY = 0.1
"""A response is proportional if its slope changes by less than this share from rung to rung."""
_MAX_OVERSHOOT = 10
"""A change of one variable by its scale may move another by this many linear ranges. Any
disturbance is a far smaller fraction of a scale. With less, feedback loops would shrink their own
scales."""
_SAME_UNIT = 4
"""Two variables that act on each other equally to within the square of this get equal scales."""


class _Response(NamedTuple):
    """What one ladder has shown."""

    linear_range: Array
    """For each variable, the displacement at which proportionality ends. It may be infinite."""
    slopes: Array
    """The Jacobian's entries, or 0 where the response was never proportional."""
    tendency: Array


class Scales(NamedTuple):
    """The scale of each variable."""

    values: Array
    is_guessed: Array
    """Whether it rests on a guess, although the variable acts on others."""


def learn_scales(
    tendencies: Sequence[VectorFunction], state: Array, least_sizes: Array, given: Array
) -> Scales:
    """Return the scale of each variable near `state`.

    `tendencies` are those at the model's own parameters, and at any forcing that it is to meet.
    `least_sizes` come from the starting state and the noise, and are 0 where those tell nothing.
    `given` has the user's scales, and NaN for the others.
    """
    is_given = ~np.isnan(given)
    if is_given.all():
        return Scales(given, ~is_given)
    sizes = np.where(is_given, given, np.maximum(np.abs(state), np.abs(least_sizes)))
    responses = []
    with contextlib.suppress(UnreliableJacobian), np.errstate(all="ignore"):
        # A long probe can saturate a term, and a short one can be lost in rounding.
        probes = np.where(sizes, sizes, SMALL_FRACTION)
        long, short = (
            SparsityPattern.detect(or_nan(tendencies[-1]), state, share * probes)
            for share in (SMALL_FRACTION, 100 * _LOWEST_RUNG)
        )
        pattern = long.union(short)
        for tendency in map(or_nan, tendencies):
            responses.append(_climb(tendency, pattern, state, sizes, least_sizes, ~is_given))
    if not responses:  # The model is too large for a Jacobian.
        return Scales(np.where(sizes, sizes, 1.0), sizes == 0)

    # A slope that happens to be near zero makes a range too short, so the longest that ends counts.
    ranges = np.nan_to_num([each.linear_range for each in responses], posinf=0).max(axis=0)
    ranges = np.where(is_given, given, np.where(ranges, ranges, np.inf))
    slopes = np.max([np.abs(each.slopes) for each in responses], axis=0)
    rates = _rates(pattern, slopes)
    speeds = np.nan_to_num([np.abs(each.tendency) for each in responses], posinf=0).max(axis=0)
    # A variable that starts at zero and has hardly left it is as large as its motion or its range.
    is_unsized = (least_sizes == 0) & ~is_given
    sizes = np.maximum(sizes, speeds / rates)
    is_at_zero = is_unsized & np.isfinite(ranges) & (sizes < SMALL_FRACTION**2 * ranges)
    scales = np.where(is_at_zero, ranges, np.minimum(sizes, ranges))
    gains = _gains(pattern, slopes, rates)

    def completed(guess: float) -> Array:
        levelled = np.minimum(_levelled(scales, gains, guess), ranges)
        known = _consistent(np.where(is_unsized, levelled, scales), ranges, gains)
        return _consistent(np.where(known, known, guess), ranges, gains)

    values = completed(guess=0.0)
    # A sparse pattern was detected with probes of a guessed size, and so may lack some couplings.
    is_guessed = ((values == 0) | (is_unsized & (not pattern.is_full))) & (gains.sum(axis=0) > 0)
    return Scales(np.where(is_given, given, values if values.all() else completed(1.0)), is_guessed)


def or_nan(tendency: VectorFunction) -> VectorFunction:
    """Return the same function, with NaN in place of a failure."""

    def evaluate(state: Array) -> Array:
        try:
            return tendency(state)
        except ModelFailure:
            return np.full(len(state), np.nan)

    return evaluate


def _climb(
    tendency: VectorFunction,
    pattern: SparsityPattern,
    state: Array,
    sizes: Array,
    least_sizes: Array,
    is_wanted: Array,
) -> _Response:
    """Displace each wanted variable ever further, up to its size or the end of its linear range.

    The ladder must be climbed from below, since from afar a switch looks like a straight line.
    """
    rows, columns = pattern.indices
    is_unsized = least_sizes == 0
    highest = np.where(is_unsized, _ANY_SIZE, sizes / 3)
    # The displacements lead away from zero, which the variable may be unable to pass.
    rung = np.copysign(_LOWEST_RUNG * np.maximum(sizes, is_unsized / _ANY_SIZE), least_sizes)
    at_state = tendency(state)
    linear_range = np.full(len(state), np.inf)
    proportional_slopes, previous, previous_change = np.zeros((3, len(rows)))
    was_proportional = np.zeros(len(rows), bool)
    is_climbing = is_wanted.copy()
    while is_climbing.any():
        slopes = pattern.forward_differences(tendency, state, at_state, rung * is_climbing)
        change = np.abs(slopes - previous)
        is_proportional = change < _NONLINEARITY * np.abs(previous)
        # A change counts only if it is more than a trace of all the terms in its equation.
        reached = np.maximum(sizes, np.minimum(np.abs(rung), linear_range))
        terms = np.bincount(rows, np.abs(proportional_slopes) * reached[columns])
        terms += np.abs(at_state)
        is_trace = change * np.abs(rung[columns]) < 100 * _LOWEST_RUNG * terms[rows]
        # Without a size, a sudden change may be the rounding of a large number within the model.
        is_gradual = previous_change > SMALL_FRACTION**2 * np.abs(previous)
        ends = was_proportional & ~is_proportional & ~is_trace & (is_gradual | ~is_unsized[columns])
        has_ended = is_climbing & (np.bincount(columns, ends) > 0)
        linear_range[has_ended] = np.abs(rung[has_ended])
        is_linear = is_proportional & ~has_ended[columns]
        proportional_slopes = np.where(is_linear, slopes, proportional_slopes)
        was_proportional = is_proportional | (was_proportional & is_trace)
        previous, previous_change = slopes, change
        rung = np.where(is_climbing, 10 * rung, rung)
        has_failed = np.bincount(columns, ~np.isfinite(slopes) * (rows == columns)) > 0
        is_short_of_rest = np.abs(rung * slopes[rows == columns]) < np.abs(at_state)
        is_short = (np.abs(rung) < highest) | (is_short_of_rest & is_proportional[rows == columns])
        is_climbing &= ~has_ended & ~has_failed & is_short
    return _Response(linear_range, proportional_slopes, at_state)


def _rates(pattern: SparsityPattern, slopes: Array) -> Array:
    """Return how quickly each variable relaxes by itself or oscillates with another, per step."""
    matrix = pattern.matrix(slopes)
    rates = np.sqrt((matrix * matrix.T).max(axis=1).toarray().ravel())
    return np.where(rates, rates, rates[rates > 0].min(initial=1))


def _gains(pattern: SparsityPattern, slopes: Array, rates: Array) -> sparse.coo_array:
    """Return about the furthest that one variable (row) moves after a unit change of another."""
    rows, columns = pattern.indices
    is_coupling = (slopes > 0) & (rows != columns)
    driven, driving = rows[is_coupling], columns[is_coupling]
    gains = slopes[is_coupling] / np.maximum(rates[driven], rates[driving])
    return sparse.coo_array((gains, (driven, driving)), shape=(len(rates), len(rates)))


def _levelled(scales: Array, gains: sparse.coo_array, guess: float) -> Array:
    """Return the scales, raised until strongly coupled variables act on each other about equally.

    A field that starts at zero may stay there, or fade from cell to cell by many powers of ten.
    Such sizes would leave its eigenvalues ill-conditioned. If all of it is zero, `guess` serves.
    """
    by_pair = gains.tocsr()
    is_strong = by_pair * by_pair.T > SMALL_FRACTION**2
    count, groups = csgraph.connected_components(is_strong, directed=False)
    levelled = scales.copy()
    for group in np.flatnonzero(np.bincount(groups, minlength=count) > 1):
        members, parents = csgraph.breadth_first_order(is_strong, np.argmax(groups == group))
        children, parents = members[1:], parents[members[1:]]
        log_ratios = np.log(by_pair[children, parents] / by_pair[parents, children]) / 2
        # Under advection, a ratio that is only a little above 1 would grow from cell to cell.
        log_ratios[np.abs(log_ratios) < np.log(_SAME_UNIT)] = 0
        log_units = np.zeros(len(scales))
        for child, parent, log_ratio in zip(children, parents, log_ratios, strict=True):
            log_units[child] = log_units[parent] + log_ratio
        units = np.exp(log_units[members].clip(*np.log([_ANY_SIZE**-2, _ANY_SIZE**2])))
        levelled[members] = units * ((scales[members] / units).max() or guess)
    return levelled


def _consistent(scales: Array, ranges: Array, gains: sparse.coo_array) -> Array:
    """Return scales that suit the couplings. One that nothing at all determines stays zero."""
    driven, driving = gains.coords
    ranges = np.minimum(ranges, _ANY_SIZE**3)  # This keeps all products finite.
    for _ in scales:  # Each pass follows the couplings one link further.
        earlier = scales, ranges.copy()
        np.minimum.at(ranges, driving, _MAX_OVERSHOOT * ranges[driven] / gains.data)
        moves = np.zeros(len(scales))
        np.maximum.at(moves, driven, gains.data * scales[driving])
        scales = np.minimum(np.where(scales < SMALL_FRACTION * moves, moves, scales), ranges)
        if np.array_equal(earlier, (scales, ranges)):
            break
    return scales
