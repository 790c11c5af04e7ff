"""Calibrate a model to be less or more stable, while its mean state stays the same.

Describe a Python model with `Model`, or an external program with `Executable`. Then call
`simulate`, `find_threshold`, `find_tipping_time`, `find_range` or `calibrate`. Or run the Snakemake
workflow at `snakefile()`, and read its files with `open_result`.
"""

import gc
import importlib
from typing import TYPE_CHECKING, Any

from tipcal.errors import ConfigError, FormatError, TipcalError
from tipcal.model.executable import Executable
from tipcal.model.python import Model
from tipcal.resources import snakefile
from tipcal.version import __version__

if TYPE_CHECKING:
    from tipcal.api.calibration import calibrate
    from tipcal.api.results import FoundRange, FoundThreshold, FoundTippingTime
    from tipcal.api.simulation import simulate
    from tipcal.api.tipping import find_range, find_threshold, find_tipping_time
    from tipcal.records.netcdf import open_result
    from tipcal.statistics.diagnostics import (
        Diagnosis,
        f_test,
        forecast_test,
        lagged,
        whiteness_test,
    )

__all__ = [
    "ConfigError",
    "Diagnosis",
    "Executable",
    "FormatError",
    "FoundRange",
    "FoundThreshold",
    "FoundTippingTime",
    "Model",
    "TipcalError",
    "__version__",
    "calibrate",
    "f_test",
    "find_range",
    "find_threshold",
    "find_tipping_time",
    "forecast_test",
    "lagged",
    "open_result",
    "simulate",
    "snakefile",
    "whiteness_test",
]

_LAZY_MODULES = {
    "calibrate": "tipcal.api.calibration",
    "simulate": "tipcal.api.simulation",
    "open_result": "tipcal.records.netcdf",
    **dict.fromkeys(["find_range", "find_threshold", "find_tipping_time"], "tipcal.api.tipping"),
    **dict.fromkeys(["FoundRange", "FoundThreshold", "FoundTippingTime"], "tipcal.api.results"),
    **dict.fromkeys(
        ["Diagnosis", "f_test", "forecast_test", "lagged", "whiteness_test"],
        "tipcal.statistics.diagnostics",
    ),
}
"""The module of each public name that is imported only when it is first used."""


def __getattr__(name: str) -> Any:
    """Return a public name whose module is slow to import, as it needs numba, scipy or xarray.

    Every model file imports tipcal, and should not have to wait for those.
    """
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'tipcal' has no attribute {name!r}")
    # Importing makes many objects and no garbage, and collecting would take a tenth of its time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return getattr(importlib.import_module(_LAZY_MODULES[name]), name)
    finally:
        if was_collecting:
            gc.enable()
