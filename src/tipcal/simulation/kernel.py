"""The time loop. The same source runs as plain Python or is compiled around a model's step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.model.python import Model


class WrongLength(Exception):
    """A model's function returned too few or too many values."""


class Tools(NamedTuple):
    """What the loops need. In Python these work on whole arrays, which is quick there; the
    compiler supplies loops of fixed length."""

    pack: Callable[[Array], Any]
    """Make `p` from the parameters' values."""
    vector: Callable[[], Array]
    """Make zeros of the state's size."""
    put: Callable[[Array, Any], None]
    """Copy a state."""
    put_own: Callable[[Array, Any], None]
    """Copy what `observe` returned."""
    mix: Callable[[Array, Array, Array, int], None]
    """Turn one step's normals into noise on the state."""
    add: Callable[[Array, Array], None]
    record: Callable[[Array, int, Array, Array, Array], None]
    """Write chosen outputs to one column of a table."""


def plain_tools(model: Model, whole: tuple[int, ...]) -> Tools:
    mixed = model.mixes_noise

    def put(target: Array, values: Any) -> None:
        if (len(values) if isinstance(values, tuple) else np.size(values)) != len(target):
            raise WrongLength
        target[:] = values

    def mix(kick: Array, noise: Array, normals: Array, t: int) -> None:
        kick[:] = noise @ normals[t] if mixed else noise[0] * normals[t]

    def add(x: Array, kick: Array) -> None:
        x += kick

    def record(out: Array, t: int, columns: Array, own: Array, x: Array) -> None:
        out[:, t] = np.concatenate((own, x))[columns]

    return Tools(
        partial(model.pack, whole=whole),
        partial(np.zeros, len(model.state)),
        put,
        put,
        mix,
        add,
        record,
    )


class Loops(NamedTuple):
    fixed: Callable[..., None]
    changing: Callable[..., None]
    functions: dict[str, Any]
    """The model's own `step`, `observe` and `rhs`, in the form that the loops call."""


def functions_of(model: Model) -> dict[str, Any]:
    return {"step": model.step, "observe": model.observe or observe_nothing, "rhs": model.rhs}


def plain_loops(model: Model, whole: tuple[int, ...]) -> Loops:
    return make_loops(functions_of(model), model.derived, plain_tools(model, whole))


def make_loops(functions: dict[str, Any], n_own: int, tools: Tools) -> Loops:
    """The loops for fixed and for changing parameters.

    Both take the steps `first` to `last` of a stretch. They advance `state` in place, add noise
    after each step (if there are `normals`), and write the outputs numbered `columns` to `seen`.
    If `reference` has room it gets, for fixed parameters, the outputs before the noise (App. H);
    for changing ones, the outputs after the same step and noise at the unchanged parameters
    (App. C).

    Work is done in vectors that are only copied to `state`, so that they can stay in registers.
    """
    step, observe = functions["step"], functions["observe"]
    pack, vector, put, put_own, mix, add, record = tools

    def fixed(
        first: int,
        last: int,
        state: Array,
        values: Array,
        noise: Array,
        normals: Array,
        columns: Array,
        seen: Array,
        reference: Array,
    ) -> None:
        p = pack(values)
        x, kick, own = vector(), vector(), np.zeros(n_own)
        put(x, state)
        for t in range(first, last):
            put(x, step(x, p))
            if reference.size:
                put(state, x)
                put_own(own, observe(x, p))
                record(reference, t, columns, own, state)
            if normals.size:
                mix(kick, noise, normals, t)
                add(x, kick)
            put(state, x)
            if seen.size:
                put_own(own, observe(x, p))
                record(seen, t, columns, own, state)

    def changing(
        first: int,
        last: int,
        state: Array,
        values: Array,
        noise: Array,
        normals: Array,
        columns: Array,
        seen: Array,
        reference: Array,
        which: Array,
        series: Array,
        now: Array,
    ) -> None:
        base = pack(values)
        x, kick, twin, own = vector(), vector(), vector(), np.zeros(n_own)
        copy = np.zeros(len(x))
        put(x, state)
        for t in range(first, last):
            for i in range(len(which)):
                now[which[i]] = series[i, t]
            p = pack(now)
            if reference.size:
                mix(kick, noise, normals, t)
                put(twin, x)  # The step may work in place.
                put(twin, step(twin, base))
                add(twin, kick)
                put(copy, twin)
                put_own(own, observe(twin, base))
                record(reference, t, columns, own, copy)
            put(x, step(x, p))
            add(x, kick)
            put(state, x)
            # A difference must compare like with like, so it is observed at the base.
            put_own(own, observe(x, base if reference.size else p))
            record(seen, t, columns, own, state)

    return Loops(fixed, changing, functions)


def observe_nothing(x: Array, p: Any) -> tuple[()]:
    return ()
