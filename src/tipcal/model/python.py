"""The description of a model: its step, its state, its parameters and its noise."""

import inspect
import keyword
import math
import os
from collections import namedtuple
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tipcal.arrays import Array, as_array
from tipcal.errors import ConfigError, suggest
from tipcal.model.schemes import SCHEMES, at_any_time, timeless
from tipcal.model.seasons import MAX_CARRIED, Seasons
from tipcal.model.watching import expand
from tipcal.text import as_identifier

Function = Callable[..., Any]
Paths = Sequence[str | os.PathLike[str]]

MODEL_FOLDER: ContextVar[Path] = ContextVar("MODEL_FOLDER", default=Path())
"""Where relative paths start: the folder of the model file that is being loaded."""

MAX_MODEL_PARAMETERS = 900


@cache
def parameter_type(names: tuple[str, ...]) -> Any:
    """The class of `p`: a named tuple, which numba can keep in registers."""
    kind = namedtuple("Parameters", names)  # type: ignore[misc]
    for name in names:
        setattr(kind, as_identifier(name), getattr(kind, name))
    return kind


class BaseModel:
    """What a Python model and an executable have in common."""

    def __init__(
        self,
        dt: float,
        parameters: Mapping[str, float],
        units: Mapping[str, str] | None,
        time_unit: str,
        presets: Mapping[str, Mapping[str, float]] | None,
        watch: Paths,
    ) -> None:
        self.dt = _number("dt", dt)
        if self.dt <= 0:
            raise ConfigError(f"dt must be positive, not {dt}.")
        if not isinstance(parameters, Mapping) or not parameters:
            raise ConfigError("parameters must map at least one name to its value.")
        if len(parameters) > MAX_MODEL_PARAMETERS:
            raise ConfigError(
                f"the model has {len(parameters)} parameters; the limit is {MAX_MODEL_PARAMETERS}."
            )
        spellings: dict[str, str] = {}
        for name in parameters:
            if not str(name).isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
                raise ConfigError(
                    f"the parameter {name!r} cannot be written as p.{name}; rename it."
                )
            twin = spellings.setdefault(as_identifier(name), name)
            if twin != name:
                raise ConfigError(f"Python reads {twin!a} and {name!a} as one name; rename one.")
        self.parameters = {name: _number(name, value) for name, value in parameters.items()}
        self.whole = [
            k for k, v in parameters.items() if isinstance(v, int | np.integer | np.bool_)
        ]
        """The parameters that were given as integers, or as `logical` ones."""
        self.logical = [k for k, v in parameters.items() if isinstance(v, bool | np.bool_)]
        self.units = dict(units or {})
        self.time_unit = time_unit
        self.presets = {name: dict(values) for name, values in (presets or {}).items()}
        self.watched = expand(watch, MODEL_FOLDER.get())
        """Besides Python's own, the files whose contents decide the model's results."""
        self.state: dict[str, float] = {}
        self.observables: list[str] = []
        self.sampling: str | None = "snapshot"
        """Or "mean", if each row is one over its step; None if that was not said."""
        self.known_sources = 0
        """How many normal numbers tipcal supplies for each step."""

    @property
    def outputs(self) -> list[str]:
        """Everything that can be observed: the model's own observables, then its state."""
        return [*self.observables, *self.state]

    def spelling(self, name: str) -> str:
        """The model's own way to write `name`. Two characters can look alike, as µ and μ do."""
        own = [*self.parameters, *self.outputs]
        if str(name).isascii() or name in own:
            return name
        return next((other for other in own if as_identifier(other) == as_identifier(name)), name)

    def _check_names(self) -> None:
        seen: set[str] = set()
        for name in self.outputs:
            if not isinstance(name, str) or not name:
                raise ConfigError(f"{name!r} cannot name a state variable or an observable.")
            if name in seen:
                raise ConfigError(f"{name!r} names two of the state variables and observables.")
            seen.add(name)
        known = [*self.parameters, *self.state]
        self.units = {self.spelling(name): unit for name, unit in self.units.items()}
        for preset, values in self.presets.items():
            self.presets[preset] = {self.spelling(name): value for name, value in values.items()}
        for preset, values in self.presets.items():
            for name in values.keys() - set(known):
                raise ConfigError(
                    f"preset {preset!r} sets unknown {name!r}. {suggest(name, known)}"
                )


