"""A Jacobian that the model supplies itself: its entries, and the scales that follow from it.

It takes the place of the finite differences in `differences` and `step_selection`, and is brought
into their form. That is the Jacobian of the *tendency*, the change of the state in one time step,
as a vector of entries that fill a sparsity pattern. A variable's *scale* is the size of a large
change of it.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy import sparse

from tipcal.arrays import Array, divide_or_zero, irregular_weights
from tipcal.dynamics.linear.differences import Stencil
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.sparsity import MAX_ENTRIES, SMALL_FRACTION, TOO_DENSE, SparsityPattern
from tipcal.simulation.python import PythonSimulator

_MAX_SCALE_OVER_SIZE = 1e3
"""A scale is at most this multiple of the variable's size, or else its typical size."""
_MAX_NONLINEARITY = 0.03
"""Over `SMALL_FRACTION` of a scale, an entry may change by this share of its whole equation. A
lower value would make the steps of continuation needlessly short."""
_MAX_REDUCTIONS = 16
"""A scale is divided by ten at most this often. Each time costs one Jacobian."""


def tendency_jacobian(
    simulator: PythonSimulator, parameter_values: Array, state: Array
) -> sparse.csr_array:
    """Return the model's own Jacobian, converted to that of the tendency."""
    jacobian = simulator.jacobian(state, parameter_values)
    if jacobian.nnz > MAX_ENTRIES:
        raise UnreliableJacobian(TOO_DENSE)
    if simulator.model.rhs is None:
        return jacobian - sparse.eye_array(len(state), format="csr")
    return simulator.model.dt * jacobian


def entries_in(stencil: Stencil, jacobian: sparse.csr_array) -> tuple[Stencil, Array]:
    """Return the stencil, with a wider pattern if `jacobian` needs one, and the entries in that."""
    size = stencil.pattern.size
    coordinates = jacobian.tocoo()
    own = SparsityPattern(size, *np.array(coordinates.coords, np.int64))
    places = np.searchsorted(stencil.pattern.flat_indices, own.flat_indices)
    # The last place of a pattern is on the diagonal, so none of these lies beyond it.
    if (stencil.pattern.flat_indices[places] != own.flat_indices).any():
        return entries_in(replace(stencil, pattern=stencil.pattern.union(own)), jacobian)
    entries = np.zeros(len(stencil.pattern.rows))
    entries[places] = coordinates.data
    return stencil, entries


def stencil_for(
    simulator: PythonSimulator, parameter_values: Array, state: Array, jacobian: sparse.csr_array
) -> Stencil:
    """Return the scales and the precision of a model that has this `jacobian` at `state`."""
    model = simulator.model
    if not np.isfinite(jacobian.data).all():
        entries = jacobian.tocoo()
        row, column = (each[~np.isfinite(entries.data)][0] for each in entries.coords)
        raise UnreliableJacobian(f"its jacobian is not finite in the entry [{row}, {column}]")
    scale = _scales(state, model.typical_sizes, jacobian)
    with contextlib.suppress(ModelFailure), np.errstate(all="ignore"):
        scale = _within_linear_range(simulator, parameter_values, state, jacobian, scale)
    # An equilibrium could give round numbers, or zeros, in either precision.
    nearby = state + 1e-4 * scale * np.sqrt(np.arange(2, len(state) + 2) / (len(state) + np.pi))
    result = simulator.function(model.dynamics_name, parameter_values)(nearby)
    with np.errstate(over="ignore"):
        is_single = bool((result.astype(np.float32) == result).all())
    return Stencil(SparsityPattern.diagonal(len(state)), scale, is_single)


def _within_linear_range(
    simulator: PythonSimulator,
    parameter_values: Array,
    state: Array,
    jacobian: sparse.csr_array,
    guess: Array,
) -> Array:
    """Return the scales, reduced for variables over whose guessed scale the model is far from
    linear.

    That is so of a temperature in kelvin, or of a tiny concentration that is now zero. A variable
    that no reduction helps is at a kink, and keeps its guess.
    """
    scale = guess
    for _ in range(_MAX_REDUCTIONS):
        offset = np.copysign(SMALL_FRACTION * scale * irregular_weights(len(state)), state)
        change = abs(tendency_jacobian(simulator, parameter_values, state + offset) - jacobian)
        change.data = np.nan_to_num(change.data, nan=np.inf)
        is_nonlinear = _largest_shares(change, abs(jacobian) @ scale) * scale > _MAX_NONLINEARITY
        if not is_nonlinear.any():
            break
        scale = np.where(is_nonlinear, np.maximum(scale / 10, 1e-7 * np.abs(state)), scale)
    return np.where(is_nonlinear, guess, scale)


def _scales(state: Array, typical_sizes: Array, jacobian: sparse.csr_array) -> Array:
    """Return the least change of each variable that weighs as much as all terms of some equation.

    That is at least the variable's own size. Where a field passes through zero, it is the size of
    the field nearby.
    """
    sizes = np.maximum(np.abs(state), SMALL_FRACTION * typical_sizes)
    magnitudes = abs(jacobian)
    largest_share = _largest_shares(magnitudes, magnitudes @ sizes)
    scales = np.maximum(divide_or_zero(np.ones(len(state)), largest_share), sizes)
    return np.minimum(scales, np.maximum(_MAX_SCALE_OVER_SIZE * sizes, typical_sizes))


def _largest_shares(entries: sparse.csr_array, equation_sizes: Array) -> Array:
    """Return the largest entry of each column, once each row is divided by its equation's size."""
    per_row = divide_or_zero(np.ones(len(equation_sizes)), equation_sizes)
    return (sparse.diags_array(per_row) @ entries).max(axis=0).toarray().ravel()
