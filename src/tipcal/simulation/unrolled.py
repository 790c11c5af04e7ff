"""The vector operations of the time loops in `kernel.py`, for numba to compile.

Each is built for one model, with the lengths of its vectors as constants. The compiler can then
unroll the loops, and keep a small state in registers. `kernel.Operations` says what each one does.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import literal_unroll, types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from tipcal.arrays import Array, as_array
from tipcal.model.entries import Field
from tipcal.model.python import Model, parameter_type
from tipcal.simulation.kernel import Operations, WrongLength
from tipcal.text import as_identifier

INLINE_OPTIONS: Any = {"error_model": "numpy", "forceinline": True}
"""numba's options for all that the loops call. Division by zero gives inf or NaN, as in numpy."""
_MAX_STACK_LENGTH = 64
"""A state of up to this many variables lies on the stack, from where the compiler can move it to
registers. A longer one would not fit into them, and is allocated as usual."""


def compiled_operations(model: Model, integer_indices: tuple[int, ...]) -> Operations:
    """Return the operations for numba. The parameters at `integer_indices` become integers."""
    size = len(model.state)
    derived_count = model.derived_count
    matrix_columns = model.supplied_noise_sources if model.has_noise_matrix else 0

    @numba.njit(**INLINE_OPTIONS, fastmath={"contract"})
    def compute_noise(target: Array, noise_matrix: Array, normals: Array, t: int) -> None:
        for i in range(size):
            # Diagonal noise has no columns to sum over, and is given as a single row.
            total = 0.0 if matrix_columns else noise_matrix[0, i] * normals[t, i]
            for j in range(matrix_columns):
                total += noise_matrix[i, j] * normals[t, j]
            target[i] = total

    @numba.njit(**INLINE_OPTIONS)
    def add(x: Array, noise: Array) -> None:
        for i in range(size):
            x[i] += noise[i]

    # This is inlined as source. If compiled separately, its short loop would be vectorised, which
    # makes it slower.
    @numba.njit(inline="always")
    def store_outputs(series: Array, t: int, columns: Array, derived: Array, x: Array) -> None:
        i = 0
        while i < len(columns):
            column = np.uint64(columns[i])
            series[i, t] = (
                derived[column] if column < derived_count else x[column - np.uint64(derived_count)]
            )
            i += 1

    return Operations(
        pack=_make_pack(model.fields, integer_indices),
        zero_state=_make_zeros(size),
        copy_state=_make_copy(size),
        copy_derived=_make_copy(derived_count),
        compute_noise=compute_noise,
        add=add,
        store_outputs=store_outputs,
    )


def _make_copy(size: int) -> Any:
    """Return copy(target, source) for `size` values, in whatever form a model returns them."""

    def copy(target: Array, source: Any) -> None:
        """This exists only in compiled code, where one of the versions below takes its place."""

    def copy_number(target: Any, source: Any) -> None:
        if size != 1:
            raise WrongLength
        target[0] = source

    def copy_sequence(target: Any, source: Any) -> None:
        if len(source) != size:
            raise WrongLength
        for i in range(size):
            target[i] = source[i]

    def copy_mixed_tuple(target: Any, source: Any) -> None:
        if len(source) != size:
            raise WrongLength
        i = 0
        for value in literal_unroll(source):
            target[i] = value
            i += 1  # noqa: SIM113 (literal_unroll cannot be enumerated)

    def copy_empty_tuple(target: Any, source: Any) -> None:
        if size:
            raise WrongLength

    @overload(copy, jit_options=INLINE_OPTIONS)
    def choose_by_type(target: Any, source: Any) -> Any:
        if isinstance(source, types.Number):
            return copy_number
        if isinstance(source, types.Tuple):  # A tuple whose items have one type is a UniTuple.
            return copy_mixed_tuple if len(source) else copy_empty_tuple
        return copy_sequence

    return copy


@overload(as_array, jit_options=INLINE_OPTIONS)
def _compiled_as_array(values: Any) -> Any:
    """Return the version of `as_array` that compiled code uses for the type `values`."""

    def from_number(values: Any) -> Array:
        return np.full(1, values, np.float64)

    def from_mixed_tuple(values: Any) -> Array:
        array = np.empty(len(values))
        i = 0
        for value in literal_unroll(values):
            array[i] = value
            i += 1  # noqa: SIM113 (literal_unroll cannot be enumerated)
        return array

    def from_sequence(values: Any) -> Array:
        array = np.empty(len(values))
        for i in range(len(values)):
            array[i] = values[i]
        return array

    if isinstance(values, types.Number):
        return from_number
    return from_mixed_tuple if isinstance(values, types.Tuple) else from_sequence


def compiled_parameter_type(fields: tuple[Field, ...]) -> Any:
    """Return the class of `p` for compiled code, which knows names only as Python spells them."""
    return parameter_type(tuple(as_identifier(field.name) for field in fields))


def _make_pack(fields: tuple[Field, ...], integer_indices: tuple[int, ...]) -> Any:
    """Return pack(values), which turns an array of the parameters' values into a named tuple.

    It generates LLVM code that loads them one by one. numba's own conversion takes quadratic time.
    A parameter that is an array becomes a view of `values`.
    """

    def type_of(field: Field) -> Any:
        if field.shape:
            return types.Array(types.float64, len(field.shape), "C", readonly=True)
        return types.int64 if field.first in integer_indices else types.float64

    tuple_type = types.BaseTuple.from_types(
        list(map(type_of, fields)), compiled_parameter_type(fields)
    )

    @intrinsic
    def pack(typing_context: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(values)(context, builder, arguments[0]).data
            items = []
            for field, item_type in zip(fields, tuple_type, strict=True):
                pointer = cgutils.gep(builder, data, field.first)
                if field.shape:
                    items.append(_array_at(context, builder, item_type, pointer, field.shape))
                else:
                    number = builder.load(pointer)
                    items.append(context.cast(builder, number, types.float64, item_type))
            return context.make_tuple(builder, tuple_type, items)

        return tuple_type(values), generate

    return pack


def _array_at(
    context: Any, builder: Any, array_type: Any, pointer: Any, shape: tuple[int, ...]
) -> Any:
    """Return LLVM's value for an array of doubles in memory that something else owns."""

    def constants(numbers: tuple[int, ...]) -> list[Any]:
        return [context.get_constant(types.intp, number) for number in numbers]

    example = np.empty(shape)
    array = context.make_array(array_type)(context, builder)
    context.populate_array(
        array,
        data=pointer,
        shape=constants(shape),
        strides=constants(example.strides),
        itemsize=context.get_constant(types.intp, example.itemsize),
        meminfo=None,
    )
    return array._getvalue()


def _make_zeros(size: int) -> Any:
    """Return a function that makes a vector of `size` zeros, on the stack if it is short."""
    if size > _MAX_STACK_LENGTH:
        return numba.njit(lambda: np.zeros(size))
    vector_type = types.float64[::1]

    @intrinsic
    def zeros_on_stack(typing_context: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            item_type = context.get_data_type(types.float64)
            memory = cgutils.alloca_once_value(builder, ir.ArrayType(item_type, size)([0.0] * size))
            pointer = builder.bitcast(memory, item_type.as_pointer())
            return _array_at(context, builder, vector_type, pointer, (size,))

        return vector_type(), generate

    return zeros_on_stack
