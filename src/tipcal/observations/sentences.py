"""What a record says, in sentences."""

import math
from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.config.study import Study
from tipcal.observations.reading import Series
from tipcal.records.observed import Evidence
from tipcal.text import format_quantity


def describe_interval(low: float, high: float, unit: str = "1") -> str:
    if high == math.inf:
        return f"{format_quantity(low, unit)} or more" if low else "any"
    return (
        f"{format_quantity(low, '1')} to {format_quantity(high, unit)}"
        if low
        else f"up to {format_quantity(high, unit)}"
    )


def describe_reading(study: Experiment[Any], series: Series) -> str:
    unit, markers = study.model.time_unit, ", ".join(f"{each:g}" for each in series.markers)
    gaps = f"; {series.missing} missing" * bool(series.missing) + f" (as {markers})" * bool(markers)
    return (
        f"{series.source}: {len(series.values):,} {'means' if series.is_mean else 'snapshots'}, "
        f"{format_quantity(series.spacing, unit)} apart, "
        f"over {format_quantity(series.span, unit)}{gaps}; from "
        f"{series.values.min():.7g} to {series.values.max():.7g}, with a mean of "
        f"{series.values.mean():.7g}"
    )


def verdict(evidence: Evidence, index: int, time: float) -> str:
    """On a model with this recovery time."""
    low, high = evidence.recovery_time_interval[index]
    if not low and high == math.inf:
        return "unconstrained"
    return "too stable" if time < low else "too unstable" if time > high else "consistent"


def describe_verdict(study: Study, evidence: Evidence, index: int) -> str:
    name, unit, time = (
        study.observed[index],
        study.model.time_unit,
        math.exp(evidence.start[0, index]),
    )
    (low, high), span = evidence.recovery_time_interval[index].tolist(), evidence.span[index]
    own, said = format_quantity(time, unit), verdict(evidence, index, time)
    if said == "unconstrained":
        cause = "is too short" if span < 5 * time else "shows no slow signal above its fast noise"
        return (
            f"The record of {name} cannot constrain a recovery time like the model's {own}: over "
            f"its {format_quantity(span, unit)}, it {cause}."
        )
    short = " It cannot constrain how slow recovery may be." * (high == math.inf)
    if evidence.too_smooth[index]:
        short += (
            " But the record is smoother than the model can be, so do not trust this. If it holds "
            "means, say `sampling: mean`; if it was interpolated or smoothed, use the raw values."
        )
    return (
        f"The record of {name} allows a recovery time of {describe_interval(low, high, unit)}. "
        f"The model as given has {own}, and so is {said}.{short}"
    )
