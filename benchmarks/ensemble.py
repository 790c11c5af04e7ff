"""The range of the five-box model as a Fortran program, by the ensemble method. Needs gfortran.

Each argument is a start of the weather, or `calm` for the model without any. The ends are scored by
the exact bifurcations of the parameters that were returned.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml
from common import ROOT, calibrate, oracle, table

EXACT_RANGE = 0.4585 - 0.1763
STUDY = yaml.safe_load((ROOT / "examples" / "stirred.yaml").read_text())["studies"]["stirred"]
TOLERANCES = np.array(list(STUDY["hold"].values()))


def exact_means(parameters):
    """The weather's mean effect is nil, so these are the true means to within 1 % of a hold."""
    exact = oracle.five_box_exact(**parameters)
    return np.append(exact.q, exact.salinities)


def rows(model, weathers):
    for weather in weathers:
        changes = {"stirring": 0} if weather == "calm" else {"weather": float(weather)}
        found = calibrate(**STUDY | {"model": model, "set": changes})[1]
        ends = [found[end]["parameters"] for end in ("earliest", "latest")]
        earliest, latest = (oracle.five_box_bifurcation(**end) for end in ends)
        worst = max((abs(exact_means(end) - exact_means({})) / TOLERANCES).max() for end in ends)
        share = (latest - earliest) / EXACT_RANGE
        costs = f"{found['model_steps']:.2g}", found["launches"]
        yield weather, f"{earliest:.4f} to {latest:.4f}", f"{share:.1%}", f"{worst:.2f}", *costs


with tempfile.TemporaryDirectory() as temporary:
    folder = shutil.copytree(ROOT / "examples" / "stirred", Path(temporary, "stirred"))
    subprocess.run(["gfortran", "-O2", "-o", "five_box", "five_box.f90"], cwd=folder, check=True)
    header = ["weather", "bifurcations (Sv)", "share", "worst hold", "years", "launches"]
    table(header, rows(folder / "model.py", sys.argv[1:] or ["calm", *map(str, range(10))]))
