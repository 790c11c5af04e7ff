"""The VAR(1) model of a noisy run's observables (the paper's step 2), and its tests."""

from collections.abc import Sequence

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.study import Study
from tipcal.records.iteration import VarFit, VarModel
from tipcal.search.context import Context
from tipcal.statistics.diagnostics import forecast, lagged, whiteness_test
from tipcal.statistics.regression import mean_and_covariance, regress, stds_of
from tipcal.statistics.stability import Stability
from tipcal.statistics.var import fit_var, var_terms

SLOW_STATE = np.log(2.0)
"""A memory ratio further from 1 than this means that the VAR(1) model misjudges slow variations."""
_LAGS = 5
_INDEPENDENT = 5  # timescales that a block must span for the blocks' scatter to mean anything


def describe_run(context: Context, blocks: Array, stability: Stability | None) -> VarModel:
    study, series = context.study, context.records["fixed_run"].series
    size, tracked = len(study.observables), len(study.tracked)
    centre = context.equilibrium.outputs[study.columns]
    var = fit_var(blocks, size, centre)
    fit, (inputs, outputs) = var.regression, var_terms(blocks, size)
    held_out = forecast(
        regress(blocks[:-1].sum(axis=0), inputs, outputs), blocks[-1], inputs, outputs
    )
    assert series is not None
    try:
        white = whiteness_test(*lagged(series[: 10**5, :size]), lags=_LAGS)
        whiteness = white.statistic, white.p_value, white.effect
    except ValueError:  # The stored series is too short for so many observables.
        whiteness = (np.nan, np.nan, np.nan)

    counts, std = blocks[:, 0, 0], stds_of(blocks, tracked)
    means = blocks[:, 0, 1 : 1 + tracked] / counts[:, None]
    scatter = means.std(axis=0, ddof=1) / np.sqrt(len(blocks))
    gap = max(1 - (stability or var).eigenvalue, 1 / fit.samples)
    if stability is not None:
        std, memory, doubt = stability.stds[0], stability.memory, min(stability.unexplained, 0.4)
    else:
        # Blocks shorter than the memory that they should reveal say nothing about it.
        scaled = var.matrix * std[:size] / std[:size, None]
        correlation = mean_and_covariance(blocks.sum(axis=0))[1][np.ix_(inputs[1:], inputs[1:])]
        correlation = correlation / np.outer(std[:size], std[:size])
        implied = 2 * np.trace(np.linalg.pinv(np.eye(size) - scaled) @ correlation) - size
        memory = float(
            divide_or_zero(np.sum((scatter / std)[:size] ** 2) * fit.samples, np.array(implied))
        )
        doubt = np.sqrt(2 / (len(blocks) - 1)) if counts[0] * gap > _INDEPENDENT else np.inf
    expected = std * np.sqrt(min(1, (2 - gap) / gap / fit.samples))
    return VarModel(
        matrix=var.matrix,
        matrix_error=fit.errors[:, 1:],
        intercept=var.intercept,
        residual_covariance=fit.residual_covariance,
        inverse_gram=fit.inverse_gram,
        spectral_radius=var.eigenvalue,
        spectral_radius_error=var.error,
        samples=fit.samples,
        run_mean=centre + counts @ means / fit.samples,
        run_mean_error=scatter if counts[0] * gap > _INDEPENDENT else np.maximum(scatter, expected),
        forecast_p_value=held_out.p_value,
        forecast_ratio=held_out.effect,
        whiteness_statistic=whiteness[0],
        whiteness_p_value=whiteness[1],
        whiteness_effect=whiteness[2],
        memory_ratio=memory,
        memory_ratio_error=float(doubt),
    )


def hidden_state(study: Study, fits: Sequence[VarFit]) -> tuple[str, float, float]:
    """A sentence on the typical memory ratio, that ratio, and how far from 1 it clearly is.

    Long runs reject whiteness for any hidden state, so the size of the effect decides.
    """
    models = [fit.var for fit in fits if fit.accepted and fit.var is not None]
    known = np.array([(var.memory_ratio, var.memory_ratio_error) for var in models]).reshape(-1, 2)
    known = known[(known[:, 0] > 0) & np.isfinite(known[:, 1])]
    if not len(known):
        return "", 1.0, 0.0

    def departure(rows: Array) -> tuple[float, float]:
        typical, error = np.median(rows, axis=0)
        return abs(np.log(typical)) - 3 * error / np.sqrt(len(rows)), typical

    # The early iterations count by themselves too: they set the course.
    clear, typical = max(departure(known[:20]), departure(known))
    names = ", ".join(study.observables[:5]) + (", ..." if len(study.observables) > 5 else "")
    sentence = (
        f"The observables ({names}) miss slow state: their long-term means vary {typical:.2g} "
        "times as much as their own recovery implies."
    )
    return sentence, typical, clear
