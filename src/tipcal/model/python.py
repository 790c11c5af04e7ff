"""The description of a model: its step, its state, its parameters and its noise."""

import keyword
import math
import os
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tipcal.arrays import Array, as_array
from tipcal.errors import ConfigError, suggest
from tipcal.model.watching import expand
from tipcal.text import as_identifier

Function = Callable[[Any, Any], Any]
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
        self.units = dict(units or {})
        self.time_unit = time_unit
        self.presets = {name: dict(values) for name, values in (presets or {}).items()}
        self.watched = expand(watch, MODEL_FOLDER.get())
        """Besides Python's own, the files whose contents decide the model's results."""
        self.state: dict[str, float] = {}
        self.observables: list[str] = []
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
        scheme: how `rhs` is stepped.
        dt: the time step, in `time_unit`.
        state: names and starting values, or an array, whose entries are named x0, x1, ...
        parameters: names and values.
        noise: the amplitude of the white noise on the state, which is multiplied by sqrt(dt).
            A number, one per state variable, a matrix (state variables by independent sources),
            or a function that makes one of these from the starting `p`.
        observe: `observe(x, p)` returns the values of `observables`.
        observables: their names. State variables are observables already.
        units: labels for files and figures, by name of parameter, state variable or observable.
        time_unit: the label of model time.
        presets: named sets of parameter values and starting values.
        watch: data files or folders whose change redoes the results, from the model file's folder.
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
        scheme: Literal["rk4", "euler"] = "rk4",
        units: Mapping[str, str] | None = None,
        time_unit: str = "1",
        presets: Mapping[str, Mapping[str, float]] | None = None,
        watch: Paths = (),
    ) -> None:
        super().__init__(dt, parameters, units, time_unit, presets, watch)
        if scheme not in _SCHEMES:
            raise ConfigError(f"there is no scheme {scheme!r}. {suggest(scheme, _SCHEMES)}")
        if callable(step) and rhs is None:
            self.step: Function = step
        elif callable(rhs) and step is None:
            self.step = _SCHEMES[scheme](rhs, self.dt)
        else:
            raise ConfigError("give the model one function, as either step or rhs.")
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
        self.observe = observe
        self.observables = (
            [observables] if isinstance(observables, str) else list(observables or [])
        )
        self.noise = noise
        self._check_names()
        own = self.noise_matrix(as_array(list(self.parameters.values())))
        self.known_sources, self.mixes_noise = own.shape[-1], own.ndim == 2

    def pack(self, values: Array) -> Any:
        """The `p` that the model's functions receive."""
        return parameter_type(tuple(self.parameters))(*values.tolist())

    def noise_matrix(self, values: Array) -> Array:
        """One step's noise: a vector of independent amplitudes, or a matrix that mixes sources."""
        given = self.noise(self.pack(values)) if callable(self.noise) else self.noise
        size = len(self.state)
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
        if not np.isfinite(noise).all() or not noise.any():
            raise ConfigError("noise must be finite and not all zero: stability is measured by it.")
        return noise * math.sqrt(self.dt)


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ConfigError(f"{name} must be one finite number, not {value!r}.")
    return number


def _euler(rhs: Function, dt: float) -> Function:
    def step(x: Array, p: Any) -> Array:
        slope = as_array(rhs(x, p))
        return x + dt * slope if slope.size == x.size else slope

    return step


def _runge_kutta(rhs: Function, dt: float) -> Function:
    def step(x: Array, p: Any) -> Array:
        k1 = as_array(rhs(x, p))
        if k1.size != x.size:
            return k1  # Broadcasting would hide the wrong length from the check of shapes.
        k2 = as_array(rhs(x + 0.5 * dt * k1, p))
        k3 = as_array(rhs(x + 0.5 * dt * k2, p))
        k4 = as_array(rhs(x + dt * k3, p))
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step


_SCHEMES = {"rk4": _runge_kutta, "euler": _euler}
