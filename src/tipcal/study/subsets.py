"""Choosing the subsets of parameters that a cost study measures.

A cost study finds how long a run must be to estimate the effects of several parameters at once.
With n parameters there are 2ⁿ − n − 1 subsets of two or more. If that is more than the setting
`subsets` allows, they are sampled at random, stratified by size.
"""

import hashlib
import itertools
import math
from functools import lru_cache

import numpy as np

from tipcal.config.values import MAX_NAME_LENGTH
from tipcal.study.study import CostStudy

Subset = tuple[int, ...]
"""Increasing indices into the study's list of parameters."""


def choose_subsets(study: CostStudy) -> dict[str, Subset]:
    """Return the subsets to measure, smallest first, by the names of their result files."""
    return _choose(tuple(study.parameters), study.settings.subsets, study.settings.seed)


@lru_cache
def _choose(names: tuple[str, ...], max_subsets: int, seed: int) -> dict[str, Subset]:
    count = len(names)
    # Sizes that have few subsets go first, so that the others can use what remains of their quota.
    sizes = sorted(_sizes(count, max_subsets), key=lambda size: math.comb(count, size))
    chosen: list[Subset] = []
    for sizes_done, size in enumerate(sizes):
        quota = (max_subsets - len(chosen)) // (len(sizes) - sizes_done)
        chosen += _sample(count, size, quota, seed)
    chosen.sort(key=lambda subset: (len(subset), subset))
    return {_file_name(names, subset): subset for subset in chosen}


def _sizes(count: int, max_subsets: int) -> list[int]:
    """Return the sizes of subset to measure: all from 2 to `count`, or a geometric progression."""
    sizes = list(range(2, count + 1))
    # Four subsets of a size show their spread, and three sizes show how the cost grows.
    max_sizes = max(max_subsets // 4, 3)
    if 2**count - count - 1 > max_subsets and len(sizes) > max_sizes:
        sizes = sorted({round(size) for size in np.geomspace(2, count, max_sizes)})
    return sizes[:max_subsets]


def _sample(count: int, size: int, quota: int, seed: int) -> list[Subset]:
    """Return `quota` distinct random subsets of one size, or all if there are no more than that."""
    if math.comb(count, size) <= quota:
        return list(itertools.combinations(range(count), size))
    generator = np.random.default_rng([seed, size])
    drawn: set[Subset] = set()
    while len(drawn) < quota:
        drawn.add(tuple(sorted(generator.choice(count, size, replace=False).tolist())))
    return list(drawn)


def _file_name(names: tuple[str, ...], subset: Subset) -> str:
    """Return the subset's parameter names joined by hyphens, or else a hash of them.

    The hash is used if they are too long, or could clash on a file system that ignores case.
    """
    joined = "-".join(names[i] for i in subset)
    are_distinct_without_case = len({name.casefold() for name in names}) == len(names)
    if len(joined.encode()) <= MAX_NAME_LENGTH and are_distinct_without_case:
        return joined
    return f"{len(subset)}_parameters_{hashlib.sha256(joined.encode()).hexdigest()[:10]}"
