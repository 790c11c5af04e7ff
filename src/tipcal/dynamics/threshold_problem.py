"""What a search for a threshold is asked, and the form of its answer."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import Equilibration
from tipcal.config.study import Study

MAX_JUMPS = 100
"""A search goes past at most this many jumps."""

NONE, UNKNOWN = "none", "unknown"
"""The kinds where the model was seen to stay stable, and where the search could not tell."""


class CollapseRule(NamedTuple):
    """The model has collapsed if the output at `column` is outside these levels."""

    column: int
    lowest: float
    highest: float


@dataclass(frozen=True)
class ThresholdProblem:
    which: int
    """Where the forcing stands among the model's parameters."""
    limit: float
    columns: Array
    """The outputs that matter to the user. The first is drawn."""
    equilibration: Equilibration
    collapse: tuple[CollapseRule, ...] = ()
    seed: int = 0

    @staticmethod
    def of(study: Study) -> "ThresholdProblem":
        """Return the question of a study's `threshold` and `collapse`."""
        assert study.threshold is not None
        settings, outputs = study.settings, study.model.outputs
        rules = tuple(
            CollapseRule(outputs.index(name), levels.lowest, levels.highest)
            for name, levels in settings.collapse.items()
        )
        columns = np.array(list(dict.fromkeys([*study.columns, *(rule.column for rule in rules)])))
        return ThresholdProblem(
            study.forcing_index,
            study.threshold.limit,
            columns,
            settings.equilibration,
            rules,
            settings.seed,
        )

    def is_collapsed(self, *outputs: Array) -> bool:
        """Return whether any of these vectors of all outputs meets a rule of `collapse`."""
        return any(
            each[rule.column] < rule.lowest or each[rule.column] > rule.highest
            for rule in self.collapse
            for each in outputs
        )


class Jump(NamedTuple):
    """A loss of stability, with the first observable before it and where it came to rest after."""

    forcing: float
    before: float
    after: float
    """NaN if no other equilibrium was found."""


@dataclass
class Diagram:
    """A bifurcation diagram, and the threshold in it."""

    points: list[tuple[float, float, float]] = field(default_factory=list)
    """Forcing, observable, and 1 if stable or 0 if not. NaN parts two curves."""
    kind: str = NONE
    bracket: tuple[float, float] = (math.nan, math.nan)
    """The threshold lies between these; from continuation they are equal."""
    response: float = math.nan
    """The first observable there."""
    angular_frequency: float = 0.0
    """Of the oscillation that sets in, in radians per step."""
    way_back: float = math.nan
    jumps: list[Jump] = field(default_factory=list)
    """All that were met on the way to the limit, in order."""
    stable_to: float = math.nan
    """Without a threshold, how far the model was followed, if that is short of the limit."""
    reason: str = ""
    """Why the kind is unknown."""
    cautions: list[str] = field(default_factory=list)
    confirmed: bool | None = None
    confirmed_between: tuple[float, float] = (math.nan, math.nan)
    """The forcings, short of the threshold and beyond it, at which plain runs agreed."""

    def end_curve(self) -> None:
        self.points.append((math.nan,) * 3)

    def give_up(self, reason: str) -> None:
        """Withdraw the threshold."""
        self.kind, self.reason, self.angular_frequency = UNKNOWN, reason, 0.0
        self.jumps = [jump for jump in self.jumps if jump.forcing != np.mean(self.bracket)]
        self.bracket, self.response, self.way_back = (math.nan,) * 2, math.nan, math.nan


def describe_gradual_collapse(forcing: float) -> str:
    return (
        f"By {forcing:.4g} it has passed the level of `collapse` gradually. No loss of stability "
        "takes it there, so that is no threshold."
    )
