"""A study's answers and warnings, into and out of the contents of calibrated.yaml."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tipcal.notices import Code, Notice, Notices, with_codes
from tipcal.records.versions import CALIBRATED, INITIAL
from tipcal.study.study import Study
from tipcal.tipping.assessment import Answers, Assessment
from tipcal.tipping.question import Question, Records

Entries = Mapping[str, Any]
"""The contents of calibrated.yaml, or one model's section of them."""


def answer_entries(study: Study, records: Records, version: int) -> dict[str, Any]:
    """Return the entries that the study's questions add to the section `before` or `after`."""
    entries: dict[str, Any] = {}
    for question in study.questions:
        if assessment := question.read(records, version):
            entries |= assessment.entries(question.name)
    return entries


def answer_warnings(study: Study, records: Records) -> Iterator[Notice]:
    """Yield the warnings about the answers to the study's questions."""
    names = study.name_of(INITIAL), study.name_of(CALIBRATED)
    for question in study.questions:
        if question.stage in records:
            yield from question.cautions(records[question.stage], names)
    if "forced" in records and (failure := records["forced"].forced_failure):
        yield Code.FORCED_RUNS_FAILED.notice(f"The forced runs gave no result. {failure}")


def assessments_in(study: Study, entries: Entries) -> dict[str, Assessment]:
    """Return the assessments in one model's section, by the names of their questions."""
    return {
        question.name: assessment
        for question in study.questions
        if (assessment := question.assessment.from_entries(entries, question.name))
    }


def answers_in(study: Study, summary: Entries) -> Answers:
    """Return the assessments of all the models in calibrated.yaml."""
    return Answers(
        given=assessments_in(study, summary["before"]),
        calibrated=assessments_in(study, summary["after"]),
        latest=assessments_in(study, summary["latest"]) if "latest" in summary else None,
        is_range=any(key.endswith("_range") for key in summary),
        is_tuned=bool(study.parameters),
        has_changed=summary["after"]["parameters"] != summary["before"]["parameters"],
    )


def stated_questions(study: Study, answers: Answers) -> list[Question]:
    """Return a question for each answer that is to be told, with the leading one first."""
    by_name = {each.name: each for each in reversed(study.questions) if each.is_stated}
    return [
        by_name[name] for name in by_name if name in answers.given and name in answers.calibrated
    ]


def warning_entries(notices: Iterable[Notice]) -> dict[str, list[str]]:
    """Return the entries `warnings` and `warning_codes`."""
    notices = list(notices)
    return {
        "warnings": [str(notice) for notice in notices],
        "warning_codes": [str(notice.code) for notice in notices],
    }


def warnings_in(summary: Entries) -> Notices:
    """Return the warnings in calibrated.yaml."""
    return with_codes(summary["warnings"], summary.get("warning_codes", ()))
