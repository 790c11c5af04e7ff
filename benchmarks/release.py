"""This checkout against an earlier commit: wall time, files written, and stored numbers.

python benchmarks/release.py COMMIT [CONFIG] [ROUNDS]

Both run that commit's CONFIG (config.yaml by default) on two cores, in turn, and each keeps its
best time. CONFIG may also be a project's folder, such as benchmarks/standard.
"""

import collections
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from common import ROOT, snakemake, table


def run(source, folder, config):
    """Wall time, and the cores that Snakemake's own process kept busy."""
    if config.is_dir():
        config = shutil.copytree(config, folder) / "config.yaml"
    folder.mkdir(exist_ok=True)
    os.environ["PYTHONPATH"] = str(source / "src")
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall = snakemake(folder, "--configfile", config, snakefile=source / "Snakefile")
    return wall, (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / wall


def agree(old, new):
    if new is None or old.shape != new.shape:
        return False
    if old.dtype.kind != "f":
        return old.equals(new)
    # Slopes are differences, which magnify rounding by about a million.
    return np.allclose(old, new, rtol=1e-6, atol=1e-9, equal_nan=True)


def differences(old, new):
    """The variables that differ beyond rounding, counts of steps among them, by study."""
    found = collections.defaultdict(set)
    for path in (each.relative_to(old) for each in old.rglob("*.nc")):
        theirs = xr.load_dataset(old / path)
        ours = xr.load_dataset(new / path) if (new / path).exists() else xr.Dataset()
        for name, variable in theirs.variables.items():
            if not agree(variable, ours.variables.get(name)):
                found[path.parts[2]].add(name)
    return dict(found)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    commit, config, rounds = [*sys.argv[1:], *["config.yaml", "1"][len(sys.argv) - 2 :]]
    with tempfile.TemporaryDirectory() as name:
        scratch, earlier = Path(name), Path(name, "source")
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, earlier], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=earlier, check=True)
        sources = {"earlier": earlier, "now": ROOT}
        place = Path(config).absolute() if Path(config).is_dir() else earlier / config
        times = collections.defaultdict(list)
        for turn in range(int(rounds)):
            for side, source in sources.items():
                times[side].append(run(source, scratch / f"{side}{turn}", place))
        best = {side: min(each) for side, each in times.items()}
        rows = [
            (side, f"{wall:.0f} s", f"{wall / best['earlier'][0]:.2f}", f"{busy:.2f}", len(files))
            for side, (wall, busy) in best.items()
            for files in [list((scratch / f"{side}0").rglob("*.nc"))]
        ]
        table([config, "wall time", "ratio", "cores busy", "netCDF files"], rows)
        print("Differing:", differences(scratch / "earlier0", scratch / "now0") or "nothing")
