"""Thresholds of seeded random models and programs, against their exact values.

python benchmarks/random_thresholds.py models [FIRST_SEED]      about 8 minutes on two cores
python benchmarks/random_thresholds.py units [FIRST_SEED]       in any units; about 30 minutes
python benchmarks/random_thresholds.py scaled [FIRST_SEED]      those again, with `Model(scale=)`
python benchmarks/random_thresholds.py calls [FIRST_SEED]       about 1 minute
python benchmarks/random_thresholds.py programs [FIRST_SEED]    about 2 minutes; needs a C compiler

tests/random_models.py and tests/random_programs.py say what they are. Each case that is not right
and confirmed is printed as it ends.
"""

import sys
import tempfile
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import random_models, random_programs, table

from tipcal import find_threshold

MODELS, PROGRAMS = 400, 60
FAMILIES = {"models": {}, "units": {"any_units": True}}
FAMILIES["scaled"] = FAMILIES["units"] | {"with_scale": True}
LEVELS = 1e-6, 1e-5, 1e-4, 1e-3, 1e-2


def try_model(family, seed):
    case = random_models.random_case(seed, **FAMILIES[family])
    try:
        summary = case.found()
    except Exception as error:  # It counts as wrong, and the other cases still get their turn.
        costs = dict.fromkeys(("model_steps", "confirmation_steps"), np.nan)
        summary = {"before": {"threshold_kind": "error"}, "warnings": [repr(error)], **costs}
    found, size = summary["before"], len(case.model.state)
    error = 0.0
    if None not in (found.get("threshold"), case.threshold):
        error = abs((found["threshold"] - case.threshold) / (case.threshold - case.start))
    group = next(f"up to {most}" for most in (20, 64, 300, 600, 2000) if size <= most)
    abrupt = found.get("threshold_abrupt")
    if abrupt not in (None, case.is_abrupt):
        print(f"seed {seed} ({case.name}) has threshold_abrupt: {abrupt}", flush=True)
    figures = {"group": group, "error": error, "abrupt": abrupt == case.is_abrupt}
    return scored(seed, case, summary, case.verdict(found)) | figures


def count_calls(seed):
    """The calls of a small model's own function, with the way back, and whether it is right."""
    case = random_models.random_case(seed, sizes=(1, 2, 3, 3, 5, 8, 10))
    with warnings.catch_warnings(action="ignore"):
        found = find_threshold(case.model, "H", case.limit, confirm=False, progress=False)
    return case.calls(), case.verdict(found.details) == "right"


def try_program(program, seed):
    case = random_programs.random_case(program, seed, LEVELS[seed % len(LEVELS)])
    summary, width = case.found(), np.nan
    if "threshold_bracket" in summary["before"] and case.threshold is not None:
        width = np.ptp(summary["before"]["threshold_bracket"]) / abs(case.threshold - case.start)
    return scored(seed, case, summary, case.verdict(summary)) | {
        "group": case.level,
        "width": width,
    }


def scored(seed, case, summary, verdict):
    confirmed = bool(summary["before"].get("threshold_confirmed"))
    if verdict != "right" or not confirmed:
        said = summary["warnings"] or summary["reason"]
        print(f"seed {seed} ({case.name}) is {verdict}: {said}", flush=True)
    return summary | {"verdict": verdict, "confirmed": confirmed}


def rows(results, figures):
    groups = defaultdict(list)
    for result in results:
        groups[result["group"]].append(result)
    for name in sorted(groups, key=lambda name: float(str(name).split()[-1])):
        own = groups[name]
        verdicts = [each["verdict"] for each in own]
        counts = [verdicts.count(verdict) for verdict in ("right", "wrong", "unknown")]
        yield name, len(own), *counts, sum(each["confirmed"] for each in own), *figures(own)


def median(results, key):
    return np.nanmedian([each[key] for each in results])


def model_figures(results):
    steps = (f"{median(results, key):.0f}" for key in ("model_steps", "confirmation_steps"))
    abrupt = sum(each["abrupt"] for each in results)
    return abrupt, f"{max(each['error'] for each in results):.0e}", *steps


def program_figures(results):
    launches = (f"{median(results, key):.0f}" for key in ("launches", "confirmation_launches"))
    return f"{median(results, 'width'):.1%}", *launches


if __name__ == "__main__":
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    counts = ["cases", "right", "wrong", "unknown", "confirmed"]
    with ProcessPoolExecutor() as pool, tempfile.TemporaryDirectory() as folder:
        if sys.argv[1] in FAMILIES:
            results = list(pool.map(partial(try_model, sys.argv[1]), range(first, first + MODELS)))
            header = [
                "variables",
                *counts,
                "abrupt is right",
                "largest error",
                "steps",
                "steps to confirm",
            ]
            table(header, rows(results, model_figures))
        elif sys.argv[1] == "calls":
            calls, right = np.transpose(list(pool.map(count_calls, range(first, first + MODELS))))
            row = (
                MODELS,
                right.sum(),
                (calls < 5000).sum(),
                *np.percentile(calls, [50, 90, 100]).round(),
            )
            table(["cases", "right", "under 5,000 calls", "median", "90 %", "most"], [row])
        else:
            attempt = partial(try_program, random_programs.build(Path(folder)))
            results = list(pool.map(attempt, range(first, first + PROGRAMS)))
            header = ["level", *counts, "width", "launches", "launches to confirm"]
            table(header, rows(results, program_figures))
