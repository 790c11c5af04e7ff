"""Indices along the `version` axis, on which results hold the model before and after tuning."""

from tipcal.records.results import VERSIONS

INITIAL = VERSIONS.index("initial")
"""The starting model, with the parameter values that the user gave."""
CALIBRATED = VERSIONS.index("calibrated")
"""The model with the parameter values at which the search ended."""
