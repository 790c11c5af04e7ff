"""Reading the observables from a finished run's folder."""

from pathlib import Path
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource
from tipcal.errors import ModelFailure, describe_exception, suggest
from tipcal.model.executable import Executable
from tipcal.records import netcdf
from tipcal.simulation.screening import find_fault
from tipcal.simulation.tables import read_table


def name_of_output(model: Executable) -> str:
    return "what `read` returned" if model.read else model.output


def read_output(source: ModelSource, folder: Path, steps: int, noisy: bool) -> Array:
    """As (observable, row). There may be one row more than `steps`, with the starting state."""
    model, lines = source.model, list[int]()
    assert isinstance(model, Executable)
    file, what = folder / model.output, name_of_output(model)
    if model.read is not None:
        with source.local_imports(), netcdf.NETCDF_C:
            rows = _ask_reader(model, folder)
    elif not file.is_file() or file.stat().st_size == 0:
        raise ModelFailure(f"the program wrote no {model.output}")
    elif file.suffix == ".nc":
        rows = netcdf.read_series(file, model.observables)
    else:
        rows = read_table(file, model.observables, lines)
    count = rows.shape[1]
    if count - steps not in (0, 1):
        raise ModelFailure(f"{what} has {count} rows for {steps} steps{_hint(count, steps)}")
    for name, values in zip(model.observables, rows[:, -steps:], strict=True):
        if fault := find_fault(values, noisy):
            row = count - steps + fault[0]
            where = f"row {row + 1}" + (f" (line {lines[row]})" if lines else "")
            raise ModelFailure(f"{what} has {fault[1]} for {name} in {where}")
    return rows


def _hint(rows: int, steps: int) -> str:
    if steps / 2 < rows - 1 < 2 * steps - 1:
        return ""
    return (
        ". A step means one row of output: let ${steps} be the number of output intervals, and dt "
        "their length. If the program counts its own time steps, convert in a wrapper script"
    )


def _ask_reader(model: Executable, folder: Path) -> Array:
    assert model.read is not None
    try:
        found = dict(model.read(folder))
        given: dict[str, Any] = {
            name: np.ma.array(found[name], dtype=float)
            for name in model.observables
            if name in found
        }
    except (Exception, SystemExit) as error:
        raise ModelFailure(f"`read` raised {describe_exception(error)}") from None
    for name in model.observables:
        if name not in given:
            raise ModelFailure(f"`read` returned no {name!r}. {suggest(name, map(str, found))}")
    series = [np.atleast_1d(values.filled(np.nan).squeeze()) for values in given.values()]
    if any(values.shape != (len(series[0]),) for values in series):
        shapes = ", ".join(f"{name} {values.shape}" for name, values in given.items())
        raise ModelFailure(f"`read` must return one value for each step, but gave {shapes}")
    return np.array(series)
