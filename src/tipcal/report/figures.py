"""Drawing the figures of a study or of a cost study, from its result files."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from tipcal.records.netcdf import open_result
from tipcal.report import model_figures, search_figures
from tipcal.report.cost_figure import draw_cost
from tipcal.report.diagram_figure import draw_diagrams, draw_on
from tipcal.report.forced_figure import (
    draw_forced_runs,
    draw_runs,
    draw_safe_limits,
    draw_scenarios,
    question_shown,
)
from tipcal.report.record_figures import draw_records, draw_responses
from tipcal.report.style import Models
from tipcal.study.comparison import Comparison
from tipcal.study.experiment import Experiment
from tipcal.study.study import Study
from tipcal.tipping.threshold import ThresholdQuestion


def draw(study: Experiment[Any], files: Mapping[str, Path], folder: Path) -> None:
    """Save every figure in `folder`, as PNG and PDF. `files` gives each result's path by name."""
    results = {name: open_result(path) for name, path in files.items() if name != "summary"}
    if isinstance(study, Comparison):
        _draw_comparison(study, results, folder)
        return
    if not isinstance(study, Study):
        draw_cost(results["cost"], folder)
        return
    folder.mkdir(parents=True, exist_ok=True)
    if np.isnan(results["history"].observable_mean).all():
        return  # Not even the starting model could be measured.
    summary = yaml.safe_load(files["summary"].read_text("utf-8"))
    if study.settings.iterations:
        search_figures.draw_search(study, summary, results, folder)
    _draw_before_and_after(study, results, folder)


def _draw_comparison(
    comparison: Comparison, results: Mapping[str, xr.Dataset], folder: Path
) -> None:
    """Draw all the scenarios that have runs in one figure."""
    folder.mkdir(parents=True, exist_ok=True)
    runs = {}
    for name, study in comparison.studies.items():
        own = {
            key.partition("/")[2]: each
            for key, each in results.items()
            if key.startswith(f"{name}/")
        }
        models = _models(study, own, "forced") if "version" in own["forced"].dims else {}
        question = question_shown(study, models) if models else None
        if question is not None and question is study.question:
            runs[name] = question, models
    if runs:
        draw_scenarios(runs, folder)


def _draw_before_and_after(study: Study, results: Mapping[str, xr.Dataset], folder: Path) -> None:
    """Draw each comparison of the starting and the calibrated model for which there are data."""
    check = results["check"]
    if "checked_series" in check:
        model_figures.draw_series(study, check, folder)
    if "checked_record_band" in check:
        draw_records(study, check, folder)
    if "accepted_response_residual" in check:
        draw_responses(study, check, results.get("latest_check"), folder)
    if "checked_tendency" in check:
        model_figures.draw_tendency(study, check, folder)
    if "sweep" in results and np.isfinite(results["sweep"].response).any():
        model_figures.draw_sweep(study, results["sweep"], folder)
    if "forced" in results and "version" in results["forced"].dims:
        draw_forced_runs(study, _models(study, results, "forced"), folder)
        draw_safe_limits(study, _models(study, results, "forced"), folder)
    if "threshold" in results and np.isfinite(results["threshold"].branch_response).any():
        draw_diagrams(study, _models(study, results, "threshold"), folder)


def _models(study: Study, results: Mapping[str, xr.Dataset], stage: str) -> Models:
    """Return what a stage has stored of the model as given, and of each that a search has found."""
    models = {"as given": results[stage].sel(version="initial")}
    latest = results.get(f"latest_{stage}")
    if study.settings.iterations:
        label = "calibrated" if latest is None else "earliest"
        models[label] = results[stage].sel(version="calibrated")
    if latest is not None and "version" in latest.dims:
        models["latest"] = latest.sel(version="calibrated")
    return models


def painter_of_answer(study: Study, models: Models) -> Callable[[Any], None] | None:
    """Return a function that draws the answer on one panel, or None if there is nothing to draw."""
    has_curves = any(
        np.isfinite(model.get("branch_response", np.nan)).any() for model in models.values()
    )
    if has_curves and isinstance(study.question, ThresholdQuestion):
        return partial(draw_on, study=study, models=models, is_close_up=False)
    question = question_shown(study, models) if models else None
    return partial(draw_runs, question=question, models=models) if question else None
