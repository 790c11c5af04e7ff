"""Opening any netCDF file, and writing and reading tipcal's results.

Results are classic netCDF (64-bit offsets), written by xarray's scipy engine. That is three times
as quick as HDF5 for small files, takes a sixth of the space, and needs no file locks, which
fail on shared file systems. Other files go through netCDF-C, which is not thread-safe.
"""

import os
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from scipy.io import netcdf_file

from tipcal.errors import FormatError, NewerFormat

FORMAT_VERSION = 1
"""The version of the layout of result files. Files of a later version are refused."""

NETCDF_C = threading.RLock()
"""The lock that a thread must hold while it uses the netCDF-C library."""

TIMES_AS_NUMBERS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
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
    dataset = load(Path(path))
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
        dataset = load(Path(path))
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


def load(path: Path, decode: bool = True) -> xr.Dataset:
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
        return xr.load_dataset(store, decode_cf=decode, **TIMES_AS_NUMBERS)
