"""A plain run of a model, in one call."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from tipcal.api.studies import source_of
from tipcal.config.forcing import MAX_FORCED_STEPS
from tipcal.config.reading import validate
from tipcal.config.settings import RunSettings
from tipcal.dynamics.settling.settle import settle_start
from tipcal.model.base import BaseModel
from tipcal.records.units import unit_attributes
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.forcing import Forcing, steps_in
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.random import Stream
from tipcal.study.experiment import Experiment
from tipcal.study.questions import pathway_of, read_forcing

_MAX_VALUES = 2**28
"""A run's outputs are kept in memory, where this many take 2 GiB."""


def simulate(
    model: BaseModel | str | Path,
    duration: float | None = None,
    forcing: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    from_equilibrium: bool = False,
    noise: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Run a model, and return its outputs and its forcings over `time`.

    The run begins at the first time of any forcing, or else at 0. An output is dated at the end of
    its step, or at the middle if it is a mean. A Python model's snapshots begin with its start.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        duration: how long to run, in the model's time unit. By default until the forcings end.
        forcing: the course of any number of parameters, such as
            `{"H": {"times": [0, 100], "values": [0, 0.3]}}`. Each may also come from a `file`.
            A parameter has its own value before its first point, and keeps that of its last.
        from_equilibrium: whether to bring the model to rest first, as a scenario does. By default
            the run starts from the model's own state.
        noise: whether to add the model's noise.
        **settings: the keys `set`, `preset`, `seed`, `equilibration` and `resources` of a study,
            and `observables` to choose the outputs, of which all are returned by default.
            `stairs` is that of a scenario.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
        TipcalError: if the model fails, as when it blows up.
    """
    source = source_of(model)
    raw_settings = {"model": source.name, "duration": duration, "forcing": forcing, **settings}
    run = Experiment("run", validate(RunSettings, raw_settings), source)
    model = run.model
    names = run.observables if run.settings.observables else model.outputs
    columns = np.array([model.outputs.index(name) for name in names])
    start_time, course = _forcing_of(run, len(names))
    with threadpool_limits(1), source.local_imports():
        simulator = simulator_for(run.setup)
        state = run.state
        if from_equilibrium:
            start = settle_start(simulator, run.settings.equilibration, is_only_one=True)
            simulator.update_noise(start)
            state = start.state
        elif isinstance(simulator, PythonSimulator):
            simulator.verify()
        simulator.start_run()
        stream = Stream(run.settings.seed, "simulate") if noise else None
        outputs = simulator.run(state, run.values, course.steps, columns, stream, course).series
        if not simulator.can_follow(course.indices):
            course = replace(course, series=np.hstack([each.series for each in course.staircase()]))
        series = np.vstack([outputs, course.series])
        times = start_time + model.dt * (np.arange(course.steps) + model.output_delay)
        if isinstance(simulator, PythonSimulator):
            first = simulator.outputs(state, run.values)[columns], run.values[course.indices]
            with_start = np.column_stack([np.concatenate(first), series])
            if simulator.model.seasons is None:
                series, times = with_start, np.append(start_time, times)
            elif not course.indices.size:  # Each state then gives the means of the cycle after it.
                series = with_start[:, :-1]
    rows = list(zip([*names, *run.setup.forcings], series, strict=True))
    # An output comes last, in case a forcing has the same name.
    rows = rows[len(names) :] + rows[: len(names)]
    variables = {name: ("time", row, unit_attributes(model.unit(name))) for name, row in rows}
    return xr.Dataset(variables, {"time": ("time", times, unit_attributes(model.time_unit))})


def _forcing_of(run: Experiment[RunSettings], output_count: int) -> tuple[float, Forcing]:
    """Return the time at which a run begins, and the forcing in each of its steps."""
    model, forcings = run.model, run.settings.forcing.items()
    courses = {name: read_forcing(run, f"forcing.{name}", name, each) for name, each in forcings}
    for caution in (each for read in courses.values() for each in read.cautions):
        warnings.warn(caution, stacklevel=3)
    pathway = pathway_of(run, courses, run.settings.stairs)
    duration = run.settings.duration or pathway.end - pathway.start
    steps = steps_in(duration, model.dt)
    if steps > min(MAX_FORCED_STEPS, _MAX_VALUES // output_count):
        limits = f"the limits are {MAX_FORCED_STEPS:.0e} steps and {_MAX_VALUES:.1e} values"
        raise run.error(
            "duration", f"that is {steps:.3g} steps of {output_count} outputs; {limits}."
        )
    return pathway.start, pathway.forcing(steps)
