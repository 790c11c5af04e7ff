"""The double-well model of Pals et al. (section III A): dx/dt = p1 x³ + p2 x² + p3 x + p4.

At the default parameters it has stable equilibria at −1 and 1.
"""

from typing import Any

from tipcal.arrays import Array
from tipcal.model.python import Model

DT = 1e-3


def step(x: Array, p: Any) -> tuple[float]:
    """Return the state after one Euler step."""
    return (x[0] + DT * (((p.p1 * x[0] + p.p2) * x[0] + p.p3) * x[0] + p.p4),)


model = Model(
    step=step,
    dt=DT,
    state={"x": 1.0},
    parameters={"p1": -1.0, "p2": 0.0, "p3": 1.0, "p4": 0.0},
    noise=1e-4,
)
