"""Doing one job. Snakemake and `calibrate` both come through here, and so agree."""

from collections.abc import Callable
from typing import Any

from tipcal.config.subsets import choose_subsets
from tipcal.costs.analysis import measure_baseline, measure_subset, summarise_cost
from tipcal.methods.registry import method_of
from tipcal.outcome.check import check
from tipcal.outcome.history import compile_history
from tipcal.outcome.summary import summarise, with_far_end
from tipcal.outcome.sweep import sweep
from tipcal.outcome.threshold import find_thresholds
from tipcal.records.iteration import FixedRunRecord, Point, RunRecord, Skipped, Update, Work
from tipcal.search.context import Context
from tipcal.search.starts import scatter
from tipcal.simulation.simulator import Simulator
from tipcal.stages.graph import Job
from tipcal.stages.iteration import STAGES
from tipcal.stages.wiring import settings_keys


def perform(
    job: Job, given: dict[str, list[Any]], study: Any, new_simulator: Callable[[], Simulator]
) -> Any:
    """`given` holds the results of the jobs that the graph says this one needs."""
    one = {name: results[0] for name, results in given.items()}
    if "cause" in one:
        if job.stage == "update":
            return Update(progress=one["cause"].progress)
        return Skipped(reason="The study has stopped, or its last step was rejected.")
    if "parts" in given:
        return RunRecord.pool(given["parts"])
    view = study.restricted(settings_keys(study, job.stage, job.number))
    if job.stage in STAGES:
        method = method_of(study, _latest_measurement(one))
        part = method.parts(job.stage, study).index(job.part) if job.part else 0
        context = Context(view, method, job.start, job.number, part, one, new_simulator)
        record = STAGES[job.stage](context, method)
        return record.replace(**context.costs) if isinstance(record, Work) else record
    ends = [record.progress for record in given.get("ends", ())]
    chains = [fits for name, fits in given.items() if name.startswith("fits_")]
    others: dict[str, Callable[[], Any]] = {
        "scatter": lambda: scatter(view, one["first"], job.start),
        "check": lambda: check(view, new_simulator(), one["first"].progress, ends),
        "history": lambda: compile_history(view, chains, ends, one["check"]),
        "sweep": lambda: sweep(view, new_simulator(), one["check"]),
        "threshold": lambda: find_thresholds(
            view, new_simulator(), one["check"], one.get("latest")
        ),
        "summary": lambda: _summary(study, one),
        "baseline": lambda: measure_baseline(view, new_simulator()),
        "subset": lambda: measure_subset(
            view, new_simulator(), one["baseline"], choose_subsets(study)[job.part]
        ),
        "cost": lambda: summarise_cost(view, one["baseline"], given["subsets"]),
    }
    return others[job.stage]()


def _latest_measurement(records: dict[str, Any]) -> Point | FixedRunRecord | None:
    """Return the latest measurement among the records that a stage is given, if there is any."""
    if "var_fit" in records:
        return records["var_fit"].progress.best
    if "fixed_run" in records:
        return records["fixed_run"]
    return records["update"].progress.best if "update" in records else None


def _summary(study: Any, one: dict[str, Any]) -> dict[str, Any]:
    summary = summarise(study, one["check"], one["history"], one.get("sweep"), one.get("threshold"))
    return with_far_end(summary, one["latest"]) if "latest" in one else summary
