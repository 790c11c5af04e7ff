"""Ranges from a fit of the five-box model to a forced run.

python benchmarks/forced_records.py twins [COUNT]    records from the model itself; about 10 minutes
python benchmarks/forced_records.py cesm FILE        CESM's hosing run; about 3 minutes

FILE is netCDF, with 2,200 annual means of the overturning in its variable `Transport`. It is from
van Westen, Kliphuis and Dijkstra (2024), https://github.com/RenevanWesten/SA-AMOC-Collapse.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import calibrate, oracle, table

BOUNDS = oracle.five_box_bounds(0.1, 10)
HOSING_RATE = 3e-4  # Sv a year


def twin(seed):
    """The range of the threshold from one record, whether it converged, and any misfit."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run.csv")
        np.savetxt(file, oracle.hosing_run(seed), delimiter=",", header="year,hosing,q")
        found = calibrate(
            "five_box",
            BOUNDS,
            method="auto",
            observations={
                "file": file,
                "columns": "q",
                "sampling": "mean",
                "forcing": {"H": "hosing"},
            },
            hold={"response(q)": "observed"},
            threshold={"parameter": "H", "limit": 2, "confirm": False},
            goal="range",
        )[1]
    has_converged = all(found[end]["status"] == "converged" for end in ("earliest", "latest"))
    ends = found.get("threshold_range", [np.nan, np.nan])
    return *ends, has_converged, found["best_fit"]["misfit"], found["model_steps"]


def twins(count):
    with ProcessPoolExecutor() as pool:
        low, high, converged, misfit, steps = np.transpose(list(pool.map(twin, range(count))))
    truth = oracle.five_box_bifurcation(**oracle.TWIN)
    covered = ((low < truth) & (truth < high)).sum()
    width = f"{np.nanmedian(high - low):.3f}"
    yield count, covered, width, int(converged.sum()), int(misfit.sum()), f"{np.median(steps):.1e}"


def cesm(file, years):
    record = {
        "file": file,
        "columns": {"q": "Transport"},
        "sampling": "mean",
        "window": [0, years],
        "forcing": {"H": {"times": [0, 2200], "values": [0, 2200 * HOSING_RATE]}},
    }
    given = oracle.five_box_values()
    more = {k: {"min": getattr(given, k) / 5, "max": getattr(given, k) * 5} for k in ("lam", "mu")}
    found = calibrate(
        "five_box",
        BOUNDS | more,
        method="auto",
        observations=record,
        hold={"response(q)": "observed"},
        scenario={"parameter": "H", "times": [0, 5000], "values": [0, 5000 * HOSING_RATE]},
        collapse={"q": {"below": 5}},
        goal="range",
        iterations=60,
    )[1]
    best = found["best_fit"]
    span = " to ".join(f"{time or np.inf:,.0f}" for time in found["tipping_time_range"])
    statuses = ", ".join(found[end]["status"] for end in ("earliest", "latest"))
    return f"{years:,}", f"{best.get('tipping_time', np.inf):,.0f}", span, best["misfit"], statuses


if __name__ == "__main__":
    if sys.argv[1] == "twins":
        header = ["records", "covered", "median width (Sv)", "converged", "misfit", "steps"]
        table(header, twins(int(sys.argv[2]) if sys.argv[2:] else 100))
    else:
        with ProcessPoolExecutor() as pool:
            rows = pool.map(partial(cesm, sys.argv[2]), (1000, 1400, 1600, 2200))
            table(["years fitted", "best fit", "range", "misfit", "searches"], rows)
