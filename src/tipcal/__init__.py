"""Calibrate a model to be less or more stable, while its mean state stays the same.

Describe a Python model with `Model`, or an external program with `Executable`. Then call
`find_threshold` or `calibrate`, or run the Snakemake workflow at `snakefile()` and read its files
with `open_result`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tipcal.errors import ConfigError, FormatError, TipcalError
from tipcal.model.executable import Executable
from tipcal.model.python import Model
from tipcal.resources import snakefile
from tipcal.version import __version__

if TYPE_CHECKING:
    from tipcal.api import calibrate
    from tipcal.records.netcdf import open_result
    from tipcal.statistics.diagnostics import (
        Diagnosis,
        f_test,
        forecast_test,
        lagged,
        whiteness_test,
    )
    from tipcal.threshold_api import FoundThreshold, find_threshold

__all__ = [
    "ConfigError",
    "Diagnosis",
    "Executable",
    "FormatError",
    "FoundThreshold",
    "Model",
    "TipcalError",
    "__version__",
    "calibrate",
    "f_test",
    "find_threshold",
    "forecast_test",
    "lagged",
    "open_result",
    "snakefile",
    "whiteness_test",
]

_LAZY_MODULES = {
    "calibrate": "tipcal.api",
    "find_threshold": "tipcal.threshold_api",
    "FoundThreshold": "tipcal.threshold_api",
    "open_result": "tipcal.records.netcdf",
    "Diagnosis": "tipcal.statistics.diagnostics",
    "f_test": "tipcal.statistics.diagnostics",
    "forecast_test": "tipcal.statistics.diagnostics",
    "lagged": "tipcal.statistics.diagnostics",
    "whiteness_test": "tipcal.statistics.diagnostics",
}
"""The module of each public name that is imported only when it is first used."""


def __getattr__(name: str) -> Any:
    """Return a public name whose module is slow to import, as it needs numba, scipy or xarray.

    Every model file imports tipcal, and should not have to wait for those.
    """
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'tipcal' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY_MODULES[name]), name)
