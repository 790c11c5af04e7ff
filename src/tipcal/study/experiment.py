"""An experiment: one entry of the config, joined to the model that it names.

An experiment is a study or a cost study; `study.py` has both subclasses. This module checks the
names in the settings against the model, and turns them into array indices.
"""

import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource
from tipcal.config.settings import MAX_PARAMETERS, CostSettings, ModelChoice
from tipcal.errors import ConfigError, suggest
from tipcal.model.base import BaseModel
from tipcal.model.entries import expanded
from tipcal.model.executable import Executable
from tipcal.model.parameter_space import ParameterSpace
from tipcal.model.python import Model
from tipcal.model.templates import PRINTED_PRECISION
from tipcal.records.progress import FailureBounds
from tipcal.simulation.setup import Setup

MAX_OBSERVABLES = 200
"""The memory for a run's statistics grows at least with the square of this number."""
_FREE_PARAMETER_PRECISION = 1e-4
"""The largest relative error with which a program's template may write a free parameter. A finite
difference over 1 % of the value is then good to 1 %. A lower limit would refuse usable formats."""

_BY_NAME = "columns", "forcing", "scale", "offset"
"""The keys of a record that may be mappings from the names that the model uses."""

SettingsT = TypeVar("SettingsT", bound=ModelChoice)


def parse_hold_key(key: str) -> tuple[str, str]:
    """Return the observable and the statistic that a key of the `hold` section names.

    `std(q)` gives ("q", "std"), and `autocorrelation(q)` and `response(q)` likewise. A plain `q`,
    which stands for the mean, gives ("q", "").
    """
    match = re.fullmatch(r"(std|autocorrelation|response)\(\s*(.+?)\s*\)", key)
    return (match[2], match[1]) if match else (key, "")


def _forcing_sections(settings: ModelChoice) -> dict[str, Any]:
    """Return, by key, the sections such as `sweep` that name a `parameter` to force the model."""
    return {key: section for key, section in settings if getattr(section, "parameter", None)}


def _with_model_spelling(settings: SettingsT, model: BaseModel, key_prefix: str) -> SettingsT:
    """Return the settings with each name as the model has it.

    That is in the model's own Unicode characters, and with the entries in place of an array.
    """

    def respell(key: str) -> str:
        name, _ = parse_hold_key(key)
        if not name:
            return key
        prefix, _, suffix = key.rpartition(name)
        return prefix + model.spelling(name) + suffix

    def respell_keys(by_name: dict[str, Any]) -> dict[str, Any]:
        return {respell(name): value for name, value in by_name.items()}

    changes: dict[str, Any] = {}
    for key in ("parameters", "set", "hold", "collapse"):
        if by_name := getattr(settings, key, None):
            try:
                changes[key] = expanded(respell_keys(by_name), model.arrays)
            except ConfigError as error:
                raise ConfigError(f"{key_prefix}{key}: {error}") from None
    if settings.observables:
        changes["observables"] = list(
            expanded(dict.fromkeys(map(respell, settings.observables)), model.arrays)
        )
    if observations := getattr(settings, "observations", None):
        changes["observations"] = [
            observation.model_copy(
                update={
                    key: respell_keys(each)
                    for key, each in observation
                    if key in _BY_NAME and isinstance(each, dict)
                }
            )
            for observation in observations
        ]
    for key, section in _forcing_sections(settings).items():
        changes[key] = section.model_copy(update={"parameter": respell(section.parameter)})
    if (scenario := getattr(settings, "scenario", None)) and scenario.forcings:
        changes["scenario"] = scenario.model_copy(
            update={"forcings": respell_keys(scenario.forcings)}
        )
    if forcing := getattr(settings, "forcing", None):
        changes["forcing"] = respell_keys(forcing)
    return cast(SettingsT, settings.model_copy(update=changes))


