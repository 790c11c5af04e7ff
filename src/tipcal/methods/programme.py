"""The linear programmes behind a step and behind a correction."""

import numpy as np
from scipy.optimize import linprog

from tipcal.arrays import Array


def best_step(
    gains: Array,
    cost: Array,
    room: tuple[Array, Array],
    jacobian: Array,
    residual: Array,
    band: Array,
    leads: Array | None = None,
    price_of_miss: float | None = None,
) -> Array:
    """Maximise min(leads + gains d) − cost·|d| within `room`, with |residual + jacobian d| ≤ band.

    With a `price_of_miss`, the band may be missed at that price. Redundant rows do no harm.
    """
    count, rows, modes = len(cost), len(residual), len(gains)
    # The solver's tolerances are absolute, so steps are measured in units of their room.
    reach = np.concatenate([room[1], -room[0]])
    worth, price = np.hstack([gains, -gains]) * reach, np.tile(cost, 2) * reach
    size = max(np.abs(worth).max(), price.max())
    if size == 0:
        return np.zeros(count)
    effect, miss = np.hstack([jacobian, -jacobian]) * reach, -np.eye(rows)
    # The unknowns: steps up, steps down, the least gain, and each band's miss.
    matrix = np.block(
        [
            [-worth / size, np.ones((modes, 1)), np.zeros((modes, rows))],
            [effect, np.zeros((rows, 1)), miss],
            [-effect, np.zeros((rows, 1)), miss],
        ]
    )
    ahead = np.zeros(modes) if leads is None else leads / size
    result = linprog(
        np.concatenate([price / size, [-1], np.full(rows, (price_of_miss or 0) / size)]),
        matrix,
        np.concatenate([ahead, band - residual, band + residual]),
        bounds=[(0, 1)] * (2 * count) + [(None, None)] + [(0, None if price_of_miss else 0)] * rows,
    )
    if result.x is None:
        return np.zeros(count)
    parts = np.clip(result.x[: 2 * count], 0, 1) * reach
    return parts[:count] - parts[count:]
