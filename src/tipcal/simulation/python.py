"""Running a model that is written in Python: compiled if numba can do that, and else as it is.

The time loops themselves are in `kernel.py`. Throughout, `values` has the values of all the model's
parameters, and `columns` has indices into the model's outputs, which are the values of its function
`observe` followed by its state. A seasonal model's step is a whole cycle of the user's steps.
"""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np
from scipy import sparse

from tipcal.arrays import Array, as_array
from tipcal.config.loading import ModelSource
from tipcal.errors import ConfigError, ModelFailure, TipcalError, describe_exception
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.python import Model
from tipcal.model.sparsity import SMALL_FRACTION, VectorFunction
from tipcal.notices import Code
from tipcal.simulation import interrupt
from tipcal.simulation.compiler import compiled_loops
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.kernel import Loops, WrongLength, plain_loops
from tipcal.simulation.python_checks import checked_vector, draws_random_numbers, failure_from
from tipcal.simulation.random import Stream
from tipcal.simulation.rounding import Rounding, estimate_rounding
from tipcal.simulation.scales import learn_scales
from tipcal.simulation.setup import Setup
from tipcal.simulation.simulator import RunSegment, Simulator
from tipcal.simulation.unrolled import compiled_parameter_type

_PLAIN_WORK, _PLAIN_SECONDS = 30_000, 3.0
"""Compiling takes a few seconds. A simulator that compiles late does so after this many steps times
variables, which take about as long in plain Python. It counts, because the change affects rounding,
which should be the same in every run. Only a model with slow steps reaches the time limit first."""
_STAND_IN_NOISE = 1e-6
"""A model without `noise` gets this fraction of each variable's scale in a step. It only weights
the modes in an autocorrelation time, and sets the least motion that matters as the model
settles."""
_NO_SERIES = np.empty((0, 0))
_NO_COLUMNS = np.empty(0, np.int64)
_UNSTEPPED_COPIES: WeakKeyDictionary[ModelSource, bytes] = WeakKeyDictionary()
"""Pickles of models that have no file and remember earlier steps, made before their first step."""


