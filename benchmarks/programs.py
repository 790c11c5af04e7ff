"""The five-box model as a Fortran program without noise, by the pulse method. Needs gfortran."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, calibrate, oracle, table

START, OPTIMUM = 0.999609, 0.999789  # eigenvalues under noise in H, for a step of 0.1 years


def calibrations(model):
    for size in (None, 1e-5, 1e-4, 1e-2, 1e-1):
        settings = {"method": "auto", "pulse": {"parameter": "H", "size": size}}
        found = calibrate(model, oracle.five_box_bounds(0.1, 10), hold={"q": 0.005}, **settings)[1]
        exact = oracle.five_box_kicked(**found["parameters"])
        gain = np.log(exact.timescale / 0.1 * (1 - START)) / np.log((1 - START) / (1 - OPTIMUM))
        shift = abs(exact.q - oracle.five_box_kicked().q)
        costs = found["iterations"], found["launches"], f"{found['model_steps']:.2g}"
        yield size or "default", f"{gain:.1%}", f"{shift:.4f}", *costs


def thresholds(model):
    settings = {"method": "auto", "pulse": {"parameter": "H"}, "iterations": 0}
    history, found = calibrate(model, ["eta"], threshold={"parameter": "H", "limit": 1}, **settings)
    (low, high), kind = found["before"]["threshold_bracket"], found["before"]["threshold_kind"]
    launches, years = int(history.threshold_launches), int(history.threshold_steps)
    checking = found["confirmation_launches"], f"{found['confirmation_steps']:.2g}"
    yield f"{low:.4f} to {high:.4f}", kind, launches, f"{years:.2g}", *checking


with tempfile.TemporaryDirectory() as temporary:
    folder = shutil.copytree(ROOT / "examples" / "fortran", Path(temporary, "fortran"))
    subprocess.run(["gfortran", "-O2", "-o", "five_box", "five_box.f90"], cwd=folder, check=True)
    header = ["first kick (Sv)", "gain", "shift of q (Sv)", "iterations", "launches", "years"]
    table(header, calibrations(folder / "model.py"))
    table(
        ["threshold (Sv)", "kind", "launches", "years", "launches to confirm", "years"],
        thresholds(folder / "model.py"),
    )
