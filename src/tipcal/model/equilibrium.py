"""An equilibrium, and the measures of how firmly a model rests in it."""

import math
from dataclasses import dataclass

from tipcal.arrays import Array


@dataclass(frozen=True)
class Equilibrium:
    values: Array
    """All of the model's parameters."""
    state: Array
    outputs: Array


def steps_to_recover(eigenvalue: float) -> float:
    """1 / (1 − λ): for planning runs. Unlike −1 / ln λ it is never less than one step."""
    return 1 / (1 - eigenvalue)


def recovery_time(eigenvalue: float, dt: float) -> float:
    """The e-folding time, −dt / ln λ."""
    if eigenvalue >= 1:
        return math.inf
    return 0.0 if eigenvalue <= 0 else -dt / math.log(eigenvalue)


def slowness(eigenvalue: float) -> float:
    """−log(1 − λ): what a study raises or lowers."""
    return -math.log1p(-eigenvalue)
