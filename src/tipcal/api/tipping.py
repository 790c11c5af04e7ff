"""Where or when a model tips, and how early or late it could, each in one call.

Each answer is that of a study. But a study also measures how the model fluctuates under noise,
which a bifurcation does not need. So if nothing else is asked, a smooth Python model goes straight
from its equilibrium to the stage that answers the question.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from tipcal.api.results import FoundRange, FoundThreshold, FoundTippingTime, Result
from tipcal.api.studies import Outcome, make_study, run_study, speaker
from tipcal.config.settings import Threshold
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.settling.settle import settle_start
from tipcal.dynamics.threshold_problem import UNKNOWN
from tipcal.errors import ConfigError, ModelFailure, UnreliableJacobian, Unstable
from tipcal.methods.registry import method_of
from tipcal.model.base import BaseModel
from tipcal.model.python import Model
from tipcal.notices import Code
from tipcal.outcome.answers import (
    Entries,
    answer_entries,
    answer_warnings,
    answers_in,
    assessments_in,
    stated_questions,
    warning_entries,
    warnings_in,
)
from tipcal.outcome.assess import assess_models, subject_of
from tipcal.outcome.ranges import is_valid_end
from tipcal.records.progress import UNSUCCESSFUL, Status
from tipcal.records.versions import INITIAL
from tipcal.report.sentences import describe_answer, describe_confirmation, describe_ending, join
from tipcal.simulation.progress_log import ProgressLog
from tipcal.simulation.python import PythonSimulator
from tipcal.study.labels import label
from tipcal.study.study import Study
from tipcal.tipping.assessment import Answers
from tipcal.tipping.bifurcation import Bifurcation
from tipcal.tipping.threshold import ThresholdAssessment, ThresholdQuestion

R = TypeVar("R", bound=Result)


def find_threshold(
    model: BaseModel | str | Path,
    parameter: str,
    limit: float,
    *,
    progress: bool = True,
    **settings: Any,
) -> FoundThreshold:
    """Return where a model tips, as one parameter goes from its own value towards `limit`.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        parameter: the name of the forcing.
        limit: the value of the forcing at which to stop looking.
        progress: whether to print the threshold as soon as it is found.
        **settings: the other keys of `threshold` in config.yaml, such as `way_back`, `confirm` or
            `within`; or keys of a study, such as `collapse`, `set` or `observables`.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    _refuse("find_threshold", settings, "parameters", "threshold", "scenario")
    own = {key: settings.pop(key) for key in Threshold.model_fields if key in settings}
    threshold = {"parameter": parameter, "limit": limit, **own}
    study = make_study(model, (), threshold=threshold, **settings)
    outcome = _only_bifurcation(study, progress) or run_study(study, progress)
    return _with_warnings_shown(_one_model(study, outcome, "before"))


def find_tipping_time(
    model: BaseModel | str | Path,
    scenario: Mapping[str, Any],
    collapse: Mapping[str, Any],
    *,
    progress: bool = True,
    **settings: Any,
) -> FoundTippingTime:
    """Return when a model collapses under a scenario, which starts from its unforced state.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        scenario: the forcing through time, such as
            `{"parameter": "H", "times": [2000, 2300], "values": [0, 1]}`. It takes all the keys of
            a study's `scenario`, such as `file`, `forcings`, `rescue` and `stretch`.
        collapse: the levels at which the model counts as tipped, such as `{"q": {"below": 0}}`.
        progress: whether to show a progress bar.
        **settings: other keys of a study in config.yaml, such as `set`, `method` or `seed`.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    _refuse("find_tipping_time", settings, "parameters")
    study = make_study(model, (), scenario=scenario or {}, collapse=collapse, **settings)
    return _with_warnings_shown(_one_model(study, run_study(study, progress), "before"))


def find_range(
    model: BaseModel | str | Path,
    parameters: Mapping[str, Any] | Sequence[str],
    *,
    progress: bool = True,
    **settings: Any,
) -> FoundRange:
    """Return the models that tip earliest and latest, while the held quantities stay as they are.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        parameters: the parameters that may change, with bounds such as `{"min": 0, "max": 1}`.
        progress: whether to show a progress bar.
        **settings: keys of a study in config.yaml. Give `threshold`, or `scenario` and `collapse`.
            `hold` says what must stay as it is, and `method` is "auto" by default.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    _refuse("find_range", settings, "goal")
    study = make_study(model, parameters, goal="range", **{"method": "auto"} | settings)
    outcome = run_study(study, progress)
    summary = outcome.summary
    given, earliest, latest = (
        _one_model(study, outcome, section) for section in ("before", "earliest", "latest")
    )
    has_failed = summary["status"] in UNSUCCESSFUL
    answer = describe_answer(study, summary)
    result = FoundRange(
        given=given,
        earliest=earliest,
        latest=latest,
        details=summary,
        dataset=_table_of(study, {"given": given, "earliest": earliest, "latest": latest}),
        _answer=join(
            describe_ending(summary) * has_failed,
            answer,
            answer and describe_confirmation(study, answers_in(study, summary)),
        ),
        _models=given._models | earliest._models | latest._models,
        **_shared_fields(study, summary),
    )
    return _with_warnings_shown(result)


def _refuse(function: str, settings: Mapping[str, Any], *keys: str) -> None:
    for key in keys:
        if key in settings:
            raise ConfigError(f"{function} takes no `{key}`. For that, use `calibrate`.")


