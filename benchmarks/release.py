"""This checkout against an earlier commit: wall time, files written, and stored numbers.

python benchmarks/release.py COMMIT [CONFIG] [ROUNDS]

Both run that commit's CONFIG (config.yaml by default) on two cores, in turn, and each keeps its
best time.
"""

import collections
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import xarray as xr
from common import ROOT, snakemake, table


def run(source, folder, config):
    """Wall time, and the cores that Snakemake's own process kept busy."""
    folder.mkdir()
    os.environ["PYTHONPATH"] = str(source / "src")
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall = snakemake(folder, "--configfile", config, snakefile=source / "Snakefile")
    return wall, (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / wall


def differences(old, new):
    """The names of variables that differ in files which both have, with how often."""
    found = collections.Counter()
    for path in new.rglob("*.nc"):
        theirs, ours = (xr.load_dataset(top / path.relative_to(new)) for top in (old, new))
        found.update(k for k, v in theirs.variables.items() if not v.equals(ours.variables.get(k)))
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
        times = collections.defaultdict(list)
        for turn in range(int(rounds)):
            for side, source in sources.items():
                times[side].append(run(source, scratch / f"{side}{turn}", earlier / config))
        best = {side: min(each) for side, each in times.items()}
        rows = [
            (side, f"{wall:.0f} s", f"{wall / best['earlier'][0]:.2f}", f"{busy:.2f}", len(files))
            for side, (wall, busy) in best.items()
            for files in [list((scratch / f"{side}0").rglob("*.nc"))]
        ]
        table([config, "wall time", "ratio", "cores busy", "netCDF files"], rows)
        print("Differing:", differences(scratch / "earlier0", scratch / "now0") or "nothing")
