"""A cubic with two stable states, at -1 and 1 (Pals et al., section III A)."""

from typing import Any

from tipcal.arrays import Array
from tipcal.model.python import Model

DT = 1e-3


def step(x: Array, p: Any) -> tuple[float]:
    return (x[0] + DT * (((p.p1 * x[0] + p.p2) * x[0] + p.p3) * x[0] + p.p4),)


model = Model(
    step=step,
    dt=DT,
    state={"x": 1.0},
    parameters={"p1": -1.0, "p2": 0.0, "p3": 1.0, "p4": 0.0},
    noise=1e-4,
)
