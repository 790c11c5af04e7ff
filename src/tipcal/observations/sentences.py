"""Sentences for the user about an observed record, and its verdict on a model."""

import math

from tipcal.records.observed import RecordEstimates
from tipcal.series.series import Series
from tipcal.text import format_quantity

_SHORT_RECORD_RECOVERY_TIMES = 5
"""If a record constrains nothing, its length is blamed when it spans fewer than this many of the
model's recovery times, and its noise otherwise. Only the wording depends on it."""


def describe_interval(low: float, high: float, unit: str = "1") -> str:
    """Return an interval of a positive quantity in words. Zero and infinity are open ends."""
    if high == math.inf:
        return f"{format_quantity(low, unit)} or more" if low else "any"
    if not low:
        return f"up to {format_quantity(high, unit)}"
    return f"{format_quantity(low, '1')} to {format_quantity(high, unit)}"


def describe_reading(series: Series, unit: str) -> str:
    """Return one line on what was read, by which the user can check that it was read rightly."""
    gaps = f"; {series.missing_count} missing" if series.missing_count else ""
    if series.markers:
        gaps += f" (as {', '.join(f'{marker:g}' for marker in series.markers)})"
    return (
        f"{series.source}: {len(series.values):,} {'means' if series.is_mean else 'snapshots'}, "
        f"{format_quantity(series.spacing, unit)} apart, "
        f"over {format_quantity(series.span, unit)}{gaps}; from "
        f"{series.values.min():.7g} to {series.values.max():.7g}, with a mean of "
        f"{series.values.mean():.7g}"
    )


def verdict(record_estimates: RecordEstimates, index: int, recovery_time: float) -> str:
    """Return the verdict of record `index` on a model with this recovery time.

    It is "too stable", "too unstable", "consistent", or "unconstrained" if any time is allowed.
    """
    low, high = record_estimates.recovery_time_interval[index]
    if not low and high == math.inf:
        return "unconstrained"
    if recovery_time < low:
        return "too stable"
    return "too unstable" if recovery_time > high else "consistent"


def describe_verdict(record_estimates: RecordEstimates, index: int, name: str, unit: str) -> str:
    """Return sentences that compare the starting model's recovery time with record `index`.

    That is the record of the output `name`, and `unit` is the model's unit of time.
    """
    model_time = math.exp(record_estimates.start[0, index])
    model_time_in_words = format_quantity(model_time, unit)
    judgement = verdict(record_estimates, index, model_time)
    if judgement == "unconstrained":
        cause = _why_unconstrained(record_estimates, index, model_time, unit)
        return (
            f"The record of {name} cannot constrain a recovery time like the model's "
            f"{model_time_in_words}: {cause}"
        )
    low, high = record_estimates.recovery_time_interval[index].tolist()
    text = (
        f"The record of {name} allows a recovery time of {describe_interval(low, high, unit)}. "
        f"The model as given has {model_time_in_words}, and so is {judgement}."
    )
    if high == math.inf:
        text += " The record cannot constrain how slow recovery may be."
    if record_estimates.too_smooth[index]:
        text += (
            " But the record is smoother than the model can be, so do not trust this. If it holds "
            "means, say `sampling: mean`; if it was interpolated or smoothed, use the raw values. "
            "Correlated forcing (red noise) has the same effect, and makes a record seem to "
            "recover too slowly. Give the model a variable with the memory of that forcing."
        )
    return text


def _why_unconstrained(
    record_estimates: RecordEstimates, index: int, model_time: float, unit: str
) -> str:
    """Return the end of a sentence on why a record allows any recovery time."""
    span = record_estimates.span[index]
    own_times = record_estimates.own_recovery_time
    if own_times is not None and own_times[index] < model_time:
        return (
            f"what it shows recovers in about {format_quantity(own_times[index], unit)}, so much "
            "more quickly that it may be noise which hides a slow signal. If the model is meant to "
            "explain that variability, it is too unstable."
        )
    is_short = span < _SHORT_RECORD_RECOVERY_TIMES * model_time
    cause = "is too short" if is_short else "shows no slow signal above its fast noise"
    return f"over its {format_quantity(span, unit)}, it {cause}."
