"""Writes synthetic_record.csv, which stands in for a large model's hosing experiment.

The record is synthetic: no climate model made it, and nobody observed it. It comes from the
five-box model itself, with parameters at which it tips at 0.24 Sv, sooner than as published. In the
second of four centuries, 0.3 Sv of fresh water is added. Weather adds noise to that and to the
overturning.
"""

from types import SimpleNamespace

import numpy as np

from tipcal.models import BUILT_IN

TRUTH = {"gamma": 0.2, "eta": 45.0, "K_N": 2.0, "K_S": 4.5, "K_IP": 55.0}
YEARS, SPIN_UP = 400, 3000
FRESHWATER_NOISE, OVERTURNING_NOISE = 0.25, 1.0  # in Sv, from year to year

model, generator = BUILT_IN["five_box"], np.random.default_rng(0)
p = SimpleNamespace(**model.parameters | TRUTH)
x, rows = np.array(list(model.state.values())), []
for year in range(-SPIN_UP, YEARS):
    hosing = 0.3 if 100 <= year < 200 else 0.0
    p.H = hosing + FRESHWATER_NOISE * generator.normal()
    overturning = []
    for _ in range(round(1 / model.dt)):
        x = np.array(model.step(x, p))
        overturning.append(model.observe(x, p)[0])
    rows.append([year, hosing, np.mean(overturning) + OVERTURNING_NOISE * generator.normal()])
header = "A synthetic record, from examples/synthetic_record.py\nyear,hosing,amoc"
np.savetxt("synthetic_record.csv", rows[SPIN_UP:], "%.6g", ",", header=header, comments="")
