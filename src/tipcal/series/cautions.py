"""Warnings about what a record's values show, and which may mislead its analysis."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from tipcal.arrays import Array
from tipcal.config.observations import Observation
from tipcal.errors import FormatError
from tipcal.model.base import BaseModel
from tipcal.notices import Code, Notice
from tipcal.records.units import udunits
from tipcal.series.seasons import Decomposition

# Each of the next four decides on a warning. Lower values would warn of harmless records, and
# higher ones would let more bias pass unremarked.
_TREND_WARNING_SHARE = 0.5
"""The trend's share of the variance."""
_SEASONAL_WARNING_RATIO = 0.1
"""The variance of the seasonal cycle over that of the remainder, beyond what chance gives."""
_REPEATS_WARNING_SHARE = 0.1
"""The share of the values that repeat the one before."""
_JUMP_WARNING_RATIO = 6
"""The difference between the means of an earlier and a later part, over the standard deviation
within them. A straight line gives 3.5, and fewer than one random walk in a hundred gives more."""
_MIN_PART_SHARE = 0.02
"""Each of those parts has at least this share of the values, so that an outlier is not a jump."""
_MIN_WINDOW = 10
"""The mean of fewer values is too far from Gaussian to judge by its distance from other means."""


def cautions_about_jump(
    values: Array, source: str, number_for_row: Callable[[int], float]
) -> Iterator[Notice]:
    """Yield a warning if the record moves from one level to another, as when it tips.

    `number_for_row` returns the time of a value, as the user would give it in `window`.
    """
    least = max(3, round(_MIN_PART_SHARE * len(values)))
    if jump := _jump_between_parts(values, least) or _jump_between_windows(values, least):
        split, before, after = jump
        yield Code.RECORD_JUMPS.notice(
            f"{source} jumps from about {before:.4g} to {after:.4g} near the time "
            f"{number_for_row(split):.6g}. Its mean and its recovery time then describe neither "
            "state. Choose one state with `window`, or give the `forcing` that made it tip."
        )


def _jump_between_parts(values: Array, least: int) -> tuple[int, float, float] | None:
    """Return the row that splits a record into two distinct levels, and those levels; or None."""
    count = len(values)
    lengths = np.arange(least, count - least + 1)
    sums = np.cumsum(values - values.mean())[lengths - 1]
    explained_variances = sums**2 / (lengths * (count - lengths))
    split = int(lengths[explained_variances.argmax()])
    before, after = values[:split].mean(), values[split:].mean()
    remaining_variance = max(values.var() - explained_variances.max(), 0)
    is_jump = abs(after - before) > _JUMP_WARNING_RATIO * np.sqrt(remaining_variance)
    return (split, before, after) if is_jump else None


def _jump_between_windows(values: Array, width: int) -> tuple[int, float, float] | None:
    """Return the same for a record that also drifts, from the means of adjacent windows.

    Their difference must lie far out among all such differences, whose spread is measured by the
    median absolute deviation.
    """
    if width < _MIN_WINDOW:
        return None
    sums = np.cumsum(np.append(0, values - values.mean()))
    means = values.mean() + (sums[width:] - sums[:-width]) / width
    changes = means[width:] - means[:-width]
    deviations = np.abs(changes - np.median(changes))
    std = np.median(deviations) / special.ndtri(0.75)
    row = int(deviations.argmax())
    is_jump = deviations[row] > _JUMP_WARNING_RATIO * std > 0
    return (row + width, means[row], means[row + width]) if is_jump else None


def cautions_about_values(
    values: Array, parts: Decomposition, settings: Observation, source: str
) -> Iterator[Notice]:
    """Yield warnings of filled gaps, and of a trend or seasons that the settings leave in."""
    change_count = np.count_nonzero(np.diff(values))
    # Coarse rounding also repeats values, but then the same few values come back again and again.
    is_finely_resolved = len(np.unique(values)) > 0.5 * change_count
    if change_count < (1 - _REPEATS_WARNING_SHARE) * len(values) and is_finely_resolved:
        yield Code.RECORD_REPEATS.notice(
            f"{source} often repeats its previous value. If gaps were filled in that way, it seems "
            "to recover too slowly: leave them empty."
        )
    may_have_trend = settings.detrend == "linear" or settings.forcing
    if not may_have_trend and parts.trend.var() > _TREND_WARNING_SHARE * values.var():
        yield Code.RECORD_TREND.notice(
            f"Most of the variance of {source} is a trend, which counts as slow recovery. If it "
            "is forced, give `detrend: linear`."
        )
    # Fitted to white noise, k terms explain k / (n − k) times the remaining variance on average.
    # Four times that is allowed for chance.
    chance_ratio = 4 * parts.seasonal_terms / max(len(values) - parts.seasonal_terms, 1)
    variance_limit = (_SEASONAL_WARNING_RATIO + chance_ratio) * parts.remainder.var()
    if parts.seasonal_cycle.var() > variance_limit and not settings.deseasonalize:
        yield Code.RECORD_SEASONS.notice(
            f"{source} has a seasonal cycle. To remove it, give `deseasonalize: true`."
        )


def require_unit(model: BaseModel, name: str, unit: str, heading: str, remedy: str) -> None:
    """Raise `FormatError` if a file has a forcing in another unit than the model's."""
    model_unit = model.unit(name)
    is_same = (udunits(unit) or unit) == (udunits(model_unit) or model_unit)
    if unit and model_unit != "1" and not is_same:
        raise FormatError(
            f"{heading} is in {unit}, and the model needs it in {model_unit}. Give the factor "
            f"that converts it, as in `{remedy}`"
        )


def cautions_about_unit(model: BaseModel, name: str, unit: str, source: str) -> Iterator[Notice]:
    """Yield a warning if the record and the observable `name` have known units that differ."""
    record_unit = udunits(unit or "?")
    model_unit = udunits(model.units.get(name, "?"))
    if record_unit is not None and model_unit is not None and record_unit != model_unit:
        yield Code.RECORD_READING.notice(
            f"{source} is in {unit} and the model's {name} in {model.unit(name)}. "
            "Its values were not converted. To convert them, give `scale` and `offset`."
        )
