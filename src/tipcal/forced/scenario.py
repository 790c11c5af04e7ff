"""The points of a scenario, from the config or from a file. The forcing is linear between them."""

import numpy as np

from tipcal.arrays import Array
from tipcal.config.forcing import MAX_FORCED_STEPS, Scenario
from tipcal.config.observations import Observation
from tipcal.config.study import Study
from tipcal.errors import FormatError
from tipcal.observations.files import read_files
from tipcal.observations.gaps import usual_markers_in
from tipcal.observations.time_axis import TimeAxis
from tipcal.records.units import udunits
from tipcal.text import as_sentence

_FEW_POINTS = 3
"""A scenario may have about this many jumps, however few other points it has."""


def scenario_points(study: Study) -> tuple[Array, Array]:
    """Return the times and the values of the study's scenario, or raise a `ConfigError`."""
    scenario = study.settings.scenario
    assert scenario is not None
    if scenario.file is None:
        times, values = np.array([scenario.times, scenario.values], float)
    else:
        try:
            times, values = _read(study, scenario)
        except FormatError as error:
            raise study.error("scenario", as_sentence(f"{scenario.file}: {error}")) from None
    if fault := _fault_of(study, scenario, times, values):
        raise study.error("scenario", f"{fault}.")
    return times, values


def imply_threshold(study: Study) -> None:
    """Read a study's scenario, if it has one, and let that say where to seek the bifurcation."""
    if study.settings.scenario is not None:
        study.imply_threshold(scenario_points(study)[1])


def _read(study: Study, scenario: Scenario) -> tuple[Array, Array]:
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
    model_unit = study.unit(scenario.parameter)
    is_same_unit = (udunits(column.unit) or column.unit) == (udunits(model_unit) or model_unit)
    if column.unit and model_unit != "1" and not is_same_unit:
        raise FormatError(f"{heading} is in {column.unit}, and the model needs it in {model_unit}")
    if axis.counts_backwards:
        raise FormatError("its times are ages, and a scenario needs times that count forwards")
    if axis.epoch:  # Dates become years, as in 1850.5.
        axis = TimeAxis(np.array([axis.number_for(time) for time in axis.times]), "year")
    elif study.model.time_unit == "1":  # Such a model has no unit that the file could contradict.
        axis = TimeAxis(axis.times, "")
    values = np.where(
        np.isin(column.values, usual_markers_in(column.values)), np.nan, column.values
    )
    return axis.in_model_unit(study.model.time_unit), values


def _fault_of(study: Study, scenario: Scenario, times: Array, values: Array) -> str:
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
