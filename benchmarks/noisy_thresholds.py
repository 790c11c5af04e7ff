"""How often the ensemble method's intervals cover the truth, on random noisy models with a fold.

The truth comes from 2,000 plain runs for each forcing, which NumPy makes.
"""

import numpy as np
from common import calibrate, table

import tipcal

CASES, RUNS, DT = 40, 2000, 0.05


def step(x, p):
    return (x[0] + DT * (p.H / p.unit - p.a + min(x[0] ** 2, 4 - x[0])),)


MODEL = tipcal.Model(
    step,
    dt=DT,
    state={"x": -1.0},
    parameters={"a": 1.0, "H": 0.0, "unit": 1.0, "size": 0.1},
    noise=lambda p: p.size,
)


def collapse_times(generator, a, size, forcing):
    """Return when each run first passes x = 1, after an unforced spin-up."""
    x, times = np.full(RUNS, -(a**0.5)), np.full(RUNS, np.inf)
    for i, value in enumerate(np.append(np.zeros(200), forcing), start=-199):
        x += DT * (value - a + np.minimum(x**2, 4 - x))
        x += size * DT**0.5 * generator.standard_normal(RUNS)
        times[(x > 1) & np.isinf(times)] = i * DT
    return times


def try_case(seed):
    generator = np.random.default_rng(seed)
    a, size, within = np.exp(generator.uniform(np.log([0.6, 0.02, 10]), np.log([2, 0.25, 60])))
    unit = generator.choice([-1, 1]) * 10 ** generator.uniform(-3, 3)
    before = calibrate(
        MODEL,
        ["a"],
        set={"a": a, "size": size, "unit": unit},
        method="ensemble",
        iterations=0,
        seed=seed,
        collapse={"x": {"above": 1}},
        threshold={"parameter": "H", "limit": 4 * unit, "within": within},
        scenario={"parameter": "H", "times": [0, 50], "values": [0, 3 * unit]},
    )[1]["before"]
    interval = np.sort(
        np.divide(before.get("threshold_interval") or before["threshold_bracket"], unit)
    )
    steps = round(within / DT)
    low, high = (
        np.isfinite(collapse_times(generator, a, size, np.full(steps, end))).mean()
        for end in interval
    )
    median = np.median(collapse_times(generator, a, size, (np.arange(1000) + 0.5) * 3 / 1000))
    first, last = before.get("tipping_time_interval", (np.nan, np.nan))
    has_interval = "threshold_interval" in before
    return has_interval, low < 0.5 < high, before["threshold_confirmed"], first < median < last


counts = np.sum([try_case(seed) for seed in range(CASES)], axis=0)
header = ["models", "with an interval", "threshold covered", "confirmed", "tipping time covered"]
table(header, [[CASES, *counts]])
