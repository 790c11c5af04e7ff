"""The five-box model's ranges of thresholds, beside a Latin hypercube filtered by the same holds.

python benchmarks/thresholds.py        about two minutes

Each member is settled with tipcal's own extrapolation, and those that pass get its continuation.
"""

import numpy as np
from common import at_rest, calibrate, oracle, table
from scipy.stats import qmc

from tipcal.dynamics.settling.settle import settle
from tipcal.errors import ModelFailure

MEMBERS, SEEDS = 1000, 3
ALONG = {"parameter": "H", "limit": 2}
CIRCULATION = {"q": 0.005}
EVERYTHING = CIRCULATION | dict.fromkeys(oracle.SALINITIES, 0.1)


def search(factor, hold):
    bounds = oracle.five_box_bounds(1 / factor, factor)
    settings = {"method": "direct", "goal": "range", "threshold": ALONG, "hold": hold}
    return calibrate("five_box", bounds, **settings)[1]


def hypercube(seed, hold):
    """The thresholds of the members that meet the holds, and the steps taken."""
    bounds = oracle.five_box_bounds(0.1, 10)
    study, simulator, start = at_rest("five_box", parameters=bounds, threshold=ALONG)
    held, found = [study.model.outputs.index(name) for name in hold], []
    for row in qmc.scale(qmc.LatinHypercube(5, seed=seed).random(MEMBERS), *np.log(study.bounds)):
        values = start.values.copy()
        values[study.free_indices] = np.exp(row)
        try:
            equilibrium = settle(simulator, start.state, values, study.settings.equilibration, 800)
            if (np.abs(equilibrium.outputs - start.outputs)[held] <= list(hold.values())).all():
                found.append(study.question.measure(simulator, equilibrium).forcing)
        except ModelFailure:
            continue
    return found, simulator.steps


def ranges():
    for factor, hold in ((10, EVERYTHING), (2, CIRCULATION), (10, CIRCULATION)):
        summary = search(factor, hold)
        ends = [summary[end] for end in ("earliest", "latest")]
        yield (
            f"×{1 / factor:g} to ×{factor}" + ", salinities held" * (hold is EVERYTHING),
            *(f"{end['threshold']:.5f}, {end['threshold_kind']}" for end in ends),
            summary["model_steps"],
            f"{summary['confirmation_steps']:.1e}",
            all(each["threshold_confirmed"] for each in (summary["before"], *ends)),
        )


def comparison():
    for label, hold in (("0.005 Sv", EVERYTHING), ("1 Sv", EVERYTHING | {"q": 1.0})):
        summary = search(10, hold)
        yield label, "tipcal", "", "100%", f"{summary['model_steps']:.1e}"
        for seed in range(SEEDS):
            found, steps = hypercube(seed, hold)
            share = np.ptp([*found, summary["before"]["threshold"]])
            share /= np.ptp(summary["threshold_range"])
            yield label, f"hypercube, seed {seed}", len(found), f"{share:.0%}", f"{steps:.1e}"


if __name__ == "__main__":
    table(
        [
            "bounds and holds",
            "earliest (Sv)",
            "latest (Sv)",
            "steps",
            "steps to confirm",
            "confirmed",
        ],
        ranges(),
    )
    table(["q within", "method", "members kept", "share of our range", "steps"], comparison())
