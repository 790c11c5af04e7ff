"""The outcome of forced runs in plain sentences, for the report and the terminal.

`summary` is the contents of calibrated.yaml. Its section `before` describes the model as given.
"""

from collections.abc import Mapping
from typing import Any

from tipcal.config.study import Study
from tipcal.text import format_quantity

Entries = Mapping[str, Any]


def describe_scenario(study: Study, summary: Entries) -> str:
    """Return sentences on when the study's scenario brings the collapse, or "" if it has none."""
    before = summary["before"]
    if "tipping_time" not in before:
        return ""
    subject = f"Under this scenario {' or '.join(study.settings.collapse)}"
    models = {"as given": before}
    if "tipping_time_range" in summary:
        models |= {"at the earliest": summary["earliest"], "at the latest": summary["latest"]}
        opening = f"{subject} {_describe_time_range(study, summary)}; {_as_given(study, before)}."
    elif summary["after"]["parameters"] != before["parameters"]:
        models["after calibration"] = summary["after"]
        opening = f"{subject} {_collapses(study, summary['after'])}; {_as_given(study, before)}."
    else:
        opening = f"{subject} {_collapses(study, before)}."
    sentences = [opening, _describe_scales(models)]
    if "collapsed_runs" in before:
        sentences.append("Chance plays a part, so these figures are those for half of the runs.")
    sentences += [
        f"{name.capitalize()}, {note[0].lower()}{note[1:]}"
        for name, entries in models.items()
        if (note := entries.get("scenario_note"))
    ]
    return " ".join(sentences)


def _number(time: float) -> str:
    """Return a time to three digits or to whole units, with commas between thousands."""
    return f"{time:,.0f}" if 100 <= abs(time) < 1e7 else f"{time:.3g}"


def at_time(study: Study, time: float) -> str:
    """Return a phrase such as "in year 949" or "at time 3.2"."""
    unit = study.model.time_unit
    if unit in ("year", "month", "day"):
        return f"{'on' if unit == 'day' else 'in'} {unit} {_number(time)}"
    return f"at time {_number(time)}{'' if unit == '1' else ' ' + unit}"


def _collapses(study: Study, entries: Entries) -> str:
    time = entries["tipping_time"]
    return "does not collapse" if time is None else f"collapses {at_time(study, time)}"


def _as_given(study: Study, before: Entries) -> str:
    time = before["tipping_time"]
    if time is None:
        return "as given, it does not collapse"
    if study.model.time_unit == "year":
        return f"as given, in {_number(time)}"
    return f"as given, {at_time(study, time)}"


def _describe_time_range(study: Study, summary: Entries) -> str:
    """Return a clause on the earliest and the latest collapse that the holds and bounds allow."""
    earliest, latest = summary["tipping_time_range"]
    if earliest is None:
        return "does not collapse, for any parameters that the search found"
    if latest is None:
        return f"collapses {at_time(study, earliest)} at the earliest, and need not collapse at all"
    unit = study.model.time_unit
    span = f"{_number(earliest)} and {_number(latest)}"
    if unit in ("year", "month", "day"):
        return f"collapses between {unit}s {span}"
    return f"collapses between times {span}{'' if unit == '1' else ' ' + unit}"


def _describe_scales(models: Mapping[str, Entries]) -> str:
    """Return a sentence on the factor by which the forcing must be scaled to just collapse each."""
    parts = []
    for name, entries in models.items():
        scale = entries["critical_scale"]
        number = "over 10" if scale is None else f"{scale:.3g}"
        if sought_to := entries.get("critical_scale_sought_to"):
            number = f"over {sought_to:.3g} (beyond which the model fails)"
        parts.append(f"{number} {name}" if len(models) > 1 else number)
    return f"The factor on the forcing that just brings the collapse is {', '.join(parts)}."


def describe_thresholds_of_ends(study: Study, summary: Entries) -> str:
    """Return a sentence on the thresholds of a scenario's three models, which were not tuned."""
    assert study.threshold is not None
    name = study.threshold.parameter
    parts = []
    for key, label in (("before", "as given"), ("earliest", "earliest"), ("latest", "latest")):
        threshold = summary[key].get("threshold")
        value = "none found" if threshold is None else format_quantity(threshold, study.unit(name))
        parts.append(f"{value} ({label})")
    return f"These three models' thresholds in {name} are {', '.join(parts)}."


def describe_sudden_forcing(study: Study, before: Entries) -> str:
    """Return sentences on what a forced threshold means, or "" if the threshold is not one."""
    if "threshold_within" not in before or study.threshold is None:
        return ""
    name = study.threshold.parameter
    duration = format_quantity(before["threshold_within"], study.model.time_unit)
    if study.model.time_unit == "1":
        duration = f"a time of {duration}"
    outcome = (
        "collapses half of the runs" if "threshold_interval" in before else "brings the collapse"
    )
    text = (
        f"The threshold here is the least {name} that, applied at once and held, {outcome} within "
        f"{duration}."
    )
    bifurcation, threshold = before.get("bifurcation"), before["threshold"]
    if bifurcation is None or threshold is None:
        return text
    start = study.values[study.forcing_index]
    place = f"its bifurcation at {format_quantity(bifurcation, study.unit(name))}"
    if abs(threshold - start) < abs(bifurcation - start):
        return f"{text} As given, the model thus tips short of {place}."
    return f"{text} As given, the model needs more than {place} to tip in that time."
