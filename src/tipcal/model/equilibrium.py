"""An equilibrium of a model, and three measures of how slowly the model returns to it.

All three are functions of the eigenvalue λ. They grow without limit as λ approaches 1, where the
equilibrium loses its stability.
"""

import math
from dataclasses import dataclass

from tipcal.arrays import Array


@dataclass(frozen=True)
class Equilibrium:
    """A steady state of the model without noise."""

    values: Array
    """The values of all the model's parameters."""
    state: Array
    """The state variables. For an external program it is the restart, as bytes or by name."""
    outputs: Array
    """The value of each of the model's outputs: its observables, then its state variables."""


def steps_to_recover(eigenvalue: float) -> float:
    """Return the recovery time in steps, as 1 / (1 − λ).

    It serves to plan runs, because unlike −1 / ln λ it is never less than one step.
    """
    return 1 / (1 - eigenvalue)


def recovery_time(eigenvalue: float, dt: float) -> float:
    """Return the time in which a disturbance decays by a factor e: −dt / ln λ, in dt's unit."""
    if eigenvalue >= 1:
        return math.inf
    return 0.0 if eigenvalue <= 0 else -dt / math.log(eigenvalue)


def slowness(eigenvalue: float) -> float:
    """Return −ln(1 − λ), the logarithm of `steps_to_recover`, which a calibration optimises."""
    return -math.log1p(-eigenvalue)
