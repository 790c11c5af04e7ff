"""Ranges of seeded random problems, against multi-start SLSQP on their exact answers.

python benchmarks/random_ranges.py thresholds [FIRST_SEED]    about 8 minutes on two cores
python benchmarks/random_ranges.py ensemble [FIRST_SEED]      about 2 minutes; needs a C compiler
python benchmarks/random_ranges.py noisy [FIRST_SEED]         the same elements, with weather

tests/range_problems.py and tests/random_elements.py say what they are.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import random_elements, range_problems, table

PROBLEMS, ELEMENTS = 60, 30


def try_problem(seed):
    """The share of the range and the steps, of a local search and with the default settings."""
    problem = range_problems.random_problem(seed)
    width = np.ptp(problem.true_range())
    with warnings.catch_warnings(action="ignore"):
        summaries = problem.found(update={"exploration_steps": 0}), problem.found()
    return [(np.ptp(each["threshold_range"]) / width, each["model_steps"]) for each in summaries]


def try_element(noise, seed):
    """The share of the range, and the ends that failed. Without noise, a fifth are programs."""
    element = random_elements.random_element(seed)
    element.noise = noise * element.tolerance or None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        summary = element.found(Path(folder) if seed % 5 == 0 and not noise else None)
    failures = [summary[end]["status"] for end in ("earliest", "latest")].count("failed")
    return element.share(summary, element.true_range()), failures


def problem_rows(results):
    shares, steps = np.transpose(results)
    for name, share, cost in zip(("local", "default"), shares, steps / steps[0], strict=True):
        costs = (f"{figure:.1f}" for figure in (np.median(cost), cost.max()))
        yield name, (share >= 0.97).sum(), f"{share.min():.1%}", *costs


if __name__ == "__main__":
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    with ProcessPoolExecutor() as pool:
        if sys.argv[1] == "thresholds":
            results = list(pool.map(try_problem, range(first, first + PROBLEMS)))
            header = ["search", "reach 97 %", "worst", "median steps", "most steps"]
            table(header, problem_rows(results))
        else:
            attempt = partial(try_element, 0.1 if sys.argv[1] == "noisy" else 0)
            shares, failures = np.transpose(list(pool.map(attempt, range(first, first + ELEMENTS))))
            figures = (f"{figure:.1%}" for figure in (np.median(shares), shares.min()))
            row = (shares >= 0.9).sum(), *figures, int(failures.sum())
            table(["reach 90 %", "median", "worst", "failed ends"], [row])
