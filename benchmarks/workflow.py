"""What the workflow costs on top of its arithmetic.

python benchmarks/workflow.py paper [SEED]      examples/paper.yaml, whole: 11 minutes
python benchmarks/workflow.py studies [SEED]    its two calibrations alone: 8 minutes
python benchmarks/workflow.py iterations        40 against 400 iterations: 3 minutes
python benchmarks/workflow.py cores             its largest cost study, on 1 and 2 cores: 6 minutes
"""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter

import numpy as np
import xarray as xr
import yaml
from common import ROOT, oracle, snakemake, table

PAPER = yaml.safe_load((ROOT / "examples" / "paper.yaml").read_text())

# Snakemake, with a clock on the kernel's entry points.
TIMED = """
import atexit, json, resource, time, snakemake.cli
from tipcal.simulation import python, runs
spent = []
def clock(owner, name):
    inner = getattr(owner, name)
    def timed(*arguments):
        began = time.thread_time()
        try:
            return inner(*arguments)
        finally:
            spent.append(time.thread_time() - began)
    setattr(owner, name, timed)
clock(runs.Run, "extend")
clock(python.PythonSimulator, "advance")
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
atexit.register(lambda: json.dump([sum(spent), peak()], open("clock.json", "w")))
snakemake.cli.main()
"""

EMPTY = """
import xarray as xr
rule all:
    input: [f"chain/{{i}}.nc" for i in range({jobs})]
rule link:
    input: lambda w: [f"chain/{{int(w.i) - 1}}.nc"] * (w.i != "0")
    output: "chain/{{i}}.nc"
    run:
        (xr.load_dataset(input[0]) if input else xr.Dataset({{"a": 1.0}})).to_netcdf(output[0])
"""


def configured(folder, config):
    folder.mkdir()
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder


def paper_rows(folder, seed, with_costs):
    config = {
        section: {name: {**settings, "seed": seed} for name, settings in PAPER[section].items()}
        for section in ["studies", "costs"][: 1 + with_costs]
    }
    run = configured(folder / "run", config)
    wall = snakemake(run, launcher=("-c", TIMED))
    kernel, memory = json.loads((run / "clock.json").read_text())
    jobs = len(list(run.glob("results/**/*.nc")))
    empty = configured(folder / "empty", {})
    (empty / "Snakefile").write_text(EMPTY.format(jobs=jobs))
    profile = ["--profile", ROOT / "profiles" / "default"]
    chain = snakemake(empty, *profile, snakefile=empty / "Snakefile")

    yield "wall time", f"{wall:.0f} s"
    yield "kernel time", f"{kernel:.0f} s"
    yield f"empty chain of {jobs} jobs", f"{chain:.0f} s"
    yield "wall / (kernel + 2 × chain)", f"{wall / (kernel + 2 * chain):.2f}"
    yield "peak memory", f"{memory / 1e6:.0f} MB"
    yield "disk", f"{sum(file.stat().st_blocks for file in run.rglob('*')) * 512 / 1e6:.0f} MB"
    well, box = (
        yaml.safe_load((run / "results/studies" / name / "calibrated.yaml").read_text())
        for name in PAPER["studies"]
    )
    exact = oracle.five_box_exact(**box["parameters"])
    yield "double well", np.round(list(well["parameters"].values()), 4).tolist()
    yield "five-box", [float(f"{value:.3g}") for value in box["parameters"].values()]
    yield "exact eigenvalue", f"{exact.eigenvalue:.6f}"
    yield "shift of q", f"{exact.q - oracle.five_box_exact().q:.3f} Sv"
    for key in ("collapse", "recovery"):
        yield key, f"{box['before'][key]:.3f} → {box['after'][key]:.3f} Sv"
    yield "model steps", f"{box['model_steps']:.1e}"
    for name in config.get("costs", ()):
        cost = xr.load_dataset(run / "results/costs" / name / "cost.nc")
        low, high = cost.exponent_interval.values
        means = ", ".join(f"{length:.2g}" for length in cost.mean_length.values)
        yield f"exponent, {name}", f"{cost.exponent:.2f} ({low:.2f} to {high:.2f}); means {means}"


def iteration_rows(folder):
    """With short runs, so that the workflow's own cost is what shows."""
    short = {"fixed_run": {"steps": 2000}, "varied_run": {"steps": 200}}
    paces = []
    for count in (40, 400):
        study = PAPER["studies"]["double_well"] | short | {"iterations": count}
        study["update"] = {"max_change": 1e-4}
        run = configured(folder / str(count), {"studies": {"a": study}})
        planning = snakemake(run, "-n")
        snakemake(run)
        stamps = [
            file.stat().st_mtime for file in run.glob("results/studies/a/iterations/*/update.nc")
        ]
        paces.append(np.ptp(stamps) / (count - 1))
        yield count, f"{paces[-1]:.2f} s", f"{paces[-1] / paces[0]:.2f}", f"{planning:.1f} s"


def _busy(_):
    began, values = perf_counter(), np.linspace(0, 1, 2000)
    for _ in range(400_000):
        np.exp(values)
    return perf_counter() - began


def core_rows(folder):
    config, target = {"costs": {"a": PAPER["costs"]["five_box"]}}, "results/costs/a/cost.nc"
    one, two = (snakemake(configured(folder / str(n), config), target, cores=n) for n in (1, 2))
    yield "five_box cost study", f"{one:.0f} s", f"{two:.0f} s", f"{one / two:.2f}"
    with ProcessPoolExecutor(2) as pool:
        one, two = 2 * _busy(0), max(pool.map(_busy, range(2)))
    yield "two unrelated processes", f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case ["paper" | "studies" as kind, *seed]:
                rows = paper_rows(Path(scratch), int(seed[0]) if seed else 0, kind == "paper")
                table([kind, "measured"], rows)
            case ["iterations"]:
                table(
                    ["iterations", "time each", "ratio", "dry run"], iteration_rows(Path(scratch))
                )
            case ["cores"]:
                table(["work", "one core", "two", "speed-up"], core_rows(Path(scratch)))
            case _:
                sys.exit(__doc__)