class Experiment(Generic[SettingsT]):
    """A model with its starting values, its observables and its free parameters."""

    sources_by_attribute: ClassVar[dict[str, tuple[str, ...]]] = {
        **dict.fromkeys(["name", "key_prefix", "source", "resources", "values", "state"], ()),
        **dict.fromkeys(["parameters", "free_indices"], ("parameters",)),
        **dict.fromkeys(["observables", "tracked", "observed"], ("observables",)),
        "is_only_measured": ("is_only_measured",),
    }
    """The keys that a stage must declare in order to read each attribute. Any other is hidden."""

    def __init__(
        self, name: str, settings: SettingsT, source: ModelSource, where: str = ""
    ) -> None:
        self.name = name
        self.key_prefix = where
        """The path of its keys in the config, such as "studies.amoc.". Errors begin with it."""
        self.source = source
        self.settings = _with_model_spelling(settings, source.model, where)
        self.resources = self.settings.resources

        overrides = self._overrides()
        self.values = _as_vector(self.model.parameters, overrides)
        """The starting values of all the model's parameters."""
        self.state = _as_vector(self.model.state, overrides)
        """The starting state. It is empty for an external program, which keeps its own."""
        self.parameters = list(getattr(self.settings, "parameters", ()))
        """The names of the free parameters, which the calibration may change."""
        if len(self.parameters) > MAX_PARAMETERS:
            problem = f"{len(self.parameters)} entries are past the limit of {MAX_PARAMETERS}."
            raise self.error("parameters", problem)
        self.free_indices = np.array(
            [self._parameter_index(f"parameters.{free}", free) for free in self.parameters], int
        )
        """The indices of the free parameters in `values`."""

        self.observables = self._choose_observables()
        self.tracked = list(self.observables)
        """The observables, followed by any other outputs that are held or have observations."""
        self.observed: list[str] = []
        """The outputs of which there is an observed time series without forcing."""

        self.is_only_measured = not self.parameters
        """Whether the model is taken as it is given."""
        for key, forcing in self.forcing_keys():
            self._parameter_index(key, forcing)
        if isinstance(self.model, Executable):
            self._check_formats(self.model)

    @property
    def model(self) -> BaseModel:
        return self.source.model

    @property
    def folder(self) -> str:
        """Its folder within the results, such as "studies/amoc". No other experiment has it."""
        section = "costs" if isinstance(self.settings, CostSettings) else "studies"
        return f"{section}/{self.name}"

    @property
    def columns(self) -> Array:
        """The indices of the `tracked` observables in the model's outputs."""
        outputs = self.model.outputs
        return np.array([outputs.index(name) for name in self.tracked])

    @property
    def observed_indices(self) -> dict[str, int]:
        """The index among the `tracked` observables of each that is `observed`."""
        return {name: self.tracked.index(name) for name in self.observed}

    @property
    def setup(self) -> Setup:
        """What a simulator of its model needs to know."""
        bounds = dict(zip(self.parameters, zip(*self.bounds, strict=True), strict=True))
        forcings = [name for _, name in self.forcing_keys()]
        return Setup(self.source, self.values, self.state, bounds, forcings, self.resources.cores)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds of the free parameters. Only a `Study` has finite ones."""
        return np.full(len(self.free_indices), -np.inf), np.full(len(self.free_indices), np.inf)

    def space(self, scale: Array | None, limits: FailureBounds | None = None) -> ParameterSpace:
        """Return the space within the bounds, and within any `limits` beyond which the model fails.

        Each parameter's `scale` is 1 until a search has found it.
        """
        lower, upper = self.bounds
        is_logarithmic = (lower > 0) | (upper < 0)
        if limits is not None:
            lower, upper = np.maximum(lower, limits.lower), np.minimum(upper, limits.upper)
        scale = np.ones(len(lower)) if scale is None else scale
        return ParameterSpace(
            self.parameters, self.free_indices, scale, is_logarithmic, lower, upper
        )

    def rate_unit(self, name: str) -> str:
        """Return the unit of the rate of change of `name`, such as "Sv/year"."""
        time_unit = self.model.time_unit
        if " " in time_unit:
            time_unit = f"({time_unit})"
        return f"{self.model.unit(name)}/{time_unit}".removesuffix("/1")

    def error(self, key: str, text: str) -> ConfigError:
        """Return an error about the setting `key`, which names that key's path in the config."""
        section, dot, rest = key.partition(".")
        folders = self.name.split("/")
        if section == "scenario" and folders[1:2] == ["scenarios"]:  # It is one of several.
            section = ".".join(folders[1:3])
        return ConfigError(f"{self.key_prefix}{section}{dot}{rest}: {text}")

    def describe(self, keys: Sequence[str]) -> dict[str, Any]:
        """Return the settings `keys` that are not at their defaults, and the model's fingerprint.

        A result stores this description, and is out of date when it no longer matches. Leaving
        the defaults out lets later releases add settings without invalidating results.
        """
        described = self.settings.model_dump(mode="json", include=set(keys), exclude_defaults=True)
        if "set" in described:
            described["set"] = dict(sorted(described["set"].items()))
        if "observables" in keys:
            described["observables"] = self.observables
            if self.tracked != self.observables:
                described["also_tracked"] = self.tracked[len(self.observables) :]
        return {**described, "model_hash": self.source.fingerprint}

    def restricted(self, keys: Sequence[str]) -> Self:
        """Return a copy in which reading any setting other than `keys` raises an error.

        So does reading an attribute that follows from such a setting. Each stage of a calibration
        gets such a copy, so that it cannot depend on anything that is missing from the description
        of its result.
        """
        view = object.__new__(type(self))
        for name, sources in self.sources_by_attribute.items():
            if set(sources) <= set(keys):
                setattr(view, name, getattr(self, name))
        view.settings = copy.copy(self.settings)
        for key in type(self.settings).model_fields.keys() - set(keys):
            del view.settings.__dict__[key]
        return view

    def require(self, key: str, kind: str, name: str, known: Iterable[str]) -> None:
        """Raise an error about the setting `key` unless `name` is one of the `known` names.

        `kind` is the message's word for such a name, for example "parameter".
        """
        if name not in known:
            raise self.error(
                key, f"{self.source.name} has no {kind} {name!r}. {suggest(name, known)}"
            )

    def refuse_executable(self, key: str, what: str, advice: str) -> None:
        """Raise an error if the model is a program, since `what` varies parameters within a run."""
        if isinstance(self.model, Executable):
            raise self.error(
                key,
                f"{what} changes the parameters at every time step, which an executable that "
                f"reads them once cannot do. {advice}",
            )

    def forcing_keys(self) -> Iterator[tuple[str, str]]:
        """Yield each setting that names a parameter by which to force the model, with that name."""
        for key, section in _forcing_sections(self.settings).items():
            yield f"{key}.parameter", section.parameter
        for name in getattr(self.settings, "forcing", ()):
            yield f"forcing.{name}", name
        for name in getattr(getattr(self.settings, "scenario", None), "forcings", ()):
            yield f"scenario.forcings.{name}", name
        for i, observation in enumerate(getattr(self.settings, "observations", ())):
            yield from ((f"observations.{i}.forcing", name) for name in observation.forcing)

    def _overrides(self) -> dict[str, float]:
        """Return, by name, the values that `preset` and `set` put in place of the model's."""
        settings, model = self.settings, self.model
        if settings.preset is not None:
            self.require("preset", "preset", settings.preset, model.presets)
        known = model.parameters | model.state
        for name, value in settings.set.items():
            self.require(f"set.{name}", "parameter", name, known)
            if isinstance(value, bool) and name not in model.logical_parameters:
                raise self.error(f"set.{name}", "expected a number, as the model gives it one.")
        return {**model.presets.get(settings.preset or "", {}), **settings.set}

    def _choose_observables(self) -> list[str]:
        """Return the observables of the settings, or else the model's, or else its state."""
        observables = self.settings.observables or self.model.observables or self._default_outputs()
        if not self.parameters and not self.settings.observables:
            # The diagram shows the first, which should be one that collapses.
            collapsing = getattr(self.settings, "collapse", {})
            observables = sorted(observables, key=lambda name: name not in collapsing)
        if len(observables) > MAX_OBSERVABLES:
            raise self.error(
                "observables",
                f"{len(observables)} are past the limit of {MAX_OBSERVABLES}. "
                "Name the few whose stability matters.",
            )
        for name in observables:
            self.require("observables", "observable", name, self.model.outputs)
        return observables

    def _default_outputs(self) -> list[str]:
        """Return the state variables that are not algebraic.

        If nothing is tuned and they are too many, the largest is enough to draw a diagram.
        """
        model = self.model
        mass = model.mass if isinstance(model, Model) else None
        indices = np.arange(len(model.state))
        if mass is not None:
            indices = indices[~mass.is_algebraic_variable]
        # Algebraic equations may also make the other variables depend on each other.
        if not self.parameters and (len(indices) > MAX_OBSERVABLES or (mass and mass.is_singular)):
            indices = indices[[np.abs(self.state[indices]).argmax()]]
        return np.array(list(model.state), object)[indices].tolist()

    def _parameter_index(self, key: str, name: str) -> int:
        """Return the index in `values` of a parameter that the setting `key` wants to vary."""
        model = self.model
        if name in model.arrays:
            raise self.error(
                key, f"{name} is an array. Name one entry, as {model.arrays[name][0]}."
            )
        self.require(key, "parameter", name, model.parameters)
        if isinstance(model, Executable) and name not in {
            *model.placeholder_names,
            *model.forcings,
        }:
            raise self.error(key, f"the template has no ${{{name}}}, so it could have no effect.")
        return self.model.index_of(name)

    def _check_formats(self, model: Executable) -> None:
        """Raise an error if a format in the program's templates cannot hold its parameter."""
        values = dict(zip(model.parameters, self.values.tolist(), strict=True))
        bounds = self.setup.bounds
        for placeholder in model.placeholders:
            name = placeholder.name
            if name not in values:
                continue
            value = values[name]
            faults = [placeholder.fault(value, PRINTED_PRECISION * abs(value))]
            if name in self.setup.varied and placeholder.takes_integers:
                faults.append(f"{placeholder} writes whole numbers, but {name} is varied")
            elif name in bounds:
                for example in (value, *bounds[name]):
                    faults.append(placeholder.fault_near(example, _FREE_PARAMETER_PRECISION))
            for fault in faults:
                if fault:
                    raise self.error(
                        "model", f"{fault}. Give it a format with more digits or room."
                    )


def _as_vector(defaults: dict[str, float], overrides: dict[str, float]) -> Array:
    """Return the values of `defaults` in order, with any that `overrides` names replaced."""
    return np.array([overrides.get(name, value) for name, value in defaults.items()], float)
