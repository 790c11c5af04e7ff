"""The paired method's step: a linear programme within a trust region."""

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.holds import Holds
from tipcal.methods.programme import best_step
from tipcal.methods.space import Step
from tipcal.records.iteration import PairedFit, Sensitivities
from tipcal.statistics.regression import jackknife_error

_NEGLIGIBLE = 1e-5  # a slope that settling errors alone could produce
_WEAK = 0.1


def hold_slopes(fit: PairedFit, holds: Holds) -> Array:
    """The change of each held quantity per e-folding of each parameter."""
    return np.where(
        holds.is_std[:, None], fit.std_slope[holds.tracked], fit.mean_slope[holds.tracked]
    )


def choose_step(
    fit: Sensitivities,
    direction: float,
    slopes: Array | None,
    holds: Holds,
    residual: Array,
    room: tuple[Array, Array],
) -> Step:
    """The step that gains most, and moves no parameter on a slope that may be noise.

    `direction` is 1 to slow the model's recovery and -1 to quicken it. `slopes` are the holds'.
    To quicken it, every mode must be quickened that would otherwise become the slowest.
    """
    gains, leads = -direction * fit.slope[None], np.zeros(1)
    if direction < 0 and fit.mode_slope is not None and fit.mode_lead is not None:
        gains, leads = np.vstack([gains, fit.mode_slope[1:]]), fit.mode_lead
    count = len(fit.slope)
    jacobian = np.zeros((0, count)) if slopes is None else slopes / holds.tolerance[:, None]
    band = np.maximum(holds.aim, np.abs(residual))

    def solve(cost: Array) -> Array:
        return best_step(
            gains, cost + _NEGLIGIBLE / len(gains), room, jacobian, residual, band, leads
        )

    def gain(step: Array) -> float:
        return float((leads + gains @ step).min())

    bold, doubt = solve(np.zeros(count)), np.zeros(count)
    if isinstance(fit, PairedFit):
        # Only the part of an error that lies along the binding holds can mislead a step.
        binding = jacobian[np.abs(residual + jacobian @ bold) > band - 1e-6]
        binding = binding / np.maximum(np.linalg.norm(binding, axis=1, keepdims=True), 1e-300)
        along = np.eye(count) - np.linalg.pinv(binding, 1e-3) @ binding
        doubt = 2 * jackknife_error(fit.slope_replicates @ along) / len(gains)
    sure = solve(doubt)
    # A weak slope often changes sign as the strong ones are followed, so it waits its turn.
    patient = solve(doubt + _WEAK * gain(sure) / max(np.abs(sure).sum(), 1e-300))
    change = patient if gain(patient) > 0.9 * gain(sure) else sure
    return Step(change, gain(change), gain(bold) - gain(sure))
