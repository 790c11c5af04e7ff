"""The kinds of value that settings take, read as people write them."""

import math
import re
from typing import Annotated, Any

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

MAX_STEPS = 10**11


def _number(value: Any) -> Any:
    """YAML reads `1e-4` as text and `yes` as true; only the first is a number."""
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    if isinstance(value, str):
        if has_stray_underscore(value) and re.match(r"[-+]?\.?\d", value):
            raise ValueError(
                f"{value!r} is ambiguous. Leave out a Fortran kind suffix; an underscore may only "
                "group digits in threes, as in 1_000_000"
            )
        try:
            return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", value).replace("\u2212", "-"))
        except ValueError:
            raise ValueError(f"expected a number such as 0.5 or 1e-4, got {value!r}") from None
    return value


def _number_or_logical(value: Any) -> float | bool:
    return value if isinstance(value, bool) else TypeAdapter(Number).validate_python(value)


def _in_units(value: Any, units: dict[str, float], example: str) -> Any:
    match = re.fullmatch(r"\s*(\d[\d.]*)\s*([a-z]+)\s*", str(value).lower())
    if match and match[2] not in units:
        raise ValueError(f"expected a number, or one with a unit such as {example}, got {value!r}")
    return math.ceil(_number(match[1]) * units[match[2]]) if match else value


def _megabytes(value: Any) -> Any:
    sizes = {"m": 1, "g": 1e3, "t": 1e6}
    units = {
        prefix + equilibrium: size for prefix, size in sizes.items() for equilibrium in ("", "b")
    }
    return _in_units(value, units | {"mib": 2**20 / 1e6, "gib": 2**30 / 1e6}, "500MB or 8GB")


def _minutes(value: Any) -> Any:
    return _in_units(value, {"s": 1 / 60, "m": 1, "min": 1, "h": 60, "d": 1440}, "30min or 12h")


def _folder_name(name: Any) -> str:
    name = str(name)
    if not re.fullmatch(r"\w([\w.-]{0,78}\w)?", name):
        safe = re.sub(r"[^\w-]+", "_", name).strip("_-")[:80] or "study"
        raise ValueError(
            f"{name!r} is not a safe folder name: use up to 80 letters, digits, '_', '-' and '.', "
            f"for example {safe!r}"
        )
    return name


def _distinct(names: list[str]) -> list[str]:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is listed twice")
    return names


def named(value: Any) -> Any:
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        return dict.fromkeys(_distinct(list(value)))
    return value


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Limit = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_number)]
Steps = Annotated[Whole, Field(ge=50, le=MAX_STEPS)]
Name = Annotated[str, BeforeValidator(_folder_name)]
Names = Annotated[
    list[str], BeforeValidator(listed), Field(min_length=1), AfterValidator(_distinct)
]
NumberOrLogical = Annotated[Number | bool, PlainValidator(_number_or_logical)]
Megabytes = Annotated[Whole, BeforeValidator(_megabytes), Field(ge=1)]
Minutes = Annotated[Whole, BeforeValidator(_minutes), Field(ge=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, value: Any) -> Any:
        return {} if value is None else value
