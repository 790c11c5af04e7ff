"""The placeholders of a program's templates and command, and how values are written into them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from tipcal.errors import ConfigError

RUN_FIELDS = ("steps", "seed", "noise", "restart")
"""Set for each run. So is `cores`, unless a parameter has that name."""

_PATTERN = re.compile(r"\$\$\{|\$\{\s*([^{}\s:]+)\s*(?::( ?[^{}\s]*))?\s*\}")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")
_UNROUND = 1.0123456789012345, 0.9876543210987654, 1.0314159265358979  # so that some are rounded


class Placeholder(NamedTuple):
    name: str
    format: str

    def __str__(self) -> str:
        return f"${{{self.name}{':' * bool(self.format)}{self.format}}}"

    def write(self, value: float) -> str:
        if self.format == "logical" or (not self.format and isinstance(value, bool)):
            return ".true." if value else ".false."
        if not self.format:
            return repr(value)
        try:
            return format(int(value) if self.takes_integers else value + 0, self.format)
        except ValueError:
            raise ConfigError(
                f"{self} has no format that Python knows. Try ${{{self.name}:12.8f}}, "
                f"${{{self.name}:.10e}}, ${{{self.name}:5d}} or ${{{self.name}:logical}}."
            ) from None

    @property
    def takes_integers(self) -> bool:
        return self.format.endswith(("d", "logical"))

    def as_read(self, value: float) -> float:
        """What the program will take the value to be."""
        if self.format == "logical":
            return float(bool(value))
        try:
            return float(self.write(value))
        except ValueError:  # It is padded with other signs, or the like.
            return value

    def fault(self, value: float, allowed: float) -> str:
        """Why `value` cannot be written so, if it may be off by `allowed`."""
        text, width = self.write(value), _WIDTH.match(self.format)
        if width and width[1] and len(text) > int(width[1]):
            return f"{self} writes {text}, which is wider than its {width[1]} columns"
        if abs(self.as_read(value) - value) > allowed:
            return f"{self} rounds {value:.9g} to {text.strip()}"
        return ""

    def fault_near(self, value: float, share: float) -> str:
        """The same for values near this one, which may be off by a `share` of it."""
        faults = (self.fault(value * factor, share * abs(value)) for factor in _UNROUND)
        return next(filter(None, faults), "") if math.isfinite(value) and value else ""


def placeholders_in(texts: Iterable[str]) -> list[Placeholder]:
    found = (match for text in texts for match in _PATTERN.finditer(text) if match[1])
    return sorted({Placeholder(match[1], match[2] or "") for match in found})


def fill(text: str, values: Mapping[str, float]) -> str:
    def write(match: re.Match[str]) -> str:
        return Placeholder(match[1], match[2] or "").write(values[match[1]]) if match[1] else "${"

    return _PATTERN.sub(write, text)
