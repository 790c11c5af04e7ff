"""The kernel against a C loop and a NumPy loop, and its growth with the run's length.

python benchmarks/kernel.py        needs gcc; about a minute

Contenders take turns, and each keeps its best time, so that they meet the same machine.
"""

import ctypes
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from common import ROOT, at_rest, oracle, table
from threadpoolctl import threadpool_limits

from tipcal.api.studies import make_study
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import FixedRun, VariedRun

STEPS, ROUNDS = 2 * 10**6, 15
STUDY, BUILT_IN, REST = at_rest("five_box", parameters=oracle.FREE)


def ours(simulator, varied, steps=STEPS):
    common = simulator, REST, STUDY.columns, Stream(0)
    amplitudes = 0.01 * REST.values[STUDY.free_indices]
    run = VariedRun(*common, STUDY.free_indices, amplitudes, 0.999) if varied else FixedRun(*common)
    return run.extend(steps, 32).sum(axis=0)


def in_c(library, varied):
    moments = np.zeros((13, 13) if varied else (3, 3))
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (REST.state, REST.values, moments))
    (library.run_varied if varied else library.run_fixed)(ctypes.c_long(STEPS), *pointers)
    return moments


def in_numpy(varied, steps=5000):
    generator, base, p = (
        np.random.default_rng(0),
        oracle.five_box_values(),
        oracle.five_box_values(),
    )
    x, w, last, moments = REST.state, np.zeros(5), 0.0, 0
    for _ in range(steps):
        kick = BUILT_IN.noise @ generator.standard_normal(4)
        after = oracle.five_box_step(x, base) + kick
        o = oracle.overturning(after, base) - REST.outputs[0]
        row = np.array([1, last, o - last])
        if varied:
            w = 0.999 * w + (1 - 0.999**2) ** 0.5 * generator.standard_normal(5)
            vars(p).update(
                zip(oracle.FREE, REST.values[STUDY.free_indices] * (1 + 0.01 * w), strict=True)
            )
            after, reference = oracle.five_box_step(x, p) + kick, o
            o = oracle.overturning(after, base) - REST.outputs[0]
            row = np.concatenate([[1, last], w, last * w, [o - reference]])
        x, last, moments = after, o, moments + np.outer(row, row)
    return moments


def nanoseconds(contenders):
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(ROUNDS):
        for name, contender in contenders.items():
            began = time.perf_counter()
            steps = contender()[0, 0]
            best[name] = min(best[name], (time.perf_counter() - began) / steps * 1e9)
    return best


def speed_row(varied, library, users):
    # The two must be doing the same thing.
    np.testing.assert_allclose(
        np.diag(in_c(library, varied)), np.diag(ours(BUILT_IN, varied)), rtol=0.25
    )
    took = nanoseconds(
        {
            "ours": lambda: ours(BUILT_IN, varied),
            "c": lambda: in_c(library, varied),
            "numpy": lambda: in_numpy(varied),
            "users": lambda: ours(users, varied),
        }
    )
    own = took["ours"]
    ratios = f"{own / took['c']:.2f}", f"1/{took['numpy'] / own:.0f}", f"{took['users'] / own:.2f}"
    return "varied" if varied else "fixed", f"{own:.0f}", *ratios


def growth_row(varied):
    lengths, peaks = (10**6, 10**7), []
    took = nanoseconds({steps: lambda n=steps: ours(BUILT_IN, varied, n) for steps in lengths})
    for steps in lengths:
        tracemalloc.start()
        ours(BUILT_IN, varied, steps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return (
        "varied" if varied else "fixed",
        f"{10 * took[10**7] / took[10**6]:.1f}",
        f"{peaks[1] / peaks[0]:.2f}",
    )


def users_copy(folder):
    """The same equations, as a user's model file and a module beside it."""
    source = ROOT / "src" / "tipcal" / "models"
    for name in ("five_box.py", "ocean_boxes.py", "five_box_presets.yaml"):
        (folder / name).write_text((source / name).read_text().replace("tipcal.models.", ""))
    return simulator_for(make_study(folder / "five_box.py", oracle.FREE).setup)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        built = Path(folder, "five_box.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-o", built]
        subprocess.run(["gcc", *flags, ROOT / "benchmarks" / "five_box.c", "-lm"], check=True)
        library, users = ctypes.CDLL(str(built)), users_copy(Path(folder))
        header = ["run", "ns a step", "time over C's", "over NumPy's", "a user's model over ours"]
        table(header, (speed_row(varied, library, users) for varied in (False, True)))
        table(["1e7 steps over 1e6", "time", "peak memory"], map(growth_row, (False, True)))
