"""Reading and writing netCDF: tipcal's results, external programs' output, and observed series.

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
"""The version of the layout of result files. Files of a later version are refused."""

NETCDF_C = threading.RLock()
"""The lock that a thread must hold while it uses the netCDF-C library."""

_TIMES_AS_NUMBERS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02")
_PARSING_ERRORS = (OSError, ValueError, TypeError, IndexError)
"""What the libraries raise for a file that is damaged, or is in another format."""


@contextmanager
def replacing(path: Path, shared: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` atomically if the block ends without error.

    Temporary files that a killed job left behind are deleted, unless the path is `shared`: such a
    file may then belong to another job that is writing the same contents.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{path.name}."
    if not shared:
        for sibling in path.parent.iterdir():
            if sibling.name.startswith(prefix):
                sibling.unlink(missing_ok=True)
    temporary = path.with_name(f"{prefix}{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write(dataset: xr.Dataset, path: Path) -> None:
    """Write a dataset atomically, as classic netCDF."""
    # Missing values are NaN. The CF conventions forbid a fill value on a coordinate.
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="scipy", format="NETCDF3_64BIT", encoding=encoding)


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Return one of tipcal's result files, loaded into memory. A newer format is refused."""
    dataset = _load(Path(path))
    require_readable(path, dataset.attrs)
    return dataset


def read_header(path: str) -> dict[str, Any]:
    """Return a result file's attributes and scalar variables, by name.

    This takes a tenth of the time of opening the whole file.
    """
    try:
        with netcdf_file(path) as file:
            # The file is memory-mapped, and cannot close while anything refers to its variables.
            header = {
                name: stored.data.item()
                for name, stored in file.variables.items()
                if not stored.shape
            }
            for name, value in file._attributes.items():
                header[name] = value.decode() if type(value) is bytes else value
    except _PARSING_ERRORS:  # The file is damaged, or was saved again as netCDF-4.
        dataset = _load(Path(path))
        header = {name: stored.item() for name, stored in dataset.items() if not stored.shape}
        header |= dataset.attrs
    require_readable(path, header)
    return header


def require_readable(path: str | os.PathLike[str], attrs: Mapping[str, Any]) -> None:
    """Raise `FormatError` unless the attributes are those of a result that this release reads."""
    version = attrs.get("format_version")
    if version is None:
        raise FormatError(f"{path} is not a tipcal result: it has no format_version.")
    if not str(version).isdigit() or int(version) > FORMAT_VERSION:
        raise NewerFormat(
            f"{path} has format version {version}, and this tipcal reads up to {FORMAT_VERSION}. "
            "Upgrade tipcal, or choose another `results` folder."
        )


def read_series(path: Path, names: Sequence[str]) -> Array:
    """Return variables of an external program's output as (variable, step); NaN where missing."""
    dataset = load_undecoded(path)
    for name in names:
        if name not in dataset.variables:
            known = map(str, dataset.variables)
            raise FormatError(f"{path.name} has no variable {name!r}. {suggest(name, known)}")
    series = [np.atleast_1d(decoded(dataset[name].variable).squeeze()) for name in names]
    for name, values in zip(names, series, strict=True):
        if values.shape != (len(series[0]),):
            shape = describe_shape(dataset[name])
            raise FormatError(
                f"{name} in {path.name} has the shape ({shape}), and not one value for each step. "
                "Reduce it, as by a mean over the field, in a function given as `read=`"
            )
    return np.array(series, dtype=np.float64)


def load_undecoded(path: Path) -> xr.Dataset:
    """Return another program's netCDF file as it is stored. `decoded` unpacks a variable of it."""
    return _load(path, decode=False)


def describe_shape(variable: xr.DataArray) -> str:
    """Return a text such as "time: 12, depth: 3"."""
    return ", ".join(f"{dim}: {size}" for dim, size in variable.sizes.items())


def decoded(stored: xr.Variable) -> Array:
    """Return a variable's unpacked values, with NaN for those that are missing.

    xarray masks only a fill value that is declared. This also masks netCDF's default fill value,
    which marks entries that were never written, and values outside the declared valid range.
    """
    from netCDF4 import default_fillvals  # This takes a tenth of a second to import.

    raw = stored.values
    attrs = stored.attrs
    is_missing = np.zeros(raw.shape, bool)
    if "_FillValue" not in attrs:
        type_code = raw.dtype.str[1:]  # For example, "<f8" gives "f8".
        is_missing |= raw == default_fillvals.get(type_code)
    # A packed variable's range may be in packed or in unpacked units, so it cannot be relied on.
    if "scale_factor" not in attrs:
        separate_limits = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
        lowest, highest = attrs.get("valid_range", separate_limits)
        is_missing |= (raw < lowest) | (raw > highest)
    values = xr.decode_cf(xr.Dataset({"v": stored}), **_TIMES_AS_NUMBERS)["v"].values
    return np.where(is_missing, np.nan, values)


def _load(path: Path, decode: bool = True) -> xr.Dataset:
    """Return a netCDF file of any kind, loaded into memory.

    Only errors in opening it become `FormatError`, so that no bug is mistaken for a damaged file.
    """
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            if file.read(4) in _CLASSIC_SIGNATURES:
                file.seek(0)
                store: Any = xr.backends.ScipyDataStore(file)
            else:
                stack.enter_context(NETCDF_C)
                store = xr.backends.NetCDF4DataStore.open(path)
        except _PARSING_ERRORS as error:
            raise FormatError(f"{path} cannot be read as netCDF: {error}") from None
        return xr.load_dataset(store, decode_cf=decode, **_TIMES_AS_NUMBERS)
