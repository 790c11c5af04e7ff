"""What the benchmarks share. They score against the tests' oracle."""

import platform
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import grid_models  # noqa: E402
import oracle  # noqa: E402
import random_elements  # noqa: E402
import random_models  # noqa: E402
import random_programs  # noqa: E402
import random_scenarios  # noqa: E402
import range_problems  # noqa: E402
from toys import at_rest, calibrate  # noqa: E402

__all__ = [
    "ROOT",
    "at_rest",
    "calibrate",
    "exact_rows",
    "grid_models",
    "oracle",
    "random_elements",
    "random_models",
    "random_programs",
    "random_scenarios",
    "range_problems",
    "snakemake",
    "table",
]


def exact_rows(history, preset="famous_a"):
    return [
        oracle.five_box_exact(preset, **dict(zip(oracle.FREE, row, strict=True)))
        for row in history.parameter_value.values
    ]


def table(header, rows):
    """Print Markdown, row by row."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print(f"\n({platform.machine()}, Python {platform.python_version()})")


def snakemake(
    folder, *arguments, cores=2, launcher=("-m", "snakemake"), snakefile=ROOT / "Snakefile"
):
    """Run it in `folder`, and return the wall time."""
    command = [sys.executable, *launcher, "-s", snakefile, "--cores", str(cores), *arguments]
    began = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    return time.perf_counter() - began
