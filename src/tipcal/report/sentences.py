"""The outcome of a study in plain sentences, for the report and the terminal.

`summary` is the contents of the study's calibrated.yaml, whose sections `before` and `after`
describe the starting and the calibrated model.
"""

import math
from collections.abc import Mapping
from typing import Any

from tipcal.arrays import nan_to_none
from tipcal.dynamics.threshold_problem import FORCED
from tipcal.notices import Code
from tipcal.outcome.answers import answers_in, stated_questions, warnings_in
from tipcal.outcome.ranges import NO_RANGE
from tipcal.report.reliance_sentences import extreme_ends
from tipcal.study.study import Study
from tipcal.text import format_quantity
from tipcal.tipping.assessment import Answers
from tipcal.tipping.threshold import ThresholdAssessment, compare_thresholds

MAX_OBSERVABLES_NAMED = 3
"""A sentence, or a line in the terminal, names at most this many observables, to stay short."""

_STATUS_SENTENCES = {
    "target_reached": "The target was reached.",
    "converged": "The search converged.",
    "iteration_limit": "",  # The reason that follows says it all.
    "measured": "",
    "infeasible": "The study is infeasible.",
    "failed": "The study failed.",
}
_LEADING_CODES = Code.AT_THRESHOLD, Code.FORCED_RUNS_FAILED
"""Warnings of these kinds come before the answer, which would mislead without them."""
_UNFINISHED = {"failed": "failed", "iteration_limit": "ran out of iterations"}


def describe_ending(summary: Mapping[str, Any]) -> str:
    """Return sentences on how the search ended, and why."""
    ending = join(_STATUS_SENTENCES[summary["status"]], summary["reason"])
    if "latest" not in summary or summary["status"] == "converged":
        return ending
    return f"For the earliest end: {ending}"


def describe_stability(study: Study, summary: Mapping[str, Any]) -> str:
    """Return a sentence on the timescale of recovery and on the holds, or "" if there is none."""
    if "mean" not in summary["after"]:  # The study failed before its final check.
        return ""
    holds = _holds_clause(summary)
    if "eigenvalue" not in summary["after"]:
        return f"In a fresh control run, {holds}." if study.holds else ""
    stability = _stability_clause(study, summary)
    return f"{stability}; {holds}." if study.parameters or study.holds else f"{stability}."


def answer_sentences(study: Study, summary: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Return the headline on when or where the model tips, and the sentences that may follow it.

    The headline begins with any reason not to trust it. Both are empty if nothing was asked.
    """
    if "mean" not in summary["after"]:  # The study failed before its final check.
        return [], []
    answers = answers_in(study, summary)
    best_fit = summary.get("best_fit", {})
    caveats = [best_fit["misfit_in_words"]] if best_fit.get("misfit") else []
    caveats += _describe_unfinished_ends(study, summary)
    if "latest" in summary and not answers.is_range:
        caveats.append(f"{NO_RANGE} This is the search for the earliest end.")
    caveats += [notice for notice in warnings_in(summary) if notice.code in _LEADING_CODES]
    questions = stated_questions(study, answers)
    sentences = [text for question in questions for text in question.describe(answers)]
    if sweep := study.settings.sweep:
        sentences = sentences or [_describe_sweep(study, sweep.parameter, summary)]
    if best_fit and answers.is_range:
        sentences += [
            "The range is a 95 % profile-likelihood interval, if the model's equations and its "
            "fixed parameters are right.",
            study.question.describe_best_fit(best_fit),
        ]
    return caveats + sentences[:1], sentences[1:]


def _describe_unfinished_ends(study: Study, summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence on the searches for an extreme that may have stopped short, if any has."""
    ends = extreme_ends(study, summary) if study.settings.iterations else {}
    endings = {
        name: "stalled" if end.get("stalled") else _UNFINISHED.get(end["status"])
        for name, end in ends.items()
    }
    clauses = [f"for the {name} end {ending}" for name, ending in endings.items() if ending]
    if not clauses or study.settings.target:
        return []
    return [f"The search {', and that '.join(clauses)}, so the true range may be wider."]


def describe_answer(study: Study, summary: Mapping[str, Any]) -> str:
    """Return all the sentences on when and where the model tips, or "" if nothing was asked."""
    headline, others = answer_sentences(study, summary)
    return join(*headline, *others)


def describe_confirmation(study: Study, answers: Answers) -> str:
    """Return sentences on whether plain runs agree with the answers, if any is known."""
    return join(*(each.describe_confirmation(answers) for each in stated_questions(study, answers)))


def _describe_sweep(study: Study, parameter: str, summary: Mapping[str, Any]) -> str:
    """Return a sentence on where the models collapse on the sweep's ramp."""
    before, after = (
        ThresholdAssessment(value=nan_to_none(summary[key]["collapse"]), kind=FORCED)
        for key in ("before", "after")
    )
    unit = study.model.unit(parameter)
    comparison = compare_thresholds(parameter, unit, before, after, "within the ramp's range")
    return f"On the ramp, where it lags behind its equilibrium, the model {comparison}."


def join(*sentences: str) -> str:
    """Return the sentences that are not empty, separated by spaces."""
    return " ".join(sentence for sentence in sentences if sentence)


def _stability_clause(study: Study, summary: Mapping[str, Any]) -> str:
    """Return a clause on how the timescale that was tuned has changed."""
    before = summary["before"]
    after = summary["after"]
    has_decay_time = before.get("slowest_mode", {}).get("decay_time") is not None
    if study.tunes_slowest_mode or (has_decay_time and not study.parameters):
        subject = "The slowest mode's decay time"
        old_time = before["slowest_mode"]["decay_time"]
        new_time = after["slowest_mode"]["decay_time"]
        is_significant = True
    else:
        subject = f"The autocorrelation time of {_name_observables(study)}"
        old_time = before["timescale"]
        new_time = after["timescale"]
        standard_error = math.hypot(before["eigenvalue_error"], after["eigenvalue_error"])
        is_significant = abs(after["eigenvalue"] - before["eigenvalue"]) >= 2 * standard_error
    old = format_quantity(old_time, summary["time_unit"])
    new = format_quantity(new_time, summary["time_unit"])
    if before["parameters"] == after["parameters"]:
        return f"{subject} is {old}{', and no parameter was changed' * bool(study.parameters)}"
    if not is_significant:
        return f"{subject} did not change measurably from {old}"
    if new_time > old_time:
        return f"{subject} rose from {old} to {new}, so the model is less stable"
    return f"{subject} fell from {old} to {new}, so the model is more stable"


def _name_observables(study: Study) -> str:
    names = ", ".join(study.observables[:MAX_OBSERVABLES_NAMED])
    return f"{names} and others" if len(study.observables) > MAX_OBSERVABLES_NAMED else names


def _holds_clause(summary: Mapping[str, Any]) -> str:
    """Return a clause on whether the held quantities ended within their tolerances."""
    holds = summary["holds"]
    missed = [name for name, hold in holds.items() if not hold["met"]]
    if missed:
        return f"{', '.join(missed)} ended outside the tolerance"
    if not holds:
        return "no quantity was held"
    if len(holds) == 1:
        return f"{next(iter(holds))} ended within its tolerance"
    return f"all {len(holds)} held quantities ended within their tolerances"
