"""What calibrated.yaml says about forced runs: the sudden threshold, and the scenario's outcome.

The critical scale is the least factor on a scenario's forcing that brings the collapse. The
bifurcation is the forcing at which the equilibrium loses stability, if that changes infinitely
slowly.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tipcal.arrays import Array, nan_to_none
from tipcal.config.study import Study
from tipcal.dynamics.threshold_problem import NONE, UNKNOWN
from tipcal.forced.problem import FORCED, MAX_SCENARIO_SCALE
from tipcal.model.executable import Executable
from tipcal.outcome.versions import name_of
from tipcal.records.forced import ForcedRecord, ScenarioOutcome, SuddenForcing

_CHANCE_NOTE = (
    "Chance decides whether a run near this forcing collapses. It is the forcing that tips half of "
    "the runs, and its interval covers that forcing with a probability of 95 %."
)


def with_forced_entries(
    study: Study, record: ForcedRecord, version: int, entries: dict[str, Any]
) -> dict[str, Any]:
    """Return the section `before` or `after` with the results of the forced runs added.

    A forced threshold takes the place of the bifurcation in `entries`, whose keys are renamed.
    """
    bifurcation = entries.get("threshold")
    if record.sudden is not None or (record.forced_failure and study.asks_for_sudden_forcing):
        entries = {
            key.replace("threshold", "bifurcation") if key.startswith("threshold") else key: value
            for key, value in entries.items()
        }
    if record.forced_failure:
        unknown = {"threshold": None, "threshold_kind": UNKNOWN}
        unknown["threshold_reason"] = record.forced_failure
        return entries | unknown if study.asks_for_sudden_forcing else entries
    by_chance = record.by_chance is not None and bool(record.by_chance[version])
    if record.sudden is not None:
        entries = entries | _sudden_entries(study, record.sudden, version, by_chance)
    if record.scenario is not None:
        entries = entries | _scenario_entries(record.scenario, version, by_chance)
        if note := _scenario_note(study, record.scenario, version, bifurcation):
            entries["scenario_note"] = note
    return entries


def _sudden_entries(
    study: Study, sudden: SuddenForcing, version: int, by_chance: bool
) -> dict[str, Any]:
    """Return the entries on the least sudden forcing that brings the collapse."""
    assert study.threshold is not None
    threshold = nan_to_none(sudden.threshold[version])
    confirmed = sudden.confirmed[version]
    entries: dict[str, Any] = {
        "threshold": threshold,
        "threshold_kind": NONE if threshold is None else FORCED,
        "threshold_confirmed": None if math.isnan(confirmed) else bool(confirmed),
        "threshold_within": float(sudden.within),
    }
    if threshold is None:
        entries["threshold_sought_to"] = study.threshold.limit
    elif by_chance:
        entries["threshold_interval"] = sudden.interval[version].tolist()
        entries["threshold_note"] = _CHANCE_NOTE
    else:
        entries["threshold_bracket"] = sudden.interval[version].tolist()
    return entries


def _scenario_entries(outcome: ScenarioOutcome, version: int, by_chance: bool) -> dict[str, Any]:
    """Return the entries on the time of the collapse and the critical scale."""
    entries: dict[str, Any] = {
        "tipping_time": nan_to_none(outcome.tipping_time[version]),
        "critical_scale": nan_to_none(outcome.critical_scale[version]),
    }
    max_scale = math.nan if outcome.max_scale is None else outcome.max_scale[version]
    if entries["critical_scale"] is None and max_scale < MAX_SCENARIO_SCALE:
        entries["critical_scale_sought_to"] = float(max_scale)
    if by_chance:
        entries["tipping_time_interval"] = _with_nulls(outcome.tipping_time_interval[version])
        entries["critical_scale_interval"] = _with_nulls(outcome.critical_scale_interval[version])
        entries["collapsed_runs"] = [
            int(outcome.collapsed_runs[version]),
            int(outcome.runs[version]),
        ]
    if outcome.stair_time_error is not None and outcome.stair_scale_error is not None:
        entries["tipping_time_stair_error"] = nan_to_none(outcome.stair_time_error[version])
        entries["critical_scale_stair_error"] = nan_to_none(outcome.stair_scale_error[version])
    return entries


def _with_nulls(values: Array) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _scenario_note(
    study: Study, outcome: ScenarioOutcome, version: int, bifurcation: float | None
) -> str:
    """Return sentences on how the scenario's outcome differs from what the bifurcation suggests."""
    scenario = study.settings.scenario
    assert scenario is not None
    time = outcome.tipping_time[version]
    sentences = []
    if (
        bifurcation is not None
        and study.threshold
        and study.threshold.parameter == scenario.parameter
    ):
        start = study.values[study.forcing_index]
        until_collapse = outcome.forcing[~(outcome.time > time)]
        extremes = outcome.peak_forcing if math.isnan(time) else np.append(until_collapse, start)
        passes = ((extremes - bifurcation) * (bifurcation - start) > 0).any()
        place = f"its bifurcation at {scenario.parameter} = {bifurcation:.3g}"
        if not passes and not math.isnan(time):
            sentences.append(f"It collapses although the forcing has stayed short of {place}.")
        elif passes and math.isnan(time):
            has_returned = (outcome.forcing[-1] - bifurcation) * (bifurcation - start) < 0
            ending = "and it recovers" if has_returned else "but it has not collapsed by the end"
            sentences.append(f"The forcing passes {place}, {ending}.")
    if outcome.recovers[version]:
        sentences.append("By the scenario's end it is back on the safe side of the level.")
    return " ".join(sentences)


def forced_cautions(study: Study, record: ForcedRecord) -> Iterator[str]:
    """Yield warnings about forced runs that failed, were not confirmed, or used a staircase."""
    if record.forced_failure:
        yield f"The forced runs gave no result. {record.forced_failure}"
    if record.sudden is not None:
        for version in np.flatnonzero(record.sudden.confirmed == 0).tolist():
            yield (
                f"Runs from another state do not confirm the {name_of(study, version)}'s "
                "threshold. A smaller forcing may collapse it too, or chance may decide more than "
                "its control run shows."
            )
    model = study.model
    if record.scenario is not None and isinstance(model, Executable) and model.is_told_the_time:
        yield (
            "The times that the program is told run on from its spin-up, and are not the "
            "scenario's. The results are wrong if it takes more than the season from them."
        )
    if record.scenario is not None and record.scenario.stair_time_error is not None:
        yield _describe_staircase(study, record.scenario)


def _describe_staircase(study: Study, outcome: ScenarioOutcome) -> str:
    """Return a warning that states the error of a scenario which was run as a staircase."""
    scenario = study.settings.scenario
    assert scenario is not None and outcome.stair_time_error is not None
    assert outcome.stair_scale_error is not None
    deviation = np.abs(np.diff(outcome.forcing)).sum() / scenario.stairs / 2
    text = (
        f"The program has no forcing file, so the scenario is a staircase of about "
        f"{scenario.stairs} launches, on which {scenario.parameter} is off by up to about "
        f"{deviation:.2g}."
    )
    errors = {"tipping time": outcome.stair_time_error, "critical scale": outcome.stair_scale_error}
    for name, values in errors.items():
        if np.isfinite(values).any():
            text += f" Half as many stairs change the {name} by up to {np.nanmax(values):.2g}."
    return f"{text} Raise `scenario.stairs`, or give the program a `forcing_file`."
