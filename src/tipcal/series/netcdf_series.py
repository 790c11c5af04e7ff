"""Taking time series out of a netCDF file, at one place along each of its other dimensions."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from tipcal.arrays import Array
from tipcal.config.observations import Observation
from tipcal.errors import FormatError, suggest
from tipcal.records import netcdf
from tipcal.series.raw import RawColumn, RawRecord, evenly_spaced_axis
from tipcal.series.tables.layout import SPACING_ADVICE
from tipcal.series.times import axis_from_coordinate

_CELL_METHOD = re.compile(r"((?:\w+: *)+)(\w+)")
"""One or more names of dimensions and their method, as in "area: time: mean"."""


def read_netcdf(path: Path, settings: Observation) -> RawRecord:
    """Return the variables that `settings` names. By default their dimension gives the times."""
    time_name = settings.time[0] if settings.time else None
    dataset = _load_with(path, filter(None, [*settings.headings, time_name]))
    dataset, cautions = _selected(dataset, settings.select)
    time_dims = dataset[time_name or settings.headings[0]].squeeze().dims
    variables = {name: _time_series(dataset, name, time_dims) for name in settings.headings}
    time_name = time_name or str(time_dims[0])
    names_for_time = {"time", time_name, str(time_dims[0])}
    if settings.spacing:
        axis = evenly_spaced_axis(dataset.sizes[time_dims[0]], settings)
    elif time_name in dataset.variables:
        time = _time_series(dataset, time_name, time_dims)
        if np.isnan(time.values).any():
            raise FormatError(f"{time_name} has missing values")
        axis = axis_from_coordinate(time.values, time_name, time.attrs, settings.time_unit)
    else:
        raise FormatError(
            f"it has no coordinate {time_name!r}. Say which variable is the `time`. "
            + SPACING_ADVICE
        )
    columns = {
        name: RawColumn(
            variable.values,
            unit=str(variable.attrs.get("units", "")),
            is_mean=_is_mean_over(names_for_time, str(variable.attrs.get("cell_methods", ""))),
        )
        for name, variable in variables.items()
    }
    is_mean = columns[settings.headings[0]].is_mean
    if settings.spacing or not (settings.sampling == "mean" if settings.sampling else is_mean):
        return RawRecord(axis, columns, cautions)
    bounds = _time_bounds(dataset, time_name, time_dims[0])
    if bounds is not None:  # Models stamp a mean at the start, the middle or the end of its time.
        axis = replace(axis, times=bounds.mean(axis=1))
    return RawRecord(axis, columns, cautions, bounds)


def _time_bounds(dataset: xr.Dataset, time_name: str, dimension: Hashable) -> Array | None:
    """Return the variable that CF's attribute `bounds` names, as (time, 2), if the file has it."""
    time = dataset[time_name]
    stored = dataset.variables.get(time.attrs.get("bounds"))
    if stored is None or "%" in str(time.attrs.get("units", "")):  # These are packed dates.
        return None
    stored = stored.squeeze()
    if dimension not in stored.dims or stored.size != 2 * time.size:
        raise FormatError(f"the bounds of {time_name} are not two numbers for each time")
    bounds = np.sort(decoded(stored.transpose(dimension, ...)).astype(float))
    if np.isnan(bounds).any():
        raise FormatError(f"the bounds of {time_name} have missing values")
    return bounds


def _is_mean_over(names: set[str], cell_methods: str) -> bool:
    """Return whether a CF attribute `cell_methods` states a mean over one of these dimensions."""
    return any(
        method == "mean" and names & set(re.findall(r"\w+", dimensions))
        for dimensions, method in _CELL_METHOD.findall(cell_methods)
    )


