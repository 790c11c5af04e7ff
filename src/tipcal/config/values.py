"""The pydantic types of the settings' values, which accept what people tend to write.

Each parser here converts the forms that it knows, and returns anything else unchanged, for
pydantic to accept or refuse.
"""

import math
import re
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    model_validator,
)

from tipcal.text import has_stray_underscore

MIN_STEPS = 50
"""The shortest run that a setting may ask for. A shorter one is too short to fit anything to."""
MAX_STEPS = 10**11
"""The longest run that a setting may ask for. A longer one is taken for a mistyped exponent."""
MAX_NAME_LENGTH = 80
"""The longest name of a result's file or folder. File systems commonly allow 255 bytes, and a
character may take several."""

_MEGABYTES_PER_UNIT = {
    "m": 1,
    "mb": 1,
    "g": 1e3,
    "gb": 1e3,
    "t": 1e6,
    "tb": 1e6,
    "mib": 2**20 / 1e6,
    "gib": 2**30 / 1e6,
}
_MINUTES_PER_UNIT = {"s": 1 / 60, "m": 1, "min": 1, "h": 60, "d": 24 * 60}


def _parse_number(value: Any) -> Any:
    """Return the number in a text such as `1e-4` or Fortran's `1d-4`, which YAML leaves as text.

    A truth value is refused, because YAML makes one of `yes`, and pydantic would take it for 1.
    """
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    if not isinstance(value, str):
        return value
    if has_stray_underscore(value) and re.match(r"[-+]?\.?\d", value):
        raise ValueError(
            f"{value!r} is ambiguous. Leave out a Fortran kind suffix; an underscore may only "
            "group digits in threes, as in 1_000_000"
        )
    with_e_exponent = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", value)
    try:
        return float(with_e_exponent.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise ValueError(f"expected a number such as 0.5 or 1e-4, got {value!r}") from None


def _parse_numbers_or_logical(value: Any) -> Any:
    """Return a number or a truth value, or else a list of an array's entries in order."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return np.hstack([[], *map(_parse_numbers_or_logical, value)]).tolist()
    return value if isinstance(value, bool) else TypeAdapter(Number).validate_python(value)


def _parse_quantity(value: Any, factor_by_unit: dict[str, float], example: str) -> Any:
    """Return a text such as `8GB` as a number of the base unit, rounded up to an integer."""
    match = re.fullmatch(r"\s*(\d[\d.]*)\s*([a-z]+)\s*", str(value).lower())
    if not match:
        return value
    number, unit = match.groups()
    if unit not in factor_by_unit:
        raise ValueError(f"expected a number, or one with a unit such as {example}, got {value!r}")
    return math.ceil(_parse_number(number) * factor_by_unit[unit])


def _parse_megabytes(value: Any) -> Any:
    return _parse_quantity(value, _MEGABYTES_PER_UNIT, "500MB or 8GB")


def _parse_minutes(value: Any) -> Any:
    return _parse_quantity(value, _MINUTES_PER_UNIT, "30min or 12h")


def _require_folder_name(name: Any) -> str:
    """Return a study's name as text, if it is safe to use as the name of a folder."""
    name = str(name)
    if len(name) > MAX_NAME_LENGTH or not re.fullmatch(r"\w([\w.-]*\w)?", name):
        safe_name = re.sub(r"[^\w-]+", "_", name).strip("_-")[:MAX_NAME_LENGTH] or "study"
        raise ValueError(
            f"{name!r} is not a safe folder name: use up to {MAX_NAME_LENGTH} letters, digits, "
            f"'_', '-' and '.', for example {safe_name!r}"
        )
    return name


def _require_distinct(names: list[str]) -> list[str]:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is listed twice")
    return names


def names_as_mapping(value: Any) -> Any:
    """Return a list of names as a mapping from each to None, which stands for its defaults."""
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        return dict.fromkeys(_require_distinct(list(value)))
    return value


def none_as_empty(value: Any) -> Any:
    """Return an empty mapping for None, which is how YAML reads a key without a value."""
    return {} if value is None else value


def name_as_list(value: Any) -> Any:
    """Return a single name as a list of one."""
    return [value] if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_parse_number), Field(allow_inf_nan=False)]
NumberOrInfinity = Annotated[float, BeforeValidator(_parse_number)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_parse_number)]
Steps = Annotated[Whole, Field(ge=MIN_STEPS, le=MAX_STEPS)]
Name = Annotated[str, BeforeValidator(_require_folder_name)]
Names = Annotated[
    list[str], BeforeValidator(name_as_list), Field(min_length=1), AfterValidator(_require_distinct)
]
NumbersOrLogical = Annotated[Any, PlainValidator(_parse_numbers_or_logical)]
Megabytes = Annotated[Whole, BeforeValidator(_parse_megabytes), Field(ge=1)]
Minutes = Annotated[Whole, BeforeValidator(_parse_minutes), Field(ge=1)]


class Section(BaseModel):
    """A section of the config. It cannot be changed, and refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    _empty_is_default = model_validator(mode="before")(none_as_empty)
