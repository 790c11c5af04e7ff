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
from tipcal.outcome.comparison import summarise_comparison
from tipcal.outcome.history import compile_history
from tipcal.outcome.ranges import summarise_range
from tipcal.outcome.summary import summarise
from tipcal.outcome.sweep import sweep
from tipcal.records.progress import Skipped, Work
from tipcal.records.proposals import Update
from tipcal.records.runs import RunRecord
from tipcal.search.context import Context
from tipcal.search.starts import scatter
from tipcal.simulation.simulator import Simulator
from tipcal.stages.graph import Job
from tipcal.stages.iteration import STAGES
from tipcal.stages.wiring import settings_keys
from tipcal.study.comparison import Comparison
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

    `study` is any `Experiment`. `new_simulator` is called only if the job runs the model.
    `say` shows the user a finding that should not wait for the end of the job.
    """
    if "cause" in inputs:  # An earlier job has left this one nothing to do.
        if job.stage == "update":
            return Update(progress=inputs["cause"][0].progress)
        return Skipped(reason="The study has stopped, or its last step was rejected.")
    if "parts" in inputs:
        return RunRecord.pool(inputs["parts"])
    records = {name: results[0] for name, results in inputs.items()}
    if isinstance(study, Comparison):
        return summarise_comparison(study, records)
    if job.stage == "summary":  # This is the contents of calibrated.yaml.
        summary = summarise(study, records)
        return (
            summarise_range(study, summary, records["latest"]) if "latest" in records else summary
        )
    # This view of the study raises an error if the job reads a setting that it has not declared.
    view = study.restricted(settings_keys(study, job.stage, job.number))
    final_states = [record.progress for record in inputs.get("ends", ())]
    match job.stage:
        case stage if stage in STAGES:
            method = method_of(study, _latest_measurement(records))
            part = method.parts(stage, study).index(job.part) if job.part else 0
            context = Context(view, method, job.start, job.number, part, records, new_simulator)
            record = STAGES[stage](context, method)
            return record.replace(**context.costs) if isinstance(record, Work) else record
        case stage if stage in ASSESSING_STAGES:
            questions = [question for question in study.questions if question.stage == stage]
            return ASSESSING_STAGES[stage](view, questions, new_simulator(), records, say)
        case "scatter":
            return scatter(view, records["first"], job.start)
        case "check":
            return check(view, new_simulator(), records["first"].progress, final_states)
        case "history":
            fits_by_start = [fits for name, fits in inputs.items() if name.startswith("fits_")]
            return compile_history(view, fits_by_start, final_states, records["check"])
        case "sweep":
            return sweep(view, new_simulator(), records["check"])
        # The remaining stages are those of a cost study.
        case "baseline":
            return measure_baseline(view, new_simulator())
        case "subset":
            subset = choose_subsets(study)[job.part]
            return measure_subset(view, new_simulator(), records["baseline"], subset)
        case "cost":
            return summarise_cost(view, records["baseline"], inputs["subsets"])
    raise ValueError(f"A study has no stage {job.stage!r} that makes a record.")


def _latest_measurement(records: dict[str, Any]) -> Latest | None:
    """Return the latest measurement among the records that a stage is given, if there is any."""
    if "var_fit" in records:
        return records["var_fit"].progress.best
    if "fixed_run" in records:
        return records["fixed_run"]
    if "update" in records:
        return records["update"].progress.best
    return records.get("equilibrium")
