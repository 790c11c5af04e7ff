"""Doing one job of a study, given the results (records) of the jobs that it needs.

Both the Snakemake workflow and `calibrate` do their jobs here, and so give the same results.
`graph` describes the jobs, and the names under which each is given its inputs.
"""

from collections.abc import Callable
from typing import Any

from tipcal.costs.analysis import measure_baseline, measure_subset, summarise_cost
from tipcal.methods.protocol import Latest
from tipcal.methods.registry import method_of
from tipcal.outcome.assess import ASSESSING_STAGES
from tipcal.outcome.check import check
from tipcal.outcome.history import compile_history
from tipcal.outcome.ranges import summarise_range
from tipcal.outcome.summary import summarise
from tipcal.outcome.sweep import sweep
from tipcal.records.base import Record
from tipcal.records.iteration import Skipped
from tipcal.records.progress import Work
from tipcal.records.proposals import Update
from tipcal.records.runs import RunRecord
from tipcal.search.context import Context
from tipcal.search.starts import scatter
from tipcal.simulation.simulator import Simulator
from tipcal.stages.graph import Job
from tipcal.stages.iteration import STAGES
from tipcal.stages.wiring import settings_keys
from tipcal.study.study import CostStudy, Study
from tipcal.study.subsets import choose_subsets

Inputs = dict[str, list[Any]]
"""The results of the jobs in `Graph.needs`, under the same names. Most lists have one entry."""


def perform(
    job: Job,
    inputs: Inputs,
    study: Any,
    new_simulator: Callable[[], Simulator],
    say: Callable[[str], None],
) -> Any:
    """Return a job's result: a record, or for the stage `summary` a dictionary.

    `study` is a `Study` or a `CostStudy`. `new_simulator` is called only if the job runs the model.
    `say` shows the user a finding that should not wait for the end of the job.
    """
    if "cause" in inputs:  # An earlier job has left this one nothing to do.
        if job.stage == "update":
            return Update(progress=inputs["cause"][0].progress)
        return Skipped(reason="The study has stopped, or its last step was rejected.")
    if "parts" in inputs:
        return RunRecord.pool(inputs["parts"])
    if job.stage in STAGES:
        return _perform_iteration_stage(job, inputs, study, new_simulator)
    if job.stage == "summary":
        return _summary(study, _first_of_each(inputs))
    if isinstance(study, CostStudy):
        return _perform_cost_stage(job, inputs, study, new_simulator)
    view = _restricted(study, job)
    if job.stage in ASSESSING_STAGES:
        questions = [question for question in study.questions if question.stage == job.stage]
        records = _first_of_each(inputs)
        return ASSESSING_STAGES[job.stage](view, questions, new_simulator(), records, say)
    return _perform_outside_iterations(job, inputs, view, new_simulator)


def _first_of_each(inputs: Inputs) -> dict[str, Any]:
    """Return the first result under each name, which for most names is the only one."""
    return {name: results[0] for name, results in inputs.items()}


def _restricted(study: Any, job: Job) -> Any:
    """Return a view of the study that raises an error if the job reads an undeclared setting."""
    return study.restricted(settings_keys(study, job.stage, job.number))


def _perform_iteration_stage(
    job: Job, inputs: Inputs, study: Study, new_simulator: Callable[[], Simulator]
) -> Record:
    """Return the record of one of an iteration's seven stages, with the model steps it took."""
    records = _first_of_each(inputs)
    method = method_of(study, _latest_measurement(records))
    context = Context(
        study=_restricted(study, job),
        method=method,
        start=job.start,
        number=job.number,
        part=method.parts(job.stage, study).index(job.part) if job.part else 0,
        records=records,
        new_simulator=new_simulator,
    )
    record = STAGES[job.stage](context, method)
    return record.replace(**context.costs) if isinstance(record, Work) else record


def _latest_measurement(records: dict[str, Any]) -> Latest | None:
    """Return the latest measurement among the records that a stage is given, if there is any."""
    if "var_fit" in records:
        return records["var_fit"].progress.best
    if "fixed_run" in records:
        return records["fixed_run"]
    if "update" in records:
        return records["update"].progress.best
    return records.get("equilibrium")


def _perform_outside_iterations(
    job: Job, inputs: Inputs, study: Study, new_simulator: Callable[[], Simulator]
) -> Record:
    """Return the record of a stage that begins a further search, or that follows the searches."""
    records = _first_of_each(inputs)
    final_states = [record.progress for record in inputs.get("ends", ())]
    match job.stage:
        case "scatter":
            return scatter(study, records["first"], job.start)
        case "check":
            return check(study, new_simulator(), records["first"].progress, final_states)
        case "history":
            fits_by_start = [fits for name, fits in inputs.items() if name.startswith("fits_")]
            return compile_history(study, fits_by_start, final_states, records["check"])
        case "sweep":
            return sweep(study, new_simulator(), records["check"])
    raise ValueError(f"A study has no stage {job.stage!r} that makes a record.")


def _perform_cost_stage(
    job: Job, inputs: Inputs, study: CostStudy, new_simulator: Callable[[], Simulator]
) -> Record:
    """Return the record of one stage of a cost study."""
    restricted_study = _restricted(study, job)
    if job.stage == "baseline":
        return measure_baseline(restricted_study, new_simulator())
    baseline = inputs["baseline"][0]
    if job.stage == "subset":
        subset = choose_subsets(study)[job.part]
        return measure_subset(restricted_study, new_simulator(), baseline, subset)
    return summarise_cost(restricted_study, baseline, inputs["subsets"])


def _summary(study: Study, records: dict[str, Any]) -> dict[str, Any]:
    """Return the contents of calibrated.yaml, with both ends if a range of thresholds is sought."""
    summary = summarise(study, records)
    return summarise_range(study, summary, records["latest"]) if "latest" in records else summary
