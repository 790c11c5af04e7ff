"""The direct method: its optima, its cost beside a modeller's script, and large models.

python benchmarks/direct.py        about 4 minutes
"""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import yaml
from calibration import CASES, Q
from common import ROOT, calibrate, exact_rows, oracle, snakemake, table
from script import modellers_script
from toys import DRYLAND, at_rest, klausmeier

import tipcal


def optimum_row(preset, low, high, salt, sign, _):
    bounds = oracle.five_box_bounds(low, high, preset)
    best = oracle.five_box_optimum(bounds, Q, salt, preset, sign)
    hold = {"q": Q} | dict.fromkeys(oracle.SALINITIES if salt else [], salt)
    goal = "destabilize" if sign > 0 else "stabilize"
    history, summary = calibrate(
        "five_box", bounds, preset=preset, hold=hold, goal=goal, method="direct"
    )
    first, *_, last = rows = exact_rows(history, preset)
    kept = all(
        abs(row.q - first.q) <= Q
        and np.abs(row.salinities - first.salinities).max() <= (salt or np.inf)
        for row in rows
    )
    gain = (last.eigenvalue - first.eigenvalue) / (best - first.eigenvalue)
    case = f"{goal}, ×{low} to ×{high}" + (", salinities held" if salt else "")
    return preset, case, f"{gain:.3%}", "yes" if kept else "no", summary["model_steps"]


def cost_rows():
    """The search's steps are those of the whole study, less the first settling and the check."""
    bounds = oracle.five_box_bounds(0.1, 10)
    settling = at_rest("five_box")[1].steps
    with tempfile.TemporaryDirectory() as folder:
        study = {"model": "five_box", "parameters": bounds, "hold": {"q": Q}, "method": "direct"}
        Path(folder, "config.yaml").write_text(yaml.safe_dump({"studies": {"a": study}}))
        snakemake(folder, "results/studies/a/check.nc")
        check = tipcal.open_result(Path(folder, "results/studies/a/check.nc"))
    search = int(check.model_steps) - settling
    yield "direct", f"{float(check.accepted_eigenvalue):.7f}", search, settling, int(check.steps)
    eigenvalue, calls = modellers_script(bounds, Q)
    yield "a modeller's script", f"{eigenvalue:.7f}", calls[-1][0], "none", "none"


def size_row(size):
    changes = {"Dw": 6.0, "Dv": 0.1}
    calibrate(klausmeier(size), ["rain"], iterations=0, method="direct")  # compiles
    began = time.perf_counter()
    _, summary = calibrate(klausmeier(size), ["rain"], set=changes, iterations=0, method="direct")
    took, found = time.perf_counter() - began, summary["before"]
    exact = oracle.klausmeier_exact(size, **DRYLAND | changes)
    return (
        size,
        f"{abs((1 - found['eigenvalue']) / (1 - exact.eigenvalue) - 1):.0e}",
        f"{abs(found['slowest_mode']['decay_time'] * exact.growth + 1):.0e}",
        summary["model_steps"],
        f"{took:.1f} s",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB",
    )


def climlab_rows():
    (study,) = yaml.safe_load((ROOT / "examples/climlab_column.yaml").read_text())[
        "studies"
    ].values()
    study["model"], walls = str(ROOT / study["model"]), []
    for method in ("paired", "direct"):
        with tempfile.TemporaryDirectory() as folder:
            config = {"studies": {"a": study | {"method": method}}}
            Path(folder, "config.yaml").write_text(yaml.safe_dump(config))
            walls.append(snakemake(folder))
            summary = yaml.safe_load(Path(folder, "results/studies/a/calibrated.yaml").read_text())
        timescale = f"{summary['after']['timescale']:.4g}"
        yield (
            method,
            timescale,
            summary["model_steps"],
            f"{walls[-1]:.0f} s",
            f"{walls[-1] / walls[0]:.2f}",
        )


if __name__ == "__main__":
    table(["preset", "case", "gain", "holds kept", "steps"], (optimum_row(*case) for case in CASES))
    table(["×0.1 to ×10", "eigenvalue", "search", "first settling", "final check"], cost_rows())
    header = ["variables", "error of 1 − λ", "of the decay time", "steps", "time", "peak memory"]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        table(header, pool.map(size_row, (200, 2000, 20000)))
    table(["climlab", "timescale after (days)", "steps", "wall time", "ratio"], climlab_rows())
