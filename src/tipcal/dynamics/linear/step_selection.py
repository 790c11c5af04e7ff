"""Selecting the finite-difference steps for a model's Jacobian, and estimating its errors.

The Jacobian is that of the tendency, the change of the state over one time step. Each variable's
difference step is a fixed fraction of its scale, the size of a large change of it. The scale is
first learned from the model, and then changed by factors of 100 until central differences with two
step sizes agree. If no scale makes them agree, the model is not smooth.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.linear.differences import (
    EPSILON,
    MAX_STATE_VARIABLES,
    RELATIVE_ENTRY_ERROR,
    SINGLE_PRECISION_SAMPLES,
    Stencil,
)
from tipcal.dynamics.linear.own_jacobian import entries_in, stencil_for, tendency_jacobian
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.sparsity import RELATIVE_STEP, VectorFunction
from tipcal.records.points import DifferenceSettings
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.rounding import SINGLE_PRECISION_EPSILON
from tipcal.simulation.scales import or_nan

_STEP_RATIO = 2.3
"""The ratio of the two step sizes that are compared. Nearer to 1, their truncation errors would be
too alike to show. If it were much larger, the longer step's error would hide the shorter's."""

_SCALE_FACTORS = (1, 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6)
"""The multiples of a guessed scale that are tried, in this order. Each costs two Jacobians."""


@dataclass(frozen=True)
class _Tolerances:
    """Bounds on the relative disagreement between two estimates of a column of the Jacobian."""

    accepted: float
    """Below this, no other step size is tried. A lower value costs calls for little accuracy."""
    smooth: float
    """If no step size gets below this, the model is taken to have a kink or a jump. A lower value
    refuses strongly curved models, and a higher one admits wrong derivatives."""


_DOUBLE_PRECISION = _Tolerances(accepted=1e-6, smooth=3e-4)
_SINGLE_PRECISION = _Tolerances(accepted=0.02, smooth=0.15)


@dataclass(frozen=True)
class JacobianEstimate:
    """A Jacobian from central differences with selected steps, in the model's units."""

    stencil: Stencil
    entries: Array
    """One value for each place in the stencil's sparsity pattern."""
    long_step_entries: Array
    """The entries that longer steps give."""
    errors: Array
    """An estimate of each entry's absolute error."""


@dataclass(frozen=True)
class _Comparison:
    """The entries of a Jacobian from two step sizes, and how well they agree."""

    stencil: Stencil
    entries: Array
    long_step_entries: Array
    disagreement: Array
    """For each column, the relative difference of the two, plus a penalty for curvature."""


