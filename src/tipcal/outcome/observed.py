"""How the calibrated model compares with observations: summary entries, warnings and verdict.

`RecordEstimates` holds what each record allows, at 95 % confidence, for the mean, and for the
standard deviation and recovery time of its slow signal (what remains without fast noise). The
model's `record_statistics` are the logarithms of the recovery time and standard deviation that it
would show in such a record.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tipcal.arrays import Array, finite_or_none
from tipcal.notices import Code, Notice
from tipcal.observations.sentences import describe_interval, describe_verdict, verdict
from tipcal.records.observed import Comparison, RecordEstimates
from tipcal.records.progress import Progress, Status
from tipcal.records.results import Measurement
from tipcal.records.versions import CALIBRATED, INITIAL
from tipcal.study.experiment import parse_hold_key
from tipcal.study.study import Study
from tipcal.text import format_quantity

_MIN_RECORD_SPAN = 3
"""A record that is shorter than this many of the model's recovery times brings a warning if its
mean is held, since it holds hardly more than one independent sample of the slow variations. A
larger number would also warn of records whose tolerance is sound."""

_LOG_RECOVERY_TIME = 0
"""The index of the recovery time among the `record_statistics`."""


def describe_observed(study: Study, progress: Progress, measurement: Measurement) -> dict[str, Any]:
    """Return the `observed` section of calibrated.yaml, with an entry for each statistic."""
    record_estimates = progress.record_estimates
    comparison = measurement.comparison
    assert record_estimates is not None and comparison is not None
    outputs = np.array([measurement.initial.outputs, progress.point.equilibrium.outputs])
    has_noise = np.isfinite(measurement.std).all()
    entries = {}
    for i, name in enumerate(study.observed):
        mean_interval = record_estimates.mean[i] + record_estimates.mean_tolerance[i] * np.array(
            [-1, 1]
        )
        model_means = outputs[:, study.model.outputs.index(name)]
        entries[name] = _entry(record_estimates.mean[i], mean_interval, model_means)

        model_times, model_stds = np.exp(comparison.record_statistics[:, :, i]).T
        if not has_noise:
            model_stds = np.full(2, np.nan)
        entries[f"std({name})"] = _entry(
            record_estimates.std[i], record_estimates.std_interval[i], model_stds
        )

        time = record_estimates.recovery_time[i]
        interval = record_estimates.recovery_time_interval[i]
        lag = record_estimates.spacing[i]
        correlations = [_autocorrelation(lag, times) for times in (time, interval, model_times)]
        entries[f"autocorrelation({name})"] = _entry(*correlations) | {"lag": float(lag)}
        entries[f"recovery_time({name})"] = _entry(time, interval, model_times) | {
            "verdict": verdict(record_estimates, i, model_times[INITIAL]),
            "verdict_after": verdict(record_estimates, i, model_times[CALIBRATED]),
            "in_words": describe_verdict(record_estimates, i, name, study.model.time_unit),
        }
    entries["timescale"] = _timescale_entry(study, record_estimates, comparison, measurement)
    return entries


def _autocorrelation(lag: float, recovery_time: Array) -> Array:
    """Return the autocorrelation at `lag` of a signal that decays exponentially."""
    return np.exp(-lag / np.maximum(recovery_time, 1e-300))


def _timescale_entry(
    study: Study,
    record_estimates: RecordEstimates,
    comparison: Comparison,
    measurement: Measurement,
) -> dict[str, Any]:
    """Return the record's recovery time, converted to the timescale that the study tunes.

    That is the timescale which the model would have if all its modes were slowed by one factor, so
    as to match the record.
    """
    i = study.matched_record_index
    model_timescales = measurement.timescale
    if study.tunes_slowest_mode and measurement.decay_time is not None:
        model_timescales = measurement.decay_time
    initial_recovery_time = math.exp(comparison.record_statistics[INITIAL, _LOG_RECOVERY_TIME, i])
    factor = model_timescales[INITIAL] / initial_recovery_time
    interval = (
        factor * record_estimates.recovery_time_interval[i] if factor else np.array([0, np.inf])
    )
    return _entry(factor * record_estimates.recovery_time[i], interval, model_timescales)


def _entry(observed: float | Array, interval: Array, model_values: Array) -> dict[str, Any]:
    """Return a statistic's observed value and interval, and the model's before and after tuning."""
    before, after = finite_or_none(model_values)
    return {
        "value": finite_or_none(np.array(observed)),
        "interval": finite_or_none(interval),
        "before": before,
        "after": after,
    }


def observed_cautions(
    study: Study, progress: Progress, measurement: Measurement
) -> Iterator[Notice]:
    """Yield warnings about records that cannot support what the study takes from them."""
    record_estimates = progress.record_estimates
    if record_estimates is None or measurement.comparison is None:
        return
    yield from measurement.comparison.cautions
    for i, name in enumerate(study.observed):
        held = _statistics_held_to_record(study, name)
        is_target = study.tunes_record and i == study.matched_record_index
        needs_recovery_time = is_target or "autocorrelation" in held
        if record_estimates.too_smooth[i] or (
            needs_recovery_time and np.isnan(record_estimates.recovery_time[i])
        ):
            yield Code.RECORD_INSUFFICIENT.notice(
                describe_verdict(record_estimates, i, name, study.model.time_unit)
            )
        if "mean" in held and _is_too_short(record_estimates, i):
            yield Code.RECORD_INSUFFICIENT.notice(
                f"The record of {name} is too short to show slow variations like the model's, so "
                "the tolerance of its mean may be too narrow."
            )


def _statistics_held_to_record(study: Study, output: str) -> set[str]:
    """Return which statistics of an output the study keeps within what its record allows."""
    keys = [parse_hold_key(key) for key, hold in study.holds.items() if hold.observed]
    return {statistic or "mean" for name, statistic in keys if name == output}


def _is_too_short(record_estimates: RecordEstimates, record_index: int) -> bool:
    """Return whether a record spans too few of the starting model's recovery times."""
    model_recovery_time = math.exp(record_estimates.start[_LOG_RECOVERY_TIME, record_index])
    return record_estimates.span[record_index] < _MIN_RECORD_SPAN * model_recovery_time


