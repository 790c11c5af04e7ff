"""Writing report.html, one self-contained page on all studies, from the files in `templates`.

A study's `summary` is the contents of its calibrated.yaml. `tipcal.workflow.stamps` reads the
page's `pre` element and its `meta` element made-from, to tell whether the page is current. The
template must keep both.
"""

import base64
import math
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import yaml
from markupsafe import Markup, escape

from tipcal.dynamics.threshold_problem import KIND_NAMES
from tipcal.notices import Code
from tipcal.outcome.answers import answers_in, assessments_in, stated_questions, warnings_in
from tipcal.outcome.ranges import is_valid_end
from tipcal.records import netcdf
from tipcal.report.reliance_sentences import (
    describe_constraint,
    describe_narrowing,
    describe_reliance,
    extreme_ends,
    quantity_of_end,
)
from tipcal.report.sentences import (
    describe_answer,
    describe_confirmation,
    describe_ending,
    describe_stability,
)
from tipcal.study.comparison import Comparison
from tipcal.study.project import Project
from tipcal.study.study import CostStudy, Study
from tipcal.version import __version__

_CAPTIONS = {
    "response": "The forced record, as means over blocks of time, and the model's runs under its "
    "forcing.",
    "forced": "The forcing through time, and the model's runs under it. Under a scenario, a thin "
    "vertical line marks each collapse. A sudden forcing is drawn at the threshold.",
    "safe_limits": "How far the forcing may go, if the scenario takes more or less time. A peak "
    "beyond a model's curve brings its collapse, within the scenario or after it.",
    "threshold": "The equilibria as the forcing changes, with a marker at each threshold. Any that "
    "are unstable are dashed.",
    "observed": "Left: each observed record. Right: the autocorrelation of its block means, "
    "compared with that of simulated records which have the same length, gaps, averaging, fast "
    "noise and detrending.",
    "sweep": "The response to a slow ramp of the forcing, without noise. On a ramp the model "
    "collapses later than its equilibrium loses stability.",
    "series": "Runs that check the measured stability. The dotted line is the equilibrium.",
    "equilibria": "All the equilibria that were found. A curve stops at a limit of the search, or "
    "else at a cross. There it was no longer needed for the threshold or the way back, or the "
    "model failed or is not smooth. Plain runs, as of a program, find no unstable equilibria.",
    "tendency": "The rate of change of the state variable. Its zeros are the equilibria.",
}
"""The caption of each figure of the model, by its name. The first that a study has leads it."""
_SEARCH_CAPTIONS = {
    "stability": "The tuned quantity at each iteration, as the search measured it.",
    "parameters": "The parameter values at each iteration. Dotted lines are bounds.",
    "all_parameters": "How far each parameter has moved from its starting value. One e-folding is "
    "a change by a factor of about e.",
    "means": "The mean state at each iteration.",
    "starts": "Where the search ended, for each start (a set of initial parameter values). Dotted "
    "lines are the bounds.",
}
_COMPARISON_CAPTIONS = {
    "scenarios": "Each scenario's forcing, and the model as given under it. Thin lines are the "
    "other models of the table."
}
_COST_CAPTIONS = {
    "cost": "The length that the run with varied parameters needs, against their number."
}

_LIBRARIES_LISTED = ("numpy", "scipy", "numba", "xarray", "snakemake")


