"""The Veros example's steady state and decay time from a plain relaxation, without tipcal.

python benchmarks/veros_relaxation.py [kappa_v=3] [restoring=60]     about 1 minute
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from string import Template

import numpy as np
import xarray as xr

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "veros"
DEFAULTS = {"kappa_v": 3.0, "restoring": 60.0, "heat_flux": 0.0}
DT = 0.1  # years between rows
KICK = 5.0  # W/m2, for a year


def run(folder, parameters, rows, after=None):
    """The basin's mean temperature in each row, going on from the run in the folder `after`."""
    folder.mkdir()
    if after:
        shutil.copy(after / "restart.out.h5", folder / "restart.in.h5")
    template = Template((EXAMPLE / "settings.json.in").read_text())
    settings = template.substitute(parameters, steps=rows, restart=int(bool(after)))
    (folder / "settings.json").write_text(settings)
    command = ["veros", "run", EXAMPLE / "basin.py", "--loglevel", "warning"]
    subprocess.run(command, cwd=folder, check=True)
    means = xr.load_dataset(folder / "basin.averages.nc", decode_times=False)
    return means.temp.mean(["xt", "yt", "zt"]).values


def decay_time(series):
    """From the log-slope of the changes between rows, which needs no steady value."""
    changes = np.abs(np.diff(series))
    return -1 / np.polyfit(DT * np.arange(changes.size), np.log(changes), 1)[0]


def main(arguments):
    parameters = dict(DEFAULTS)
    for argument in arguments:
        name, _, value = argument.partition("=")
        if name not in DEFAULTS or not value:
            sys.exit(f"Expected name=value with one of {', '.join(DEFAULTS)}; got {argument}")
        parameters[name] = float(value)
    kicked = parameters | {"heat_flux": parameters["heat_flux"] + KICK}
    with tempfile.TemporaryDirectory() as folder:
        spin_up, kick, relaxation = (Path(folder, name) for name in ("spin_up", "kick", "relax"))
        rough = decay_time(run(spin_up, parameters, 120)[-30:])
        run(kick, kicked, 10, after=spin_up)
        series = run(relaxation, parameters, round(14 * rough / DT), after=kick)
    _, middle, late = np.array_split(series, 3)
    tau = decay_time(late)
    steady = late[-1] + (late[-1] - late[-2]) / np.expm1(DT / tau)  # adds the decay still to come
    print(*(f"{name}={value:g}" for name, value in parameters.items()))
    print(f"steady temperature  {steady:.6f} degC")
    print(f"e-folding time      {tau:.5f} years (middle third: {decay_time(middle):.5f})")
    print(f"relaxation          {series.size * DT / tau:.1f} e-folding times")


if __name__ == "__main__":
    main(sys.argv[1:])