def estimate_jacobian(
    simulator: PythonSimulator,
    equilibrium: Equilibrium,
    nearby: DifferenceSettings | None = None,
    forced_values: Sequence[Array] = (),
) -> JacobianEstimate:
    """Return the Jacobian at `equilibrium`, from steps that are selected for the model there.

    A model that has its own Jacobian needs no steps, and gets that.
    `nearby` holds the settings that were selected at a nearby equilibrium. If it is in double
    precision, its scales are tried first. Otherwise the precision is tested, and the scales are
    learned, to suit the parameters in `forced_values` too.
    """
    state = equilibrium.state
    model = simulator.model
    if model.jacobian is not None:
        jacobian = tendency_jacobian(simulator, equilibrium.values, state)
        stencil = stencil_for(simulator, equilibrium.values, state, jacobian)
        stencil, entries = entries_in(stencil, jacobian)
        return JacobianEstimate(stencil, entries, entries, RELATIVE_ENTRY_ERROR * np.abs(entries))
    if len(state) > MAX_STATE_VARIABLES:
        raise UnreliableJacobian(
            f"its {len(state)} state variables are past the limit of {MAX_STATE_VARIABLES}"
        )
    is_learned = nearby is None or nearby.single_precision
    if nearby is None or is_learned:
        rounding, least_scale = _rounding_and_least_scale(simulator, equilibrium)
        scale = np.maximum(simulator.scales(state, equilibrium.values, *forced_values), least_scale)
    else:
        rounding, scale = np.zeros(len(state)), nearby.scale
    settings = DifferenceSettings(scale=scale, single_precision=bool(rounding.any()), conserved=0)
    stencil = Stencil.at_equilibrium(simulator, equilibrium, settings)
    for values in forced_values:  # A coupling may be zero without the forcing.
        with contextlib.suppress(ModelFailure):
            forced = Stencil.at_equilibrium(
                simulator, replace(equilibrium, values=values), settings
            )
            stencil = replace(stencil, pattern=stencil.pattern.union(forced.pattern))
    tendency = simulator.tendency(equilibrium.values)
    if (side := _boundaries(stencil, tendency, state)).any():
        stencil = replace(stencil, side=side)
    # Scales that are handed on must not grow, or that of a linear variable would do so without end.
    factors = [each for each in _SCALE_FACTORS if each <= 1 or is_learned]
    best = _select_steps(stencil, tendency, state, factors)
    if not (best.disagreement < _tolerances(stencil).smooth).all():
        if not is_learned:
            return estimate_jacobian(simulator, equilibrium, None, forced_values)
        name = list(model.state)[int(best.disagreement.argmax())]
        raise UnreliableJacobian(f"it is not smooth in {name} at its equilibrium")
    errors = _entry_errors(best, state, rounding, is_map=model.rhs is None)
    return JacobianEstimate(best.stencil, best.entries, best.long_step_entries, errors)


def _tolerances(stencil: Stencil) -> _Tolerances:
    if stencil.single_precision:
        return _SINGLE_PRECISION
    # Longer steps, for a variable far from its zero, cannot agree as well.
    return replace(_DOUBLE_PRECISION, accepted=stencil.relative_step / 10)


def _rounding_and_least_scale(
    simulator: PythonSimulator, equilibrium: Equilibrium
) -> tuple[Array, Array]:
    """Return each variable's rounding error in a time step, and the least scale that it allows.

    The rounding error is given as zero where double precision explains it.
    """
    # The state variables are the last of the model's outputs.
    measured, rounding = (
        of_outputs[-len(equilibrium.state) :]
        for of_outputs in simulator.measure_rounding(equilibrium.state, equilibrium.values)
    )
    # A rounding error shows how large the numbers are from which a variable is computed. Its
    # standard deviation is about a quarter of the spacing of those numbers.
    in_double = RELATIVE_STEP * measured / EPSILON
    return rounding, np.where(rounding, 4 * rounding / SINGLE_PRECISION_EPSILON, in_double)


def _boundaries(stencil: Stencil, tendency: VectorFunction, state: Array) -> Array:
    """Return 1 for each variable that is confined to values above its own, −1 for below, else 0.

    Beyond a boundary the model fails, leaves the variable where it is, or puts it straight back.
    An absent species is such a variable, if it is guarded by `max(x, 0)`.
    """
    rows, columns = stencil.pattern.indices
    residual = tendency(state)
    with np.errstate(all="ignore"):
        above, below = (
            stencil.pattern.forward_differences(or_nan(tendency), state, residual, steps)
            for steps in (stencil.steps, -stencil.steps)
        )
    own_above, own_below = above[rows == columns], below[rows == columns]
    jump = np.abs(own_above - own_below)

    def is_forbidden(own_slope: Array) -> Array:
        distance = np.minimum(np.abs(own_slope), np.abs(own_slope + 1))
        return ~np.isfinite(own_slope) | (distance < jump / 100)

    return is_forbidden(own_below).astype(float) - is_forbidden(own_above)


