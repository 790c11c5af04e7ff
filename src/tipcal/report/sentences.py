"""The outcome of a study (one calibration) in plain sentences, for the report and the terminal.

`summary` is the contents of the study's calibrated.yaml, whose sections `before` and `after`
describe the starting and the calibrated model. The threshold is the value of a forcing parameter at
which the model tips. A hold is a quantity that the study keeps within a tolerance.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tipcal.arrays import nan_to_none
from tipcal.config.study import Study
from tipcal.dynamics.threshold_problem import KIND_NAMES
from tipcal.outcome.summary import NO_RANGE
from tipcal.report.forced_sentences import (
    at_time,
    describe_scenario,
    describe_sudden_forcing,
    describe_thresholds_of_ends,
)
from tipcal.text import format_quantity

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


def describe_ending(summary: Mapping[str, Any]) -> str:
    """Return sentences on how the search ended, and why."""
    ending = _join(_STATUS_SENTENCES[summary["status"]], summary["reason"])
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


def describe_answer(study: Study, summary: Mapping[str, Any]) -> str:
    """Return sentences on when and where the model tips, or "" if the study did not ask."""
    if "mean" not in summary["after"]:  # The study failed before its final check.
        return ""
    if "threshold_range" in summary and study.settings.scenario is not None:
        threshold = describe_thresholds_of_ends(study, summary)
    elif "threshold_range" in summary:
        threshold = _describe_range(study, summary)
    else:
        threshold = describe_tipping(study, summary["before"], summary["after"])
    sudden = describe_sudden_forcing(study, summary["before"])
    return _join(
        summary.get("best_fit", {}).get("misfit_in_words", ""),
        f"{NO_RANGE} This is the search for the earliest end." * (NO_RANGE in summary["warnings"]),
        describe_scenario(study, summary),
        threshold,
        sudden,
        _describe_best_fit(study, summary),
    )


def _describe_best_fit(study: Study, summary: Mapping[str, Any]) -> str:
    """Return sentences on the best fit to forced records, and on what a range around it means."""
    best = summary.get("best_fit")
    if best is None or not {"threshold_range", "tipping_time_range"} & summary.keys():
        return ""
    text = (
        "The range is a 95 % profile-likelihood interval, if the model's equations and its fixed "
        "parameters are right."
    )
    if "tipping_time" in best:
        return f"{text} The best fit collapses {at_time(study, best['tipping_time'])}."
    if "threshold" in best and study.threshold is not None:
        unit = study.unit(study.threshold.parameter)
        return f"{text} The best fit tips at {format_quantity(best['threshold'], unit)}."
    return text


def _join(*sentences: str) -> str:
    """Return the sentences that are not empty, separated by spaces."""
    return " ".join(sentence for sentence in sentences if sentence)


def _describe_range(study: Study, summary: Mapping[str, Any]) -> str:
    """Return a sentence on the earliest and the latest threshold that the constraints allow."""
    assert study.threshold is not None
    forcing = study.threshold.parameter
    unit = study.unit(forcing)
    earliest, latest = summary["threshold_range"]
    limit = f"the limit, {format_quantity(study.threshold.limit, unit)}"
    if earliest is None:
        possible = f"does not tip as {forcing} goes to {limit}"
    elif latest is None:
        possible = (
            f"tips at {forcing} = {format_quantity(earliest, unit)} at the earliest, and need not "
            f"tip up to {limit}"
        )
    else:
        low, high = sorted([earliest, latest])
        interval = f"{format_quantity(low, unit='1')} and {format_quantity(high, unit)}"
        possible = f"tips between {forcing} = {interval}"

    before = summary["before"]
    if "threshold_reason" in before:
        as_given = "has an unknown threshold"
    elif before["threshold"] is None:
        as_given = "does not tip"
    else:
        as_given = f"tips at {format_quantity(before['threshold'], unit='1')}"
    return _join(
        f"Within these bounds and observations, {study.observables[0]} {possible}; "
        f"the model as given {as_given}.",
        _describe_mode(study, before, owner="As given, the"),
    )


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


@dataclass(frozen=True)
class _TippingPoints:
    """Where the starting and the calibrated model tip, with the phrases that qualify it."""

    forcing_name: str
    before: float | None
    """The forcing at which the starting model tips, or None if it does not."""
    after: float | None
    subject: str
    """The beginning of a sentence about them."""
    searched_range: str
    """A phrase for how far the forcing was taken, which can follow "has no threshold"."""
    digits: int = 3


def describe_tipping(study: Study, before: dict[str, Any], after: dict[str, Any]) -> str:
    """Return sentences on where the model tips, or "" if the study did not look for that."""
    if "threshold_reason" in after and study.threshold is not None:
        forcing_name = study.threshold.parameter
        return f"The threshold in {forcing_name} is unknown. {after['threshold_reason']}"
    points = _tipping_points(study, before, after)
    if points is None:
        return ""
    sentence = _compare_tipping_points(
        points,
        unit=study.unit(points.forcing_name),
        kind=after.get("threshold_kind", ""),
        was_unknown="threshold_reason" in before,
    )
    return _join(sentence, _describe_mode(study, after))


def _describe_mode(study: Study, model: Mapping[str, Any], owner: str = "The") -> str:
    """Return a sentence on the variables in which the critical mode lies, if there are several."""
    shares = model.get("threshold_mode")
    if not shares or len(study.state) == 1:
        return ""
    subject = f"{owner} mode that loses stability"
    if sum(shares.values()) < 0.5:
        return f"{subject} is spread over many variables, and is strongest in {', '.join(shares)}."
    parts = [f"{name} ({100 * share:.0f} %)" for name, share in shares.items()]
    return f"{subject} lies in {' and '.join(filter(None, [', '.join(parts[:-1]), parts[-1]]))}."


def _tipping_points(
    study: Study, before: dict[str, Any], after: dict[str, Any]
) -> _TippingPoints | None:
    """Return the thresholds, or else the collapses on a ramp, or None if neither was sought."""
    if "threshold" in after and study.threshold is not None:
        name = study.threshold.parameter
        furthest = (before | after).get("threshold_sought_to", study.threshold.limit)
        return _TippingPoints(
            forcing_name=name,
            before=before["threshold"],
            after=after["threshold"],
            subject="The model",
            searched_range=f"up to {name} = {format_quantity(furthest, study.unit(name))}",
            # Only continuation places a threshold more finely than to about 1 %.
            digits=5 if "threshold_mode" in after and not study.parameters else 3,
        )
    if study.settings.sweep is not None:
        return _TippingPoints(
            forcing_name=study.settings.sweep.parameter,
            before=nan_to_none(before["collapse"]),
            after=nan_to_none(after["collapse"]),
            subject="On the ramp, where it lags behind its equilibrium, the model",
            searched_range="within the ramp's range",
        )
    return None


def _compare_tipping_points(points: _TippingPoints, unit: str, kind: str, was_unknown: bool) -> str:
    """Return a sentence on where the calibrated model tips, and where the starting model did.

    `kind` is the calibrated model's bifurcation. `was_unknown` says that the starting model's
    threshold could not be determined.
    """
    old = None if points.before is None else format_quantity(points.before, unit, points.digits)
    if points.after is None:
        comparison = "" if old is None else f", whereas before calibration it tipped at {old}"
        return f"{points.subject} has no threshold {points.searched_range}{comparison}."
    new = format_quantity(points.after, unit, points.digits)
    if new == old:
        comparison = ""
    elif was_unknown:
        comparison = "; its threshold before calibration is unknown"
    elif old is None:
        comparison = f", whereas before calibration it had no threshold {points.searched_range}"
    else:
        comparison = f" instead of {old}"
    bifurcation = f" ({KIND_NAMES[kind]})" if kind and kind != "forced" else ""
    return f"{points.subject} tips at {points.forcing_name} = {new}{bifurcation}{comparison}."


def describe_confirmation(study: Study, summary: Mapping[str, Any]) -> str:
    """Return sentences on whether plain runs agree with the thresholds, if any is known.

    Plain runs are ordinary integrations at constant forcing, on either side of a threshold.
    """
    keys = ("before", "earliest", "latest") if "latest" in summary else ("before", "after")
    models = [summary[key] for key in keys]
    known = [model for model in models if "threshold" in model and "threshold_reason" not in model]
    if not known or study.threshold is None:
        return ""
    confirmations = {model.get("threshold_confirmed") for model in known}
    subject = "the threshold" if not study.parameters else "the thresholds"
    if False in confirmations:
        return f"Plain runs could not confirm {subject}: see the warnings."
    if None in confirmations:
        return f"No plain runs were made to confirm {subject}."
    if all(model["threshold"] is None for model in known):
        return "Plain runs confirm that it recovers from small disturbances all the way."
    between = known[0].get("threshold_confirmed_between")
    if study.parameters or between is None:
        return f"Plain runs from disturbed states, on either side, confirm {subject}."
    start = study.values[study.forcing_index]
    near, far = sorted(between, key=lambda forcing: abs(forcing - start))
    return (
        f"Plain runs confirm {subject}: the model recovers from a small disturbance at "
        f"{study.threshold.parameter} = {near:.4g}, and does not at {far:.4g}."
    )
