"""The methods, and the settings of a study that can use any of them."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from tipcal.config.settings import BaseConfig, or_empty
from tipcal.config.study import Study
from tipcal.config.values import Name, Section
from tipcal.errors import TipcalError
from tipcal.methods.auto import Auto
from tipcal.methods.direct import Direct
from tipcal.methods.paired import Paired
from tipcal.methods.paper import Paper
from tipcal.methods.protocol import Method, Preview
from tipcal.methods.pulse import Pulse
from tipcal.model.equilibrium import Equilibrium
from tipcal.observations.reading import series_of
from tipcal.records.iteration import FixedRunRecord, Point
from tipcal.simulation.simulator import Simulator
from tipcal.simulation.trial import KICK_INSTEAD
from tipcal.statistics.var import DegenerateObservables

METHODS: dict[str, Method] = {
    "paired": Paired(),
    "paper": Paper(),
    "direct": Direct(),
    "pulse": Pulse(),
    "auto": Auto(),
}


def method_of(study: Study, latest: Point | FixedRunRecord | None = None) -> Method:
    """Return a study's method. Under `auto` it may depend on the `latest` measurement."""
    return METHODS[study.settings.method].chosen_for(study, latest)


def cheaper(
    study: Study, simulator: Simulator, equilibrium: Equilibrium, than: Preview
) -> Preview | None:
    """What `auto` would do, if that saves at least half the steps."""
    if study.settings.method == "auto" or not simulator.has_visible_state:
        return None
    try:
        other = METHODS["auto"].chosen_for(study, None).preview(study, simulator, equilibrium)
    except (TipcalError, DegenerateObservables):
        return None
    return other if other.whole.steps < than.whole.steps / 2 else None


def _joined(kinds: list[Any], **fields: Any) -> Any:
    """One class with the keys of all `kinds`. Sections of the same name are joined likewise."""
    kinds = [k for k in dict.fromkeys(kinds) if not any(k in o.__mro__[1:] for o in kinds)]
    for key in dict.fromkeys(key for kind in kinds for key in kind.model_fields):
        defaults = [kind.model_fields[key].default for kind in kinds if key in kind.model_fields]
        if isinstance(defaults[0], Section):
            section = _joined([type(default) for default in defaults])
            fields[key] = section, section()
    return create_model(kinds[0].__name__, __base__=tuple(kinds), **fields)


AnySettings = _joined(
    [method.settings for method in METHODS.values()],
    method=(Literal[*METHODS], Field("paired", description="How the model is measured.")),
)


class Config(BaseConfig):
    studies: Annotated[dict[Name, AnySettings], BeforeValidator(or_empty)] = Field({})  # type: ignore[valid-type]
    """Calibrations, by name."""


def users_of(key: str) -> list[str]:
    """The methods that have a key, such as `noise.mode`."""
    section, _, inner = key.partition(".")
    fields = {name: method.settings.model_fields.get(section) for name, method in METHODS.items()}
    return [
        name
        for name, field in fields.items()
        if field and (not isinstance(field.default, Section) or hasattr(field.default, inner))
    ]


def validate_study(study: Study) -> None:
    """Refuse settings and models that the study's method cannot use."""
    for name, value in study.settings.model_dump(exclude_defaults=True).items():
        for key in [f"{name}.{inner}" for inner in value] if isinstance(value, dict) else [name]:
            if study.settings.method not in (users := users_of(key)):
                raise study.error(key, f"only `method: {'` or `'.join(users)}` uses this.")
    if study.tunes_mode and not study.model.state and not method_of(study).finds_modes:
        raise study.error(
            "stability", f"a program's modes show only in its recovery from a kick. {KICK_INSTEAD}"
        )
    method_of(study).validate_study(study)
    series_of(study)
