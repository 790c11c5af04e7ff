"""Making and running a study, for the functions that notebooks and scripts call.

This runs the same jobs as the Snakemake workflow, but keeps results in memory.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from tipcal.config.loading import ModelSource
from tipcal.config.reading import validate
from tipcal.errors import ConfigError
from tipcal.methods.registry import AnySettings, validate_study
from tipcal.model.base import BaseModel
from tipcal.model.python import Model
from tipcal.outcome.comparison import summarise_comparison
from tipcal.records.progress import halts
from tipcal.report.terminal import describe_iteration
from tipcal.simulation.compiler import forget_if_changed
from tipcal.simulation.factory import simulator_for
from tipcal.stages.graph import Job, StudyGraph
from tipcal.stages.perform import perform
from tipcal.stages.wiring import describe_stage
from tipcal.study.comparison import Comparison, study_or_comparison
from tipcal.study.labels import label
from tipcal.study.study import Study


class Outcome(NamedTuple):
    """What a study has found."""

    summary: dict[str, Any]
    """The contents of calibrated.yaml."""
    dataset: xr.Dataset
    """The variables of history.nc, and of any sweep.nc, threshold.nc and forced.nc."""
    latest: xr.Dataset | None = None
    """The same for a range's search for its latest end."""


def run_study(study: Study, progress: bool) -> Outcome:
    """Run all the jobs of a study. With `goal: range`, the search for the latest end goes first."""
    results: dict[Job, Any] = {}
    datasets = []
    for graph in map(StudyGraph, filter(None, [study.latest_study, study])):
        _run_jobs(graph, results, progress)
        datasets.append(_as_dataset(graph, results))
    return Outcome(results[graph.job("summary")], *reversed(datasets))


def run_comparison(comparison: Comparison, progress: bool) -> Outcome:
    """Run the study of each scenario in turn. The dataset has theirs along `scenario`."""
    outcomes = {name: run_study(study, progress) for name, study in comparison.studies.items()}
    summary = summarise_comparison(
        comparison, {name: each.summary for name, each in outcomes.items()}
    )
    datasets = [each.dataset for each in outcomes.values()]
    sizes = {
        dim: max(each.sizes.get(dim, 0) for each in datasets) for d in datasets for dim in d.dims
    }
    # Searches and curves differ in length, so the shorter ones are padded with NaN.
    padded = [
        each.pad(
            {dim: (0, sizes[dim] - each.sizes[dim]) for dim in each.dims if dim not in each.indexes}
        )
        for each in datasets
    ]
    names = xr.DataArray(list(outcomes), dims="scenario")
    dataset = xr.concat(
        padded, names, data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )
    return Outcome(summary, dataset)


def make_entry(
    model: BaseModel | str | Path, parameters: Mapping[str, Any] | Sequence[str], **settings: Any
) -> Study | Comparison:
    """Return the validated study, or the several, that these arguments of `calibrate` describe."""
    source = source_of(model)
    raw_settings = {"model": source.name, "parameters": parameters, **settings}
    return study_or_comparison(
        "study", validate(AnySettings, raw_settings), source, "", validate_study
    )


def make_study(
    model: BaseModel | str | Path, parameters: Mapping[str, Any] | Sequence[str], **settings: Any
) -> Study:
    """Return the same, for a function that answers for one scenario at most."""
    study = make_entry(model, parameters, **settings)
    if isinstance(study, Comparison):
        raise ConfigError(
            "scenarios: give this function one `scenario` at a time, or use `calibrate`."
        )
    return study


def source_of(model: BaseModel | str | Path) -> ModelSource:
    """Return the model that the user has passed, or has named."""
    if not isinstance(model, BaseModel | str | Path):
        raise ConfigError(f"model: expected a tipcal.Model, a name or a path, got {model!r:.80}.")
    source = ModelSource(model)
    if isinstance(source.model, Model):
        forget_if_changed(source.model)  # Its compiled code may be out of date in a notebook.
    return source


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
            job_name = job.stage if show_progress else ""
            new_simulator = partial(simulator_for, study.setup, job_name=job_name)
            result = perform(job, inputs, study, new_simulator, say)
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
    """Return the history, and any sweep, thresholds and forced runs, as one labelled dataset."""
    study = graph.study
    settings = describe_stage(study, "summary")
    dataset = label(results[graph.job("history")], study, "history", 0, settings)
    for stage in ("sweep", "threshold", "forced"):
        if record := results.get(graph.job(stage)):
            labelled = label(record, study, stage, 0, settings)
            kinds = {key: text for key, text in labelled.attrs.items() if key.endswith("_kind")}
            dataset = dataset.assign(labelled.data_vars).assign_attrs(kinds)
    return dataset
