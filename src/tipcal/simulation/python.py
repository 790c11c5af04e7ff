"""Running a Python model, compiled if numba can."""

import contextlib
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from tipcal.arrays import Array, as_array
from tipcal.config.experiment import Experiment
from tipcal.config.loading import ModelSource
from tipcal.errors import BlowUp, ConfigError, ModelFailure, TipcalError, describe_exception
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.python import Model, parameter_type
from tipcal.simulation import interrupt
from tipcal.simulation.compiler import compiled_loops
from tipcal.simulation.kernel import Loops, WrongLength, plain_loops
from tipcal.simulation.random import Stream
from tipcal.simulation.rounding import Rounding, find_rounding
from tipcal.simulation.simulator import RunSegment, Simulator
from tipcal.text import as_identifier

_NONE = np.empty((0, 0))
_REPEATS = 33  # calls, after which a coin would have shown itself
_NO_COLUMNS = np.empty(0, np.int64)
_PRISTINE: WeakKeyDictionary[ModelSource, bytes] = WeakKeyDictionary()
"""Copies, made before their first step, of in-memory models that remember earlier steps."""


class PythonSimulator(Simulator):
    model: Model
    noise: Array

    def __init__(self, study: Experiment[Any], why_plain: str = "") -> None:
        super().__init__()
        assert isinstance(study.model, Model)
        self.source, self.model, self._starting = study.source, study.model, study.values
        self.noise = self.model.noise_matrix(study.values, study.state)
        self.sources = self.model.known_sources
        self._all = np.arange(len(self.model.outputs))
        self.calls = self.model.seasons.count if self.model.seasons else 1
        """Of the model's own function, in one step."""
        self._slice = 1
        self._rounding: Rounding | None = None
        self._noise_place: Equilibrium | None = None
        # Blocks small enough for the cache, yet long enough that threads seldom need the GIL.
        self.chunk_steps = max(2**9, 2**18 >> (len(self._all) + self.sources).bit_length() - 1)
        self._whole = self._integers(study) if study.whole else ()
        loops = why_plain or compiled_loops(self.source, self._whole)
        self.compiled = isinstance(loops, Loops)
        if isinstance(loops, Loops):
            self._loops = loops
        else:
            self.notice = (
                f"{self.source.name} runs as plain Python, because numba cannot compile it: "
                f"{loops}. For a small model, each step then takes about 100 times as long."
            )
        self.start_run()

    def _integers(self, study: Experiment[Any]) -> tuple[int, ...]:
        """As few as will do: `{"a": 1}` may mean a float, and numba takes `2 ** -1` for 0."""

        def works(places: tuple[int, ...]) -> bool:
            self._whole = places
            try:
                self._call("step", study.state, study.values)
                self.outputs(study.state, study.values)
            except TipcalError:
                return False
            return True

        places = study.whole
        if works(()) or not works(places):
            return ()
        for place in study.whole:
            places = fewer if works(fewer := tuple(i for i in places if i != place)) else places
        return places

    def start_run(self) -> None:
        if self.compiled:
            return
        if self.source.path is not None:
            self.model = self.source.load()  # type: ignore[assignment]
        elif self.source in _PRISTINE:
            self.model = cloudpickle.loads(_PRISTINE[self.source])
        self._loops = plain_loops(self.model, self._whole)

    def fit_noise(self, equilibrium: Equilibrium) -> None:
        known = self._noise_place
        if not self.model.noise_varies or (known is not None and known.state is equilibrium.state):
            return
        packed = (
            self.model.pack(values, self._whole) for values in (equilibrium.values, self._starting)
        )
        try:
            self.noise, self._noise_place = (
                self.model.noise_at(equilibrium.state, *packed),
                equilibrium,
            )
        except (Exception, SystemExit) as error:
            raise ModelFailure(f"the model's noise raised {describe_exception(error)}") from None
        self.steps += self.calls * (len(equilibrium.state) + 1) * self.model.carries_noise
        if not self.noise.any():
            raise ModelFailure("the noise vanishes at the equilibrium")

    def function(self, name: str, values: Array) -> Callable[[Array], Array]:
        """The model's `step`, `rhs` or `observe` at these parameters, compiled if it can be."""
        own, given = self._loops.functions[name], self.model.pack(values, self._whole)
        if self.compiled:
            given = parameter_type(tuple(map(as_identifier, self.model.parameters)))(*given)
        calls = self.calls - (name == "observe")

        def call(state: Array) -> Array:
            interrupt.check()
            try:
                with np.errstate(all="ignore"):
                    result = as_array(own(state.copy(), given))
            except (Exception, SystemExit):
                return self._call(name, state, values)  # which tells the line
            self.steps += calls
            return result

        return call

    def run(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        denoise: bool = False,
    ) -> RunSegment:
        return self._loop(self._loops.fixed, state, values, steps, columns, stream, denoise)

    def vary(
        self,
        state: Array,
        values: Array,
        which: Array,
        series: Array,
        columns: Array,
        stream: Stream | None,
    ) -> RunSegment:
        """Run with the parameters `which` following `series`, given as (parameter, step).

        With noise, each step is also taken at `values`, as the reference.
        """
        loop, paired = self._loops.changing, stream is not None
        extra = (which, series, values.copy())
        self.steps += series.shape[1] * paired * self.calls
        return self._loop(loop, state, values, series.shape[1], columns, stream, paired, extra)

    def ramp(self, state: Array, values: Array, which: int, path: Array, column: int) -> RunSegment:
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

    def through_cycle(self, state: Array, values: Array) -> Array:
        """Return a seasonal model's state before each step of one cycle, as (step, variable)."""
        seasons, p, states = self.model.seasons, self.model.pack(values, self._whole), [state]
        assert seasons is not None
        for k in range(seasons.count - 1):
            states.append(as_array(seasons.substep(states[-1].copy(), p, k * seasons.dt)))
        self.steps += seasons.count - 1
        return np.array(states)

    def rounding(self, state: Array, values: Array) -> Array:
        return self.measure_rounding(state, values).measured

    def has_single_precision(self, state: Array, values: Array) -> bool:
        """Return whether the state is computed in less than double precision."""
        return bool(self.measure_rounding(state, values).beyond_double[-len(state) :].any())

    def measure_rounding(self, state: Array, values: Array) -> Rounding:
        if self._rounding is None:  # It is a matter of sizes, which change little within a job.
            self._rounding = Rounding(*np.zeros((2, len(self._all))))
            start = np.array(list(self.model.state.values()))
            with contextlib.suppress(ModelFailure):  # The model may end right beside this state.
                self._rounding = find_rounding(
                    lambda x: self.advance(x, values, 1)[1], state, self.noise_std, start
                )
        return self._rounding

    def verify(self, state: Array, values: Array, noisy: bool = True) -> None:
        pristine = None
        if not self.compiled and self.source.path is None:
            with contextlib.suppress(Exception):  # What cannot be copied is used as it is.
                pristine = cloudpickle.dumps(self.model)
        self.outputs(state, values)
        nudged = state + self.noise.reshape(len(state), -1).sum(axis=1)
        trials = [(state, values), (nudged, values), (state, values)]
        first, _, again = (self._call("step", *trial) for trial in trials)
        if not np.array_equal(first, again, equal_nan=True):
            self._refuse_own_noise(state, values)
            self.notice += (
                f" The step of {self.source.name} gives different results for the same input. "
                "If it has a memory that lasts more than a few steps, move that into `state`."
            )
            if pristine is not None:
                _PRISTINE[self.source] = pristine

    def _refuse_own_noise(self, state: Array, values: Array) -> None:
        """Given one state again and again, a memory fades or drifts, but chance goes to and fro."""
        changes = np.diff([self._call("step", state, values) for _ in range(_REPEATS)], axis=0)
        early, late = np.abs(changes[4:].reshape(2, -1, len(state))).mean(axis=1)
        turns = (changes[5:] * changes[4:-1] < 0).mean(axis=0)
        if ((late > np.maximum(early / 5, 1e-9 * np.abs(state))) & (turns > 0.3)).any():
            raise ConfigError(
                f"the step of {self.source.name} draws random numbers of its own. Take them out, "
                "and give their size as `noise`, which may be a function of (x, p)."
            )

    def _call(self, name: str, state: Array, values: Array) -> Array:
        """Call one of the model's functions from Python, where errors have a line number."""
        function = getattr(self.model, name)
        self.steps += self.calls - (name == "observe")
        try:
            with np.errstate(all="ignore"):
                result = getattr(function, "py_func", function)(
                    state.copy(), self.model.pack(values, self._whole)
                )
        except (Exception, SystemExit) as error:
            raise _failure_from(error) from None
        size = self.model.derived if name == "observe" else len(self.model.state)
        try:
            array = np.array(result, ndmin=1)
        except ValueError:
            array = np.array([None])
        if array.dtype.kind == "c":
            raise ModelFailure(f"the model's {name} gave a complex number")
        if array.shape != (size,) or array.dtype.kind not in "fiub":
            got = f"shape {array.shape}" if array.dtype.kind in "fiub" else f"{result!r:.60}"
            each = "observable" if name == "observe" else "state variable"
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
    ) -> RunSegment:
        normals = _NONE if stream is None else stream.normals(steps, self.sources)
        noise = np.array(self.noise * (stream.amplitude if stream else 0), ndmin=2, order="C")
        x, seen = state.copy(), np.empty((len(columns), steps))
        reference = np.empty_like(seen) if with_reference else _NONE
        observed = bool(len(columns)) * (1 + with_reference)  # A seasonal mean takes a cycle too.
        self.steps += steps * (self.calls + observed * (self.calls - 1))
        try:
            with np.errstate(all="ignore"):
                self._in_slices(
                    loop, steps, x, values, noise, normals, columns, seen, reference, *extra
                )
        except (Exception, SystemExit) as error:
            if self.compiled or isinstance(error, WrongLength):
                self._call("step", x, extra[-1] if extra else values)
                self.outputs(x, extra[-1] if extra else values)
            raise _failure_from(error) from None
        self.require_finite(seen, columns)
        self.require_finite(x, self._all[len(self._all) - len(x) :])
        if with_reference:
            self.require_finite(reference, columns)
        return RunSegment(
            x, seen, reference if with_reference else None, normals if stream else None
        )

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


def _failure_from(error: BaseException) -> ModelFailure:
    """Return the failure to raise for an exception in the model. An overflow is a blow-up."""
    kind = BlowUp if isinstance(error, OverflowError) else ModelFailure
    return kind(f"the model raised {describe_exception(error)}")
