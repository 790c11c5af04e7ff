"""A study's outcome, in plain sentences."""

import math
from collections.abc import Mapping
from typing import Any

from tipcal.config.study import Study

_ENDINGS = {
    "target_reached": "The target was reached.",
    "converged": "The search converged.",
    "iteration_limit": "",
    "infeasible": "The study is infeasible.",
    "failed": "The study failed.",
}


def describe_outcome(study: Study, summary: Mapping[str, Any]) -> str:
    ending = f"{_ENDINGS[summary['status']]} {summary['reason']}".strip()
    if "eigenvalue" not in summary["after"]:
        return ending
    clauses = [_stability(study, summary), _holds(summary), _threshold(study, summary)]
    return f"{'; '.join(filter(None, clauses))}. {ending}"


def _amount(value: float, unit: str) -> str:
    number = f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
    return number if unit == "1" else f"{number} {unit}"


def _stability(study: Study, summary: Mapping[str, Any]) -> str:
    before, after, unit = summary["before"], summary["after"], summary["time_unit"]
    unit = f"{unit}s" if unit in ("year", "day", "hour", "second") else unit
    names = ", ".join(study.observables[:3]) + " and others" * (len(study.observables) > 3)
    subject, times = (
        f"The autocorrelation time of {names}",
        [before["timescale"], after["timescale"]],
    )
    doubt = 2 * math.hypot(before["eigenvalue_error"], after["eigenvalue_error"])
    clear = abs(after["eigenvalue"] - before["eigenvalue"]) >= doubt
    if study.tunes_mode:
        subject, clear = "The slowest mode's decay time", True
        times = [side["slowest_mode"]["decay_time"] for side in (before, after)]
    first, last = (_amount(time, unit) for time in times)
    if before["parameters"] == after["parameters"]:
        return f"{subject} is {first}, and no parameter was changed"
    if not clear:
        return f"{subject} did not change measurably from {first}"
    verb, kind = ("rose", "less") if times[1] > times[0] else ("fell", "more")
    return f"{subject} {verb} from {first} to {last}, so the model is {kind} stable"


def _holds(summary: Mapping[str, Any]) -> str:
    holds = summary["holds"]
    missed = [name for name, hold in holds.items() if not hold["met"]]
    if missed:
        return f"{', '.join(missed)} ended outside the tolerance"
    if len(holds) <= 1:
        return f"{next(iter(holds))} ended within its tolerance" if holds else "nothing was held"
    return f"all {len(holds)} holds are met"


def _threshold(study: Study, summary: Mapping[str, Any]) -> str:
    if study.settings.sweep is None:
        return ""
    name = study.settings.sweep.parameter
    first, last = (summary[side]["collapse"] for side in ("before", "after"))
    if math.isnan(first) and math.isnan(last):
        return f"neither version tips within the sweep of {name}"
    now, then = (_amount(value, study.unit(name)) for value in (last, first))
    if math.isnan(last):
        return f"it no longer tips within the sweep, where it did at {name} = {then}"
    if math.isnan(first):
        return f"it now tips at {name} = {now}, where before it did not within the sweep"
    return f"it tips at {name} = {now}" + ("" if now == then else f" instead of {then}")
