"""Indices along the `version` axis, on which results hold the model before and after tuning."""

from tipcal.config.study import Study
from tipcal.records.results import VERSIONS

INITIAL = VERSIONS.index("initial")
"""The starting model, with the parameter values that the user gave."""
CALIBRATED = VERSIONS.index("calibrated")
"""The model with the parameter values at which the search ended."""


def name_of(study: Study, version: int) -> str:
    """Return "initial model" or "calibrated model", or "model" if the study tunes nothing."""
    return f"{VERSIONS[version]} model" if study.parameters else "model"
