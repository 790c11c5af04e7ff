"""The time loops of a Python model. The same source runs as plain Python or is compiled by numba.

Each step is x → step(x, p) + B ξ, where x is the state, p holds the parameters, B is the noise
matrix, and ξ is a vector of standard normal numbers. A model's outputs are the values that its
function `observe` derives from the state, followed by the state itself. Appendices are those of
Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex Dynamical System Models".
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.model.python import Model


class WrongLength(Exception):
    """A model's function returned too few or too many values."""


class Operations(NamedTuple):
    """The operations on vectors from which the loops are built.

    In plain Python they work on whole arrays, which is quick there. For compiled code,
    `unrolled.py` supplies loops of fixed length.
    """

    pack: Callable[[Array], Any]
    """pack(values) returns the argument `p` for the values of all parameters."""
    zero_state: Callable[[], Array]
    """zero_state() returns a vector of zeros of the state's size."""
    copy_state: Callable[[Array, Any], None]
    """copy_state(target, source) copies a state, which may be an array, a tuple or a number."""
    copy_derived: Callable[[Array, Any], None]
    """copy_derived(target, source) copies what `observe` returned."""
    compute_noise: Callable[[Array, Array, Array, int], None]
    """compute_noise(target, noise_matrix, normals, t) writes B ξ for step t to `target`."""
    add: Callable[[Array, Array], None]
    """add(x, noise) adds `noise` to x in place."""
    store_outputs: Callable[[Array, int, Array, Array, Array], None]
    """store_outputs(series, t, columns, derived, x) writes the outputs `columns` to step t."""


def plain_operations(model: Model, integer_indices: tuple[int, ...]) -> Operations:
    """Return the operations in numpy. The parameters at `integer_indices` become integers."""
    has_noise_matrix = model.has_noise_matrix

    def copy(target: Array, source: Any) -> None:
        length = len(source) if isinstance(source, tuple) else np.size(source)
        if length != len(target):
            raise WrongLength
        target[:] = source

    def compute_noise(target: Array, noise_matrix: Array, normals: Array, t: int) -> None:
        target[:] = noise_matrix @ normals[t] if has_noise_matrix else noise_matrix[0] * normals[t]

    def add(x: Array, noise: Array) -> None:
        x += noise

    def store_outputs(series: Array, t: int, columns: Array, derived: Array, x: Array) -> None:
        series[:, t] = np.concatenate((derived, x))[columns]

    return Operations(
        pack=partial(model.pack, integer_indices=integer_indices),
        zero_state=partial(np.zeros, len(model.state)),
        copy_state=copy,
        copy_derived=copy,
        compute_noise=compute_noise,
        add=add,
        store_outputs=store_outputs,
    )


class Loops(NamedTuple):
    """The two time loops of one model, which `make_loops` describes."""

    fixed: Callable[..., None]
    varying: Callable[..., None]
    functions: dict[str, Any]
    """The model's `step`, `observe` and `rhs` by name, compiled if the loops are."""


def functions_of(model: Model) -> dict[str, Any]:
    """Return the model's `step`, `observe` and `rhs` by name. Only `rhs` may be None."""
    return {"step": model.step, "observe": model.observe or _observe_nothing, "rhs": model.rhs}


def plain_loops(model: Model, integer_indices: tuple[int, ...]) -> Loops:
    """Return the model's loops as plain Python."""
    return make_loops(functions_of(model), model, plain_operations(model, integer_indices))


def make_loops(functions: dict[str, Any], model: Model, operations: Operations) -> Loops:
    """Return the loops for fixed and for varying parameters.

    Both loops take the steps from `first` up to `stop`. Their other arguments are:

        state         the state, which is advanced in place
        values        the values of all the model's parameters
        noise_matrix  B as (variable, source), or its diagonal as a single row
        normals       ξ as (step, source); empty for a run without noise
        columns       the indices of the outputs to store
        series        receives those outputs after each step, as (column, step)
        reference     receives a second such series, unless it is empty

    At fixed parameters, the reference has the outputs before each step's noise is added (App. H).
    At varying parameters, it has the outputs after the same step and the same noise at the
    unchanged `values` (App. C); only then is noise added. The varying loop also takes:

        varied_indices    the indices of the parameters that vary
        parameter_series  their values, as (parameter, step)
        current_values    a copy of `values`, which the loop keeps at those of the current step

    A seasonal model's `observe` gives the means over the cycle that starts at a state. Under a
    forcing, a step's outputs are therefore observed before it, so that they are that cycle's own.

    The work is done in local vectors that are only copied to `state` or another array before
    they are indexed by `columns`. That lets the compiler keep them in registers.
    """
    step, observe = functions["step"], functions["observe"]
    derived_count, is_seasonal = model.derived_count, model.seasons is not None
    pack, zero_state, copy_state, copy_derived, compute_noise, add, store_outputs = operations

    def fixed(
        first: int,
        stop: int,
        state: Array,
        values: Array,
        noise_matrix: Array,
        normals: Array,
        columns: Array,
        series: Array,
        reference: Array,
    ) -> None:
        p = pack(values)
        x = zero_state()
        noise = zero_state()
        derived = np.zeros(derived_count)
        copy_state(x, state)
        for t in range(first, stop):
            copy_state(x, step(x, p))
            if reference.size:
                copy_state(state, x)
                copy_derived(derived, observe(x, p))
                store_outputs(reference, t, columns, derived, state)
            if normals.size:
                compute_noise(noise, noise_matrix, normals, t)
                add(x, noise)
            copy_state(state, x)
            if series.size:
                copy_derived(derived, observe(x, p))
                store_outputs(series, t, columns, derived, state)

    def varying(
        first: int,
        stop: int,
        state: Array,
        values: Array,
        noise_matrix: Array,
        normals: Array,
        columns: Array,
        series: Array,
        reference: Array,
        varied_indices: Array,
        parameter_series: Array,
        current_values: Array,
    ) -> None:
        reference_p = pack(values)
        x = zero_state()
        noise = zero_state()
        reference_x = zero_state()
        derived = np.zeros(derived_count)
        reference_state = np.zeros(len(x))
        copy_state(x, state)
        for t in range(first, stop):
            for i in range(len(varied_indices)):
                current_values[varied_indices[i]] = parameter_series[i, t]
            p = pack(current_values)
            if normals.size:
                compute_noise(noise, noise_matrix, normals, t)
            if reference.size:
                copy_state(reference_x, x)  # The model's step may overwrite its argument.
                copy_state(reference_x, step(reference_x, reference_p))
                add(reference_x, noise)
                copy_state(reference_state, reference_x)
                copy_derived(derived, observe(reference_x, reference_p))
                store_outputs(reference, t, columns, derived, reference_state)
            elif is_seasonal:
                copy_derived(derived, observe(x, p))
            copy_state(x, step(x, p))
            add(x, noise)
            copy_state(state, x)
            # Both states are observed at the same parameters, so that the difference from the
            # reference is the parameters' effect on the state alone.
            if reference.size or not is_seasonal:
                copy_derived(derived, observe(x, reference_p if reference.size else p))
            store_outputs(series, t, columns, derived, state)

    return Loops(fixed, varying, functions)


def _observe_nothing(x: Array, p: Any) -> tuple[()]:
    return ()
