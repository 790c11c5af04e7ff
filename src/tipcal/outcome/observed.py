"""What calibrated.yaml says of the records."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import parse_hold_key
from tipcal.config.study import Study
from tipcal.observations.sentences import describe_interval, describe_verdict, verdict
from tipcal.records.iteration import Progress, Status
from tipcal.records.results import Measurement
from tipcal.text import format_quantity

_SHORT = 3  # recovery times: a shorter record has not seen how far its mean can wander


def _finite(values: Array) -> Any:
    """For YAML, with null for what is open or unknown."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def _entry(value: float, interval: Array, model: Array) -> dict[str, Any]:
    before, after = _finite(model)
    return {
        "value": _finite(np.array(value)),
        "interval": _finite(interval),
        "before": before,
        "after": after,
    }


def describe_observed(study: Study, progress: Progress, checked: Measurement) -> dict[str, Any]:
    evidence, comparison, found = progress.evidence, checked.comparison, {}
    assert evidence is not None and comparison is not None
    outputs = np.array([checked.initial.outputs, progress.point.equilibrium.outputs])
    for i, name in enumerate(study.observed):
        mean, lag = evidence.mean[i], evidence.spacing[i]
        around = mean + evidence.mean_tolerance[i] * np.array([-1, 1])
        found[name] = _entry(mean, around, outputs[:, study.model.outputs.index(name)])
        times, stds = np.exp(comparison.record_statistics[:, :, i]).T
        time, allowed = evidence.recovery_time[i], evidence.recovery_time_interval[i]
        has_noise = np.isfinite(checked.std).all()
        found[f"std({name})"] = _entry(
            evidence.std[i], evidence.std_interval[i], stds if has_noise else np.full(2, np.nan)
        )
        correlations = (np.exp(-lag / np.maximum(each, 1e-300)) for each in (time, allowed, times))
        found[f"autocorrelation({name})"] = _entry(*correlations) | {"lag": float(lag)}
        found[f"recovery_time({name})"] = _entry(time, allowed, times) | {
            "verdict": verdict(evidence, i, times[0]),
            "verdict_after": verdict(evidence, i, times[1]),
            "in_words": describe_verdict(study, evidence, i),
        }
    # The model's own measure of stability, if all its modes were slowed alike to suit the record.
    i = study.matched_record
    own = (
        checked.decay_time
        if study.tunes_mode and checked.decay_time is not None
        else checked.timescale
    )
    scale = own[0] / math.exp(comparison.record_statistics[0, 0, i])
    allowed = scale * evidence.recovery_time_interval[i] if scale else np.array([0, np.inf])
    return found | {"timescale": _entry(scale * evidence.recovery_time[i], allowed, own)}


def observed_cautions(study: Study, progress: Progress, checked: Measurement) -> Iterator[str]:
    evidence = progress.evidence
    if evidence is None or checked.comparison is None:
        return
    yield from checked.comparison.cautions.splitlines()
    held = {parse_hold_key(key) for key, hold in study.holds.items() if hold.observed}
    for i, name in enumerate(study.observed):
        is_used = (name, "autocorrelation") in held or (
            study.tunes_record and i == study.matched_record
        )
        if evidence.too_smooth[i] or (is_used and np.isnan(evidence.recovery_time[i])):
            yield describe_verdict(study, evidence, i)
        if (name, "") in held and evidence.span[i] < _SHORT * math.exp(evidence.start[0, i]):
            yield (
                f"The record of {name} is too short to show slow variations like the model's, so "
                "the tolerance of its mean may be too narrow."
            )


def conclude_match(study: Study, progress: Progress, checked: Measurement) -> Progress:
    """For `target: observed`."""
    evidence, i = progress.evidence, study.matched_record
    assert evidence is not None and checked.record_statistics is not None
    time, (low, high) = (
        math.exp(checked.record_statistics[0, i]),
        evidence.recovery_time_interval[i],
    )
    name, unit = study.observed[i], study.model.time_unit
    if verdict(evidence, i, time) == "unconstrained":
        return progress.stop(Status.CONVERGED, f"The record of {name} sets no target.")
    found = (
        f"The recovery time of {name} is {format_quantity(time, unit)}, and its record allows "
        f"{describe_interval(low, high, unit)}."
    )
    if progress.status is Status.TARGET_REACHED and low <= time <= high:
        return progress.replace(reason=found)
    if progress.status is Status.ITERATION_LIMIT:
        return progress.replace(reason=f"{found} {progress.reason}")
    outcome = "The best estimate was not reached."
    if not low <= time <= high:
        outcome = f"So autocorrelation({name}) conflicts with the bounds and holds."
    said = progress.reason * (progress.status is not Status.TARGET_REACHED)
    return progress.stop(Status.CONVERGED, f"{found} {outcome} {said}".strip())
