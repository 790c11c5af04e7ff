"""A family of forcings, and what counts as a collapse under them.

The family scales one pattern of forcing by a factor s:

    forcing(t) = the forcing's own value + s × departure(t)

The least s that brings the collapse is the critical scale. Any other family of forcings that grow
more dangerous with s is searched in the same way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.threshold_problem import CollapseRule
from tipcal.simulation.forcing import Forcing


@dataclass(frozen=True)
class ForcedProblem:
    """The forcing of a run at any scale, and the levels beyond which the model has collapsed."""

    pattern: Forcing
    """The forcing at a scale of 1. Its last values are held for as long as a run goes on."""
    own_values: Array
    """The values of the forced parameters before the run, at which the model is in equilibrium."""
    steps: int
    """The length of a run, or 0 if that is to be found from how long a collapse takes."""
    max_scale: float
    rules: tuple[CollapseRule, ...]
    name: str
    """The words for what is scaled, in the lines that show a program's progress."""
    value_at: Callable[[float], float] = float
    """This returns the number by which the user knows a scale."""
    start_time: float = 0.0
    """The time at which the first step begins, in the model's unit."""
    deadline: float = math.inf
    """A collapse counts only up to so many steps, since a forcing may end within its last one."""
    family: Callable[[float], Forcing] | None = None
    """This returns the forcing at a scale, if that is no multiple of the pattern."""

    def forcing(self, scale: float) -> Forcing:
        """Return the forcing of a run at this scale."""
        if self.family is not None:
            return self.family(scale)
        held = np.pad(self.pattern.series, [(0, 0), (0, self.steps - self.pattern.steps)], "edge")
        own = self.own_values[:, None]
        return replace(self.pattern, series=own + scale * (held - own))

    def lasting(self, steps: int) -> "ForcedProblem":
        """Return the problem with runs of so many steps, if it leaves their length open."""
        return replace(self, steps=self.steps or steps)

    def with_half_the_stairs(self) -> "ForcedProblem":
        """Return the problem with a staircase that takes about half as many launches."""
        return replace(self, pattern=replace(self.pattern, stairs=self.pattern.stairs // 2))
