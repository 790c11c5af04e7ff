"""The answer to the question of a scenario, and how it follows from the stored runs."""

import math
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from tipcal.arrays import finite_or_none, nan_to_none
from tipcal.dynamics.threshold_problem import NONE, UNKNOWN
from tipcal.records.forced import PathThreshold, SafeLimits, ScenarioOutcome
from tipcal.tipping.assessment import Assessment
from tipcal.tipping.runs.fate import Ending
from tipcal.tipping.scenario.path_threshold import KINDS
from tipcal.tipping.scenario.pathway import Pathway

MAX_SCALE = 10.0
"""A scenario's critical scale is sought up to this factor. A forcing that is larger still would
mostly show where the model breaks down."""


class ScenarioAssessment(Assessment, frozen=True):
    """When one model collapses. docs/reference/results.md explains each field."""

    ranged: ClassVar = ("tipping_time", "critical_scale")

    tipping_time: float | None
    critical_scale: float | None
    fate: Literal["collapsed", "committed", "safe", "unknown"] = "unknown"
    committed_time: float | None = None
    collapse_times: dict[str, float | None] = Field(default={})
    last_safe_time: float | None = None
    safe_limits: list[dict[str, Any]] = Field(default=[])
    critical_rate: dict[str, float] | None = None
    path_threshold: dict[str, Any] | None = None
    noise_matters: bool = False
    critical_scale_sought_to: float | None = None
    tipping_time_interval: list[float | None] | None = None
    critical_scale_interval: list[float | None] | None = None
    collapsed_runs: list[int] | None = None
    tipping_time_stair_error: float | None = None
    critical_scale_stair_error: float | None = None
    scenario_note: str = ""


def as_assessment(
    outcome: ScenarioOutcome, version: int, pathway: Pathway, outputs: list[str], by_chance: bool
) -> ScenarioAssessment:
    """Return one model's assessment without its note. `outputs` are those of `collapse`."""
    time = nan_to_none(outcome.tipping_time[version])
    scale = nan_to_none(outcome.critical_scale[version])
    known: dict[str, Any] = {"fate": "unknown" if time is None else "collapsed"}
    if fate := outcome.fate:
        times = fate.collapse_times[version]
        is_committed = time is None and np.isfinite(times).any()
        # Under variability, a passage may come before the end and be confirmed only after it.
        known["committed_time"] = max(np.nanmin(times), pathway.end) if is_committed else None
        known["collapse_times"] = dict(zip(outputs, finite_or_none(times), strict=True))
        if time is None and (is_committed or fate.ending[version] == Ending.SETTLED):
            known["fate"] = "committed" if is_committed else "safe"
    if outcome.rescue is not None:
        known["last_safe_time"] = nan_to_none(outcome.rescue.time[version])
    if outcome.limits is not None:
        known |= _limit_entries(outcome.limits, version, pathway)
    if outcome.path is not None:
        known["path_threshold"] = _path_entries(outcome.path, version, pathway)
    if outcome.noise is not None and np.isfinite(outcome.noise.factor[version]):
        known["noise_matters"] = True
    max_scale = math.nan if outcome.max_scale is None else outcome.max_scale[version]
    if scale is None and max_scale < MAX_SCALE:
        known["critical_scale_sought_to"] = max_scale
    if by_chance:
        known["tipping_time_interval"] = finite_or_none(outcome.tipping_time_interval[version])
        known["critical_scale_interval"] = finite_or_none(outcome.critical_scale_interval[version])
        known["collapsed_runs"] = [outcome.collapsed_runs[version], outcome.runs[version]]
    if outcome.stair_time_error is not None and outcome.stair_scale_error is not None:
        known["tipping_time_stair_error"] = nan_to_none(outcome.stair_time_error[version])
        known["critical_scale_stair_error"] = nan_to_none(outcome.stair_scale_error[version])
    return ScenarioAssessment(tipping_time=time, critical_scale=scale, **known)


def _limit_entries(limits: SafeLimits, version: int, pathway: Pathway) -> dict[str, Any]:
    """Return the entry `safe_limits` and, for a ramp, `critical_rate`."""

    def by_forcing(values: Any) -> dict[str, float] | None:
        by_name = dict(zip(pathway.courses, values.tolist(), strict=True))
        return by_name if np.isfinite(values).all() else None

    rows = []
    columns = limits.stretch, limits.duration, limits.critical_scale[version]
    for stretch, duration, scale in np.transpose(columns).tolist():
        row = {"stretch": stretch, "critical_scale": nan_to_none(scale), "duration": duration}
        row["peak"] = by_forcing(pathway.own_values + scale * pathway.departures)
        if pathway.is_ramp:
            row["rate"] = by_forcing(scale * pathway.departures / duration)
        rows.append(row)
    if not pathway.is_ramp:
        return {"safe_limits": rows}
    critical_duration = limits.critical_stretch[version] * limits.own_duration
    return {
        "safe_limits": rows,
        "critical_rate": by_forcing(pathway.departures / critical_duration),
    }


def _path_entries(path: PathThreshold, version: int, pathway: Pathway) -> dict[str, Any]:
    """Return the entries under `path_threshold`."""
    kind = KINDS[int(path.kind[version])]
    entries: dict[str, Any] = {"kind": kind, "confirmed": bool(path.confirmed[version])}
    if kind not in (NONE, UNKNOWN):
        entries["time"] = float(path.time[version])
        entries["forcings"] = dict(
            zip(pathway.courses, path.forcings[version].tolist(), strict=True)
        )
    return entries | ({"path_error": path.error} if path.error else {})
