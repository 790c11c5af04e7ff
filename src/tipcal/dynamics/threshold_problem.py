"""The input and the output of a search for a threshold.

The forcing moves from its starting value towards a *limit*. If the user gives rules of collapse,
the threshold is the first loss of stability after which the model passes one of their levels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import Equilibration
from tipcal.notices import Code, Notice

MAX_JUMPS = 100
"""A search follows the model through at most this many jumps from one equilibrium to another. That
bounds its cost for a model with a long staircase of them."""

NONE = "none"
"""The kind of threshold that is reported if the search has shown that there is none."""
UNKNOWN = "unknown"
"""The kind of threshold that is reported if the search could not tell."""
FORCED = "forced"
"""The kind of a threshold that was found by forced runs."""
KIND_NAMES = {
    "fold": "a fold",
    "hopf": "a Hopf point",
    "flip": "a flip, or period doubling",
    "branch": "a branch point",
    "jump": "a jump",
    FORCED: "under a sudden forcing",
    NONE: "no threshold",
    UNKNOWN: "unknown",
}
"""Each kind of threshold in words."""


class CollapseRule(NamedTuple):
    """The model has collapsed if its output at index `column` is outside these two levels."""

    column: int
    lowest: float
    highest: float


@dataclass(frozen=True)
class ThresholdProblem:
    """Which threshold is sought, and how the model is run to find it."""

    forcing_index: int
    """The index of the forcing among the model's parameters."""
    limit: float
    columns: Array
    """The indices of the outputs that matter to the user. The diagram shows the first."""
    equilibration: Equilibration
    """The settings for running the model to an equilibrium."""
    collapse: tuple[CollapseRule, ...] = ()
    seed: int = 0
    way_back: bool = True
    """Whether to go on beyond the threshold, to the return threshold and any later jumps."""

    def on_the_way(self, values: Array) -> Array:
        """Return `values` with the forcing at no special place on its way to the limit."""
        forced = values.copy()
        forced[self.forcing_index] += (self.limit - values[self.forcing_index]) / math.e
        return forced

    def is_collapsed(self, *output_vectors: Array) -> bool:
        """Return whether any of these vectors of all the model's outputs shows a collapse."""
        return any(
            outputs[rule.column] < rule.lowest or outputs[rule.column] > rule.highest
            for rule in self.collapse
            for outputs in output_vectors
        )


class Jump(NamedTuple):
    """A loss of stability, after which the model moves to another equilibrium."""

    forcing: float
    before: float
    """The first observable at the last stable equilibrium."""
    after: float
    """The first observable at the new equilibrium, or NaN if none was found."""


@dataclass
class Diagram:
    """A bifurcation diagram of the first observable against the forcing, with its threshold."""

    points: list[tuple[float, float, float]] = field(default_factory=list)
    """Rows of (forcing, observable, 1 if stable or 0 if not). A row of NaN ends each curve."""
    kind: str = NONE
    """The kind of bifurcation at the threshold, such as "fold", or else `NONE` or `UNKNOWN`."""
    bracket: tuple[float, float] = (math.nan, math.nan)
    """Two forcings between which the threshold lies. Continuation gives two equal values."""
    response: float = math.nan
    """The first observable at the threshold."""
    angular_frequency: float = 0.0
    """The frequency of any oscillation that sets in at the threshold, in radians per time step."""
    participation: Array | None = None
    """Each state variable's share in the mode that loses its stability, if that is known."""
    return_threshold: float = math.nan
    """The forcing at which the state beyond the threshold ends, as the forcing is moved back."""
    jumps: list[Jump] = field(default_factory=list)
    """All the jumps on the way to the limit, in order."""
    last_stable_forcing: float = math.nan
    """The forcing at which the search ended, if it found no threshold and ended early."""
    reason: str = ""
    """The explanation for the user, if the kind is `UNKNOWN`."""
    cautions: list[Notice] = field(default_factory=list)
    """Warnings for the user, as whole sentences."""
    confirmed: bool | None = None
    """Whether time-stepping from disturbed states agreed, or None if that was not tried."""
    confirmed_between: tuple[float, float] = (math.nan, math.nan)
    """The forcings, short of the threshold and beyond it, at which that time-stepping agreed."""
    is_abrupt: bool | None = None
    """Whether it then left for a distant state, or None if that was not seen."""

    def end_curve(self) -> None:
        """Mark the end of a curve in `points`, so that a plot does not join it to the next."""
        self.points.append((math.nan, math.nan, math.nan))

    def withdraw_threshold(self, reason: str) -> None:
        """Withdraw the threshold and its jump, and mark the kind as unknown for this reason."""
        threshold = np.mean(self.bracket)
        self.jumps = [jump for jump in self.jumps if jump.forcing != threshold]
        self.kind = UNKNOWN
        self.reason = reason
        self.bracket = (math.nan, math.nan)
        self.response = math.nan
        self.angular_frequency = 0.0
        self.participation = None
        self.return_threshold = math.nan


Announce = Callable[[Diagram], None]
"""A function that is given a diagram as soon as that has its threshold, before the way back is
sought and before the threshold is confirmed."""


def describe_gradual_collapse(forcing: float) -> Notice:
    """Return the warning for a model that has passed a level of collapse while it stayed stable."""
    return Code.NO_JUMP.notice(
        f"By {forcing:.4g} it has passed the level of `collapse` gradually. No loss of stability "
        "takes it there, so that is no threshold."
    )
