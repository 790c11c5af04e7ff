"""The description of a model written in Python: its step, state, parameters and noise.

The model is the stochastic map x → step(x, p) + B ξ. Here x is the state vector, p holds the
parameters, ξ is a vector of independent standard normal numbers (the noise sources), and B is the
noise matrix. A model with a seasonal cycle becomes such a map too, with a whole cycle as its step.
"""

import inspect
import math
from collections import namedtuple
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, Literal

import numpy as np

from tipcal.arrays import Array, as_array
from tipcal.errors import ConfigError, suggest
from tipcal.model.base import BaseModel, Paths, finite_number
from tipcal.model.schemes import SCHEMES, with_time_argument, without_time_argument
from tipcal.model.seasons import MAX_PROPAGATED_VARIABLES, SeasonalCycle
from tipcal.text import as_identifier

Function = Callable[..., Any]


@cache
def parameter_type(names: tuple[str, ...]) -> Any:
    """Return the class of the argument `p`: a named tuple, which numba can keep in registers."""
    parameters_class = namedtuple("Parameters", names)  # type: ignore[misc]
    for name in names:
        # Python normalises the Unicode in `p.name`, so that spelling must be an attribute too.
        setattr(parameters_class, as_identifier(name), getattr(parameters_class, name))
    return parameters_class


