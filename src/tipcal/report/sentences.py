"""A study's outcome, in plain sentences."""

import math
from collections.abc import Mapping
from typing import Any

from tipcal.config.study import Study
from tipcal.text import format_quantity

_KINDS = {
    "fold": " (a fold)",
    "hopf": " (a Hopf point)",
    "flip": " (a flip)",
    "branch": " (a branch point)",
    "jump": " (a jump)",
}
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
    if "threshold_range" in summary:
        ends = (summary[name] for name in ("before", "earliest", "latest"))
        return (
            f"{describe_range(study, summary)}{describe_confirmation(*ends)} "
            "The search is local, so this is an inner bound: "
            "the true range may be wider, and `starts` looks for that."
        ) + f" For the earliest: {ending}" * (summary["status"] != "converged")
    clauses = "; ".join(filter(None, [_stability(study, summary), _holds(summary)]))
    return " ".join(filter(None, [_threshold(study, summary), f"{clauses}.", ending]))


def describe_range(study: Study, summary: Mapping[str, Any]) -> str:
    assert study.threshold is not None
    name, (earliest, latest) = study.threshold.parameter, summary["threshold_range"]
    unit, own = study.unit(name), summary["before"]["threshold"]
    limit = f"the limit, {format_quantity(study.threshold.limit, unit)}"
    span = f"does not tip as {name} goes to {limit}"
    if earliest is not None and latest is None:
        span = f"tips at {name} = {format_quantity(earliest, unit)} at the earliest, "
        span += f"and need not tip up to {limit}"
    elif earliest is not None:
        low, high = sorted([earliest, latest])
        span = (
            f"tips between {name} = {format_quantity(low, '1')} and {format_quantity(high, unit)}"
        )
    given = "does not tip" if own is None else f"tips at {format_quantity(own, '1')}"
    if "threshold_reason" in summary["before"]:
        given = "has an unknown threshold"
    return (
        f"Within these bounds and observations, {study.observables[0]} {span}; "
        f"the model as given {given}."
    )


def _stability(study: Study, summary: Mapping[str, Any]) -> str:
    before, after, unit = summary["before"], summary["after"], summary["time_unit"]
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
    first, last = (format_quantity(time, unit) for time in times)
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
    """If only a ramp was run, that is said."""
    before, after, sweep = summary["before"], summary["after"], study.settings.sweep
    if "threshold_reason" in after and study.threshold is not None:
        return (
            f"The threshold in {study.threshold.parameter} is unknown. {after['threshold_reason']}"
        )
    if "threshold" in after and study.threshold is not None:
        name, first, last = study.threshold.parameter, before["threshold"], after["threshold"]
        reach = (before | after).get("threshold_sought_to", study.threshold.limit)
        subject, within = "The model", f"up to {name} = {format_quantity(reach, study.unit(name))}"
    elif sweep is not None:
        name, subject, within = sweep.parameter, "On the ramp, which lags, the model", "within it"
        first, last = (
            None if math.isnan(side["collapse"]) else side["collapse"] for side in (before, after)
        )
    else:
        return ""
    then, now = (
        value is not None and format_quantity(value, study.unit(name)) for value in (first, last)
    )
    doubt = describe_confirmation(before, after)
    if not now:
        formerly = f", where it tipped at {then}" if then else ""
        return f"{subject} has no threshold {within}{formerly}.{doubt}"
    kind = _KINDS.get(after.get("threshold_kind", ""), "")
    change = f" instead of {then}" if then else f", where it had no threshold {within}"
    if "threshold_reason" in before:
        change = "; as given, its threshold is unknown"
    return f"{subject} tips at {name} = {now}{kind}{change if now != then else ''}.{doubt}"


def describe_confirmation(*versions: Mapping[str, Any]) -> str:
    """Return a sentence, after a space, on whether plain runs agree with these thresholds."""
    known = [each for each in versions if "threshold" in each and "threshold_reason" not in each]
    verdicts = {each.get("threshold_confirmed") for each in known}
    if False in verdicts:
        return " Plain runs could not confirm this: see the warnings."
    if None in verdicts:
        return " This was not checked by plain runs."
    return " Plain runs confirm this." if verdicts else ""
