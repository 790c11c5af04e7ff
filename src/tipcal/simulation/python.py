"""Running a Python model, compiled if numba can."""

import contextlib
import time
from collections.abc import Callable
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource
from tipcal.errors import ConfigError, ModelFailure, blame
from tipcal.model.python import Model
from tipcal.simulation import interrupt
from tipcal.simulation.compiler import compiled_loops
from tipcal.simulation.kernel import Loops, WrongLength, plain_loops
from tipcal.simulation.random import Stream
from tipcal.simulation.rounding import find_rounding
from tipcal.simulation.simulator import Simulator, Stretch

_NONE = np.empty((0, 0))
_NO_COLUMNS = np.empty(0, np.int64)
_PRISTINE: WeakKeyDictionary[ModelSource, bytes] = WeakKeyDictionary()
"""Copies, made before their first step, of in-memory models that remember earlier steps."""


class PythonSimulator(Simulator):
    model: Model
    noise: Array

    def __init__(self, source: ModelSource, values: Array, why_plain: str = "") -> None:
        super().__init__()
        assert isinstance(source.model, Model)
        self.source, self.model = source, source.model
        self.noise = self.model.noise_matrix(values)
        self.sources = self.model.known_sources
        self._all = np.arange(len(self.model.outputs))
        self._slice = 1
        self._rounding: Array | None = None
        # Blocks small enough for the cache, yet long enough that threads seldom need the GIL.
        self.chunk = max(2**9, 2**18 >> (len(self._all) + self.sources).bit_length() - 1)
        loops = why_plain or compiled_loops(source)
        self.compiled = isinstance(loops, Loops)
        self._loops = loops if isinstance(loops, Loops) else plain_loops(self.model)
        if isinstance(loops, str):
            self.notice = (
                f"{source.name} runs as plain Python, because numba cannot compile it: {loops}. "
                "For a small model, each step then takes about 100 times as long."
            )
        self.begin()

    def begin(self) -> None:
        if self.compiled:
            return
        if self.source.path is not None:
            self.model = self.source.load()  # type: ignore[assignment]
        elif self.source in _PRISTINE:
            self.model = cloudpickle.loads(_PRISTINE[self.source])
        self._loops = plain_loops(self.model)

    def run(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        denoise: bool = False,
    ) -> Stretch:
        return self._loop(self._loops.fixed, state, values, steps, columns, stream, denoise)

    def vary(
        self,
        state: Array,
        values: Array,
        which: Array,
        series: Array,
        columns: Array,
        stream: Stream | None,
    ) -> Stretch:
        """Run with the parameters `which` following `series`, given as (parameter, step).

        With noise, each step is also taken at `values`, as the reference.
        """
        loop, paired = self._loops.changing, stream is not None
        extra = (which, series, values.copy())
        self.steps += series.shape[1] * paired
        return self._loop(loop, state, values, series.shape[1], columns, stream, paired, extra)

    def ramp(self, state: Array, values: Array, which: int, path: Array, column: int) -> Stretch:
        series = np.ascontiguousarray(path[None])
        return self.vary(state, values, np.array([which]), series, np.array([column]), None)

    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        for done in range(0, steps, 2**20):  # Stop soon after a NaN.
            state = self.run(state, values, min(2**20, steps - done), _NO_COLUMNS).state
        return state, self.outputs(state, values)

    def outputs(self, state: Array, values: Array) -> Array:
        """All outputs of a state. This takes no step."""
        own = np.empty(0)
        if self.model.observe is not None:
            own = self._call("observe", state, values)
        outputs = np.concatenate([own, state])
        self.require_finite(outputs, self._all)
        return outputs

    def rounding(self, state: Array, values: Array) -> Array:
        if self._rounding is None:  # It is a matter of sizes, which change little within a job.
            self._rounding = super().rounding(state, values)
            with contextlib.suppress(ModelFailure):  # The model may end right beside this state.
                self._rounding = find_rounding(
                    lambda x: self.advance(x, values, 1)[1], state, self.kicks
                )
        return self._rounding

    def verify(self, state: Array, values: Array) -> None:
        pristine = None
        if not self.compiled and self.source.path is None:
            with contextlib.suppress(Exception):  # What cannot be copied is used as it is.
                pristine = cloudpickle.dumps(self.model)
        self.outputs(state, values)
        nudged = state + self.noise.reshape(len(state), -1).sum(axis=1)
        trials = [(state, values), (nudged, values), (state, values)]
        first, _, again = (self._call("step", *trial) for trial in trials)
        self.steps += len(trials)
        if not np.array_equal(first, again, equal_nan=True):
            self.notice += (
                f" The step of {self.source.name} gives different results for the same input. "
                "If it draws random numbers, move them to `noise`; if it has a memory that lasts "
                "more than a few steps, move that into `state`."
            )
            if pristine is not None:
                _PRISTINE[self.source] = pristine

    def _call(self, name: str, state: Array, values: Array) -> Array:
        """Call one of the model's functions from Python, where errors have a line number."""
        function = getattr(self.model, name)
        try:
            with np.errstate(all="ignore"):
                result = getattr(function, "py_func", function)(
                    state.copy(), self.model.pack(values)
                )
        except (Exception, SystemExit) as error:
            raise ModelFailure(f"the model raised {blame(error)}") from None
        size = len(self.model.state if name == "step" else self.model.observables)
        try:
            array = np.array(result, ndmin=1)
        except ValueError:
            array = np.array([None])
        if array.dtype.kind == "c":
            raise ModelFailure(f"the model's {name} gave a complex number")
        if array.shape != (size,) or array.dtype.kind not in "fiub":
            got = f"shape {array.shape}" if array.dtype.kind in "fiub" else f"{result!r:.60}"
            each = "state variable" if name == "step" else "observable"
            raise ConfigError(
                f"{self.source.name}: {name} must return one number for each {each}, "
                f"{size} in all, but returned {got}."
            )
        return array.astype(np.float64)

    def _loop(
        self,
        loop: Callable[..., None],
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None,
        with_reference: bool,
        extra: tuple[Array, ...] = (),
    ) -> Stretch:
        normals = _NONE if stream is None else stream.normals(steps, self.sources)
        noise = np.array(self.noise * (stream.amplitude if stream else 0), ndmin=2, order="C")
        x, seen = state.copy(), np.empty((len(columns), steps))
        reference = np.empty_like(seen) if with_reference else _NONE
        self.steps += steps
        try:
            with np.errstate(all="ignore"):
                self._in_slices(
                    loop, steps, x, values, noise, normals, columns, seen, reference, *extra
                )
        except (Exception, SystemExit) as error:
            if self.compiled or isinstance(error, WrongLength):
                self._call("step", x, extra[-1] if extra else values)
                self.outputs(x, extra[-1] if extra else values)
            raise ModelFailure(f"the model raised {blame(error)}") from None
        self.require_finite(seen, columns)
        self.require_finite(x, self._all[len(self._all) - len(x) :])
        if with_reference:
            self.require_finite(reference, columns)
        return Stretch(x, seen, reference if with_reference else None, normals if stream else None)

    def _in_slices(self, loop: Callable[..., None], steps: int, *arrays: Array) -> None:
        """Compiled code cannot be interrupted, so it gets only what is quickly done."""
        index, first = np.uint64 if self.compiled else int, 0
        while first < steps:
            interrupt.check()
            last, began = min(first + self._slice, steps), time.perf_counter()
            loop(index(first), index(last), *arrays)
            pace = (time.perf_counter() - began + 1e-9) / (last - first)
            self._slice = int(max(1, min(interrupt.PATIENCE / pace, 64 * self._slice)))
            first = last
