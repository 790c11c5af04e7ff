"""Sensitivities from pairs of runs. Shared noise cancels most of each run's sampling error."""

import numpy as np
from scipy import special

from tipcal.arrays import Array, divide_or_zero
from tipcal.methods.paired.records import OffsetRuns, PairedFit
from tipcal.statistics.regression import jackknife_error
from tipcal.statistics.var import mode_slopes

_TIE = 0.05  # of log(1 − λ): an offset can swap modes that are this close


def fit_pairs(runs: OffsetRuns, eigenvalue: float, count: int, of_mode: bool) -> PairedFit:
    """Average each of `count` parameters' differences over its members."""
    weights = (runs.varied == np.arange(count)[:, None]) * runs.length * (runs.offset != 0)
    weights = divide_or_zero(weights, weights.sum(axis=1, keepdims=True))

    def per(step: Array, change: Array) -> Array:
        return (weights @ divide_or_zero(change, step[:, None])).T

    def log_gap(eigenvalues: Array) -> Array:
        return np.log(np.maximum(1 - eigenvalues, 1e-3 * (1 - eigenvalue)))

    difference = log_gap(runs.eigenvalue) - log_gap(runs.base_eigenvalue)
    slopes = per(runs.offset, difference)
    sensitivities = -(1 - eigenvalue) * per(runs.change, difference)
    leads = by_mode = None
    if runs.matrix.shape[1] > 1 and not of_mode:
        changes = per(runs.offset, runs.matrix_change.reshape(len(runs.offset), -1))
        matrix = np.average(runs.matrix, axis=0, weights=runs.length)
        leads, by_mode = mode_slopes(matrix, changes.reshape(*matrix.shape, count))
        if (leads[1:] < _TIE).any():  # An offset may have made another mode the slowest.
            slopes = np.tile(by_mode[0], (len(slopes), 1))
    statistic = divide_or_zero(slopes[0], np.maximum(jackknife_error(slopes[1:]), 1e-6)) ** 2
    return PairedFit(
        eigenvalue_sensitivity=sensitivities[0],
        eigenvalue_sensitivity_error=np.hypot(
            jackknife_error(sensitivities[1:]),
            # A one-sided difference is off by about half its own size, or the offset's.
            sensitivities[0] * (weights @ np.maximum(abs(runs.offset), abs(difference[:, 0]))) / 2,
        ),
        f_statistic=statistic,
        f_p_value=special.fdtrc(1, len(slopes) - 2, statistic),
        slope=slopes[0],
        mode_lead=leads,
        mode_slope=by_mode,
        slope_replicates=slopes[1:],
        mean_sensitivity=per(runs.change, runs.mean_change),
        mean_slope=per(runs.offset, runs.mean_change),
        std_slope=per(runs.offset, runs.std_change),
    )
