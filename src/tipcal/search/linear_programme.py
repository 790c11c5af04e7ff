"""The linear programmes behind a step and behind a correction."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from tipcal.arrays import Array
from tipcal.errors import SolverFailure
from tipcal.search.holds import Holds
from tipcal.statistics.regression import jackknife_error

_NEGLIGIBLE = 1e-5  # a slope that settling errors alone could produce
_WEAK = 0.1  # of the mean slope: waiting on those below may cost no more than this of the gain


@dataclass(frozen=True)
class Slopes:
    """Per e-folding of each parameter."""

    objective: Array
    """Of the objective's negative, such as log(1 − λ)."""
    holds: Array | None
    """Of each held quantity, if they are known at equilibrium."""
    replicates: Array | None = None
    """The first, less one block of the data in turn, if it has a sampling error."""
    modes: Array | None = None
    """The same for each of several modes, slowest first."""
    leads: Array | None = None
    """How far each of those is from being the slowest."""
    errors: Array | None = None
    """Of `objective`, if they are independent and there are no replicates."""
    margins: tuple[Array, Array] | None = None
    """Slopes of quantities that must not fall too far, and how far each may."""

    def gains(self, direction: float) -> tuple[Array, Array]:
        """Rows of gain per e-folding, of which the least counts, and the head start of each.

        `direction` is 1 to bring the model nearer to tipping and -1 to take it away. For that,
        every mode must recede that would otherwise become the first.
        """
        gains = -direction * self.objective[None]
        if direction < 0 and self.modes is not None and self.leads is not None:
            return np.vstack([gains, self.modes[1:]]), self.leads
        return gains, np.zeros(1)

    def bands(self, holds: Holds, residual: Array) -> tuple[Array, Array]:
        """The holds' slopes, and how far off each may end, both in tolerances."""
        held = np.zeros((0, len(self.objective))) if self.holds is None else self.holds
        return held / holds.tolerance[:, None], np.maximum(holds.aim, np.abs(residual))


@dataclass(frozen=True)
class Step:
    change: Array
    """In e-foldings."""
    gain: float
    doubtful_gain: float = 0.0
    """What would be gained besides, if slopes within their errors were believed."""


def choose_step(
    slopes: Slopes, direction: float, holds: Holds, residual: Array, room: tuple[Array, Array]
) -> Step:
    """The step that gains most, and moves no parameter on a slope that may be noise."""
    gains, leads = slopes.gains(direction)
    count = len(slopes.objective)
    jacobian, band = slopes.bands(holds, residual)
    if slopes.margins is not None:  # A band whose upper side is out of reach.
        rows, allowed = slopes.margins
        wide = allowed + np.abs(rows) @ (room[1] - room[0])
        jacobian, band = np.vstack([jacobian, rows]), np.append(band, wide)
        residual = np.append(residual, allowed - wide)

    def solve(cost: Array) -> Array:
        return best_step(
            gains, cost + _NEGLIGIBLE / len(gains), room, jacobian, residual, band, leads
        )

    def gain(step: Array) -> float:
        return float((leads + gains @ step).min())

    bold, doubt = solve(np.zeros(count)), np.zeros(count)
    if slopes.replicates is not None:
        # Only the part of an error that lies along the binding holds can mislead a step.
        binding = jacobian[np.abs(residual + jacobian @ bold) > band - 1e-6]
        binding = binding / np.maximum(np.linalg.norm(binding, axis=1, keepdims=True), 1e-300)
        along = np.eye(count) - np.linalg.pinv(binding, 1e-3) @ binding
        doubt = 2 * jackknife_error(slopes.replicates @ along) / len(gains)
    elif slopes.errors is not None:
        doubt = 2 * slopes.errors / len(gains)
    sure = solve(doubt)
    # A weak slope often changes sign as the strong ones are followed, so it waits its turn.
    patient = solve(doubt + _WEAK * gain(sure) / max(np.abs(sure).sum(), 1e-300))
    change = patient if gain(patient) > (1 - _WEAK) * gain(sure) else sure
    return Step(change, gain(change), gain(bold) - gain(sure))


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
    if not result.success:
        raise SolverFailure(
            f"The linear programme for a step could not be solved: {result.message}"
        )
    parts = np.clip(result.x[: 2 * count], 0, 1) * reach
    return parts[:count] - parts[count:]