class Model(BaseModel):
    """A model written in Python.

    Its functions receive the state as an array `x`, and the parameters as the attributes of `p`.

    Args:
        step: a function `step(x, p)` that returns the state after one time step without noise.
        rhs: a function `rhs(x, p)` that returns dx/dt. Give either this or `step`.
        scheme: the method that integrates `rhs`. Use "implicit" for a stiff model.
        dt: the time step, in `time_unit`.
        state: the names and starting values of the state variables. It may also be an array,
            whose entries are then named x0, x1, ...
        parameters: the names and values of the parameters. One that is given as an integer is
            passed as an integer if the model fails with a float.
        noise: the amplitude of the white noise on the state. Each step adds it times sqrt(dt)
            times a standard normal number. It may be one number, one for each state variable, or
            a matrix with a row for each state variable and a column for each independent source.
            It may also be a function that returns one of these. A function of `p` is evaluated
            at the starting parameters, and a function of `(x, p)` at each equilibrium.
        observe: a function `observe(x, p)` that returns the values of `observables`.
        observables: the names of the values that `observe` returns. State variables can be
            observed without being listed here.
        units: the unit of each parameter, state variable or observable, by name. Units only label
            files and figures.
        time_unit: the unit of model time, as a label.
        presets: named sets of parameter values and starting values, which a study can choose.
        watch: data files or folders that the model reads, relative to the model file's folder.
            If one of them changes, the results are made again.
        period: the length of a seasonal cycle, in `time_unit`. `step`, `rhs` and `observe` then
            take `(x, p, t)`, with the time t running from 0 to `period`. Means are taken over the
            cycle, and the eigenvalue is the decay factor of a whole cycle.
    """

    step: Function

    def __init__(
        self,
        step: Function | None = None,
        *,
        dt: float,
        state: Mapping[str, float] | Iterable[float],
        parameters: Mapping[str, float],
        noise: Any,
        observe: Function | None = None,
        observables: Sequence[str] | None = None,
        rhs: Function | None = None,
        scheme: Literal["rk4", "euler", "implicit"] = "rk4",
        units: Mapping[str, str] | None = None,
        time_unit: str = "1",
        presets: Mapping[str, Mapping[str, float]] | None = None,
        watch: Paths = (),
        period: float | None = None,
    ) -> None:
        super().__init__(dt, parameters, units, time_unit, presets, watch)
        _check_dynamics(step, rhs, scheme)
        if (observe is not None) != bool(observables):
            raise ConfigError("observe and observables go together: a function and its names.")
        self.state = _named_state(state)
        self.observables = (
            [observables] if isinstance(observables, str) else list(observables or [])
        )
        self.scheme = SCHEMES[scheme]
        self.rhs = rhs
        self.observe = observe
        self.seasons: SeasonalCycle | None = None
        if period is None:
            self.step = step or self._step_from_rhs()
        else:
            self._make_seasonal(step, period)
        self._check_output_names()
        self._resolve_units_and_presets()
        self._set_noise(noise)

    def _step_from_rhs(self) -> Function:
        """Return the function `step(x, p)` that integrates `rhs(x, p)` over one time step."""
        assert self.rhs is not None
        rhs = with_time_argument(self.rhs)
        return without_time_argument(self.scheme.make_step(rhs, self.dt, self._typical_sizes()))

    def _make_seasonal(self, substep: Function | None, period: float) -> None:
        """Make `step` advance a whole cycle, `dt` its period, and `observe` give means over it."""
        substep_count = _steps_per_period(period, self.dt)
        _require_time_argument([substep, self.rhs, self.observe])
        substep_dt = period / substep_count
        if substep is None:
            assert self.rhs is not None
            substep = self.scheme.make_step(self.rhs, substep_dt, self._typical_sizes())
        self.seasons = SeasonalCycle(substep, substep_dt, substep_count)
        self.dt = float(period)
        self.step = self.seasons.make_step()
        self.observe = self.seasons.make_observe(self.observe)
        self.rhs = None

    def _set_noise(self, noise: Any) -> None:
        """Keep the argument `noise`, and check it at the starting state and parameters."""
        self.noise = noise
        self._noise_argument_count = _count_required_arguments(noise) if callable(noise) else 0
        self._noise_takes_state = self._noise_argument_count > 1
        self.propagates_noise = (
            self.seasons is not None and len(self.state) <= MAX_PROPAGATED_VARIABLES
        )
        """Whether the noise of each substep is propagated to the end of the seasonal cycle."""
        self.noise_varies = self._noise_takes_state or self.propagates_noise
        """Whether the noise matrix must be computed again at each equilibrium."""
        matrix = self.noise_matrix(_vector_of(self.parameters), _vector_of(self.state))
        self.supplied_noise_sources = matrix.shape[-1]
        self.has_noise_matrix = matrix.ndim == 2
        """Whether the noise is a full matrix, and not just the diagonal of one."""

    def _typical_sizes(self) -> Array:
        """Return each state variable's starting magnitude. A zero takes the largest, or else 1."""
        magnitudes = np.abs(_vector_of(self.state))
        return np.where(magnitudes > 0, magnitudes, magnitudes.max() or 1)

    @property
    def outputs(self) -> list[str]:
        """The names of all that can be observed: the observables, then the state variables.

        In a seasonal model these stand for means over the cycle. The state at the start of the
        cycle follows them, as `start(name)`.
        """
        if self.seasons is None:
            return super().outputs
        return super().outputs + [f"start({name})" for name in self.state]

    @property
    def derived_count(self) -> int:
        """The number of values that `observe` returns. These come first among the outputs."""
        if self.seasons is None:
            return len(self.observables)
        return len(self.observables) + len(self.state)

    def pack(self, values: Array, integer_indices: Collection[int] = ()) -> Any:
        """Return the argument `p` of the model's functions, given the values of all parameters."""
        numbers = values.tolist()
        for i in integer_indices:
            numbers[i] = int(numbers[i])
        return parameter_type(tuple(self.parameters))(*numbers)

    def noise_matrix(self, values: Array, state: Array) -> Array:
        """Return one step's noise matrix B, as (variable, source), or just its diagonal.

        For a seasonal model this neglects the decay of the noise within a cycle, which
        `noise_at_equilibrium` includes.
        """
        noise = self._noise_amplitudes(self.pack(values), state, 0.0) * math.sqrt(self.dt)
        if self.propagates_noise:  # It must have the square shape that the propagated noise has.
            return np.diag(np.linalg.norm(noise.reshape(len(state), -1), axis=1))
        return noise

    def noise_at_equilibrium(self, state: Array, p: Any, starting_p: Any) -> Array:
        """Return one step's noise matrix, or its diagonal, at the equilibrium `state` of `p`.

        A noise function of the parameters alone is evaluated at `starting_p`.
        """

        def amplitudes(x: Array, t: float) -> Array:
            return self._noise_amplitudes(p if self._noise_takes_state else starting_p, x, t)

        if self.seasons is None or not self.propagates_noise:
            return amplitudes(state, 0.0) * math.sqrt(self.dt)
        return self.seasons.propagate_noise(amplitudes, state, p) * math.sqrt(self.seasons.dt)

    def _noise_amplitudes(self, p: Any, state: Array, t: float) -> Array:
        """Return the user's `noise` as a checked vector or matrix, before scaling by sqrt(dt)."""
        if self._noise_takes_state:
            given = self.noise(*(state.copy(), p, t)[: self._noise_argument_count])
        else:
            given = self.noise(p) if callable(self.noise) else self.noise
        try:
            noise = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise ConfigError(f"noise must hold numbers, not {given!r}.") from None
        size = len(self.state)
        if noise.ndim == 0:
            noise = np.full(size, noise)
        if noise.ndim > 2 or len(noise) != size:
            raise ConfigError(
                f"noise has shape {noise.shape}; expected a number, {size} numbers "
                f"or a matrix with {size} rows."
            )
        # Noise that depends on the state may vanish at one state, and not at the equilibrium.
        is_always_zero = not noise.any() and not self._noise_takes_state
        if is_always_zero or not np.isfinite(noise).all():
            raise ConfigError("noise must be finite and not all zero: stability is measured by it.")
        return noise


