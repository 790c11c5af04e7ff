"""The answer to the question of a scenario, and that answer in plain sentences."""

from collections.abc import Mapping
from typing import ClassVar

from tipcal.text import at_time, format_time
from tipcal.tipping.assessment import Answers, Assessment

MAX_SCALE = 10.0
"""A scenario's critical scale is sought up to this factor. A forcing that is larger still would
mostly show where the model breaks down."""


class ScenarioAssessment(Assessment, frozen=True):
    """When one model collapses. docs/reference/results.md explains each field."""

    ranged: ClassVar = ("tipping_time", "critical_scale")

    tipping_time: float | None
    critical_scale: float | None
    critical_scale_sought_to: float | None = None
    tipping_time_interval: list[float | None] | None = None
    critical_scale_interval: list[float | None] | None = None
    collapsed_runs: list[int] | None = None
    tipping_time_stair_error: float | None = None
    critical_scale_stair_error: float | None = None
    scenario_note: str = ""


def describe_scenario(answers: Answers, outputs: str, unit: str) -> list[str]:
    """Return sentences on when the `outputs` collapse. `unit` is the model's unit of time."""
    given, calibrated = answers.given["scenario"], answers.calibrated["scenario"]
    models = {"as given": given}
    outcome = _collapses(calibrated.tipping_time, unit)
    if answers.is_range and answers.latest:
        latest = answers.latest["scenario"]
        models |= {"at the earliest": calibrated, "at the latest": latest}
        outcome = _describe_time_range(calibrated.tipping_time, latest.tipping_time, unit)
    elif answers.has_changed:
        models["after calibration"] = calibrated
    if len(models) > 1:
        outcome += f"; as given, {_as_given(given.tipping_time, unit)}"
    sentences = [f"Under this scenario {outputs} {outcome}.", _describe_scales(models)]
    if given.collapsed_runs:
        sentences.append("Chance plays a part, so these figures are those for half of the runs.")
    return sentences + [
        f"{name.capitalize()}, {note[0].lower()}{note[1:]}"
        for name, model in models.items()
        if (note := model.scenario_note)
    ]


def _collapses(time: float | None, unit: str) -> str:
    return "does not collapse" if time is None else f"collapses {at_time(time, unit)}"


def _as_given(time: float | None, unit: str) -> str:
    if time is None:
        return "it does not collapse"
    return f"in {format_time(time)}" if unit == "year" else at_time(time, unit)


def _describe_time_range(earliest: float | None, latest: float | None, unit: str) -> str:
    """Return a clause on the earliest and the latest collapse that the holds and bounds allow."""
    if earliest is None:
        return "does not collapse, for any parameters that the search found"
    if latest is None:
        return f"collapses {at_time(earliest, unit)} at the earliest, and need not collapse at all"
    span = f"{format_time(earliest)} and {format_time(latest)}"
    if unit in ("year", "month", "day"):
        return f"collapses between {unit}s {span}"
    return f"collapses between times {span}{'' if unit == '1' else ' ' + unit}"


def _describe_scales(models: Mapping[str, ScenarioAssessment]) -> str:
    """Return a sentence on the factor by which the forcing must be scaled to just collapse each."""
    parts = []
    for name, model in models.items():
        scale = model.critical_scale
        number = f"over {MAX_SCALE:g}" if scale is None else f"{scale:.3g}"
        if sought_to := model.critical_scale_sought_to:
            number = f"over {sought_to:.3g} (beyond which the model fails)"
        parts.append(f"{number} {name}" if len(models) > 1 else number)
    return f"The factor on the forcing that just brings the collapse is {', '.join(parts)}."