def _selected(
    dataset: xr.Dataset, places: Mapping[str, float | str]
) -> tuple[xr.Dataset, list[str]]:
    """Return the data at the given places, and a clause for each that is not exactly there."""
    cautions = []
    for name, place in places.items():
        if name in dataset.variables:
            dimension, labels = _labels(dataset[name].variable, name)
        elif name in dataset.dims:
            dimension, labels = name, np.arange(dataset.sizes[name], dtype=float)
        else:
            known = map(str, dataset.dims)
            raise FormatError(f"`select`: it has no dimension {name!r}. {suggest(name, known)}")
        index = _index_of(place, labels, name)
        if labels.dtype.kind == "f" and not np.isclose(labels[index], place, rtol=1e-6, atol=0):
            cautions.append(f"has no {name} of {place:g}, so {labels[index]:g} was taken.")
        dataset = dataset.isel({dimension: index})
    return dataset, cautions


def _labels(coordinate: xr.Variable, name: str) -> tuple[Hashable, np.ndarray]:
    """Return a coordinate's dimension, and its values as floats or as text."""
    values = coordinate.values
    if values.dtype.kind == "S" and values.ndim == 2:  # Classic files store text letter by letter.
        values = np.array([b"".join(letters) for letters in values])
    if values.ndim != 1:
        raise FormatError(f"`select`: {name} does not lie along one dimension. Name a dimension")
    if values.dtype.kind in "fiu":
        return coordinate.dims[0], decoded(coordinate).astype(float)
    texts = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in values]
    return coordinate.dims[0], np.array([str(text).strip() for text in texts])


def _index_of(place: float | str, labels: np.ndarray, name: str) -> int:
    """Return the index of a text, or of the nearest number if `place` lies in its grid cell."""
    if labels.dtype.kind != "f":
        if place not in labels.tolist():
            raise FormatError(
                f"`select`: {name} has no {place!r}. {suggest(place, labels.tolist())}"
            )
        return labels.tolist().index(place)
    margin = np.abs(np.diff(labels)).max(initial=0) / 2 + 1e-6 * np.abs(labels).max()
    if isinstance(place, str) or not labels.min() - margin <= place <= labels.max() + margin:
        raise FormatError(
            f"`select`: {name} runs from {labels.min():g} to {labels.max():g}, and has no {place!r}"
        )
    return int(np.abs(labels - place).argmin())


def _time_series(dataset: xr.Dataset, name: str, time_dims: tuple[Hashable, ...]) -> xr.DataArray:
    """Return a variable as floats. Raise `FormatError` unless it has one number for each time."""
    variable = dataset[name].variable.squeeze()
    if variable.dims != time_dims or len(time_dims) != 1 or variable.dtype.kind not in "fiu":
        raise FormatError(
            f"{name} has the shape ({describe_shape(dataset[name])}), and not one number "
            "for each time. Give a place along each other dimension in `select`, or take a mean"
        )
    return xr.DataArray(decoded(variable).astype(float), name=name, attrs=variable.attrs)


def read_series(path: Path, names: Sequence[str]) -> Array:
    """Return variables of an external program's output as (variable, step); NaN where missing."""
    dataset = _load_with(path, names)
    series = [np.atleast_1d(decoded(dataset[name].variable).squeeze()) for name in names]
    for name, values in zip(names, series, strict=True):
        if values.shape != (len(series[0]),):
            shape = describe_shape(dataset[name])
            raise FormatError(
                f"{name} in {path.name} has the shape ({shape}), and not one value for each step. "
                "Reduce it, as by a mean over the field, in a function given as `read=`"
            )
    return np.array(series, dtype=np.float64)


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
    values = xr.decode_cf(xr.Dataset({"v": stored}), **netcdf.TIMES_AS_NUMBERS)["v"].values
    return np.where(is_missing, np.nan, values)


def _load_with(path: Path, names: Iterable[str]) -> xr.Dataset:
    """Return a file as it is stored, or raise `FormatError` if it lacks one of these variables."""
    dataset = netcdf.load(path, decode=False)
    for name in names:
        if name not in dataset.variables:
            known = map(str, dataset.variables)
            raise FormatError(f"{path.name} has no variable {name!r}. {suggest(name, known)}")
    return dataset
