"""The one place where netCDF files are opened.

Results are classic netCDF (64-bit offsets), written by xarray's scipy engine. That is three times
as quick as HDF5 for small files, takes a sixth of the space, and needs no file locks, which
fail on shared file systems. Other files go through netCDF-C, which is not thread-safe.
"""

import os
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from tipcal.arrays import Array
from tipcal.errors import FormatError, NewerFormat, suggest

FORMAT_VERSION = 1

_AS_NUMBERS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
NETCDF_C = threading.RLock()


@contextmanager
def replacing(path: Path, shared: bool = False) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` only when it is complete.

    What a killed job left half written is cleared away, unless the path is `shared`: such a file
    may then belong to another job that is writing the same contents.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{path.name}."
    for leftover in () if shared else path.parent.iterdir():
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
    require_readable(path, dataset.attrs)
    return dataset


def peek(path: str) -> dict[str, Any]:
    """A result's attributes and single numbers. It takes a tenth of the time to open it whole."""
    try:
        with netcdf_file(path) as file:
            found = {name: v.data.item() for name, v in file.variables.items() if not v.shape}
            found |= {k: v.decode() if type(v) is bytes else v for k, v in file._attributes.items()}
    except (OSError, ValueError, TypeError, IndexError):  # damaged, or saved again as netCDF-4
        dataset = _load(Path(path))
        found = {name: v.item() for name, v in dataset.items() if not v.shape} | dataset.attrs
    require_readable(path, found)
    return found


def require_readable(path: str | os.PathLike[str], attrs: Mapping[str, Any]) -> None:
    version = attrs.get("format_version")
    if version is None:
        raise FormatError(f"{path} is not a tipcal result: it has no format_version.")
    if not str(version).isdigit() or int(version) > FORMAT_VERSION:
        raise NewerFormat(
            f"{path} has format version {version}, and this tipcal reads up to {FORMAT_VERSION}. "
            "Upgrade tipcal, or choose another `results` folder."
        )


def read_series(path: Path, names: Sequence[str]) -> Array:
    """The variables `names` of a program's output, as (variable, step). Missing values are NaN."""
    dataset = _load(path, decode=False)
    for name in names:
        if name not in dataset.variables:
            known = map(str, dataset.variables)
            raise FormatError(f"{path.name} has no variable {name!r}. {suggest(name, known)}")
    series = [np.atleast_1d(_decoded(dataset[name].variable).squeeze()) for name in names]
    for name, values in zip(names, series, strict=True):
        if values.shape != (len(series[0]),):
            shape = ", ".join(f"{dim}: {size}" for dim, size in dataset[name].sizes.items())
            raise FormatError(
                f"{name} in {path.name} has the shape ({shape}), and not one value for each step. "
                "Reduce it, as by a mean over the field, in a function given as `read=`"
            )
    return np.array(series, dtype=np.float64)


def read_record(path: Path, time: str | None, names: Sequence[str]) -> list[xr.DataArray]:
    """An observed series' time, then its variables. By default the time is their own dimension."""
    dataset, found = _load(path, decode=False), []
    for name in filter(None, [*names, time]):
        if name not in dataset.variables:
            raise FormatError(
                f"it has no variable {name!r}. {suggest(name, map(str, dataset.variables))}"
            )
    along = dataset[time or names[0]].squeeze().dims
    for name in [*names, time or str(along[0] if along else "")]:
        if name not in dataset.variables:
            raise FormatError(f"it has no coordinate {name!r}. Say which variable is the `time`")
        variable = dataset[name].variable.squeeze()
        if variable.dims != along or len(along) != 1 or variable.dtype.kind not in "fiu":
            shape = ", ".join(f"{dim}: {size}" for dim, size in dataset[name].sizes.items())
            raise FormatError(
                f"{name} has the shape ({shape}), and not one number for each time. Select a "
                "point or take a mean first"
            )
        found.append(
            xr.DataArray(_decoded(variable).astype(float), name=name, attrs=variable.attrs)
        )
    return [found[-1], *found[:-1]]


def _decoded(stored: xr.Variable) -> Array:
    """xarray masks only what is declared: not values never written, nor those out of range."""
    from netCDF4 import default_fillvals  # Takes a tenth of a second to import.

    raw, attrs = stored.values, stored.attrs
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    missing = raw == default_fillvals.get(raw.dtype.str[1:])
    missing &= "_FillValue" not in attrs
    if "scale_factor" not in attrs:  # Packed files give their range in either of two units.
        missing |= (raw < (-np.inf if low is None else low)) | (
            raw > (np.inf if high is None else high)
        )
    values = xr.decode_cf(xr.Dataset({"v": stored}), **_AS_NUMBERS)["v"].values
    return np.where(missing, np.nan, values)


def _load(path: Path, decode: bool = True) -> xr.Dataset:
    """Only the parsing is guarded, so that no other fault passes for damage to the file."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            if file.read(4) in (b"CDF\x01", b"CDF\x02"):
                file.seek(0)
                store: Any = xr.backends.ScipyDataStore(file)
            else:
                stack.enter_context(NETCDF_C)
                store = xr.backends.NetCDF4DataStore.open(path)
        except (OSError, ValueError, TypeError, IndexError) as error:
            raise FormatError(f"{path} cannot be read as netCDF: {error}") from None
        return xr.load_dataset(store, decode_cf=decode, **_AS_NUMBERS)
