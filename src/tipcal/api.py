"""Calibration in one call, for notebooks: the same stages as the workflow, and no files."""

import warnings
from collections.abc import Mapping, Sequence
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
from tipcal.model.python import BaseModel, Model
from tipcal.records.iteration import Status, halts
from tipcal.records.labels import label
from tipcal.report.terminal import describe_iteration
from tipcal.simulation.compiler import forget_if_changed
from tipcal.simulation.factory import simulator_for
from tipcal.stages.graph import Job, StudyGraph
from tipcal.stages.perform import perform
from tipcal.stages.wiring import settings_keys


def calibrate(
    model: BaseModel | str | Path,
    parameters: Mapping[str, Any] | Sequence[str],
    *,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Run one study, and return its history.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        parameters: those that may change, as in a config.
        progress: show a progress bar.
        **settings: any other key of a study, such as `hold`, `target` or `seed`.

    Returns:
        What history.nc would hold, and the variables of any sweep.nc and threshold.nc. The
        attributes `status` and `reason` say how the study ended, and `summary` holds the text of
        calibrated.yaml.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    study = make_study(model, parameters, **settings)
    if isinstance(study.model, Model):
        forget_if_changed(study.model)
    graph = StudyGraph(study)
    results = _walk(StudyGraph(study.latest_study), {}, progress) if study.latest_study else {}
    results = _walk(graph, results, progress)
    history, summary = results[graph.job("history")], results[graph.job("summary")]
    failed = history.status in (Status.FAILED, Status.INFEASIBLE)
    for text in [f"{history.status}: {history.reason}"] * failed + summary["warnings"]:
        warnings.warn(text, stacklevel=2)
    described = study.describe(settings_keys(study, "summary"))
    dataset = label(history, study, "history", 0, described)
    for stage in ("sweep", "threshold"):
        if record := results.get(graph.job(stage)):
            dataset = dataset.assign(label(record, study, stage, 0, described).data_vars)
    return dataset.assign_attrs(
        summary=yaml.safe_dump(summary, sort_keys=False, allow_unicode=True)
    )


def make_study(
    model: BaseModel | str | Path, parameters: Mapping[str, Any] | Sequence[str], **settings: Any
) -> Study:
    if not isinstance(model, BaseModel | str | Path):
        raise ConfigError(f"model: expected a tipcal.Model, a name or a path, got {model!r:.80}.")
    source = ModelSource(model)
    given = {"model": source.name, "parameters": parameters, **settings}
    study = Study("study", validate(AnySettings, given), source)
    validate_study(study)
    return study


def _walk(graph: StudyGraph, results: dict[Job, Any], progress: bool) -> dict[Job, Any]:
    """Do the graph's jobs in turn, and keep the results that later ones need."""
    study = graph.study
    total = study.settings.starts * (study.settings.iterations + 1)
    with (
        threadpool_limits(1),  # The order of BLAS's sums must not depend on the cores.
        study.source.local_imports(),
        tqdm(total=total, disable=not progress, unit="iteration") as bar,
    ):
        for job in graph.jobs():
            if job.stage == "figures":
                continue
            given = {name: [results[j] for j in jobs] for name, jobs in graph.needs(job).items()}
            result = results[job] = perform(job, given, study, partial(simulator_for, study))
            graph.learn(job, job.number > 0 and halts(result.contents))
            if job.stage == "var_fit":
                bar.set_description_str(describe_iteration(study, job, result)[:90], refresh=False)
                bar.update()
            if job.stage == "update":  # Runs can be large.
                for spent in graph.iteration(job.start, job.number):
                    if spent.stage not in ("var_fit", "update"):
                        results.pop(spent, None)
        bar.total = bar.n
    return results
