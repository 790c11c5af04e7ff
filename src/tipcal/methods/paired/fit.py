"""Derivatives with respect to the parameters, by one-sided differences between pairs of runs.

In a pair, one run has a parameter offset, and both have the same noise. What is differenced is
log(1 − λ), as well as the observables' means and standard deviations. A *sensitivity* is a
derivative per unit of the parameter itself.

Errors come from a jackknife. Along a *replicate* axis, the first entry is from the whole run, and
each further one leaves out the same block of steps from both runs of the pair.
"""

import numpy as np
from scipy import special

from tipcal.arrays import Array, divide_or_zero
from tipcal.methods.paired.records import OffsetRuns, PairedFit
from tipcal.search.context import Context
from tipcal.statistics.regression import jackknife_error
from tipcal.statistics.var import mode_slopes

_MAX_TIED_DIFFERENCE = 0.05
"""Two modes count as tied if their values of log(1 − |λ|) differ by less than this. An offset can
then make the other one the slowest, which spoils a difference. A larger value would more often use
perturbation theory, which has no estimate of its sampling error."""


def fit_pairs(context: Context) -> PairedFit:
    """Return the slopes and sensitivities at the accepted point.

    If a parameter has several pairs, they are averaged with their lengths as weights. If the study
    tunes the model's slowest mode, the eigenvalues are that mode's, and not a VAR(1) model's.
    """
    study, point = context.study, context.progress.point
    runs: OffsetRuns = context.records["varied_run"]
    eigenvalue = point.mode.modulus if study.tunes_slowest_mode and point.mode else point.eigenvalue
    # The weights are (parameter, run). An offset of zero marks a run that failed.
    is_run_of_parameter = runs.parameter_index == np.arange(len(study.free_indices))[:, None]
    weights = np.where(is_run_of_parameter & (runs.offset != 0), runs.length, 0)
    weights = divide_or_zero(weights, weights.sum(axis=1, keepdims=True))

    def derivative(changes: Array, offsets: Array) -> Array:
        """Return (quantity, parameter) from `changes`, which are (run, quantity)."""
        return (weights @ divide_or_zero(changes, offsets[:, None])).T

    def log_decay_rate(eigenvalues: Array) -> Array:
        # A replicate may come out as unstable, but its logarithm must stay finite.
        return np.log(np.maximum(1 - eigenvalues, 1e-3 * (1 - eigenvalue)))

    log_changes = log_decay_rate(runs.eigenvalue) - log_decay_rate(runs.base_eigenvalue)
    slopes = derivative(log_changes, runs.offset)
    sensitivities = -(1 - eigenvalue) * derivative(log_changes, runs.parameter_change)
    # The relative truncation error of a one-sided difference is about half of the offset, or half
    # of the change that this caused, whichever is larger.
    relative_changes = weights @ np.maximum(abs(runs.offset), abs(log_changes[:, 0]))
    truncation_error = sensitivities[0] * relative_changes / 2

    mode_log_gap_ratios = mode_slope = None
    if runs.matrix.shape[1] > 1 and not study.tunes_slowest_mode:
        matrix = np.average(runs.matrix, axis=0, weights=runs.length)
        entry_slopes = derivative(runs.matrix_change.reshape(len(runs.offset), -1), runs.offset)
        mode_log_gap_ratios, mode_slope = mode_slopes(
            matrix, entry_slopes.reshape(*matrix.shape, -1)
        )
        if (mode_log_gap_ratios[1:] < _MAX_TIED_DIFFERENCE).any():
            slopes = np.tile(mode_slope[0], (len(slopes), 1))

    # Where the replicates agree exactly, the floor keeps rounding from being called significant.
    slope_errors = np.maximum(jackknife_error(slopes[1:]), 1e-6)
    f_statistic = (slopes[0] / slope_errors) ** 2
    n_blocks = len(slopes) - 1
    return PairedFit(
        eigenvalue_sensitivity=sensitivities[0],
        eigenvalue_sensitivity_error=np.hypot(jackknife_error(sensitivities[1:]), truncation_error),
        f_statistic=f_statistic,
        f_p_value=special.fdtrc(1, n_blocks - 1, f_statistic),
        slope=slopes[0],
        mode_log_gap_ratios=mode_log_gap_ratios,
        mode_slope=mode_slope,
        slope_replicates=slopes[1:],
        mean_sensitivity=derivative(runs.mean_change, runs.parameter_change),
        mean_slope=derivative(runs.mean_change, runs.offset),
        std_slope=derivative(runs.std_change, runs.offset),
    )
