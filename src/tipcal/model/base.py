"""What a Python model and an external program have in common: names, values and a time step."""

import keyword
import math
import os
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tipcal.errors import ConfigError, suggest
from tipcal.model.entries import entries_by_array, expanded, fields_of, flattened
from tipcal.model.watching import files_in
from tipcal.text import as_identifier

File = str | os.PathLike[str]
Paths = Sequence[File]

MODEL_FOLDER: ContextVar[Path] = ContextVar("MODEL_FOLDER", default=Path())
"""The folder of the model file that is being loaded. Relative paths in that file start there."""

MAX_MODEL_PARAMETERS = 900
"""Compiled code receives the parameters as a tuple, and numba refuses one of about 1000."""


class BaseModel:
    """The base class of `Model` and `Executable`, whose docstrings explain the arguments."""

    def __init__(
        self,
        dt: float,
        parameters: Mapping[str, Any],
        units: Mapping[str, str] | None,
        time_unit: str,
        presets: Mapping[str, Mapping[str, Any]] | None,
        watch: Paths,
    ) -> None:
        self.dt = finite_number("dt", dt)
        if self.dt <= 0:
            raise ConfigError(f"dt must be positive, not {dt}.")
        _check_parameter_names(parameters)
        self.fields = fields_of(parameters)
        """The parameters as they were given, of which some may be arrays."""
        parameters = flattened(parameters)
        self.parameters = {name: finite_number(name, value) for name, value in parameters.items()}
        """The value of each parameter. An array has an item for each entry, such as `k[0]`."""
        self.integer_parameters = _names_with_type(parameters, (int, np.integer, np.bool_))
        """The names of the parameters that were given as integers or as truth values."""
        self.logical_parameters = _names_with_type(parameters, (bool, np.bool_))
        """The names of the parameters that were given as truth values."""
        self.units = dict(units or {})
        self.time_unit = time_unit
        self.presets = {name: dict(values) for name, values in (presets or {}).items()}
        self.watched = files_in(_paths_to_watch(watch))
        """The files, other than Python modules, whose change makes results out of date."""
        self.state: dict[str, float] = {}
        """The starting value of each state variable. It stays empty for an external program."""
        self.observables: list[str] = []
        self.sampling: str | None = "snapshot"
        """Whether a step's output is a "snapshot" or the "mean" over it; None if unspecified."""
        self.supplied_noise_sources = 0
        """How many normal random numbers tipcal supplies to the model for each step."""

    @property
    def outputs_are_means(self) -> bool:
        """Whether each output is a mean over its step, and not the value at the step's end."""
        return self.sampling == "mean"

    @property
    def output_delay(self) -> float:
        """The share of a step at which its output is dated: 1 for a snapshot, ½ for a mean."""
        return 0.5 if self.outputs_are_means else 1.0

    def index_of(self, parameter: str) -> int:
        """Return the index of a parameter among the values of all."""
        return list(self.parameters).index(parameter)

    def unit(self, name: str) -> str:
        """Return the unit of a parameter or an output, or "1" if the model gives none."""
        return self.units.get(name, "1")

    @property
    def outputs(self) -> list[str]:
        """The names of all that can be observed: the observables, then the state variables."""
        return [*self.observables, *self.state]

    @cached_property
    def arrays(self) -> dict[str, list[str]]:
        """The names of the entries of each parameter or state variable that is an array."""
        return entries_by_array([*self.parameters, *self.state])

    def spelling(self, name: str) -> str:
        """Return `name` in the characters that the model uses for it, or else unchanged.

        Different Unicode characters can look alike, as the micro sign and the letter mu do.
        """
        if str(name).isascii():
            return name
        known = [*self.parameters, *self.outputs, *self.arrays]
        if name in known:
            return name
        return next((other for other in known if as_identifier(other) == as_identifier(name)), name)

    def _check_output_names(self) -> None:
        earlier_names: set[str] = set()
        for name in self.outputs:
            if not isinstance(name, str) or not name:
                raise ConfigError(f"{name!r} cannot name a state variable or an observable.")
            if name in earlier_names:
                raise ConfigError(f"{name!r} names two of the state variables and observables.")
            earlier_names.add(name)

    def _resolve_units_and_presets(self) -> None:
        """Give their keys the model's spelling, and refuse a preset that sets an unknown name."""

        def by_entry(by_name: Mapping[str, Any]) -> dict[str, Any]:
            return expanded({self.spelling(name): by_name[name] for name in by_name}, self.arrays)

        self.units = by_entry(self.units)
        known = self.parameters | self.state
        for preset, values in self.presets.items():
            self.presets[preset] = by_entry(values)
            for name in self.presets[preset]:
                if name not in known:
                    raise ConfigError(
                        f"preset {preset!r} sets unknown {name!r}. {suggest(name, known)}"
                    )


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a float, or raise an error that says that `name` must be a number."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ConfigError(f"{name} must be one finite number, not {value!r}.")
    return number


def path_list(paths: File | Paths) -> list[str]:
    """Return one path, or several, as a list of strings."""
    several: Paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [os.fspath(path) for path in several]


def _paths_to_watch(watch: Paths) -> list[Path]:
    """Return the absolute paths of the files and folders in `watch`, all of which must exist."""
    paths = [(MODEL_FOLDER.get() / name).absolute() for name in path_list(watch)]
    for path in paths:
        if not path.exists():
            raise ConfigError(f"watch: there is no file or folder {path}.")
    return paths


def _check_parameter_names(parameters: Mapping[str, float]) -> None:
    """Raise an error unless each parameter can be a distinct attribute, as in `p.name`."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise ConfigError("parameters must map at least one name to its value.")
    if len(parameters) > MAX_MODEL_PARAMETERS:
        raise ConfigError(
            f"the model has {len(parameters)} parameters; the limit is {MAX_MODEL_PARAMETERS}."
        )
    name_by_identifier: dict[str, str] = {}
    for name in parameters:
        if not str(name).isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
            raise ConfigError(f"the parameter {name!r} cannot be written as p.{name}; rename it.")
        first_name = name_by_identifier.setdefault(as_identifier(name), name)
        if first_name != name:
            raise ConfigError(f"Python reads {first_name!a} and {name!a} as one name; rename one.")


def _names_with_type(values: Mapping[str, float], types: tuple[type, ...]) -> list[str]:
    return [name for name, value in values.items() if isinstance(value, types)]
