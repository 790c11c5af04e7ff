"""The kernel's tools for numba. Each is built for one length, so that its loop is unrolled."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import literal_unroll, types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from tipcal.arrays import Array, as_array
from tipcal.model.python import Model, parameter_type
from tipcal.simulation.kernel import Tools, WrongLength
from tipcal.text import as_identifier

INLINED: Any = {"error_model": "numpy", "forceinline": True}
_STACK_LIMIT = 64


def compiled_tools(model: Model, whole: tuple[int, ...]) -> Tools:
    size, n_own = len(model.state), model.derived
    sources = model.known_sources if model.mixes_noise else 0

    @numba.njit(**INLINED, fastmath={"contract"})
    def mix(kick: Array, noise: Array, normals: Array, t: int) -> None:
        for i in range(size):
            total = 0.0 if sources else noise[0, i] * normals[t, i]
            for j in range(sources):
                total += noise[i, j] * normals[t, j]
            kick[i] = total

    @numba.njit(**INLINED)
    def add(x: Array, kick: Array) -> None:
        for i in range(size):
            x[i] += kick[i]

    # Inlined as source: compiled apart, this short loop would be vectorised, at a loss.
    @numba.njit(inline="always")
    def record(out: Array, t: int, columns: Array, own: Array, x: Array) -> None:
        i = 0
        while i < len(columns):
            column = np.uint64(columns[i])
            out[i, t] = own[column] if column < n_own else x[column - np.uint64(n_own)]
            i += 1

    pack = _packer(tuple(map(as_identifier, model.parameters)), whole)
    return Tools(pack, _vector(size), _putter(size), _putter(n_own), mix, add, record)


def _putter(size: int) -> Any:
    def put(target: Array, values: Any) -> None:
        """Exists only in compiled code, in one version for each kind of `values`."""

    def number(target: Any, values: Any) -> None:
        if size != 1:
            raise WrongLength
        target[0] = values

    def uniform(target: Any, values: Any) -> None:
        if len(values) != size:
            raise WrongLength
        for i in range(size):
            target[i] = values[i]

    def mixed(target: Any, values: Any) -> None:
        if len(values) != size:
            raise WrongLength
        i = 0
        for value in literal_unroll(values):
            target[i] = value
            i += 1  # noqa: SIM113 (literal_unroll cannot be enumerated)

    def empty(target: Any, values: Any) -> None:
        if size:
            raise WrongLength

    @overload(put, jit_options=INLINED)
    def choose(target: Any, values: Any) -> Any:
        if isinstance(values, types.Number):
            return number
        if isinstance(values, types.Tuple):
            return mixed if len(values) else empty
        return uniform

    return put


@overload(as_array, jit_options=INLINED)
def _as_array(values: Any) -> Any:
    def number(values: Any) -> Array:
        return np.full(1, values, np.float64)

    def mixed(values: Any) -> Array:
        out, i = np.empty(len(values)), 0
        for value in literal_unroll(values):
            out[i] = value
            i += 1  # noqa: SIM113
        return out

    def uniform(values: Any) -> Array:
        out = np.empty(len(values))
        for i in range(len(values)):
            out[i] = values[i]
        return out

    if isinstance(values, types.Number):
        return number
    return mixed if isinstance(values, types.Tuple) else uniform


def _packer(names: tuple[str, ...], whole: tuple[int, ...]) -> Any:
    each = [types.int64 if i in whole else types.float64 for i in range(len(names))]
    kind = types.BaseTuple.from_types(each, parameter_type(names))

    @intrinsic
    def pack(typing_context: Any, values: Any) -> Any:
        """Load the parameters one by one; numba's own conversion takes quadratic time."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(values)(context, builder, arguments[0]).data
            places = [cgutils.gep(builder, data, i) for i in range(len(names))]
            loaded = (builder.load(place) for place in places)
            cast = [
                context.cast(builder, v, types.float64, t)
                for v, t in zip(loaded, each, strict=True)
            ]
            return context.make_tuple(builder, kind, cast)

        return kind(values), generate

    return pack


def _vector(size: int) -> Any:
    if size > _STACK_LIMIT:
        return numba.njit(lambda: np.zeros(size))
    kind = types.float64[::1]

    @intrinsic
    def on_stack(typing_context: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            item = context.get_data_type(types.float64)
            memory = cgutils.alloca_once_value(builder, ir.ArrayType(item, size)([0.0] * size))
            array = context.make_array(kind)(context, builder)
            length, width = (context.get_constant(types.intp, n) for n in (size, 8))
            data = builder.bitcast(memory, item.as_pointer())
            context.populate_array(
                array, data=data, shape=[length], strides=[width], itemsize=width, meminfo=None
            )
            return array._getvalue()

        return kind(), generate

    return on_stack
