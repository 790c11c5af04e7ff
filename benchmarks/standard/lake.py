"""Phosphorus in a lake, whose sediment releases more once there is much."""

import tipcal


def rhs(x, p):
    return p.inflow + p.runoff - p.flushing * x + p.release * x**4 / (1 + x**4)


values = {"inflow": 0.1, "flushing": 0.5, "release": 1.0, "runoff": 0.0}
model = tipcal.Model(
    rhs=rhs, dt=0.25, time_unit="year", state={"P": 0.2}, parameters=values, noise=0.004
)
