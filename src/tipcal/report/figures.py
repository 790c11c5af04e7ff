"""Drawing the figures of a study (one calibration) or of a cost study, from its result files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from tipcal.config.experiment import Experiment
from tipcal.config.study import Study
from tipcal.records.netcdf import open_result
from tipcal.report import model_figures, search_figures
from tipcal.report.cost_figure import draw_cost
from tipcal.report.diagram_figure import draw_diagrams
from tipcal.report.forced_figure import draw_forced_runs
from tipcal.report.record_figure import draw_records
from tipcal.report.response_figure import draw_responses


def draw(study: Experiment[Any], files: Mapping[str, Path], folder: Path) -> None:
    """Save every figure in `folder`, as PNG and PDF. `files` gives each result's path by name."""
    results = {name: open_result(path) for name, path in files.items() if name != "summary"}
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
    if "forced" in results:
        draw_forced_runs(study, results["forced"], results.get("latest_forced"), folder)
    if "threshold" in results and np.isfinite(results["threshold"].branch_response).any():
        draw_diagrams(study, results["threshold"], results.get("latest_threshold"), folder)
