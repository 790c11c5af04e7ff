"""The linear programmes behind a step and behind a correction."""

import numpy as np
from scipy.optimize import linprog

from tipcal.arrays import Array


def best_step(
    gain: Array,
    cost: Array,
    room: tuple[Array, Array],
    jacobian: Array,
    residual: Array,
    band: Array,
    price_of_miss: float | None = None,
) -> Array:
    """Maximise gain·d − cost·|d| within `room`, keeping |residual + jacobian d| ≤ band.

    With a `price_of_miss`, the band may be missed at that price. Redundant rows do no harm.
    """
    count, rows = len(gain), len(residual)
    # The solver's tolerances are absolute, so steps are measured in units of their room.
    reach = np.concatenate([room[1], -room[0]])
    objective = np.concatenate([cost - gain, cost + gain]) * reach
    effect = np.hstack([jacobian, -jacobian]) * reach
    bounds: list[tuple[float, float | None]] = [(0, 1)] * (2 * count)
    matrix = np.vstack([effect, -effect])
    if price_of_miss is not None:
        objective = np.concatenate([objective, np.full(rows, price_of_miss)])
        matrix = np.hstack([matrix, -np.vstack([np.eye(rows)] * 2)])
        bounds += [(0, None)] * rows
    size = np.abs(objective[: 2 * count]).max()
    if size == 0:
        return np.zeros(count)
    limits = np.concatenate([band - residual, band + residual])
    result = linprog(
        objective / size, matrix if rows else None, limits if rows else None, bounds=bounds
    )
    if result.x is None:
        return np.zeros(count)
    parts = np.clip(result.x[: 2 * count], 0, 1) * reach
    return parts[:count] - parts[count:]