def write_report(project: Project, files: Mapping[str, Path], made_from: str, output: Path) -> None:
    """Write the page to `output`.

    `files` holds the paths of results, under keys such as "studies/NAME/summary". `made_from` holds
    the hashes of those results, as JSON.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": _format_number,
        "digits": _digits_to_resolve,
        "prose": _with_code_marked,
        "kind": KIND_NAMES.get,
        "constraint": describe_constraint,
    }
    environment.globals["quantity_of_end"] = quantity_of_end
    settings = project.config.model_dump(mode="json", exclude_defaults=True)
    versions = {"tipcal": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES_LISTED}
    page = environment.get_template("report.html").render(
        comparisons=[_comparison_section(each, files) for each in project.comparisons.values()],
        studies=[_study_section(study, files) for study in project.studies.values()],
        costs=[_cost_section(study, files) for study in project.costs.values()],
        made_from=made_from,
        config=yaml.safe_dump(
            settings, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        versions=versions,
    )
    with netcdf.replacing(output) as temporary:
        temporary.write_text(page, "utf-8")


def _study_section(study: Study, files: Mapping[str, Path]) -> dict[str, Any]:
    """Return what the template shows of one calibration."""
    summary = yaml.safe_load(files[f"{study.folder}/summary"].read_text("utf-8"))
    folder = files[f"{study.folder}/figures"]
    figures = _embedded_figures(folder, _CAPTIONS)
    lead_count = 1 + (folder / "safe_limits.png").is_file()
    answer = describe_answer(study, summary)
    answers = answers_in(study, summary)
    # The answer begins with any warning of misfit.
    warnings = [each for each in warnings_in(summary) if not (answer and each.code is Code.MISFIT)]
    return {
        "study": study,
        "summary": summary,
        "models": _models_by_label(study, summary),
        "answer": answer,
        "stability": describe_stability(study, summary),
        "ending": describe_ending(summary),
        "warnings": warnings,
        "confirmation": describe_confirmation(study, answers) if answer else "",
        "questions": stated_questions(study, answers),
        "reliance": describe_reliance(study, summary),
        "narrowing": describe_narrowing(study, summary),
        "extremes": extreme_ends(study, summary),
        "lead_figures": figures[:lead_count],
        "other_figures": figures[lead_count:],
        "search_figures": _embedded_figures(folder, _SEARCH_CAPTIONS),
        "shares": {} if "latest" in summary else _whole_percentages(summary.get("influence", {})),
    }


def _comparison_section(comparison: Comparison, files: Mapping[str, Path]) -> dict[str, Any]:
    """Return what the template shows of several scenarios: a row for each, and their figure."""
    summaries = yaml.safe_load(files[f"{comparison.folder}/summary"].read_text("utf-8"))[
        "scenarios"
    ]
    rows = []
    for name, study in comparison.studies.items():
        summary, cells = summaries[name], {}
        for label, entries in _models_by_label(study, summary).items():
            found = assessments_in(study, entries).get(study.question.name)
            is_valid = label not in ("earliest", "latest") or is_valid_end(study, entries)
            cells[label] = (
                study.question.describe_briefly(found) if found and is_valid else "unknown"
            )
            if entries.get("stalled") or entries.get("status") in ("failed", "iteration_limit"):
                cells[label] += " (the search stopped short)"
        rows.append({"name": name, "study": study, "cells": cells, "warnings": summary["warnings"]})
    figures = _embedded_figures(files[f"{comparison.folder}/figures"], _COMPARISON_CAPTIONS)
    return {"study": comparison, "rows": rows, "figures": figures}


def _models_by_label(study: Study, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the section of the summary for each model that the tables give a column."""
    models = {"as given": summary["before"]}
    if "latest" in summary:
        return models | {"earliest": summary["earliest"], "latest": summary["latest"]}
    if study.settings.iterations:
        own = {key: summary[key] for key in ("holds", "observed") if key in summary}
        models["calibrated"] = summary["after"] | own
    return models


def _cost_section(study: CostStudy, files: Mapping[str, Path]) -> dict[str, Any]:
    """Return what the template shows of a study of run length against the number of parameters."""
    return {
        "study": study,
        "result": netcdf.open_result(files[f"{study.folder}/cost"]),
        "figures": _embedded_figures(files[f"{study.folder}/cost_figures"], _COST_CAPTIONS),
    }


def _embedded_figures(folder: Path, captions: Mapping[str, str]) -> list[dict[str, str]]:
    """Return the caption and the PNG data in base64 of each figure in `folder`."""
    figures = []
    for name, caption in captions.items():
        path = folder / f"{name}.png"
        if path.is_file():
            data = base64.b64encode(path.read_bytes()).decode()
            figures.append({"caption": caption, "data": data})
    return figures


def _with_code_marked(text: str) -> Markup:
    """Return escaped text, in which what stands between backticks is marked as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _whole_percentages(shares: Mapping[str, float]) -> dict[str, int]:
    """Return whole percentages that add up to 100, by the method of largest remainders.

    The result is empty if the shares add up to zero.
    """
    total = sum(shares.values())
    if not total:
        return {}
    exact = {name: 100 * share / total for name, share in shares.items()}
    rounded = {name: math.floor(value) for name, value in exact.items()}
    largest_remainder_first = sorted(exact, key=lambda name: rounded[name] - exact[name])
    for name in largest_remainder_first[: 100 - sum(rounded.values())]:
        rounded[name] += 1
    return rounded


def _format_number(value: Any, digits: int = 5) -> str:
    """Return `value` to so many significant digits, or "none" if it is missing or not finite."""
    if value is None or not math.isfinite(float(value)):
        return "none"
    return f"{float(value):.{digits}g}"


def _digits_to_resolve(interval: list[float]) -> int:
    """Return enough significant digits to show about two digits of the interval's width."""
    low, high = interval
    if not 0 <= low < high < math.inf:
        return 5
    return 2 + round(math.log10(high / (high - low)))
