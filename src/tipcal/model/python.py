"""The description of a model written in Python: its step, state, parameters and noise.

The model is the stochastic map x → step(x, p) + B ξ. Here x is the state vector, p holds the
parameters, ξ is a vector of independent standard normal numbers (the noise sources), and B is the
noise matrix. A model with a seasonal cycle becomes such a map too, with a whole cycle as its step.
"""

import inspect
import math
from collections import namedtuple
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, Literal

import numpy as np

from tipcal.arrays import Array, as_array
from tipcal.errors import ConfigError, suggest
from tipcal.model.base import BaseModel, Paths, finite_number
from tipcal.model.entries import Field, expanded, flattened
from tipcal.model.equations import MassMatrix, PinnedEquations, as_square_matrix
from tipcal.model.schemes import (
    SCHEMES,
    make_implicit_step,
    with_time_argument,
    without_time_argument,
)
from tipcal.model.seasons import MAX_PROPAGATED_VARIABLES, SeasonalCycle
from tipcal.text import as_identifier

Function = Callable[..., Any]

MAX_SIZE_WITH_JACOBIAN = 100_000
"""The most state variables of a model with its own Jacobian. On a grid of two dimensions, each
factorisation then takes about a second, and a threshold takes some hundreds of them."""
_ZERO_BY_ROUNDING = 1e-12
"""A starting value below this fraction of the largest is taken for a rounded zero."""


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
        scheme: the method that integrates `rhs`. Use "implicit" for a stiff model. By default it is
            "rk4", or "implicit" with a `mass`.
        jacobian: a function `jacobian(x, p)` that returns the derivatives of `rhs` or `step` by the
            state, as a dense or a scipy.sparse matrix. By default they come from differences.
        mass: the constant matrix M in M dx/dt = rhs(x, p): dense, sparse, or its diagonal. It may
            be singular. A zero row makes an equation algebraic.
        dt: the time step, in `time_unit`.
        state: the names and starting values of the state variables. It may also be an array,
            whose entries are then named x0, x1, ... A value that is an array, such as a field T,
            has the entries T[0], T[1], ... `x` holds all of them in turn.
        parameters: the names and values of the parameters. One that is given as an integer is
            passed as an integer if the model fails with a float. One that is a list or an array
            is passed as an array, which must not be changed.
        noise: the amplitude of the white noise on the state. Each step adds it times sqrt(dt)
            times a standard normal number. It may be one number, one for each state variable, or
            a matrix with a row for each state variable and a column for each independent source.
            It may also be a function that returns one of these. A function of `p` is evaluated
            at the starting parameters, and a function of `(x, p)` at each equilibrium.
            Thresholds do not depend on it, so it may be left out if only they are wanted.
        scale: the size of a change that matters, for any of the state variables by name, such as
            `{"T": 0.01}`. tipcal learns the others from the model, and asks if it cannot.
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
        state: Mapping[str, Any] | Iterable[float],
        parameters: Mapping[str, Any],
        noise: Any = None,
        observe: Function | None = None,
        observables: Sequence[str] | None = None,
        rhs: Function | None = None,
        scheme: Literal["rk4", "euler", "implicit"] | None = None,
        units: Mapping[str, str] | None = None,
        time_unit: str = "1",
        presets: Mapping[str, Mapping[str, Any]] | None = None,
        watch: Paths = (),
        period: float | None = None,
        jacobian: Function | None = None,
        mass: Any = None,
        scale: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(dt, parameters, units, time_unit, presets, watch)
        scheme = scheme or ("rk4" if mass is None else "implicit")
        _check_dynamics(step, rhs, scheme)
        _check_jacobian_and_mass(jacobian, mass, scheme, period)
        if (observe is not None) != bool(observables):
            raise ConfigError("observe and observables go together: a function and its names.")
        self.state = _named_state(state, math.inf if jacobian is None else MAX_SIZE_WITH_JACOBIAN)
        self.observables = (
            [observables] if isinstance(observables, str) else list(observables or [])
        )
        self.scale = self._scale_by_variable({} if scale is None else scale)
        """The scale that the user gave to each state variable, or NaN."""
        self.scheme = SCHEMES[scheme]
        self.rhs = rhs
        self.observe = observe
        self._set_jacobian_and_mass(jacobian, mass)
        self.seasons: SeasonalCycle | None = None
        if period is None:
            self.step = step or self._step_from_rhs()
        else:
            self._make_seasonal(step, period)
        self._check_output_names()
        self._resolve_units_and_presets()
        self._set_noise(noise)

    def _scale_by_variable(self, scale: Any) -> Array:
        if not isinstance(scale, Mapping):
            raise ConfigError('scale must map state variables to numbers, as in {"T": 0.01}.')
        given = expanded({self.spelling(name): scale[name] for name in scale}, self.arrays)
        for name, value in given.items():
            if name not in self.state:
                advice = suggest(name, self.state)
                raise ConfigError(f"scale: {name!r} is not a state variable. {advice}")
            if finite_number(f"the scale of {name}", value) <= 0:
                raise ConfigError(f"the scale of {name} must be positive, not {value!r}.")
        return as_array([given.get(name, math.nan) for name in self.state])

    def _set_jacobian_and_mass(self, jacobian: Function | None, mass: Any) -> None:
        """Keep these arguments, and pin any variables that the equations leave free."""
        size = len(self.state)
        self.mass = None if mass is None else MassMatrix(mass, size)
        self.jacobian: Function | None = None
        """The function `jacobian(x, p)`, which here always returns a sparse matrix."""
        if self.mass is not None:
            assert self.rhs is not None
            start = _vector_of(self.state)
            pinned = PinnedEquations(self.rhs, jacobian, self.mass, start, self.typical_sizes)
            self.rhs = pinned.rhs
            self.jacobian = None if jacobian is None else pinned.jacobian
        elif jacobian is not None:
            self.jacobian = lambda x, p: as_square_matrix(jacobian(x, p), size, "jacobian")

    @property
    def states_its_equations(self) -> bool:
        """Whether the model has a Jacobian or a mass, and so is a function of (x, p) alone."""
        return self.jacobian is not None or self.mass is not None

    @property
    def dynamics_name(self) -> str:
        """The name of the function that defines the dynamics: "rhs" if it has one, or "step"."""
        return "step" if self.rhs is None else "rhs"

    def _step_from_rhs(self) -> Function:
        """Return the function `step(x, p)` that integrates `rhs(x, p)` over one time step."""
        assert self.rhs is not None
        rhs = with_time_argument(self.rhs)
        make_step = self.scheme.make_step
        if self.scheme is SCHEMES["implicit"]:
            mass = self.mass and self.mass.matrix
            make_step = partial(make_implicit_step, jacobian=self.jacobian, mass=mass)
        return without_time_argument(make_step(rhs, self.dt, self.typical_sizes))

    def _make_seasonal(self, substep: Function | None, period: float) -> None:
        """Make `step` advance a whole cycle, `dt` its period, and `observe` give means over it."""
        substep_count = _steps_per_period(period, self.dt)
        _require_time_argument([substep, self.rhs, self.observe])
        substep_dt = period / substep_count
        if substep is None:
            assert self.rhs is not None
            substep = self.scheme.make_step(self.rhs, substep_dt, self.typical_sizes)
        self.seasons = SeasonalCycle(substep, substep_dt, substep_count)
        self.dt = float(period)
        self.step = self.seasons.make_step()
        self.observe = self.seasons.make_observe(self.observe)
        self.rhs = None

    def _set_noise(self, noise: Any) -> None:
        """Keep the argument `noise`, and check it at the starting state and parameters."""
        self.has_noise = noise is not None
        """Whether the user gave the noise, without which fluctuations mean nothing."""
        self.noise: Any = 1.0 if noise is None else noise  # A simulator then has a stand-in.
        self._noise_argument_count = _count_required_arguments(noise) if callable(noise) else 0
        self._noise_takes_state = self._noise_argument_count > 1
        self.propagates_noise = (
            self.has_noise
            and self.seasons is not None
            and len(self.state) <= MAX_PROPAGATED_VARIABLES
        )
        """Whether the noise of each substep is propagated to the end of the seasonal cycle."""
        self.noise_varies = self._noise_takes_state or self.propagates_noise
        """Whether the noise matrix must be computed again at each equilibrium."""
        matrix = self.noise_matrix(_vector_of(self.parameters), _vector_of(self.state))
        self.supplied_noise_sources = matrix.shape[-1]
        self.has_noise_matrix = matrix.ndim == 2
        """Whether the noise is a full matrix, and not just the diagonal of one."""

    @cached_property
    def typical_sizes(self) -> Array:
        """Each state variable's `scale`, or else its starting magnitude, for solving equations.

        A zero takes the largest, or else 1, since it may be one cell of a field.
        """
        magnitudes = np.abs(_vector_of(self.state))
        largest = magnitudes.max()
        is_zero = magnitudes <= _ZERO_BY_ROUNDING * largest
        sizes = np.where(is_zero, largest or 1, magnitudes)
        return np.where(np.isnan(self.scale), sizes, self.scale)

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
    def output_delay(self) -> float:
        """A seasonal model's outputs are means over the cycle, and are dated at its middle."""
        return 1.0 if self.seasons is None else 0.5

    @property
    def derived_count(self) -> int:
        """The number of values that `observe` returns. These come first among the outputs."""
        if self.seasons is None:
            return len(self.observables)
        return len(self.observables) + len(self.state)

    def pack(self, values: Array, integer_indices: Collection[int] = ()) -> Any:
        """Return the argument `p` of the model's functions, given the values of all parameters."""
        if self._has_array_parameters:
            values = values.copy()
            values.flags.writeable = False
            return self._parameter_type(
                *(_item_of(field, values, integer_indices) for field in self.fields)
            )
        numbers = values.tolist()  # This is quicker, and is done for every step of some runs.
        for i in integer_indices:
            numbers[i] = int(numbers[i])
        return self._parameter_type(*numbers)

    @cached_property
    def _has_array_parameters(self) -> bool:
        return any(field.shape for field in self.fields)

    @property
    def _parameter_type(self) -> Any:
        return parameter_type(tuple(field.name for field in self.fields))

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
        if self.mass is not None:  # The equations determine an algebraic variable at all times.
            noise = (noise.T * ~self.mass.is_algebraic_variable).T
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
        raise ConfigError(
            'scheme="implicit", or a mass, needs the right-hand side: give rhs, not step.'
        )


