"""Make a model less or more stable while its mean state stays the same."""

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

__all__ = [
    "ConfigError",
    "Diagnosis",
    "Executable",
    "FormatError",
    "Model",
    "TipcalError",
    "__version__",
    "calibrate",
    "f_test",
    "forecast_test",
    "lagged",
    "open_result",
    "snakefile",
    "whiteness_test",
]

_HOMES = {"calibrate": "api", "open_result": "records.netcdf"}


def __getattr__(name: str) -> Any:
    """Import numba, scipy and xarray only when they are needed: model files import tipcal."""
    if name not in __all__:
        raise AttributeError(f"module 'tipcal' has no attribute {name!r}")
    home = _HOMES.get(name, "statistics.diagnostics")
    return getattr(importlib.import_module(f"tipcal.{home}"), name)
