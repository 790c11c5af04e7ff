"""The points of a scenario, from the config or from a file. The forcing is linear between them."""

import numpy as np

from tipcal.arrays import Array
from tipcal.config.forcing import MAX_FORCED_STEPS, Scenario
from tipcal.config.study import Study
from tipcal.errors import FormatError
from tipcal.records import netcdf
from tipcal.tables.reader import read_table
from tipcal.tables.request import Request


def scenario_points(study: Study) -> tuple[Array, Array]:
    """Return the times and the values of the study's scenario, or raise a `ConfigError`."""
    scenario = study.settings.scenario
    assert scenario is not None
    if scenario.file is None:
        times, values = np.array([scenario.times, scenario.values], float)
    else:
        try:
            times, values = _read(scenario)
        except (FormatError, OSError) as error:
            raise study.error("scenario", f"{scenario.file}: {str(error).rstrip('.?')}.") from None
    if fault := _fault_of(study, scenario, times, values):
        raise study.error("scenario", f"{fault}.")
    return times, values


def _read(scenario: Scenario) -> Array:
    """Return the times and the values in a scenario's file, as two rows."""
    names = [scenario.time, scenario.column or scenario.parameter]
    if scenario.path.suffix == ".nc":
        return netcdf.read_series(scenario.path, names)
    return read_table(scenario.path, Request(names, strict=True)).numbers()


def _fault_of(study: Study, scenario: Scenario, times: Array, values: Array) -> str:
    """Return why these points cannot be a scenario, or an empty string if they can."""
    if not np.isfinite([times, values]).all():
        return f"point {np.argmin(np.isfinite(times + values)) + 1} has a missing value"
    if (np.diff(times) < 0).any():
        later = int(np.argmax(np.diff(times) < 0)) + 1
        return f"its times must not decrease, but {times[later]:g} follows {times[later - 1]:g}"
    steps = np.ptp(times) / study.model.dt
    if not 2 <= steps <= MAX_FORCED_STEPS:
        return (
            f"it lasts {steps:.3g} steps of the model, and the limits are 2 and "
            f"{MAX_FORCED_STEPS:.0e}. Its times must be in the model's time_unit"
        )
    own_value = study.values[list(study.model.parameters).index(scenario.parameter)]
    if (values == own_value).all():
        return f"it never moves {scenario.parameter} from its own value, {own_value:g}"
    return ""
