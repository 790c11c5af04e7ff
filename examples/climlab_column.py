"""A column of air over a slab of water, in grey radiative equilibrium, from climlab.

climlab is used unchanged. numba cannot compile it, so it runs as plain Python.
It needs the extra: pip install ".[climlab]"
"""

import climlab
import numpy as np

import tipcal

LEVELS = 3

column = climlab.GreyRadiationModel(num_lev=LEVELS, water_depth=1.0)
longwave = column.subprocess["LW"]
DEPTH = -np.log(1 - longwave.absorptivity.copy())


def step(x, p):
    # climlab keeps its state in the object, so each step sets all of it.
    column.Ts[:] = x[0]
    column.Tatm[:] = x[1:]
    longwave.absorptivity = 1 - np.exp(-p.opacity * DEPTH)
    column.subprocess["SW"].albedo_sfc = np.array([p.albedo])
    column.step_forward()
    return np.concatenate([column.Ts, column.Tatm])


model = tipcal.Model(
    step=step,
    dt=column.timestep / 86400,
    time_unit="day",
    state={"surface": 285.0, "air_top": 220.0, "air_middle": 240.0, "air_low": 260.0},
    parameters={"opacity": 1.0, "albedo": 0.3},
    noise=[1e-3, 0, 0, 0],
    units=dict.fromkeys(["surface", "air_top", "air_middle", "air_low"], "K"),
)