def _with_warnings_shown(result: R) -> R:
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=3)
    return result


def _only_bifurcation(study: Study, progress: bool) -> Outcome | None:
    """Return the threshold of a Python model with a smooth equilibrium, or None for any other."""
    question, settings = study.question, study.settings
    asks_more = method_of(study).measures_threshold or settings.sweep or settings.observations
    if asks_more or not isinstance(question, Bifurcation) or not isinstance(study.model, Model):
        return None
    with threadpool_limits(1), study.source.local_imports():
        simulator = PythonSimulator(study.setup, compiles_late=True)
        simulator.log = ProgressLog(question.stage, study.model) if progress else None
        try:
            equilibrium = settle_start(simulator, settings.equilibration, is_only_one=True)
            linear = Linearisation.with_selected_steps(simulator, equilibrium)
            if linear.decay_rate <= 0:
                raise Unstable("the equilibrium is unstable")
        except ModelFailure as failure:
            if settings.collapse or isinstance(failure, UnreliableJacobian):
                return None  # A study can do without an equilibrium, or without a Jacobian.
            failed = {"status": Status.FAILED, "reason": f"At its starting parameters {failure}."}
            costs = {"model_steps": simulator.steps, "confirmation_steps": 0}
            return Outcome({**failed, "before": {}, "warnings": [], **costs}, xr.Dataset())
        known = {"recovery_steps": 1 + 1 / linear.decay_rate}
        subject = subject_of(study, simulator, equilibrium, INITIAL, speaker(progress), **known)
        record = assess_models([question], [subject], latest=None)
    # Whether the model can be compiled matters little to so short a job.
    notices = [notice for notice in simulator.notices if notice.code is not Code.NOT_COMPILED]
    summary = {
        "status": Status.MEASURED,
        "before": answer_entries(study, {question.stage: record}, INITIAL),
        **warning_entries([*notices, *answer_warnings(study, {question.stage: record})]),
        "model_steps": record.threshold_steps,
        "confirmation_steps": record.confirmation_steps or 0,
    }
    return Outcome(summary, label(record, study, question.stage, 0, {}))


def _one_model(study: Study, outcome: Outcome, section: str) -> Any:
    """Return the result for the model in the summary's section `before`, `earliest` or `latest`."""
    summary, details = outcome.summary, outcome.summary[section]
    dataset = outcome.latest if section == "latest" and outcome.latest else outcome.dataset
    question, fields = study.question, _shared_fields(study, summary)
    assessments = assessments_in(study, details)
    key = question.assessment.key(question.assessment.ranged[0], question.name)
    models = {}
    if question.name in assessments and (section == "before" or is_valid_end(study, details)):
        answers = Answers(assessments, assessments)
        sentences = [
            text for each in stated_questions(study, answers) for text in each.describe(answers)
        ]
        text = join(*sentences, describe_confirmation(study, answers))
        if section == "before":
            models["as given"] = dataset.sel(version="initial")
        else:
            models[section] = dataset.sel(version="calibrated")
    else:
        ending = summary if section == "before" else details
        has_failed = ending["status"] in UNSUCCESSFUL
        reason = ending["reason"] if has_failed else join(*summary["warnings"])
        text = f"The model's {key.replace('_', ' ')} is unknown. {reason}"
        assessments = {}
    fields |= {"dataset": dataset, "parameters": details.get("parameters", {})}
    fields |= {"details": details, "_answer": text, "_models": models}
    found: Any = assessments.get(question.name)
    if not isinstance(question, ThresholdQuestion):
        names = {each.name for each in dataclasses.fields(FoundTippingTime)}
        answer = found.model_dump(include=names) if found else {}
        unknown: dict[str, Any] = {"tipping_time": None, "critical_scale": None}
        return FoundTippingTime(is_known=bool(found), **unknown | answer, **fields)
    if found is None:
        found = ThresholdAssessment(value=None, kind=UNKNOWN, reason=reason)
        fields["details"] = details | found.entries(question.name)
        fields["warnings"] = [Code.THRESHOLD_UNKNOWN.notice(text), *warnings_in(summary)]
    return FoundThreshold(
        threshold=found.value,
        kind=found.kind,
        confirmed=found.confirmed,
        abrupt=found.abrupt,
        return_threshold=found.return_threshold,
        mode=found.mode or {},
        **fields,
    )


def _shared_fields(study: Study, summary: Entries) -> dict[str, Any]:
    """Return the fields that all the results of one study have in common."""
    notices = list(warnings_in(summary))
    if summary["status"] in UNSUCCESSFUL:
        notices.insert(
            0, Code.SEARCH_UNFINISHED.notice(f"{summary['status']}: {summary['reason']}")
        )
    costs = {key: summary[key] for key in ("model_steps", "confirmation_steps")}
    return {"warnings": notices, **costs, "_study": study}


def _table_of(study: Study, models: Mapping[str, Any]) -> xr.Dataset:
    """Return the parameters and the answers of a range's models. A missing answer is NaN."""
    values = [list(model.parameters.values()) for model in models.values()]
    variables: dict[str, Any] = {"parameter_value": (("model", "parameter"), values)}
    question = study.question
    for key in (
        question.assessment.key(name, question.name) for name in question.assessment.ranged
    ):
        variables[key] = "model", np.array([getattr(each, key) for each in models.values()], float)
    return xr.Dataset(variables, {"model": list(models), "parameter": study.parameters})