def judge_observed_target(study: Study, progress: Progress, measurement: Measurement) -> Progress:
    """Return `progress` with its final status, for a study that has `target: observed`."""
    record_estimates = progress.record_estimates
    assert record_estimates is not None and measurement.record_statistics is not None
    i = study.matched_record_index
    name = study.observed[i]
    model_time = math.exp(measurement.record_statistics[_LOG_RECOVERY_TIME, i])
    if verdict(record_estimates, i, model_time) == "unconstrained":
        return progress.stop(
            Status.CONVERGED,
            f"The record of {name} does not constrain the recovery time, so it sets no target.",
        )
    shortest, longest = record_estimates.recovery_time_interval[i]
    is_allowed = shortest <= model_time <= longest
    unit = study.model.time_unit
    result = (
        f"The model's recovery time of {name} is {format_quantity(model_time, unit)}, and the "
        f"record allows {describe_interval(shortest, longest, unit)}."
    )
    if progress.status is Status.TARGET_REACHED and is_allowed:
        return progress.replace(reason=result)
    if progress.status is Status.ITERATION_LIMIT:
        return progress.replace(reason=f"{result} {progress.reason}")
    conclusion = "The record's best estimate was not reached."
    if not is_allowed:
        conclusion = f"So the observed autocorrelation({name}) conflicts with the bounds and holds."
    why_search_stopped = "" if progress.status is Status.TARGET_REACHED else progress.reason
    return progress.stop(Status.CONVERGED, f"{result} {conclusion} {why_search_stopped}".strip())
