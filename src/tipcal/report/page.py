"""Filling the report's template."""

import base64
import math
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import yaml

from tipcal.config.project import Project
from tipcal.records import netcdf
from tipcal.report.sentences import describe_outcome
from tipcal.version import __version__

_CAPTIONS = {
    "threshold": "The equilibria along the forcing. Unstable ones are dashed, thresholds marked.",
    "observed": "Each record, and the autocorrelation of its block means beside that of records "
    "from the model with the same length, gaps, averaging, fast noise and detrending.",
    "sweep": "The noise-free ramp, before and after calibration. It lags behind the threshold.",
    "stability": "Stability at each iteration, as the search measured it.",
    "parameters": "The parameters at each iteration.",
    "all_parameters": "How far every parameter moved.",
    "means": "The mean state at each iteration.",
    "tendency": "The model's right-hand side, before and after.",
    "series": "Runs of the final check, before and after. A push by the pulse method is held.",
    "starts": "Where each start ended. Dotted lines are the bounds.",
    "cost": "Length of the varied run against the number of parameters.",
}
_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "snakemake")


def write_report(project: Project, files: Mapping[str, Path], lineage: str, output: Path) -> None:
    studies, costs = [], []
    for study in project.studies.values():
        summary = yaml.safe_load(files[f"{study.folder}/summary"].read_text("utf-8"))
        outcome, figures = (
            describe_outcome(study, summary),
            _figures(files[f"{study.folder}/figures"]),
        )
        studies.append({"study": study, "summary": summary, "outcome": outcome, "figures": figures})
        studies[-1]["shares"] = _percentages(summary.get("influence", {}))
    for cost in project.costs.values():
        result, figures = (
            netcdf.open_result(files[f"{cost.folder}/cost"]),
            _figures(files[f"{cost.folder}/cost_figures"]),
        )
        costs.append({"study": cost, "result": result, "figures": figures})
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"number": _number, "digits": _digits}
    settings = project.config.model_dump(mode="json", exclude_defaults=True)
    page = environment.get_template("report.html").render(
        studies=studies,
        costs=costs,
        lineage=lineage,
        config=yaml.safe_dump(
            settings, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        versions={"tipcal": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    )
    with netcdf.replacing(output) as temporary:
        temporary.write_text(page, "utf-8")


def _figures(folder: Path) -> list[dict[str, str]]:
    paths = {caption: folder / f"{name}.png" for name, caption in _CAPTIONS.items()}
    return [
        {
            "name": path.stem,
            "caption": caption,
            "data": base64.b64encode(path.read_bytes()).decode(),
        }
        for caption, path in paths.items()
        if path.is_file()
    ]


def _percentages(shares: Mapping[str, float]) -> dict[str, int]:
    """Whole numbers that add up to 100; none if nothing was gained."""
    total = sum(shares.values())
    exact = {name: 100 * share / total for name, share in shares.items() if total}
    whole = {name: math.floor(value) for name, value in exact.items()}
    by_remainder = sorted(exact, key=lambda name: whole[name] - exact[name])
    for name in by_remainder[: 100 - sum(whole.values())]:
        whole[name] += 1
    return whole


def _number(value: Any, digits: int = 5) -> str:
    return (
        f"{float(value):.{digits}g}"
        if value is not None and math.isfinite(float(value))
        else "none"
    )


def _digits(interval: list[float]) -> int:
    """Enough significant digits to tell the interval's ends apart."""
    low, high = interval
    return 2 + round(math.log10(high / (high - low))) if 0 <= low < high < math.inf else 5