def _entry_errors(comparison: _Comparison, state: Array, rounding: Array, is_map: bool) -> Array:
    """Return each entry's absolute error: the larger of those from rounding and from truncation.

    `is_map` says that the tendency is the model's step less the state, which adds rounding error.
    """
    rows, columns = comparison.stencil.pattern.indices
    entries = comparison.entries
    size_of_terms = np.bincount(rows, np.abs(entries * state[columns]))
    if is_map:
        size_of_terms = size_of_terms + np.abs(state)
    averaged_rounding = rounding / np.sqrt(SINGLE_PRECISION_SAMPLES)
    tendency_error = np.maximum(EPSILON * size_of_terms, averaged_rounding)
    rounding_error = tendency_error[rows] / comparison.stencil.steps[columns]
    # An entry off the diagonal that is exactly zero is taken to be no coupling at all.
    rounding_error[(entries == 0) & (rows != columns)] = 0
    # Truncation errors go as the step squared, so the two estimates differ by `_STEP_RATIO`² − 1,
    # or about 4, times the error of the first.
    truncation_error = np.abs(entries - comparison.long_step_entries) / 4
    return np.maximum(rounding_error, truncation_error)


def _select_steps(
    guess: Stencil, tendency: VectorFunction, state: Array, factors: Sequence[float]
) -> _Comparison:
    """Return, column by column, the best of the comparisons at multiples of the guessed scales."""
    columns = guess.pattern.columns
    residual = guess.denoised(tendency, state)
    scale = guess.scale.copy()
    entries = np.zeros(len(columns))
    long_step_entries = np.zeros(len(columns))
    disagreement = np.full(len(state), np.inf)
    for factor in factors:
        is_accepted = disagreement < _tolerances(guess).accepted
        if is_accepted.all():
            break
        trial_scale = np.where(is_accepted, scale, factor * guess.scale)
        try:
            with np.errstate(all="ignore"):
                trial = _compare_step_sizes(guess, trial_scale, tendency, state, residual)
        except ModelFailure:
            continue
        # Steps too short for the model to notice agree perfectly, on a column of zeros. Such a
        # column must not replace one that is not zero.
        has_response = _column_norms(guess, trial.entries) > 0
        had_no_response = _column_norms(guess, entries) == 0
        is_better = (trial.disagreement < disagreement) & (has_response | had_no_response)
        entries = np.where(is_better[columns], trial.entries, entries)
        long_step_entries = np.where(is_better[columns], trial.long_step_entries, long_step_entries)
        scale = np.where(is_better, trial_scale, scale)
        disagreement = np.where(is_better, trial.disagreement, disagreement)
    return _Comparison(replace(guess, scale=scale), entries, long_step_entries, disagreement)


def _compare_step_sizes(
    guess: Stencil, scale: Array, tendency: VectorFunction, state: Array, residual: Array
) -> _Comparison:
    """Return the comparison of the steps for `scale` with longer ones.

    `residual` is the tendency at `state`. Rows are weighted by the scales of `guess`, so that
    comparisons at different scales share one measure.
    """
    rows, columns = guess.pattern.indices
    stencil = replace(guess, scale=scale)
    entries, midpoints = stencil.central_differences(tendency, state)
    long_stencil = replace(guess, scale=_STEP_RATIO * scale)
    long_step_entries, _ = long_stencil.central_differences(tendency, state)
    relative_difference = divide_or_zero(
        _column_norms(guess, entries - long_step_entries),
        _column_norms(guess, abs(entries) + abs(long_step_entries)) / 2,
    )
    # At a kink, central differences agree at all step sizes, but the two one-sided ones do not.
    one_sided_excess = (midpoints - residual[rows]) / stencil.steps[columns]
    nonlinearity = divide_or_zero(
        _column_norms(guess, one_sided_excess), _column_norms(guess, entries)
    )
    return _Comparison(stencil, entries, long_step_entries, relative_difference + nonlinearity**2)


def _column_norms(stencil: Stencil, entries: Array) -> Array:
    """Return the Euclidean norm of each column, with each row in units of its variable's scale."""
    rows, columns = stencil.pattern.indices
    return np.sqrt(np.bincount(columns, (entries / stencil.scale[rows]) ** 2))
