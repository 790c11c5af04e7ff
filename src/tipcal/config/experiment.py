"""Settings joined to their model: names are checked, and become positions in arrays."""

import copy
import re
from collections.abc import Iterable, Sequence
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource
from tipcal.config.settings import CostSettings, StudySettings
from tipcal.errors import ConfigError, suggest
from tipcal.model.executable import Executable
from tipcal.model.python import BaseModel

MAX_OBSERVABLES = 200
# Of a value, as a template's format rounds it:
_ROUNDED = 1e-4  # if it is tuned; an offset of one per cent is then good to one per cent
_ROUNDED_FIXED = 1e-6  # if it is not; about what single precision does

S = TypeVar("S", bound=StudySettings | CostSettings)


def parse_hold_key(key: str) -> tuple[str, str]:
    """The observable that a key of `hold` names; and `std`, `autocorrelation`, or nothing."""
    match = re.fullmatch(r"(std|autocorrelation)\(\s*(.+?)\s*\)", key)
    return (match[2], match[1]) if match else (key, "")


def _forcings(settings: StudySettings | CostSettings) -> dict[str, Any]:
    """The sections, such as `sweep`, that move a `parameter` of their own."""
    return {key: section for key, section in settings if hasattr(section, "parameter")}


def _respelled(settings: S, model: BaseModel) -> S:
    """The settings, with every name written as the model writes it."""

    def spell(key: str) -> str:
        name = parse_hold_key(key)[0]
        return model.spelling(name).join(key.rsplit(name, 1)) if name else key

    changes: dict[str, Any] = {}
    for key in ("parameters", "set", "hold", "collapse"):
        if named := getattr(settings, key, None):
            changes[key] = {spell(name): value for name, value in named.items()}
    if settings.observables:
        changes["observables"] = list(map(spell, settings.observables))
    if records := getattr(settings, "observations", None):
        spelled = ({spell(name): column for name, column in r.columns.items()} for r in records)
        changes["observations"] = [
            record.model_copy(update={"columns": columns})
            for record, columns in zip(records, spelled, strict=True)
        ]
    for key, along in _forcings(settings).items():
        changes[key] = along.model_copy(update={"parameter": spell(along.parameter)})
    return cast(S, settings.model_copy(update=changes))


