"""The points of a scenario, from the config or from a file. The forcing is linear between them."""

from pathlib import Path

import numpy as np

from tipcal.arrays import Array
from tipcal.config.forcing import MAX_FORCED_STEPS, MAX_SCENARIO_BYTES, Scenario
from tipcal.config.observations import Observation
from tipcal.errors import FormatError
from tipcal.model.base import BaseModel
from tipcal.records.units import udunits
from tipcal.series.files import read_files
from tipcal.series.gaps import usual_markers_in
from tipcal.series.series import Course
from tipcal.series.time_axis import TimeAxis

_FEW_POINTS = 3
"""A scenario may have about this many jumps, however few other points it has."""


def read_course(model: BaseModel, scenario: Scenario) -> Course:
    """Return the points of a scenario, or raise `FormatError` if they cannot be one."""
    if scenario.file is None:
        times, values = np.array([scenario.times, scenario.values], float)
    elif not scenario.path.is_file():
        raise FormatError(f"there is no file {scenario.file} (looking from {Path.cwd()})")
    elif scenario.path.stat().st_size > MAX_SCENARIO_BYTES:
        raise FormatError(f"{scenario.file} is past the limit of {MAX_SCENARIO_BYTES // 2**20} MiB")
    else:
        try:
            times, values = _read(model, scenario)
        except FormatError as error:
            raise FormatError(f"{scenario.file}: {error}") from None
    if fault := _fault_of(times, values, model.dt):
        raise FormatError(fault)
    return Course(times, values)


def _read(model: BaseModel, scenario: Scenario) -> tuple[Array, Array]:
    """Return the times and the values in a scenario's file, which is read as a record is."""
    heading = scenario.column or scenario.parameter
    settings = Observation(
        file=str(scenario.path),
        columns={scenario.parameter: heading},
        time=[scenario.time],
        time_unit=scenario.time_unit,
        decimal=scenario.decimal,
    )
    record = read_files(settings)
    if record.cautions:
        raise FormatError(f"it {record.cautions[0]} A scenario needs a file of its own")
    axis, column = record.axis, record.columns[heading]
    model_unit = model.unit(scenario.parameter)
    is_same_unit = (udunits(column.unit) or column.unit) == (udunits(model_unit) or model_unit)
    if column.unit and model_unit != "1" and not is_same_unit:
        raise FormatError(f"{heading} is in {column.unit}, and the model needs it in {model_unit}")
    if axis.counts_backwards:
        raise FormatError("its times are ages, and a scenario needs times that count forwards")
    if axis.epoch:  # Dates become years, as in 1850.5.
        axis = TimeAxis(np.array([axis.number_for(time) for time in axis.times]), "year")
    elif model.time_unit == "1":  # Such a model has no unit that the file could contradict.
        axis = TimeAxis(axis.times, "")
    values = np.where(
        np.isin(column.values, usual_markers_in(column.values)), np.nan, column.values
    )
    return axis.in_model_unit(model.time_unit), values


def _fault_of(times: Array, values: Array, dt: float) -> str:
    """Return why these points cannot be a scenario, or an empty string if they can."""
    if not np.isfinite([times, values]).all():
        return f"point {np.argmin(np.isfinite(times + values)) + 1} has a missing value"
    if (np.diff(times) < 0).any():
        later = int(np.argmax(np.diff(times) < 0)) + 1
        return f"its times must not decrease, but {times[later]:g} follows {times[later - 1]:g}"
    # Times come twice in a staircase too, but then the forcing is flat between its jumps.
    is_jump = np.diff(times) == 0
    if is_jump.sum() > 0.4 * len(times) > _FEW_POINTS and np.diff(values)[~is_jump].any():
        return "most of its times come more than once, as if it held several scenarios"
    steps = np.ptp(times) / dt
    if not 2 <= steps <= MAX_FORCED_STEPS:
        return (
            f"it lasts {steps:.3g} steps of the model, and the limits are 2 and "
            f"{MAX_FORCED_STEPS:.0e}. Its times must be in the model's time_unit"
        )
    return ""
