"""A record's autocorrelation, beside that of records which are drawn from the model's linear form.

These have the same length, gaps, averaging, fast noise and detrending, and so the same bias.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from tipcal.arrays import Array
from tipcal.observations.blocks import Blocks
from tipcal.observations.counterpart import ModalAutocovariance, Treatment, record_statistics_of
from tipcal.observations.reading import Series
from tipcal.records.observed import Autocovariance, Comparison, Evidence

_DRAWS, _LAGS, _SHOWN = 200, 60, 1000
_SLOTS = 20_000  # blocks, with the empty ones; the band of more would be too thin to see
_MEMORIES = 4  # how far the lags reach


def compare(
    records: Sequence[Series], evidence: Evidence, versions: Sequence[Autocovariance], dt: float
) -> Comparison:
    shown = np.full((2, len(records), _SHOWN), np.nan)
    lags, own = np.empty((2, len(records), _LAGS))
    bands = np.empty((len(versions), len(records), 3, _LAGS))
    cautions = [text for series in records for text in series.cautions]
    for i, series in enumerate(records):
        thinned = Blocks.of(series, -(-len(series.times) // _SHOWN))
        kept = np.unique(np.linspace(0, len(thinned.times) - 1, _SHOWN).round().astype(int))
        shown[:, i, : len(kept)] = thinned.times[kept], thinned.values[kept]
        treatment, models = (
            Treatment.of(evidence, i),
            [ModalAutocovariance.of(v, i, dt) for v in versions],
        )
        if any(modes.rings for modes in models):
            cautions.append(
                f"The model's {series.name} rings, so its recovery time tells more of the period "
                "than of the decay, and its interval is rough. Compare the curves in the report."
            )
        blocks = Blocks.of(series, round(treatment.spacing / series.spacing))
        slots = np.round((blocks.times - blocks.times[0]) / blocks.spacing).astype(int)
        slots, first = np.unique(slots[slots < _SLOTS], return_index=True)
        longest = np.nanmax([evidence.recovery_time[i], *(modes.memory for modes in models)])
        reach = min(max(_MEMORIES * longest / blocks.spacing, 5), slots[-1] / 2)
        chosen, line = np.linspace(0, reach, _LAGS).round().astype(int), blocks.line[first]
        lags[i] = chosen * blocks.spacing
        own[i] = _autocorrelation(blocks.values[None, first], slots, line, chosen)[0]
        for band, modes in zip(bands, models, strict=True):
            drawn = _draw(modes, treatment, slots[-1] + 1)[:, slots]
            band[i] = np.quantile(
                _autocorrelation(drawn, slots, line, chosen), [0.025, 0.5, 0.975], 0
            )
    return Comparison(
        record_statistics=np.array([record_statistics_of(each, evidence, dt) for each in versions]),
        time=shown[0],
        value=shown[1],
        lag=lags,
        autocorrelation=own,
        band=bands,
        cautions="\n".join(cautions),
    )


def _draw(modes: ModalAutocovariance, treatment: Treatment, count: int) -> Array:
    """As (record, block), by embedding their covariance in a ring."""
    covariance = modes.of_blocks(treatment.width, treatment.spacing, fft.next_fast_len(2 * count))
    covariance[:2] += treatment.noise * np.array([1, treatment.correlation])
    power = fft.hfft(covariance).clip(0)[: len(covariance)]
    generator = np.random.default_rng(0)
    waves = (generator.normal(size=(2, len(power))).T @ [1, 1j] for _ in range(_DRAWS))
    return np.array([fft.irfft(np.sqrt(power) * wave)[:count] for wave in waves])


def _autocorrelation(values: Array, slots: Array, line: Array, lags: Array) -> Array:
    """Of (record, block), less its `line`, over the pairs of blocks that are there."""
    grid = np.zeros((len(values) + 1, slots[-1] + 1))
    grid[:-1, slots], grid[-1, slots] = values - (line @ np.linalg.lstsq(line, values.T)[0]).T, 1
    size = grid.shape[1]
    sums = np.transpose([np.einsum("ij,ij->i", grid[:, k:], grid[:, : size - k]) for k in lags])
    covariance = sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.nan)
    return covariance / covariance[:, :1]
