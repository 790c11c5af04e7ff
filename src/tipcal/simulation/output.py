"""Reading the observables from the folder in which an external program has finished a run.

The program writes `rows_per_step` rows of output for each step, which are averaged. The output may
be a text table or a netCDF file, or the model may supply a `read` function of its own.
"""

from pathlib import Path
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource
from tipcal.errors import FormatError, ModelFailure, describe_exception, suggest
from tipcal.model.executable import Executable
from tipcal.records import netcdf
from tipcal.series.netcdf_series import read_series
from tipcal.series.tables.reader import read_table
from tipcal.series.tables.request import Request
from tipcal.simulation.screening import find_fault


def name_of_output(model: Executable) -> str:
    """Return the words by which messages refer to the program's output."""
    return "what `read` returned" if model.read else model.output


def read_output(source: ModelSource, folder: Path, steps: int, noisy: bool) -> Array:
    """Return the observables of a run of `steps` steps, with shape (observable, step).

    There may be one more value than `steps`, in which case the first is the starting state. `noisy`
    says whether the run was driven by noise. Unusable output raises `ModelFailure`, or
    `FormatError` if the file cannot be parsed.
    """
    model = source.model
    assert isinstance(model, Executable)
    file = folder / model.output
    line_numbers: list[int] = []
    if model.read is not None:
        with source.local_imports(), netcdf.NETCDF_C:
            output = _call_read_function(model, folder)
    elif not file.is_file() or file.stat().st_size == 0:
        raise ModelFailure(f"the program wrote no {model.output}")
    elif file.suffix == ".nc":
        output = read_series(file, model.observables)
    else:
        try:
            table = read_table(file, Request(model.observables, strict=True))
            output = table.numbers()
        except FormatError as error:
            raise FormatError(f"{file.name}: {error}") from None
        line_numbers = list(table.layout.rows)
    _check_row_count(model, output.shape[1], steps)
    first_step_row = output.shape[1] - steps * model.rows_per_step
    starting_state, rows = np.split(output, [first_step_row], axis=1)
    for name, values in zip(model.observables, rows, strict=True):
        if fault := find_fault(values, noisy):
            row = first_step_row + fault.row
            line = f" (line {line_numbers[row]})" if line_numbers else ""
            raise ModelFailure(
                f"{name_of_output(model)} has {fault.description} for {name} in row {row + 1}{line}"
            )
    if model.rows_per_step == 1:
        return output
    return np.hstack([starting_state, rows.reshape(len(rows), steps, -1).mean(axis=2)])


def _check_row_count(model: Executable, rows: int, steps: int) -> None:
    """Raise `ModelFailure` unless each step has its rows, and the start has at most one."""
    if rows - steps * model.rows_per_step in (0, 1):
        return
    message = f"{name_of_output(model)} has {rows} rows for {steps} steps"
    if model.rows_per_step > 1:
        message += f" of {model.rows_per_step} rows each"
    # An error by a factor of two or more suggests that the program means something else by a step.
    elif not steps / 2 < rows - 1 < 2 * steps - 1:
        message += (
            ". A step means one row of output: let ${steps} be the number of output intervals, and "
            "dt their length. To average several rows into one step, give `rows_per_step`. If the "
            "program counts its own time steps, convert in a wrapper script"
        )
    raise ModelFailure(message)


def _call_read_function(model: Executable, folder: Path) -> Array:
    """Return the observables from the model's `read` function, with shape (observable, row)."""
    assert model.read is not None
    try:
        returned = dict(model.read(folder))
        arrays: dict[str, Any] = {
            name: np.ma.array(returned[name], dtype=float)
            for name in model.observables
            if name in returned
        }
    except (Exception, SystemExit) as error:
        raise ModelFailure(f"`read` raised {describe_exception(error)}") from None
    for name in model.observables:
        if name not in arrays:
            raise ModelFailure(f"`read` returned no {name!r}. {suggest(name, map(str, returned))}")
    series = [np.atleast_1d(values.filled(np.nan).squeeze()) for values in arrays.values()]
    if any(values.shape != (len(series[0]),) for values in series):
        shapes = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
        raise ModelFailure(f"`read` must return one value for each step, but gave {shapes}")
    return np.array(series)