class PythonSimulator(Simulator):
    """The simulator of a `Model`.

    `why_not_compiled` is the reason why the model cannot be compiled, if that is known already. A
    simulator that `compiles_late` begins in plain Python, which is quicker for a small job.
    """

    model: Model
    has_visible_state = True

    def __init__(
        self, setup: Setup, why_not_compiled: str = "", compiles_late: bool = False
    ) -> None:
        super().__init__(setup)
        assert isinstance(setup.source.model, Model)
        self.source = setup.source
        self.model = setup.source.model
        self._noise = self.model.noise_matrix(setup.values, setup.state)
        self.noise_sources = self.model.supplied_noise_sources
        self.calls_per_step = self.model.seasons.count if self.model.seasons else 1
        self.chunk_steps = _chunk_steps(len(self.model.outputs) + self.noise_sources)
        self._all_columns = np.arange(len(self.model.outputs))
        self._steps_per_slice = 1
        self._rounding: Rounding | None = None
        self._state_of_noise: Array | None = None
        self.has_guessed_scale = False
        """Whether the latest `scales` include one that the model gave no way to learn."""
        self._tie: Callable[[Array], Array] = lambda values: values
        self.compiled = False
        self._integer_indices: tuple[int, ...] = ()
        if setup.integer_indices:
            self._integer_indices = self._necessary_integers(setup)

        self._loops = plain_loops(self.model, self._integer_indices)
        self.may_yet_compile = compiles_late
        self._start_time = time.process_time()
        if not compiles_late:
            self._compile(why_not_compiled)
        self.start_run()

    def _compile(self, why_not_compiled: str = "") -> None:
        """Go over to compiled loops, or else note why that cannot be done."""
        self.may_yet_compile = False
        loops_or_reason = why_not_compiled or compiled_loops(self.source, self._integer_indices)
        if isinstance(loops_or_reason, Loops):
            self.compiled = True
            self._loops = loops_or_reason
        # With its own Jacobian or a mass, a model spends its time in linear algebra either way.
        elif not self.model.states_its_equations:
            text = (
                f"{self.source.name} runs as plain Python, because numba cannot compile it: "
                f"{loops_or_reason}. For a small model, each step then takes about 100 times as "
                "long."
            )
            self.notices.append(Code.NOT_COMPILED.notice(text))

    def _compile_if_it_pays(self) -> None:
        """Compile a model that has been run as plain Python, once it has cost about as much."""
        if self.may_yet_compile and (
            self.steps * len(self.setup.state) > _PLAIN_WORK
            or time.process_time() - self._start_time > _PLAIN_SECONDS
        ):
            self._compile()

    def _necessary_integers(self, setup: Setup) -> tuple[int, ...]:
        """Return the indices of the integer parameters with which the model fails as floats.

        All others become floats. `{"a": 1}` may well mean a float, and numba takes `2 ** -1` for 0.
        """

        def works_with(integer_indices: tuple[int, ...]) -> bool:
            self._integer_indices = integer_indices
            try:
                self._call_plain(self.model.dynamics_name, setup.state, setup.values)
                self.outputs(setup.state, setup.values)
            except TipcalError:
                return False
            return True

        necessary = setup.integer_indices
        if works_with(()) or not works_with(necessary):
            return ()
        for candidate in setup.integer_indices:
            others = tuple(i for i in necessary if i != candidate)
            if works_with(others):
                necessary = others
        return necessary

    def start_run(self) -> None:
        """Take a fresh copy of an uncompiled model, which may remember its earlier steps."""
        if self.compiled or self.model.states_its_equations:
            return
        if self.source.path is not None:
            self.model = self.source.load()  # type: ignore[assignment]
        elif self.source in _UNSTEPPED_COPIES:
            self.model = cloudpickle.loads(_UNSTEPPED_COPIES[self.source])
        self._loops = plain_loops(self.model, self._integer_indices)

    @contextlib.contextmanager
    def with_tied_parameters(self, tie: Callable[[Array], Array]) -> Iterator[None]:
        """Let some parameters follow another: the model gets `tie(values)` in place of `values`."""
        untied, self._tie = self._tie, tie
        try:
            yield
        finally:
            self._tie = untied

    @property
    def noise(self) -> Array:
        """One step's noise matrix, as (variable, source), or its diagonal."""
        return self._noise if self.model.has_noise else self._stand_in_noise

    def noise_at_scales(self, scales: Array) -> Array:
        """Return `noise`, for a caller that has learned the variables' scales at an equilibrium."""
        is_fixed = self.model.has_noise or self.model.jacobian is not None
        return self.noise if is_fixed else _STAND_IN_NOISE * scales

    @cached_property
    def _stand_in_noise(self) -> Array:
        if self.model.jacobian is not None:
            return _STAND_IN_NOISE * self.model.typical_sizes
        return _STAND_IN_NOISE * self.scales(self.setup.state, self.setup.values)

    @property
    def noise_std(self) -> Array:
        return np.linalg.norm(self.noise.reshape(len(self.noise), -1), axis=1)

    def scales(self, state: Array, *values: Array) -> Array:
        """Return the size of a large change of each variable, at all of these parameter values."""
        start = self.setup.state
        least_sizes = np.abs(start)
        if self.model.has_noise:
            least_sizes = np.maximum(least_sizes, self.noise_std / SMALL_FRACTION)
        least_sizes = np.where(start < 0, -least_sizes, least_sizes)
        scales = learn_scales(
            list(map(self.tendency, values)), state, least_sizes, self.model.scale
        )
        self.has_guessed_scale = bool(scales.is_guessed.any())
        return scales.values

    def update_noise(self, equilibrium: Equilibrium) -> None:
        if not self.model.noise_varies or equilibrium.state is self._state_of_noise:
            return
        p, starting_p = self._pack(equilibrium.values), self._pack(self.setup.values)
        try:
            self._noise = self.model.noise_at_equilibrium(equilibrium.state, p, starting_p)
        except (Exception, SystemExit) as error:
            raise ModelFailure(f"the model's noise raised {describe_exception(error)}") from None
        self._state_of_noise = equilibrium.state
        if self.model.propagates_noise:  # That took one cycle, and another for each variable.
            self.steps += self.calls_per_step * (len(equilibrium.state) + 1)
        if not self.noise.any():
            raise ModelFailure("the noise vanishes at the equilibrium")

    def function(self, name: str, values: Array) -> Callable[[Array], Array]:
        """Return the model's "step", "rhs" or "observe" as a function of the state alone."""
        p = self._pack(values)
        can_compile = self.compiled or self.may_yet_compile
        compiled_p = compiled_parameter_type(self.model.fields)(*p) if can_compile else None
        steps_per_call = self._steps_per_call(name)

        def of_state(state: Array) -> Array:
            interrupt.check()
            self.show_progress()
            self._compile_if_it_pays()
            try:
                with self._without_warnings():
                    own_p = compiled_p if self.compiled else p
                    result = as_array(self._loops.functions[name](state.copy(), own_p))
            except (Exception, SystemExit):
                return self._call_plain(name, state, values)  # Its error names the faulty line.
            self.steps += steps_per_call
            return result

        return of_state

    def tendency(self, values: Array) -> VectorFunction:
        """Return the change of the state over one time step, as a function of the state.

        If the model has a right-hand side, it is dt times that. Its Jacobian is sparser than that
        of a whole time step, and has the modes of the differential equations whatever dt is.
        """
        function = self.function(self.model.dynamics_name, values)
        if self.model.rhs is None:
            return lambda state: function(state) - state
        return lambda state: self.model.dt * function(state)

    def jacobian(self, state: Array, values: Array) -> sparse.csr_array:
        """Return the model's own Jacobian of its `rhs` or `step`. It counts as one step."""
        assert self.model.jacobian is not None
        interrupt.check()
        self.steps += 1
        with self._explaining_errors():
            return self.model.jacobian(state.copy(), self._pack(values))

    def run_chunk(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        forcing: Forcing | None = None,
        with_reference: bool = False,
    ) -> RunSegment:
        normals = stream.normals(steps, self.noise_sources) if stream else _NO_SERIES
        noise = self.noise * stream.amplitude if stream else 0 * self._noise
        noise = np.array(noise, ndmin=2, order="C")
        state, values = state.copy(), self._tie(values)
        series = np.empty((len(columns), steps))
        reference = np.empty_like(series) if with_reference else _NO_SERIES
        calls = 2 * steps if with_reference else steps
        self.steps += (calls if forcing else steps) * self._steps_per_call("step")
        if len(columns):
            self.steps += calls * self._steps_per_call("observe")

        current_values = values.copy()
        arrays: tuple[Array, ...] = (state, values, noise, normals, columns, series, reference)
        if forcing:
            arrays += (forcing.indices, np.ascontiguousarray(forcing.series), current_values)
        try:
            with self._without_warnings():
                self._run_in_slices(steps, arrays, is_forced=bool(forcing))
        except (Exception, SystemExit) as error:
            self._raise_explained(error, state, current_values)
        self.require_finite(series, columns)
        self.require_finite(state, self._all_columns[-len(state) :])
        self.require_finite(reference, columns)
        return RunSegment(
            state,
            series,
            reference=reference if with_reference else None,
            normals=normals if stream else None,
        )

    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        longest_run = 2**20  # Each run ends with a test for NaN, so a blow-up is soon noticed.
        for done in range(0, steps, longest_run):
            state = self.run_chunk(state, values, min(longest_run, steps - done), _NO_COLUMNS).state
        return state, self.outputs(state, values)

    def outputs(self, state: Array, values: Array) -> Array:
        """Return all the model's outputs at `state`, without advancing it."""
        derived = np.empty(0)
        if self.model.observe is not None:
            derived = self._call_plain("observe", state, values)
        outputs = np.concatenate([derived, state])
        self.require_finite(outputs, self._all_columns)
        return outputs

    def equilibrium_at(self, values: Array, state: Array) -> Equilibrium:
        """Return a `state` that is known to be steady at `values`, with the model's outputs."""
        return Equilibrium(values, state, self.outputs(state, values))

    def states_through_cycle(self, state: Array, values: Array) -> Array:
        """Return a seasonal model's state before each step of one cycle, as (step, variable)."""
        seasons = self.model.seasons
        assert seasons is not None
        p = self._pack(values)
        states = [state]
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
        """Return the rounding error of one step in each output.

        It is measured only once, as it depends on magnitudes, which change little within a job.
        """
        if self._rounding is None:
            count = len(self._all_columns)
            self._rounding = Rounding(np.zeros(count), np.zeros(count))
            with contextlib.suppress(ModelFailure):  # The model may fail right beside this state.
                self._rounding = estimate_rounding(
                    lambda x: self.advance(x, values, 1)[1], state, self.noise_std
                )
        return self._rounding

    def forget_rounding(self) -> None:
        """Have the rounding error measured again, when it is next asked for."""
        self._rounding = None

    def verify(self, noisy: bool = True, may_be_chaotic: bool = False) -> None:
        """Check what the model's functions return, and whether its step is deterministic."""
        state, values = self.setup.state, self.setup.values
        if self.model.states_its_equations:
            self.outputs(state, values)
            self._call_plain(self.model.dynamics_name, state, values)
            return
        unstepped_copy = None
        if not self.compiled and self.source.path is None:
            with contextlib.suppress(Exception):  # A model that cannot be copied is used as it is.
                unstepped_copy = cloudpickle.dumps(self.model)
        self.outputs(state, values)

        def step_from(x: Array) -> Array:
            return self._call_plain("step", x, values)

        first_result = step_from(state)
        step_from(state + self.noise.reshape(len(state), -1).sum(axis=1))  # This changes a memory.
        if np.array_equal(first_result, step_from(state), equal_nan=True):
            return
        if draws_random_numbers(step_from, state):
            raise ConfigError(
                f"the step of {self.source.name} draws random numbers of its own. Take them out, "
                "and give their size as `noise`, which may be a function of (x, p)."
            )
        self.notices.append(
            Code.STEP_HAS_MEMORY.notice(
                f"The step of {self.source.name} gives different results for the same input. "
                "If it has a memory that lasts more than a few steps, move that into `state`."
            )
        )
        if unstepped_copy is not None:
            _UNSTEPPED_COPIES[self.source] = unstepped_copy

    def _pack(self, values: Array) -> Any:
        return self.model.pack(self._tie(values), self._integer_indices)

    @contextlib.contextmanager
    def _without_warnings(self) -> Iterator[None]:
        """Hide the model's warnings, since many of the states that are tried are far-fetched.

        Python's filters are shared between threads, but only compiled models run in those.
        """
        with np.errstate(all="ignore"):
            if self.compiled:
                yield
            else:
                with warnings.catch_warnings(action="ignore"):
                    yield

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Hide the model's warnings, and turn an exception in it into a `ModelFailure`."""
        try:
            with self._without_warnings():
                yield
        except TipcalError:
            raise
        except (Exception, SystemExit) as error:
            raise failure_from(error) from None

    def _steps_per_call(self, name: str) -> int:
        """Return what a call of a model's function adds to `steps`.

        `observe` costs nothing, unless it must step through a seasonal cycle to take its means.
        """
        return self.calls_per_step - 1 if name == "observe" else self.calls_per_step

    def _call_plain(self, name: str, state: Array, values: Array) -> Array:
        """Return the checked result of a model's function, run uncompiled to get a traceback."""
        function = getattr(self.model, name)
        uncompiled = getattr(function, "py_func", function)
        self.steps += self._steps_per_call(name)
        with self._explaining_errors():
            result = uncompiled(state.copy(), self._pack(values))
        size = self.model.derived_count if name == "observe" else len(self.model.state)
        return checked_vector(result, size, name, self.source.name)

    def _raise_explained(self, error: BaseException, state: Array, values: Array) -> NoReturn:
        """Raise the failure for an `error` that a loop met in its step from `state`."""
        if self.compiled or isinstance(error, WrongLength):
            # Repeating the failed step in plain Python raises an error that says more.
            self._call_plain("step", state, values)
            self.outputs(state, values)
        raise failure_from(error) from None

    def _run_in_slices(self, steps: int, arrays: tuple[Array, ...], is_forced: bool) -> None:
        """Run a loop for a fraction of a second at a time, as Ctrl-C cannot stop compiled code."""
        first = 0
        while first < steps:
            interrupt.check()
            self.show_progress()
            self._compile_if_it_pays()
            loop = self._loops.varying if is_forced else self._loops.fixed
            index_type = np.uint64 if self.compiled else int
            stop = min(first + self._steps_per_slice, steps)
            start_time = time.perf_counter()
            loop(index_type(first), index_type(stop), *arrays)
            seconds = time.perf_counter() - start_time + 1e-9  # The clock may not have ticked.
            affordable_steps = interrupt.POLL_INTERVAL * (stop - first) / seconds
            # The timing of a short slice is unreliable, so the slices grow by a limited factor.
            self._steps_per_slice = int(max(1, min(affordable_steps, 64 * self._steps_per_slice)))
            first = stop


def _chunk_steps(numbers_per_step: int) -> int:
    """Return how many steps to take in one chunk, as a power of two.

    A chunk holds about 2¹⁸ numbers, so that it stays in the processor's cache. But it has at least
    2⁹ steps, so that threads seldom need Python's global interpreter lock.
    """
    rounded_down = 2 ** (numbers_per_step.bit_length() - 1)
    return max(2**9, 2**18 // rounded_down)
