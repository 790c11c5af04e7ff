"""The summary of a study with `goal: range`, from the summaries of its two searches."""

import copy
from collections.abc import Iterator
from typing import Any

from tipcal.notices import Code, Notice
from tipcal.outcome.answers import Entries, assessments_in, warning_entries, warnings_in
from tipcal.records.progress import Status
from tipcal.study.study import Study

COST_KEYS = "model_steps", "launches", "confirmation_steps", "confirmation_launches"
NO_RANGE = "No range is given, since one of its ends is unknown or does not meet the holds."


def summarise_range(study: Study, earliest: Entries, latest: Entries) -> dict[str, Any]:
    """Return the summary of the search for the earliest end, headed by the range and its ends."""
    ends = {
        # Without a copy, YAML would write references in place of the values that appear twice.
        "earliest": _describe_end(study, copy.deepcopy(earliest)),
        "latest": _describe_end(study, latest),
    }
    ranges = {}
    if all(is_valid_end(study, end) for end in ends.values()):
        first, last = (assessments_in(study, end) for end in ends.values())
        for name in (each.name for each in study.questions if each.is_stated):
            if name in first and name in last and first[name].is_known and last[name].is_known:
                for key in (first[name].key(field, name) for field in first[name].ranged):
                    ranges[f"{key}_range"] = [end[key] for end in ends.values()]
    summary = {"status": earliest["status"], "reason": earliest["reason"], **ranges, **ends}
    summary |= {**earliest, **warning_entries(_warnings(earliest, latest, bool(ranges)))}
    for key in COST_KEYS:
        summary[key] += latest.get(key, 0)
    if more_steps := latest.get("fixed_parameter_steps"):
        summary["fixed_parameter_steps"] = summary.get("fixed_parameter_steps", 0) + more_steps
    return summary


def _describe_end(study: Study, summary: Entries) -> dict[str, Any]:
    """Return the parts of one search's summary that describe its end of the range."""
    end = {"parameters": summary["parameters"]}
    for name, assessment in assessments_in(study, summary["after"]).items():
        end |= assessment.entries(name)
    keys = (
        "holds",
        "observed",
        "status",
        "reason",
        "stalled",
        "narrowing",
        "exploration",
        "rests_on",
    )
    return end | {key: summary[key] for key in keys if key in summary}


def is_valid_end(study: Study, end: Entries) -> bool:
    """Return whether this end's answer is known, and its parameters meet all holds.

    A time mean that misses its hold by less than two standard errors may well meet it.
    """
    answer = assessments_in(study, end).get(study.question.name)
    if answer is None or not answer.is_known or "holds" not in end:  # Its final check has failed.
        return False
    return all(hold["margin"] >= -2 * hold.get("error", 0) for hold in end["holds"].values())


def _warnings(earliest: Entries, latest: Entries, has_range: bool) -> Iterator[Notice]:
    """Yield the warnings of both searches, without repeats, and those about the range itself."""
    yield from warnings_in(earliest)
    for warning in warnings_in(latest):
        if warning not in earliest["warnings"]:
            yield warning.after("For the latest threshold: ")
    if not has_range:
        yield Code.NO_RANGE.notice(NO_RANGE)
    if latest["status"] != Status.CONVERGED:
        yield Code.SEARCH_UNFINISHED.notice(
            f"The search for the latest threshold ended as {latest['status']}. {latest['reason']}"
        )
