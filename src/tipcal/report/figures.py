"""The figures of a study or a cost study, drawn from its files and saved as PNG and PDF."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from tipcal.config.experiment import Experiment
from tipcal.config.study import Study
from tipcal.records.netcdf import open_result
from tipcal.report.cost_figure import draw_cost
from tipcal.report.study_figures import draw_study


def draw(study: Experiment[Any], files: Mapping[str, Path], folder: Path) -> None:
    results = {name: open_result(path) for name, path in files.items() if name != "summary"}
    if isinstance(study, Study):
        draw_study(study, yaml.safe_load(files["summary"].read_text("utf-8")), results, folder)
    else:
        draw_cost(results["cost"], folder)
