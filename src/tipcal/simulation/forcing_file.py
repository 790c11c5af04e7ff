"""Writing the time series of forcings that an external program reads.

The file has one row for each row of output that the run must write.
"""

from pathlib import Path

import numpy as np

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource
from tipcal.errors import ConfigError, describe_exception
from tipcal.model.executable import Executable
from tipcal.model.templates import Placeholder
from tipcal.records import netcdf


def write_forcing_file(source: ModelSource, file: Path, first_step: int, forcings: Array) -> None:
    """Write the `forcings`, as (step, forcing), of a run that follows `first_step` earlier
    steps."""
    model = source.model
    assert isinstance(model, Executable)
    rows = np.repeat(forcings, model.rows_per_step, axis=0)
    first_row = first_step * model.rows_per_step
    times = [model.clock.time_of(first_row + row) for row in range(len(rows))]
    if model.write_forcing is None:
        write_time = Placeholder("time", "").write
        lines = [",".join(["time", *model.forcings])]
        for time, row in zip(times, rows.tolist(), strict=True):
            lines.append(",".join([write_time(time), *map(repr, row)]))
        file.write_text("\n".join(lines) + "\n", "utf-8")
        return
    table = {"time": np.array(times), **dict(zip(model.forcings, rows.T, strict=True))}
    try:
        with source.local_imports(), netcdf.NETCDF_C:
            model.write_forcing(file, table)
    except (Exception, SystemExit) as error:
        raise ConfigError(f"`write_forcing` raised {describe_exception(error)}.") from None
    if not file.exists():
        raise ConfigError(f"`write_forcing` must write {file.name}, at the path that it is given.")
