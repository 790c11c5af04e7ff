"""The one place where netCDF files are opened.

Results are classic netCDF (64-bit offsets), written by xarray's scipy engine. That is three times
as quick as HDF5 for small files, takes a sixth of the space, and needs no file locks, which
fail on shared file systems. Other files go through netCDF-C, which is not thread-safe.
"""

import os
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from tipcal.arrays import Array
from tipcal.errors import FormatError, NewerFormat, suggest

FORMAT_VERSION = 1

_NETCDF_C = threading.Lock()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` only when it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{path.name}."
    for leftover in path.parent.iterdir():  # of a job that was killed while writing
        if leftover.name.startswith(prefix):
            leftover.unlink(missing_ok=True)
    temporary = path.with_name(f"{prefix}{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write(dataset: xr.Dataset, path: Path) -> None:
    # Missing values are NaN. CF forbids a fill value on a coordinate.
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="scipy", format="NETCDF3_64BIT", encoding=encoding)


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read one of tipcal's files into memory, refusing a format that is too new."""
    dataset = _load(Path(path))
    version = dataset.attrs.get("format_version")
    if version is None:
        raise FormatError(f"{path} is not a tipcal result: it has no format_version.")
    if not str(version).isdigit() or int(version) > FORMAT_VERSION:
        raise NewerFormat(
            f"{path} has format version {version}, and this tipcal reads up to {FORMAT_VERSION}. "
            "Upgrade tipcal, or choose another `results` folder."
        )
    return dataset


def read_series(path: Path, names: Sequence[str]) -> Array:
    """The variables `names` of a program's output, as (variable, step)."""
    dataset = _load(path)
    for name in names:
        if name not in dataset.variables:
            known = map(str, dataset.variables)
            raise FormatError(f"{path.name} has no variable {name!r}. {suggest(name, known)}")
    series = [np.atleast_1d(dataset[name].values.squeeze()) for name in names]
    if any(values.shape != (len(series[0]),) for values in series):
        raise FormatError(f"the observables in {path.name} must each have one value for each step")
    return np.array(series, dtype=np.float64)


def _load(path: Path) -> xr.Dataset:
    try:
        with path.open("rb") as file:
            if file.read(4) in (b"CDF\x01", b"CDF\x02"):
                file.seek(0)
                return xr.load_dataset(
                    file, engine="scipy", decode_times=False, decode_timedelta=False
                )
        with _NETCDF_C:
            return xr.load_dataset(
                path, engine="netcdf4", decode_times=False, decode_timedelta=False
            )
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise FormatError(f"{path} cannot be read as netCDF: {error}") from None
