"""Writes synthetic_record.csv, which stands in for a large model's control run.

The record is synthetic: no climate model made it, and nobody observed it. It comes from the
five-box model itself, with parameters at which it tips sooner than as published.
"""

from types import SimpleNamespace

import numpy as np

from tipcal.models import BUILT_IN

FRAGILE = {"gamma": 0.1, "eta": 33.1, "K_N": 1.0, "K_S": 5.552, "K_IP": 43.43}
YEARS, SPIN_UP = 20_000, 2000
LOUDER = 50  # than the model's own noise, so that the salinities vary as in a climate model

model, generator = BUILT_IN["five_box"], np.random.default_rng(0)
p, steps = SimpleNamespace(**model.parameters | FRAGILE), round(1 / model.dt)
noise = LOUDER * model.dt**0.5 * model.noise(p)
x, rows = np.array(list(model.state.values())), []
for year in range(-SPIN_UP, YEARS):
    seen = []
    for kick in generator.normal(size=(steps, 4)) @ noise.T:
        x = model.step(x, p) + kick
        seen.append([*model.observe(x, p), x[0], x[1]])
    rows.append([year, *np.mean(seen, axis=0)])
record = np.array(rows[SPIN_UP:])
record[:, 1] += 0.7 * generator.normal(size=YEARS)  # weather, in Sv
record[:, 2:] += 1e-6 * record[:, :1] - 1e-6 * YEARS / 2  # drift, in psu
header = "A synthetic record, from examples/synthetic_record.py\nyear,amoc,north,tropics"
np.savetxt("synthetic_record.csv", record, "%.8g", ",", header=header, comments="")
