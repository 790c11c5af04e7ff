"""Records with a `version` axis, which holds the model before and after calibration.

Each model is assessed by itself, which gives a record with one entry along that axis. Two such
records are then joined.
"""

from dataclasses import fields
from typing import Any, Self

import numpy as np

from tipcal.arrays import Array
from tipcal.records.base import Record

VERSIONS = ("initial", "calibrated")
"""The labels of the dimension `version`."""
INITIAL = VERSIONS.index("initial")
"""The starting model, with the parameter values that the user gave."""
CALIBRATED = VERSIONS.index("calibrated")
"""The model with the parameter values at which the search ended."""


class ByVersion(Record):
    """A record in which some variables have a leading `version` axis."""

    def of_initial_model(self) -> Self | None:
        """Return the starting model's part, or None if that cannot serve in place of a new one."""
        changes = {
            name: part.of_initial_model() if isinstance(part, ByVersion) else part[[INITIAL]]
            for name, part in self._parts().items()
        }
        return self.replace(**changes)

    def joined(self, calibrated: Self | None) -> Self:
        """Return both models' record. Without a `calibrated` one, the model has not changed."""
        changes: dict[str, Any] = {}
        firsts, seconds = self._parts(), (calibrated or self)._parts()
        for name, part in (firsts | seconds).items():
            if not isinstance(part, ByVersion):
                missing = np.full(part.shape, np.nan)
                changes[name] = _stacked(firsts.get(name, missing), seconds.get(name, missing))
            elif name in firsts and name in seconds:
                changes[name] = firsts[name].joined(seconds[name])
            else:
                changes[name] = None
        return self.replace(**changes)

    def _parts(self) -> dict[str, Any]:
        """Return the fields that are set and depend on the version, by name."""
        return {
            item.name: value
            for item in fields(self)
            if isinstance(value := getattr(self, item.name), ByVersion)
            or (value is not None and item.metadata.get("dims", ())[:1] == ("version",))
        }


def _stacked(first: Array, second: Array) -> Array:
    """Return two arrays joined along their first axis. The shorter rows are padded with NaN."""
    if first.shape == second.shape:
        return np.concatenate([first, second])
    stacked = np.full((2, max(first.size, second.size)), np.nan)
    stacked[:1, : first.size], stacked[1:, : second.size] = first, second
    return stacked
