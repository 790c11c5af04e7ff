"""Which subsets of its parameters a cost study measures."""

import hashlib
import itertools
import math
from functools import lru_cache

import numpy as np

from tipcal.config.study import CostStudy


def choose_subsets(study: CostStudy) -> dict[str, tuple[int, ...]]:
    """Every subset of two or more, or a sample spread evenly over the sizes. By file name."""
    return _choose(tuple(study.parameters), study.settings.subsets, study.settings.seed)


@lru_cache
def _choose(names: tuple[str, ...], budget: int, seed: int) -> dict[str, tuple[int, ...]]:
    count = len(names)
    sizes = list(range(2, count + 1))
    if 2**count - count - 1 > budget and len(sizes) > max(budget // 4, 3):
        sizes = sorted({round(size) for size in np.geomspace(2, count, max(budget // 4, 3))})
    sizes = sizes[:budget]
    chosen: list[tuple[int, ...]] = []
    # Sizes with few subsets go first, and leave what they do not use to the others.
    for left, size in zip(
        range(len(sizes), 0, -1), sorted(sizes, key=lambda k: math.comb(count, k)), strict=True
    ):
        quota = (budget - len(chosen)) // left
        if math.comb(count, size) <= quota:
            chosen += itertools.combinations(range(count), size)
            continue
        generator = np.random.default_rng([seed, size])
        drawn: set[tuple[int, ...]] = set()
        while len(drawn) < quota:
            drawn.add(tuple(sorted(generator.choice(count, size, replace=False).tolist())))
        chosen += drawn
    return {_name(names, subset): subset for subset in sorted(chosen, key=lambda s: (len(s), s))}


def _name(names: tuple[str, ...], subset: tuple[int, ...]) -> str:
    joined = "-".join(names[i] for i in subset)
    if len(joined.encode()) <= 80 and len({name.casefold() for name in names}) == len(names):
        return joined
    return f"{len(subset)}_parameters_{hashlib.sha256(joined.encode()).hexdigest()[:10]}"