def _check_dynamics(step: Function | None, rhs: Function | None, scheme: str) -> None:
    """Raise an error unless exactly one of `step` and `rhs` is given, and `scheme` suits it."""
    if scheme not in SCHEMES:
        raise ConfigError(f"there is no scheme {scheme!r}. {suggest(scheme, SCHEMES)}")
    given = [function for function in (step, rhs) if function is not None]
    if len(given) != 1 or not callable(given[0]):
        raise ConfigError("give the model one function, as either step or rhs.")
    if scheme == "implicit" and rhs is None:
        raise ConfigError('scheme="implicit" needs the right-hand side: give rhs, not step.')


def _named_state(state: Mapping[str, float] | Iterable[float]) -> dict[str, float]:
    """Return the starting state by name. The entries of an array are named x0, x1, ..."""
    if not isinstance(state, Mapping):
        values = np.atleast_1d(np.asarray(state))
        if values.ndim != 1:
            raise ConfigError(f"state must be a vector, not of shape {values.shape}.")
        state = {f"x{i}": value for i, value in enumerate(values)}
    if not state:
        raise ConfigError("state must hold at least one variable.")
    return {name: finite_number(name, value) for name, value in state.items()}


def _vector_of(values_by_name: dict[str, float]) -> Array:
    return as_array(list(values_by_name.values()))


def _steps_per_period(period: Any, dt: float) -> int:
    """Return period / dt, which must be an integer."""
    count = round(finite_number("period", period) / dt)
    # The tolerance admits a dt that is written to seven digits, such as 0.08333333 for a month.
    if count < 1 or abs(count * dt / period - 1) > 1e-6:
        raise ConfigError(f"period ({period}) must be a whole number of steps of dt ({dt}).")
    return count


def _require_time_argument(functions: list[Function | None]) -> None:
    """Raise an error if one of a seasonal model's functions takes only (x, p)."""
    for function in functions:
        if function is None or _count_required_arguments(function) != 2:
            continue
        if len(inspect.signature(function).parameters) == 2:
            raise ConfigError("with a period, step, rhs and observe take (x, p, t).")


def _count_required_arguments(function: Any) -> int:
    """Return how many positional arguments a function requires, or 1 if it has no signature."""
    uncompiled = getattr(function, "py_func", function)  # The user may have applied numba.
    try:
        arguments = inspect.signature(uncompiled).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(
        argument.default is argument.empty and argument.kind in positional for argument in arguments
    )
