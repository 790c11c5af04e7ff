"""The table of methods, and a schema for the config file that accepts the keys of all of them.

A study names its method in the config. The file is first parsed with every method's keys allowed.
`validate_study` then refuses those that the chosen method does not use.
"""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from tipcal.config.settings import BaseConfig
from tipcal.config.values import Name, Section, none_as_empty
from tipcal.errors import TipcalError
from tipcal.methods.auto import Auto
from tipcal.methods.direct import Direct
from tipcal.methods.ensemble import Ensemble
from tipcal.methods.paired import Paired
from tipcal.methods.paper import Paper
from tipcal.methods.protocol import Latest, Method, Preview
from tipcal.methods.pulse import Pulse
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.executable import Executable
from tipcal.simulation.simulator import Simulator
from tipcal.simulation.trial import PULSE_METHOD_ADVICE
from tipcal.statistics.var import DegenerateObservables
from tipcal.study.study import Study

METHODS: dict[str, Method] = {
    "paired": Paired(),
    "paper": Paper(),
    "direct": Direct(),
    "pulse": Pulse(),
    "ensemble": Ensemble(),
    "auto": Auto(),
}


def method_of(study: Study, latest: Latest | None = None) -> Method:
    """Return a study's method. Under `method: auto` it may depend on the `latest` measurement."""
    return METHODS[study.settings.method].chosen_for(study, latest)


def preview_of_auto_if_cheaper(
    study: Study, simulator: Simulator, equilibrium: Equilibrium, current: Preview
) -> Preview | None:
    """Return the preview of `method: auto`, if that would take under half the model steps.

    `current` is the preview (a quick measurement and forecast of costs) of the study's method.
    """
    if study.settings.method == "auto" or not simulator.has_visible_state:
        return None
    try:
        automatic = METHODS["auto"].chosen_for(study, None).preview(study, simulator, equilibrium)
    except (TipcalError, DegenerateObservables):
        return None
    return automatic if automatic.total_cost.steps < current.total_cost.steps / 2 else None


def _merge_settings(classes: list[Any], **fields: Any) -> Any:
    """Return a pydantic class with the keys of all `classes`, and the further `fields`.

    Sections (nested groups of keys) that have the same name are merged recursively.
    """
    # A class from which another inherits adds no keys, and could not precede it among the bases.
    ancestors = {ancestor for cls in classes for ancestor in cls.__mro__[1:]}
    bases = [cls for cls in dict.fromkeys(classes) if cls not in ancestors]
    defaults_by_key: dict[str, list[Any]] = {}
    for base in bases:
        for key, field in base.model_fields.items():
            defaults_by_key.setdefault(key, []).append(field.default)
    for key, defaults in defaults_by_key.items():
        if isinstance(defaults[0], Section):
            section_class = _merge_settings([type(default) for default in defaults])
            fields[key] = (section_class, section_class())
    return create_model(bases[0].__name__, __base__=tuple(bases), **fields)


_METHOD_DESCRIPTION = (
    "How the model is measured. The default is `auto` for a study without `parameters`, with "
    "`scenarios`, or whose scenario has a key that version 0.2 lacked."
)
AnySettings = _merge_settings(
    [method.settings for method in METHODS.values()],
    method=(Literal[*METHODS], Field("paired", description=_METHOD_DESCRIPTION)),
)
"""The class of a study's settings, with the keys of every method."""


class Config(BaseConfig):
    """The contents of a project's config file."""

    studies: Annotated[dict[Name, AnySettings], BeforeValidator(none_as_empty)] = Field({})  # type: ignore[valid-type]
    """Calibrations, by name."""


def methods_accepting_key(key: str) -> list[str]:
    """Return the names of the methods that accept a config key, such as `noise.mode`."""
    return [name for name, method in METHODS.items() if _accepts_key(method, key)]


def _accepts_key(method: Method, key: str) -> bool:
    outer_key, _, inner_key = key.partition(".")
    field = method.settings.model_fields.get(outer_key)
    if field is None:
        return False
    return hasattr(field.default, inner_key) if isinstance(field.default, Section) else True


def validate_study(study: Study) -> None:
    """Raise a ConfigError if the study's method cannot use its settings, model or observations."""
    for key in _non_default_keys(study):
        accepting_methods = methods_accepting_key(key)
        if study.settings.method not in accepting_methods:
            alternatives = "` or `".join(accepting_methods)
            raise study.error(key, f"only `method: {alternatives}` uses this.")
    is_external_program = not study.model.state
    if (
        study.tunes_slowest_mode
        and is_external_program
        and not method_of(study).measures_slowest_mode
    ):
        raise study.error(
            "stability",
            "a program's slowest mode can be measured only by the pulse method. "
            + PULSE_METHOD_ADVICE,
        )
    if isinstance(study.model, Executable) and not study.model.has_restarts:
        _validate_without_restarts(study, study.model)
    method_of(study).validate_study(study)
    if study.tunes_threshold and is_external_program and not method_of(study).measures_threshold:
        raise study.error("method", "a search on a program's threshold needs `ensemble` or `auto`.")


def _validate_without_restarts(study: Study, model: Executable) -> None:
    """Raise a ConfigError if the study needs more than a program without restarts can do."""
    if not isinstance(method_of(study), Pulse | Ensemble):
        raise study.error(
            "method", "a program without restarts needs `method: ensemble`, or `pulse` and a kick."
        )
    if study.settings.sweep is not None:
        raise study.error("sweep", "it needs restarts. Give the ramp as a `scenario`.")
    for key, name in study.forcing_keys():
        if name not in model.forcings:
            raise study.error(
                key,
                f"{name} must change after the spin-up, and the program has no restarts. So it "
                "must read it from a `forcing_file`, as one of its `forcings`.",
            )


def _non_default_keys(study: Study) -> Iterator[str]:
    """Yield the keys that differ from their defaults. Those in a section read `section.key`."""
    for key, value in study.settings.model_dump(exclude_defaults=True).items():
        if isinstance(value, dict):
            yield from (f"{key}.{inner_key}" for inner_key in value)
        else:
            yield key
