"""The paper's two updates. Each returns Δp, and raises v·Δp by at most `headroom`."""

import numpy as np
from scipy.optimize import nnls

from tipcal.arrays import Array, divide_or_zero
from tipcal.methods.paper.fit import LinearisedUpdate

_APPROACH = 0.9  # the share of the way to a bound that a penalised step may go


def project(
    model: LinearisedUpdate,
    metric: Array,
    room: tuple[Array, Array],
    headroom: float,
    limit: float = np.inf,
) -> Array:
    """Section III A: step onto the plane n Δp = u, then along it in the direction of v.

    Lengths are in units of `metric`. The way along the plane ends when a parameter has gone
    `limit` such units. Where it meets the walls of `room`, it slides along them.
    """
    normals = model.n * metric
    sizes = np.linalg.norm(normals, axis=1)
    normals, offsets = divide_or_zero(normals, sizes[:, None]), divide_or_zero(model.u, sizes)
    gain = model.v * metric
    lower, upper = (divide_or_zero(side, metric) for side in room)
    inverse = np.linalg.pinv(normals, 1e-3)
    onto = step = np.clip(inverse @ offsets, lower, upper)
    along = np.eye(len(gain)) - inverse @ normals
    budget = headroom - gain @ onto / 2
    for _ in range(2 * len(gain) + 1):
        walls = np.vstack([-np.eye(len(gain))[step <= lower], np.eye(len(gain))[step >= upper]])
        direction = along @ gain
        if len(walls):
            direction = direction - along @ walls.T @ nnls(along @ walls.T, direction)[0]
        direction[np.abs(direction) <= 1e-9 * np.abs(gain).max()] = 0
        direction[((step <= lower) & (direction < 0)) | ((step >= upper) & (direction > 0))] = 0
        moving = np.flatnonzero(direction)
        if not moving.size or budget <= 0 or gain @ direction <= 0:
            break
        wall = np.where(direction > 0, upper, lower)[moving]
        to_wall = (wall - step[moving]) / direction[moving]
        gone = (step - onto)[moving] * np.sign(direction[moving])
        to_end = min(
            ((limit - gone) / np.abs(direction[moving])).min(), budget / (gain @ direction)
        )
        step = step + min(to_wall.min(), to_end) * direction
        if to_end <= to_wall.min():
            break
        step[moving[to_wall.argmin()]] = wall[to_wall.argmin()]
        budget -= to_wall.min() * (gain @ direction)
    return step * metric


def penalise(
    model: LinearisedUpdate,
    metric: Array,
    room: tuple[Array, Array],
    headroom: float,
    length: float,
    penalties: tuple[float, float, float] | None,
) -> Array:
    """App. D: maximise v·Δp − η₁ |n Δp − u|² − η₂ var(n Δp) − η₃ var(v·Δp).

    A ridge term is doubled until the step is at most `length`, in units of `metric`. A parameter
    that would reach a wall of `room` stops short of it, and the rest are solved for again.
    """
    gain, normals, offsets = model.v * metric, model.n * metric, model.u
    scale, weights = np.outer(metric, metric), np.ones(len(offsets))
    strength = float(np.linalg.norm(gain)) * length
    if strength == 0:
        return np.zeros(len(gain))
    if penalties is None:
        rows = (normals**2).sum(axis=1) * length**2
        whole = max(rows.sum(), 1e-300)
        weights = divide_or_zero(np.array(whole), rows)
        penalties = (1e4 * strength / whole, strength / whole, 1 / strength)
    curvature = 2 * (
        penalties[0] * (normals.T * weights) @ normals
        + (penalties[1] * model.n_covariance + penalties[2] * model.v_covariance) * scale
    )
    pull = gain + 2 * penalties[0] * normals.T @ (weights * offsets)
    lower, upper = (_APPROACH * divide_or_zero(side, metric) for side in room)

    step, free = np.zeros(len(gain)), metric > 0
    while free.any():
        spreads, directions = np.linalg.eigh(curvature[np.ix_(free, free)])
        parts = directions.T @ (pull[free] - curvature[np.ix_(free, ~free)] @ step[~free])
        left = max(length**2 - step[~free] @ step[~free], 1e-6 * length**2)
        ridge = 2.0**-40 * strength / length**2
        while np.sum((parts / (np.maximum(spreads, 0) + ridge)) ** 2) > left:
            ridge *= 2
        step[free] = directions @ (parts / (np.maximum(spreads, 0) + ridge))
        beyond = np.where(free, np.maximum(lower - step, step - upper), 0)
        if beyond.max() <= 0:
            break
        free[beyond.argmax()] = False
        step[~free] = np.clip(step, lower, upper)[~free]
    return step * metric * min(1.0, headroom / max(gain @ step, 1e-300))