class Model(BaseModel):
    """A model written in Python.

    Args:
        step: `step(x, p)` returns the state after one noise-free time step. `x` is an array,
            and `p` has the parameters as attributes.
        rhs: `rhs(x, p)` returns dx/dt. Give this or `step`.
        scheme: how `rhs` is stepped; "implicit" is for a stiff model.
        dt: the time step, in `time_unit`.
        state: names and starting values, or an array, whose entries are named x0, x1, ...
        parameters: names and values. Those given as integers stay so where the model needs that.
        noise: the amplitude of the white noise on the state, which is multiplied by sqrt(dt).
            A number, one per state variable, a matrix (state variables by independent sources),
            or a function that makes one of these from the starting `p`. A function of `(x, p)`
            is evaluated anew at each equilibrium.
        observe: `observe(x, p)` returns the values of `observables`.
        observables: their names. State variables are observables already.
        units: labels for files and figures, by name of parameter, state variable or observable.
        time_unit: the label of model time.
        presets: named sets of parameter values and starting values.
        watch: data files or folders whose change redoes the results, from the model file's folder.
        period: the length of a seasonal cycle. `step`, `rhs` and `observe` then take `(x, p, t)`,
            with t from 0 to `period`. Means are over the cycle, and stability is per cycle.
    """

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
        if scheme not in SCHEMES:
            raise ConfigError(f"there is no scheme {scheme!r}. {suggest(scheme, SCHEMES)}")
        if [callable(step), callable(rhs)] != [rhs is None, step is None] or step is rhs:
            raise ConfigError("give the model one function, as either step or rhs.")
        if scheme == "implicit" and rhs is None:
            raise ConfigError('scheme="implicit" needs the right-hand side: give rhs, not step.')
        if (observe is None) != (not observables):
            raise ConfigError("observe and observables go together: a function and its names.")
        if not isinstance(state, Mapping):
            values = np.atleast_1d(np.asarray(state))
            if values.ndim != 1:
                raise ConfigError(f"state must be a vector, not of shape {values.shape}.")
            state = {f"x{i}": value for i, value in enumerate(values)}
        if not state:
            raise ConfigError("state must hold at least one variable.")
        self.state = {name: _number(name, value) for name, value in state.items()}
        self.observables = (
            [observables] if isinstance(observables, str) else list(observables or [])
        )
        self.noise, self.scheme, self._own_dt = noise, SCHEMES[scheme], self.dt
        self._noise_arguments = _required(noise) if callable(noise) else 0
        start = as_array(list(self.state.values()))
        sizes = np.where(start, np.abs(start), np.abs(start).max() or 1)
        self.rhs, self.observe, self.seasons = rhs, observe, None
        self.step: Function
        given: Any = step or rhs
        if period is None:
            self.step = step or at_any_time(self.scheme.make(timeless(given), self.dt, sizes))
        else:
            count = _steps_in(period, self.dt, [given, observe])
            self.dt, self._own_dt = float(period), period / count
            substep: Any = step or self.scheme.make(given, self._own_dt, sizes)
            self.seasons = Seasons(substep, self._own_dt, count)
            self.step, self.observe, self.rhs = (
                self.seasons.cycle(),
                self.seasons.means(observe),
                None,
            )
        self._check_names()
        self.carries_noise = self.seasons is not None and len(start) <= MAX_CARRIED
        self.noise_varies = self._noise_arguments > 1 or self.carries_noise
        """Whether the noise must be worked out anew at each equilibrium."""
        own = self.noise_matrix(as_array(list(self.parameters.values())), start)
        self.known_sources, self.mixes_noise = own.shape[-1], own.ndim == 2

    @property
    def outputs(self) -> list[str]:
        """A seasonal model's state variables are shown as means, and then as they are."""
        return super().outputs + [f"start({name})" for name in self.state if self.seasons]

    @property
    def derived(self) -> int:
        """How many outputs `observe` gives."""
        return len(self.observables) + len(self.state) * bool(self.seasons)

    def pack(self, values: Array, whole: Collection[int] = ()) -> Any:
        """The `p` that the model's functions receive, with integers at the places `whole`."""
        given = values.tolist()
        for i in whole:
            given[i] = int(given[i])
        return parameter_type(tuple(self.parameters))(*given)

    def noise_matrix(self, values: Array, state: Array) -> Array:
        """One step's noise: a vector of independent amplitudes, or a matrix that mixes sources.

        For a seasonal model this lets nothing decay within the cycle; `noise_at` does better.
        """
        noise = self._amplitudes(self.pack(values), state, 0.0) * math.sqrt(self.dt)
        if self.carries_noise:
            return np.diag(np.linalg.norm(noise.reshape(len(state), -1), axis=1))
        return noise

    def noise_at(self, state: Array, p: Any, starting_p: Any) -> Array:
        """`noise_matrix` at an equilibrium."""

        def own(x: Array, t: float) -> Array:
            return self._amplitudes(p if self._noise_arguments > 1 else starting_p, x, t)

        if self.seasons is None or not self.carries_noise:
            return own(state, 0.0) * math.sqrt(self.dt)
        return self.seasons.carry(own, state, p) * math.sqrt(self._own_dt)

    def _amplitudes(self, p: Any, state: Array, t: float) -> Array:
        count, size = self._noise_arguments, len(self.state)
        arguments = (state.copy(), p, t)[:count] if count > 1 else (p,)
        given = self.noise(*arguments) if callable(self.noise) else self.noise
        try:
            noise = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise ConfigError(f"noise must hold numbers, not {given!r}.") from None
        if noise.ndim == 0:
            noise = np.full(size, noise)
        if noise.ndim > 2 or len(noise) != size:
            raise ConfigError(
                f"noise has shape {noise.shape}; expected a number, {size} numbers "
                f"or a matrix with {size} rows."
            )
        if not np.isfinite(noise).all() or not (noise.any() or count > 1):
            raise ConfigError("noise must be finite and not all zero: stability is measured by it.")
        return noise


def _steps_in(period: Any, dt: float, functions: list[Any]) -> int:
    count = round(_number("period", period) / dt)
    if count < 1 or abs(count * dt / period - 1) > 1e-6:
        raise ConfigError(f"period ({period}) must be a whole number of steps of dt ({dt}).")
    if any(
        _required(function) == 2 == len(inspect.signature(function).parameters)
        for function in filter(None, functions)
    ):
        raise ConfigError("with a period, step, rhs and observe take (x, p, t).")
    return count


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ConfigError(f"{name} must be one finite number, not {value!r}.")
    return number


def _required(function: Any) -> int:
    """How many arguments it must be given; 1 if that cannot be told."""
    try:
        given = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in given)
