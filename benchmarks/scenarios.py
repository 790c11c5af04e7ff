"""Fates, rescues and safe limits, against reference values and scipy's integrator.

python benchmarks/scenarios.py five_box             about a minute; needs gfortran
python benchmarks/scenarios.py random [FIRST_SEED]  about 5 minutes on two cores
python benchmarks/scenarios.py ar6 FOLDER           about a minute

FOLDER has the global warming of IPCC AR6 WG1, Figure SPM.8a, as tas_global_Historical.csv and
tas_global_SSP*.csv. tests/random_scenarios.py says what the random scenarios are.
"""

import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from common import ROOT, calibrate, random_scenarios, snakemake, table
from scipy.integrate import solve_ivp

SCENARIOS = 200
STRETCHES = {0.25: 4.854, 0.5: 2.621, 1: 1.618, 2: 1.251, 4: 1.176, 8: 1.184, 30: 1.207}
RESCUES = {1: 935.7, 100: 894.5, 300: 847.4}


def five_box_figures(model):
    """Each figure's name, its value and its reference, which is from plain runs and bisection."""

    def ask(times, values, **keys):
        scenario = {"parameter": "H", "times": times, "values": values, **keys}
        return calibrate(model, [], scenario=scenario, collapse={"q": {"below": 0}})[1]["before"]

    yield "committed year", ask([0, 100, 150], [0, 0.42, 0.42])["committed_time"], 318.9
    overshoot = ask([0, 100, 200, 300, 1000], [0, 0.3, 0.3, 0, 0], stretch=list(STRETCHES))
    for row, reference in zip(overshoot["safe_limits"], STRETCHES.values(), strict=True):
        yield f"critical scale, stretched by {row['stretch']:g}", row["critical_scale"], reference
    for over, reference in RESCUES.items():
        found = ask([0, 2000], [0, 1], rescue={"over": over})
        yield f"last safe year, over {over}", found["last_safe_time"], reference


def program_with_forcing_file(parent):
    """The example in Fortran, changed to read each year's hosing from a file."""
    folder = shutil.copytree(ROOT / "examples" / "fortran", parent / "fortran")
    edits = [
        ("five_box.f90", "  do i = 1, years\n", "  open (9, file='inputs.csv')\n  read (9, *)\n"),
        ("five_box.f90", "    total = 0\n", "    read (9, *) total, H\n"),
        ("model.py", "    timeout=60,\n", '    forcing_file="inputs.csv", forcings=["H"],\n'),
    ]
    for name, line, before in edits:
        (folder / name).write_text((folder / name).read_text().replace(line, before + line))
    subprocess.run(["gfortran", "-O2", "-o", "five_box", "five_box.f90"], cwd=folder, check=True)
    return folder / "model.py"


def five_box_rows(folder):
    program = five_box_figures(program_with_forcing_file(folder))
    for (name, ours, reference), (_, theirs, _) in zip(
        five_box_figures("five_box"), program, strict=True
    ):
        yield name, reference, *(f"{v:.5g} ({v / reference - 1:+.2%})" for v in (ours, theirs))


def try_scenario(seed):
    case = random_scenarios.random_case(seed)
    found = case.found()
    faults = case.faults(found)
    is_excused = any(each.code in random_scenarios.EXCUSES for each in found.warnings)
    if faults:
        print(f"seed {seed} ({case.name}): {faults}, {found}, {found.warnings[1:]}", flush=True)
    return found.fate, "right" if not faults else "warned" if is_excused else "wrong"


def random_rows(first):
    with ProcessPoolExecutor() as pool:
        counts = Counter(pool.map(try_scenario, range(first, first + SCENARIOS)))
    for fate in ("collapsed", "committed", "safe", "unknown"):
        yield fate, *(counts[fate, verdict] for verdict in ("right", "warned", "wrong"))


ELEMENT = """
import tipcal

def rhs(x, p):  # It has a fold at 1.8 K.
    return ((x[0] - x[0] ** 3 - 2 / 27**0.5 * p.T / 1.8) / 10,)

model = tipcal.Model(rhs=rhs, dt=0.25, time_unit="year", state={"x": 1.0}, parameters={"T": 0.0})
"""


def by_scipy(files):
    """The year in which that element falls below 0, with the last warming held."""
    pathway = pd.concat(map(pd.read_csv, files))
    years, warming = pathway.Year.to_numpy(float), pathway.Mean.to_numpy()

    def rates(year, x):
        return (x - x**3 - 2 / 27**0.5 * np.interp(year, years, warming) / 1.8) / 10

    span = years[0], 10_000
    run = solve_ivp(rates, span, [1.0], events=lambda _, x: x[0], max_step=0.5, rtol=1e-9)
    return min(run.t_events[0], default=None)


def ar6_rows(data, folder):
    files = {
        future.stem.removeprefix("tas_global_"): [
            str(data / "tas_global_Historical.csv"),
            str(future),
        ]
        for future in sorted(data.glob("tas_global_SSP*.csv"))
    }
    scenarios = {
        name: {"parameter": "T", "file": each, "column": "Mean"} for name, each in files.items()
    }
    study = {"model": "model.py", "collapse": {"x": {"below": 0}}, "scenarios": scenarios}
    (folder / "model.py").write_text(ELEMENT)
    (folder / "config.yaml").write_text(yaml.safe_dump({"studies": {"ssp": study}}))
    snakemake(folder)
    summary = yaml.safe_load((folder / "results/studies/ssp/calibrated.yaml").read_text("utf-8"))
    for name, each in files.items():
        found = summary["scenarios"][name]["before"]
        years = found["collapse_times"]["x"], by_scipy(each)
        yield name, found["fate"], *("none" if year is None else f"{year:.2f}" for year in years)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        if sys.argv[1] == "five_box":
            table(["figure", "reference", "Python", "Fortran"], five_box_rows(Path(name)))
        elif sys.argv[1] == "random":
            first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
            table(["fate", "right", "off, with a warning", "wrong"], list(random_rows(first)))
        else:
            rows = ar6_rows(Path(sys.argv[2]).absolute(), Path(name))
            table(["scenario", "fate", "year", "scipy's year"], rows)
