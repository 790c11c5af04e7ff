"""How near the paired method comes to the true optimum, and for how many model steps.

python benchmarks/calibration.py            about 10 minutes
python benchmarks/calibration.py --paper    also runs the paper's method: 4 minutes more
"""

import sys
from unittest import mock

import numpy as np
import yaml
from common import ROOT, calibrate, exact_rows, oracle, table

Q = 0.005
CASES = [
    ("famous_a", 0.1, 10, None, 1, 20),
    ("famous_a", 0.1, 10, 0.1, 1, 20),
    ("famous_a", 0.5, 2, None, -1, 20),
    *[
        (preset, low, high, salt, sign, 5)
        for preset in ("famous_b", "famous_b_2xco2", "hadgem2", "hadgem2_2xco2")
        for low, high, salt, sign in ((0.1, 10, None, 1), (0.1, 10, 0.1, 1), (0.5, 2, None, -1))
    ],
]


def optimum_row(preset, low, high, salt, sign, seeds):
    bounds = oracle.five_box_bounds(low, high, preset)
    best = oracle.five_box_optimum(bounds, Q, salt, preset, sign)
    hold = {"q": Q} | dict.fromkeys(oracle.SALINITIES if salt else [], salt)
    goal = "destabilize" if sign > 0 else "stabilize"
    gains, steps, kept = [], [], 0
    for seed in range(seeds):
        history, summary = calibrate(
            "five_box", bounds, preset=preset, hold=hold, goal=goal, seed=seed
        )
        first, *_, last = rows = exact_rows(history, preset)
        gains.append((last.eigenvalue - first.eigenvalue) / (best - first.eigenvalue))
        steps.append(summary["model_steps"])
        kept += all(
            abs(row.q - first.q) <= Q
            and np.abs(row.salinities - first.salinities).max() <= (salt or np.inf)
            for row in rows
        )
    case = f"{goal}, ×{low} to ×{high}" + (", salinities held" if salt else "")
    reached = f"{sum(gain >= 0.99 for gain in gains)}/{seeds}"
    return (
        preset,
        case,
        f"{best:.6f}",
        f"{min(gains):.2%}",
        reached,
        f"{kept}/{seeds}",
        f"{np.median(steps):.1e}",
    )


def blind_row(case):
    """As for an executable that draws its own noise and shows only q."""
    with mock.patch("tipcal.methods.noisy.signals.MAX_SIGNALS", 0):
        return optimum_row(*case)


def target_row(eigenvalue):
    misses, statuses = [], set()
    for seed in range(10):
        settings = {"hold": {"q": Q}, "target": {"eigenvalue": eigenvalue}, "seed": seed}
        history, summary = calibrate("five_box", oracle.five_box_bounds(0.1, 10), **settings)
        misses.append(abs((1 - exact_rows(history)[-1].eigenvalue) / (1 - eigenvalue) - 1))
        statuses.add(summary["status"])
    return (
        eigenvalue,
        ", ".join(statuses),
        f"{max(misses):.1%}" if "converged" not in statuses else "out of reach",
    )


def wide_row(name, **settings):
    """The steps until the exact eigenvalue first passes 0.9996, and until the study ends."""
    history, summary = calibrate(**settings | {"parameters": oracle.five_box_bounds(0.01, 100)})
    values = np.array([row.eigenvalue for row in exact_rows(history)])
    passed = history.model_steps.values[values > 0.9996]
    first = f"{passed[0]:.1e}" if len(passed) else "never"
    return name, first, f"{summary['model_steps']:.1e}", f"{values[-1]:.6f}"


def fold_row(seed):
    _, summary = calibrate("double_well", ["p1", "p2", "p3", "p4"], seed=seed)
    cubic = np.poly1d(list(summary["parameters"].values()))
    _, barrier, well = np.sort(cubic.roots)
    return (
        seed,
        f"{cubic.deriv()(well):.4f}",
        f"{well - 1:.0e}",
        f"{well - barrier:.4f}",
        f"{summary['model_steps']:.1e}",
    )


if __name__ == "__main__":
    header = ["preset", "case", "optimum", "least gain", "≥ 99 %", "holds kept", "median steps"]
    table(header, (optimum_row(*case) for case in CASES))
    table(["state and noise hidden", *header[1:]], [blind_row(("famous_a", 0.1, 10, None, 1, 5))])
    table(
        ["target", "status", "worst miss of 1 − λ"],
        map(target_row, (0.999, 0.9992, 0.9994, 0.9998)),
    )
    table(["seed", "slope", "shift of x", "to the barrier", "steps"], map(fold_row, range(5)))
    runs = [
        (f"paired, seed {s}", {"model": "five_box", "hold": {"q": Q}, "seed": s}) for s in range(5)
    ]
    if "--paper" in sys.argv:
        paper = yaml.safe_load((ROOT / "examples" / "paper.yaml").read_text())["studies"][
            "five_box"
        ]
        runs.append(("paper, seed 0", paper | {"sweep": None}))
    header = ["×0.01 to ×100", "steps to 0.9996", "steps in all", "final eigenvalue"]
    table(header, (wide_row(name, **settings) for name, settings in runs))
