"""Calibration in one call, for notebooks and scripts.

A study (one calibration) is a graph of jobs, each of which performs one stage, such as a model run
or a fit. This module runs the same jobs as the Snakemake workflow, but keeps results in memory.
"""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import yaml
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from tipcal.config.loading import ModelSource
from tipcal.config.reading import validate
from tipcal.config.study import Study
from tipcal.errors import ConfigError
from tipcal.methods.registry import AnySettings, validate_study
from tipcal.model.base import BaseModel
from tipcal.model.python import Model
from tipcal.records.iteration import halts
from tipcal.records.labels import label
from tipcal.records.progress import Status
from tipcal.report.sentences import describe_answer, describe_stability
from tipcal.report.terminal import describe_iteration
from tipcal.simulation.compiler import forget_if_changed
from tipcal.simulation.factory import simulator_for
from tipcal.stages.graph import Job, StudyGraph
from tipcal.stages.perform import perform
from tipcal.stages.wiring import settings_keys


def calibrate(
    model: BaseModel | str | Path,
    parameters: Mapping[str, Any] | Sequence[str] = (),
    *,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Calibrate a model, and return the history of the search.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        parameters: the names of the parameters that may change, or a mapping from those names to
            bounds such as `{"min": 0, "max": 1}`. Without any, the model is only measured.
        progress: whether to show a progress bar.
        **settings: any other key of a study in config.yaml, such as `hold`, `target` or `seed`.

    Returns:
        What history.nc would hold, and the variables of any sweep.nc and threshold.nc. The
        attributes `status` and `reason` say how the study ended, `answer` gives its result in
        sentences, and `summary` holds the text of calibrated.yaml.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    dataset = run_study(make_study(model, parameters, **settings), progress)
    summary = yaml.safe_load(dataset.attrs["summary"])
    if summary["status"] in (Status.FAILED, Status.INFEASIBLE):
        warnings.warn(f"{summary['status']}: {summary['reason']}", stacklevel=2)
    for warning in summary["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return dataset


def run_study(study: Study, progress: bool) -> xr.Dataset:
    """Run all the jobs of a study, and return what `calibrate` does."""
    results: dict[Job, Any] = {}
    if study.latest_study is not None:  # `goal: range` first searches for the latest threshold.
        _run_jobs(StudyGraph(study.latest_study), results, progress)
    graph = StudyGraph(study)
    _run_jobs(graph, results, progress)
    return _as_dataset(graph, results)


def make_study(
    model: BaseModel | str | Path, parameters: Mapping[str, Any] | Sequence[str], **settings: Any
) -> Study:
    """Return the validated study that these arguments of `calibrate` describe."""
    if not isinstance(model, BaseModel | str | Path):
        raise ConfigError(f"model: expected a tipcal.Model, a name or a path, got {model!r:.80}.")
    source = ModelSource(model)
    raw_settings = {"model": source.name, "parameters": parameters, **settings}
    study = Study("study", validate(AnySettings, raw_settings), source)
    validate_study(study)
    if isinstance(study.model, Model):
        forget_if_changed(study.model)  # Its compiled code may be out of date in a notebook.
    return study


def speaker(show_progress: bool) -> Callable[[str], None]:
    """Return a function that prints a line without its study's name, or that does nothing."""
    if not show_progress:
        return lambda line: None
    return lambda line: tqdm.write(line.partition(": ")[2], file=sys.stderr)


def _run_jobs(graph: StudyGraph, results: dict[Job, Any], show_progress: bool) -> None:
    """Run the jobs of `graph` in turn, and add to `results` those that later jobs need."""
    study = graph.study
    max_iterations = study.settings.starts * (study.settings.iterations + 1)
    say = speaker(show_progress)
    with (
        threadpool_limits(1),  # Otherwise rounding in BLAS would depend on the number of cores.
        study.source.local_imports(),
        tqdm(total=max_iterations, disable=not show_progress, unit="iteration") as bar,
    ):
        for job in graph.jobs():
            if job.stage == "figures":
                continue
            inputs = {
                name: [results[input_job] for input_job in input_jobs]
                for name, input_jobs in graph.needs(job).items()
            }
            result = perform(job, inputs, study, partial(simulator_for, study), say)
            results[job] = result
            # If a job of an iteration stops the search or rejects a step, later jobs are skipped.
            graph.record_outcome(job, job.number > 0 and halts(result.contents))
            if job.stage == "var_fit":
                line = describe_iteration(study, job, result)
                bar.set_description_str(line[:90], refresh=False)  # This leaves room for the bar.
                bar.update()
            if job.stage == "update":
                _discard_intermediate_results(graph, job, results)
        bar.total = bar.n  # A search that stops early has still finished.


def _discard_intermediate_results(graph: StudyGraph, update: Job, results: dict[Job, Any]) -> None:
    """Free the memory of the iteration that `update` ends, but for what the history needs."""
    for job in graph.iteration(update.start, update.number):
        if job.stage not in ("var_fit", "update"):
            results.pop(job, None)


def _as_dataset(graph: StudyGraph, results: dict[Job, Any]) -> xr.Dataset:
    """Return the history, any sweep and thresholds, and the summary, as one labelled dataset."""
    study = graph.study
    settings = study.describe(settings_keys(study, "summary"))
    dataset = label(results[graph.job("history")], study, "history", 0, settings)
    for stage in ("sweep", "threshold", "forced"):
        if record := results.get(graph.job(stage)):
            dataset = dataset.assign(label(record, study, stage, 0, settings).data_vars)
    summary = results[graph.job("summary")]
    return dataset.assign_attrs(
        summary=yaml.safe_dump(summary, sort_keys=False, allow_unicode=True),
        answer=describe_answer(study, summary) or describe_stability(study, summary),
    )
