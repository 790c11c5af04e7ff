"""Weighing each record, at the resolution that suits the starting model.

Whether a wiggle is the slow signal or weather cannot be told from a record alone. So whatever is
far quicker than the model's own recovery counts as noise, and is mostly averaged out.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

from tipcal.observations.blocks import Blocks, neighbours
from tipcal.observations.counterpart import ModalAutocovariance, Treatment, counterpart
from tipcal.observations.likelihood import CHI_SQUARED_95, Likelihood
from tipcal.observations.reading import Series
from tipcal.records.observed import Autocovariance, Evidence

_BLOCKS_IN_MEMORY, _FEWEST_BLOCKS = 8, 32  # at least; in the model's memory, and in the record
_FIRST_LAGS = 5
_SMOOTHER = 0.05  # of that correlation, beyond its error: less shifts a recovery time by a tenth
_SLOWER = 5  # times the model's memory: a mean allows for so slow a recovery, or a record's length
_FAST = 20  # times as quick as the model's memory, or more: that is noise
_MOST_CORRELATION = 0.45  # Noise that only neighbours share cannot have more than a half.


def weigh(records: Sequence[Series], covariance: Autocovariance, dt: float) -> Evidence:
    found = [
        _weigh(each, ModalAutocovariance.of(covariance, i, dt)) for i, each in enumerate(records)
    ]
    joined = {key: np.array([each[key] for each in found]) for key in found[0]}
    return Evidence(**joined | {"start": joined["start"].T})


def _noise_beside(modes: ModalAutocovariance, blocks: Blocks, width: float) -> float:
    """Over the signal's variance. A signal that rings is smoother than any that merely relaxes, and
    so hides noise from the fit. It shows in how the record's changes grow over the first lags."""
    lags = np.arange(1, _FIRST_LAGS + 1)
    own = modes.of_blocks(width, blocks.spacing, _FIRST_LAGS)
    changes = []
    for lag in lags:
        times, values = (each[lag:] - each[:-lag] for each in (blocks.times, blocks.values))
        changes.append(np.mean(values[times <= np.quantile(times, 0.1) + blocks.spacing / 2] ** 2))
    terms = np.transpose([own[0] - own[1:], np.ones(_FIRST_LAGS)]) / np.c_[changes].clip(1e-300)
    signal, noise = nnls(terms, np.ones(_FIRST_LAGS))[0]
    return noise / max(signal, noise / 1e3, 1e-300)


def _is_smoother(modes: ModalAutocovariance, blocks: Blocks, width: float) -> bool:
    """Whether one change foretells the next far better than in the model, or in a random walk."""
    changes = np.diff(blocks.values)
    changes -= changes.mean()
    own = modes.of_blocks(width, blocks.spacing, 2)
    expected = max(
        (2 * own[1] - own[0] - own[2]) / (2 * (own[0] - own[1])), (width / blocks.spacing) ** 2 / 4
    )
    margin = _SMOOTHER + 3 / np.sqrt(len(changes))
    return bool(changes[1:] @ changes[:-1] > (expected + margin) * (changes @ changes))


def _weigh(series: Series, modes: ModalAutocovariance) -> dict[str, Any]:
    memory, count = modes.memory, len(series.times)
    most = min(memory / _BLOCKS_IN_MEMORY / series.spacing, count / _FEWEST_BLOCKS)
    blocks = Blocks.of(series, 2 ** int(np.log2(max(most, 1))))
    width = float(np.median(blocks.widths))
    own, shared = neighbours(np.array(_FAST / memory), width, blocks.spacing)
    correlation = min(round(float(shared / own), 2), _MOST_CORRELATION)
    likelihood = Likelihood(blocks, correlation)
    best, (low, high) = likelihood.best, likelihood.times_allowed(CHI_SQUARED_95)
    nearest = np.clip(np.log(np.clip(memory, low, high)), *likelihood.bounds[0])
    like = likelihood.profile(nearest)
    slowest = np.pi * (1 + series.is_detrended) / blocks.times[-1]
    noise = like.noise if not modes.rings else max(like.noise, _noise_beside(modes, blocks, width))
    treatment = Treatment(
        width, blocks.spacing, slowest * blocks.spacing, noise, like.shape[2], correlation
    )
    model = counterpart(modes, treatment)
    cut = CHI_SQUARED_95 * max(1, model.scatter)
    times, stds = likelihood.times_allowed(cut), likelihood.stds_allowed(cut)
    if series.span < memory:  # All that it shows may be noise, on a signal that barely moved.
        times, stds = (0, np.inf), (0, np.inf)
    is_known, mean = times[0] > 0 and times[1] < np.inf, float(series.values.mean())
    fitted = np.average(blocks.values, weights=blocks.counts)
    tolerance = likelihood.mean_tolerance(fitted, max(series.span, _SLOWER * memory))
    return {
        "mean": mean,
        "mean_tolerance": tolerance * np.sqrt(blocks.counts.sum() / count),
        "recovery_time": np.exp(best.shape[0]) if is_known else np.nan,
        "recovery_time_interval": np.array(times, float),
        "std": np.sqrt(best.variance) if is_known else np.nan,
        "std_interval": np.array(stds, float),
        "spacing": series.spacing,
        "span": series.span,
        "block": blocks.spacing,
        "width": width,
        "lowest": treatment.lowest_frequency,
        "noise": treatment.noise,
        "noise_correlation": treatment.correlation,
        "most_correlation": correlation,
        "too_smooth": _is_smoother(modes, blocks, width),
        "start": np.log([model.recovery_time, model.std]),
    }
