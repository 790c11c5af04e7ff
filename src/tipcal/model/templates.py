"""The placeholders in an external program's templates and command, and how they are filled.

A placeholder is `${name}` or `${name:format}`. The format is one of Python's, such as `12.8f`, or
the word `logical` for Fortran's .true. and .false. The text `$${` stands for a literal `${`.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import cftime

from tipcal.errors import ConfigError

RUN_PLACEHOLDERS = ("steps", "seed", "noise", "restart")
"""The names that tipcal fills for each run. It fills `cores`, `rows` and the times of `clock.py`
too, unless the model has parameters of those names."""

PRINTED_PRECISION = 1e-6
"""The relative error that a number may get by being written as text. Programs commonly print about
seven digits, which is all that single precision holds."""

_PLACEHOLDER = re.compile(r"\$\$\{|\$\{\s*(?P<name>[^{}\s:]+)\s*(?::(?P<format> ?[^{}\s]*))?\s*\}")
"""A placeholder, or else the escape `$${`, for which neither group matches."""
_FORMAT_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(?P<width>\d*)")
"""The start of a Python format: any fill, alignment and flags, and then the width."""
_MANY_DIGIT_FACTORS = 1.0123456789012345, 0.9876543210987654, 1.0314159265358979
"""Arbitrary factors near 1. They turn a round value into values that a short format must round."""


class Placeholder(NamedTuple):
    """A name in a template, and its format, which may be empty."""

    name: str
    format: str

    def __str__(self) -> str:
        inside = f"{self.name}:{self.format}" if self.format else self.name
        return "${" + inside + "}"

    def write(self, value: Any) -> str:
        """Return the text that stands for a number or a date. Without a format it is exact."""
        if isinstance(value, cftime.datetime):
            return self._write_date(value)
        if self.format == "logical" or (not self.format and isinstance(value, bool)):
            return ".true." if value else ".false."
        if not self.format:
            return repr(value)
        try:
            # Adding 0 turns a truth value into an integer, and −0.0 into 0.0.
            return format(int(value) if self.takes_integers else value + 0, self.format)
        except ValueError:
            raise ConfigError(
                f"{self} has no format that Python knows. Try ${{{self.name}:12.8f}}, "
                f"${{{self.name}:.10e}}, ${{{self.name}:5d}} or ${{{self.name}:logical}}."
            ) from None

    def _write_date(self, date: cftime.datetime) -> str:
        """Return a date in a format of strftime's, or else in ISO form."""
        if not self.format:
            return date.isoformat().removesuffix("T00:00:00")
        if not re.search("%[a-zA-Z]", self.format):
            raise ConfigError(f"{self} is a date. Try ${{{self.name}:%Y}}, or %Y-%m-%d.")
        return date.strftime(self.format)

    @property
    def takes_integers(self) -> bool:
        """Whether the format can write only integers or truth values."""
        return self.format.endswith(("d", "logical"))

    def as_read(self, value: float) -> float:
        """Return `value` as the program will read it, after the format has rounded it."""
        if self.format == "logical":
            return float(bool(value))
        try:
            return float(self.write(value))
        except ValueError:  # Python cannot parse the text, as when it is padded with asterisks.
            return value

    def fault(self, value: Any, tolerance: float) -> str:
        """Return why the format cannot write `value` to within `tolerance`, or "" if it can."""
        text = self.write(value)
        match = _FORMAT_WIDTH.match(self.format)
        if match and match["width"] and len(text) > int(match["width"]):
            return f"{self} writes {text}, which is wider than its {match['width']} columns"
        if tolerance < math.inf and abs(self.as_read(value) - value) > tolerance:
            return f"{self} rounds {value:.9g} to {text.strip()}"
        return ""

    def fault_near(self, value: float, relative_tolerance: float) -> str:
        """Return why the format cannot write typical values near `value`, or "" if it can."""
        if value == 0 or not math.isfinite(value):
            return ""
        for factor in _MANY_DIGIT_FACTORS:
            if fault := self.fault(value * factor, relative_tolerance * abs(value)):
                return fault
        return ""


def placeholders_in(texts: Iterable[str]) -> list[Placeholder]:
    """Return the distinct placeholders in `texts`, sorted."""
    matches = (match for text in texts for match in _PLACEHOLDER.finditer(text))
    return sorted({_placeholder_of(match) for match in matches if match["name"]})


def fill(text: str, values: Mapping[str, float]) -> str:
    """Return `text` with each placeholder replaced by the value of its name."""

    def replacement(match: re.Match[str]) -> str:
        if not match["name"]:
            return "${"
        return _placeholder_of(match).write(values[match["name"]])

    return _PLACEHOLDER.sub(replacement, text)


def _placeholder_of(match: re.Match[str]) -> Placeholder:
    return Placeholder(match["name"], match["format"] or "")