class Experiment(Generic[S]):
    """A model with its starting values, its observables and the parameters to vary."""

    def __init__(self, name: str, settings: S, source: ModelSource, where: str = "") -> None:
        model = source.model
        settings = _respelled(settings, model)
        self.name, self.where, self.settings, self.source = name, where, settings, source
        if settings.preset is not None:
            self.require("preset", "preset", settings.preset, model.presets)
        for key in settings.set:
            self.require(f"set.{key}", "parameter", key, [*model.parameters, *model.state])
            if isinstance(settings.set[key], bool) and key not in model.logical:
                raise self.error(f"set.{key}", "expected a number, as the model gives it one.")
        changed = {**model.presets.get(settings.preset or "", {}), **settings.set}
        self.values = np.array([changed.get(k, v) for k, v in model.parameters.items()], float)
        self.state = np.array([changed.get(k, v) for k, v in model.state.items()], float)
        self.parameters = list(settings.parameters)
        self.free = np.array([self._parameter(f"parameters.{p}", p) for p in self.parameters])
        """Where the parameters to vary stand among the model's."""
        self.observables = settings.observables or model.observables or list(model.state)
        for key in self.observables:
            self.require("observables", "observable", key, model.outputs)
        if len(self.observables) > MAX_OBSERVABLES:
            raise self.error(
                "observables",
                f"{len(self.observables)} are past the limit of {MAX_OBSERVABLES}. "
                "Name the few whose stability matters.",
            )
        self.tracked = list(self.observables)
        """The observables, followed by any others that are held."""
        self.observed: list[str] = []
        """Those of which there is a record."""
        self.resources = settings.resources
        self.varied = list(self.parameters)
        """The parameters to vary, and any forcings."""
        for key, section in _forcings(settings).items():
            self._parameter(f"{key}.parameter", section.parameter)
            self.varied.append(section.parameter)
        if isinstance(model, Executable):
            self._check_formats(model)

    @property
    def model(self) -> BaseModel:
        return self.source.model

    @property
    def folder(self) -> str:
        """Its place among the results, which also tells it from the others."""
        return f"{'costs' if isinstance(self.settings, CostSettings) else 'studies'}/{self.name}"

    @property
    def columns(self) -> Array:
        """Where the tracked observables stand among the model's outputs."""
        outputs = self.model.outputs
        return np.array([outputs.index(name) for name in self.tracked])

    @property
    def whole(self) -> tuple[int, ...]:
        """Where the parameters stand that were given as integers, and may be passed as such."""
        kept, names = set(self.model.whole) - set(self.varied), self.model.parameters
        return tuple(i for i, name in enumerate(names) if name in kept and self.values[i] % 1 == 0)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Of the parameters to vary."""
        return np.full(len(self.free), -np.inf), np.full(len(self.free), np.inf)

    def unit(self, name: str) -> str:
        return self.model.units.get(name, "1")

    def rate_unit(self, name: str) -> str:
        """The unit of `name` per unit of time."""
        time = self.model.time_unit
        return f"{self.unit(name)}/{f'({time})' if ' ' in time else time}".removesuffix("/1")

    def error(self, key: str, text: str) -> ConfigError:
        return ConfigError(f"{self.where}{key}: {text}")

    def describe(self, keys: Sequence[str]) -> dict[str, Any]:
        """Those of `keys` that differ from their defaults: all that a result depends on.

        Leaving defaults out lets later releases add settings without invalidating results.
        """
        given = self.settings.model_dump(mode="json", include=set(keys), exclude_defaults=True)
        if "set" in given:
            given["set"] = dict(sorted(given["set"].items()))
        if "observables" in keys:
            given["observables"] = self.observables
            if self.tracked != self.observables:
                given["also_tracked"] = self.tracked[len(self.observables) :]
        return {**given, "model_hash": self.source.fingerprint}

    def restricted(self, keys: Sequence[str]) -> Self:
        """A view that has only these settings, so that a stage cannot use one undeclared."""
        view = copy.copy(self)
        view.settings = copy.copy(self.settings)
        for key in type(self.settings).model_fields.keys() - set(keys):
            del view.settings.__dict__[key]
        return view

    def require(self, key: str, kind: str, name: str, known: Iterable[str]) -> None:
        if name not in known:
            raise self.error(
                key, f"{self.source.name} has no {kind} {name!r}. {suggest(name, known)}"
            )

    def _parameter(self, key: str, name: str) -> int:
        self.require(key, "parameter", name, self.model.parameters)
        if isinstance(self.model, Executable) and name not in self.model.fields:
            raise self.error(key, f"the template has no ${{{name}}}, so it could have no effect.")
        return list(self.model.parameters).index(name)

    def _check_formats(self, model: Executable) -> None:
        values = dict(zip(model.parameters, self.values.tolist(), strict=True))
        bounds = dict(zip(self.parameters, np.transpose(self.bounds).tolist(), strict=True))
        for each in (each for each in model.placeholders if each.name in values):
            value = values[each.name]
            faults = [each.fault(value, _ROUNDED_FIXED * abs(value))]
            if each.name in self.varied and each.takes_integers:
                faults.append(f"{each} writes whole numbers, but {each.name} is varied")
            elif each.name in bounds:
                faults += [each.fault_near(near, _ROUNDED) for near in (value, *bounds[each.name])]
            for fault in filter(None, faults):
                raise self.error("model", f"{fault}. Give it a format with more digits or room.")

    def refuse_executable(self, key: str, what: str, advice: str) -> None:
        if isinstance(self.model, Executable):
            raise self.error(
                key,
                f"{what} changes the parameters at every time step, which an executable that "
                f"reads them once cannot do. {advice}",
            )