def _check_jacobian_and_mass(jacobian: Any, mass: Any, scheme: str, period: float | None) -> None:
    """Raise an error if a Jacobian or a mass is given, and does not suit the other arguments."""
    if jacobian is not None and not callable(jacobian):
        raise ConfigError("jacobian must be a function of (x, p) that returns a matrix.")
    if period is not None and (jacobian is not None or mass is not None):
        raise ConfigError("a model with a period can have neither a jacobian nor a mass.")
    if mass is not None and scheme != "implicit":
        raise ConfigError('a model with a mass needs scheme="implicit", which is its default.')


def _item_of(field: Field, values: Array, integer_indices: Collection[int]) -> Any:
    """Return one attribute of the argument `p`."""
    if field.shape:
        return values[field.first : field.stop].reshape(field.shape)
    return (int if field.first in integer_indices else float)(values[field.first])


def _named_state(state: Mapping[str, Any] | Iterable[float], max_size: float) -> dict[str, float]:
    """Return the starting state by name. The entries of a bare array are named x0, x1, ..."""
    if isinstance(state, Mapping):
        state = flattened(state)
    elif (state := np.atleast_1d(np.asarray(state))).ndim != 1:
        raise ConfigError(f"state must be a vector, not of shape {state.shape}.")
    if len(state) > max_size:
        raise ConfigError(
            f"the model has {len(state):,} state variables, and the limit with a jacobian is "
            f"{max_size:,}. Use a coarser grid."
        )
    if not isinstance(state, Mapping):
        state = {f"x{i}": value for i, value in enumerate(state)}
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
