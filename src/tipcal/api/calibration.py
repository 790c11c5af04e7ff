"""Calibration in one call."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
import yaml

from tipcal.api.studies import make_entry, run_comparison, run_study
from tipcal.model.base import BaseModel
from tipcal.outcome.answers import warnings_in
from tipcal.records.progress import UNSUCCESSFUL
from tipcal.report.sentences import describe_answer, describe_stability
from tipcal.study.comparison import Comparison
from tipcal.study.study import Study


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
        What history.nc would hold, and the variables of any sweep.nc, threshold.nc and forced.nc.
        The attributes `status` and `reason` say how the study ended, `answer` gives its result in
        sentences, and `summary` holds the text of calibrated.yaml. With `scenarios`, the
        variables have a further dimension, `scenario`.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    study = make_entry(model, parameters, **settings)
    if isinstance(study, Comparison):
        outcome = run_comparison(study, progress)
        summaries = outcome.summary["scenarios"]
        lines = [
            f"{name}: {_answer(each, summaries[name])}" for name, each in study.studies.items()
        ]
    else:
        outcome = run_study(study, progress)
        lines = [_answer(study, outcome.summary)]
    summary = outcome.summary
    if summary["status"] in UNSUCCESSFUL:
        warnings.warn(f"{summary['status']}: {summary['reason']}", stacklevel=2)
    for warning in warnings_in(summary):
        warnings.warn(warning, stacklevel=2)
    return outcome.dataset.assign_attrs(
        summary=yaml.safe_dump(summary, sort_keys=False, allow_unicode=True),
        answer="\n".join(lines),
    )


def _answer(study: Study, summary: Mapping[str, Any]) -> str:
    return describe_answer(study, summary) or describe_stability(study, summary)
