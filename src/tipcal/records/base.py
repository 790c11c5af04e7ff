"""Records: frozen dataclasses that describe their netCDF variables, and convert to and from xarray.

A subclass of `Record` declares its fields with `variable`, `optional`, `text` and `nested`. A field
that is a plain string is stored as a global attribute, unless it is empty. `Notices` are stored as
two: their texts, one to a line, and their codes, under the same name followed by `_codes`.
"""

import dataclasses
import json
import typing
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self, cast, dataclass_transform

import numpy as np
import xarray as xr

from tipcal.arrays import Array
from tipcal.errors import FormatError
from tipcal.notices import with_codes
from tipcal.records.units import unit_attributes

MIXED = "mixed"
"""The `units` of a variable whose entries are differing products or ratios of the model's units."""

_EMPTY_VARIABLES = "empty_variables"
"""Classic netCDF has no empty dimensions. So in a study without parameters, this attribute gives
the shapes of the variables that have one entry for each."""

_NO_DEFAULT: Any = dataclasses.MISSING


def variable(
    long_name: str,
    dims: str = "",
    units: str = "1",
    default: Any = _NO_DEFAULT,
    stored_as: str = "",
) -> Any:
    """Return a field that is stored as a netCDF variable.

    `dims` lists its dimensions, separated by spaces. `units` is a UDUNITS string, `MIXED`, "steps"
    for a count that may be large, or "@" and the name of an `Axis` whose units it has. The names in
    files are public and never change, so a field that is renamed keeps its old one in `stored_as`.
    """
    metadata = {"long_name": long_name, "dims": tuple(dims.split()), "units": units}
    return dataclasses.field(default=default, metadata=metadata | {"stored_as": stored_as})


def optional(long_name: str, dims: str = "", units: str = "1", stored_as: str = "") -> Any:
    """Return a `variable` that may be None, and is then left out of the file."""
    return variable(long_name, dims, units, default=None, stored_as=stored_as)


def text(stored_as: str) -> Any:
    """Return a field that is stored as a netCDF attribute of that name, unless it is empty."""
    return dataclasses.field(default="", metadata={"stored_as": stored_as})


def nested(prefix: str = "", default: Any = _NO_DEFAULT) -> Any:
    """Return a field that holds another record, whose names are stored with `prefix` in front."""
    return dataclasses.field(default=default, metadata={"prefix": prefix})


def stored_name(field: dataclasses.Field[Any]) -> str:
    """Return the name that a field has in a file, without the prefix of any enclosing record."""
    return field.metadata.get("stored_as") or field.name


@dataclass(frozen=True)
class Axis:
    """The labels of a netCDF dimension, and the unit of the quantity that each label names."""

    long_name: str
    labels: Sequence[str]
    units: Sequence[str] = ()


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclass(frozen=True, kw_only=True)
class Record:
    """The base of all stored dataclasses. Each subclass is a frozen dataclass with keyword fields.

    The first line of a subclass's docstring becomes the title of its files.
    """

    subclasses_by_name: ClassVar[dict[str, list[type["Record"]]]] = {}
    """The classes that can read a file, by its `record` attribute, the latest defined first."""
    stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str = "", formerly: tuple[str, ...] = ()) -> None:
        """Register the class under the name that its files give in their `record` attribute.

        Classes that are `stored_as` one name are told apart by the variables that they need.
        Files of earlier releases may give one of the names in `formerly`.
        """
        dataclass(frozen=True, kw_only=True)(cls)
        cls.stored_as = stored_as or cls.__name__
        for name in (cls.stored_as, *formerly):
            Record.subclasses_by_name.setdefault(name, []).insert(0, cls)

    @property
    def contents(self) -> dict[str, Any]:
        """The record's variables and attributes, by their names in the file."""
        return {name: value for name, value, _ in self._stored_fields(prefix="")}

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which the given fields are changed."""
        return dataclasses.replace(self, **changes)

    def to_dataset(self, axes: Mapping[str, Axis]) -> xr.Dataset:
        """Return the record as a dataset, with coordinates and units taken from `axes`."""
        variables: dict[str, xr.Variable] = {}
        empty_shapes: dict[str, tuple[int, ...]] = {}
        attrs = {"title": (self.__doc__ or "").split("\n")[0], "record": self.stored_as}
        for name, value, metadata in self._stored_fields(prefix=""):
            if isinstance(value, str):
                attrs[name] = str(value)
            elif np.size(value):
                variables[name] = _netcdf_variable(name, np.asarray(value), metadata, axes)
            elif "parameter" in metadata["dims"] and not axes["parameter"].labels:
                empty_shapes[name] = np.shape(value)
        if empty_shapes:
            attrs[_EMPTY_VARIABLES] = json.dumps(empty_shapes)
        used_dims = dict.fromkeys(dim for each in variables.values() for dim in each.dims)
        coords = {}
        for dim in map(str, used_dims):
            if dim in axes:
                labels = np.array(axes[dim].labels, dtype=object)
                coords[dim] = (dim, labels, {"long_name": axes[dim].long_name, "units": "1"})
        return xr.Dataset(variables, coords, attrs)

    @staticmethod
    def from_dataset(dataset: xr.Dataset) -> "Record":
        """Return the record that a dataset holds. Raise `FormatError` if it is incomplete."""
        arrays = {str(name): stored.values for name, stored in dataset.variables.items()}
        empty_shapes = json.loads(dataset.attrs.get(_EMPTY_VARIABLES, "{}"))
        arrays |= {name: np.empty(shape) for name, shape in empty_shapes.items()}
        problem = FormatError("the file is damaged: it does not say what kind of record it holds")
        for subclass in Record.subclasses_by_name.get(dataset.attrs.get("record", ""), []):
            try:
                return subclass._from_contents(arrays | dataset.attrs, prefix="")
            except FormatError as error:
                problem = error
        raise problem

    def _stored_fields(self, prefix: str) -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
        """Yield the stored name, value and metadata of each field that is set, nested ones too."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_unset = value is None or (isinstance(value, str) and not value)
            if isinstance(value, Record):
                yield from value._stored_fields(prefix + field.metadata.get("prefix", ""))
            elif isinstance(value, tuple):
                if value:
                    yield prefix + field.name, "\n".join(value), {}
                    yield f"{prefix}{field.name}_codes", " ".join(each.code for each in value), {}
            elif not is_unset:
                yield prefix + stored_name(field), value, field.metadata

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any], prefix: str) -> Self:
        """Return the record whose fields are stored in `contents`, with `prefix` on their names."""
        arguments: dict[str, Any] = {}
        for field, field_type in fields_of(cast(type, cls)):
            name = prefix + stored_name(field)
            if issubclass(field_type, Record):
                inner_prefix = prefix + field.metadata.get("prefix", "")
                is_optional = field.default is None
                if not is_optional or any(key.startswith(inner_prefix) for key in contents):
                    arguments[field.name] = field_type._from_contents(contents, inner_prefix)
            elif name in contents and field_type is tuple:
                codes = contents.get(f"{name}_codes", "").split()
                arguments[field.name] = with_codes(contents[name].splitlines(), codes)
            elif name in contents:
                arguments[field.name] = _converted(contents[name], field_type)
            elif field.default is _NO_DEFAULT:
                raise FormatError(f"the file is damaged or incomplete: it has no {name}")
        return cls(**arguments)


@cache
def fields_of(record: type) -> list[tuple[dataclasses.Field[Any], Any]]:
    """Return each field of a record class with its type, from which any `| None` is removed."""
    hints = typing.get_type_hints(record)
    typed_fields = []
    for field in dataclasses.fields(record):
        hint = hints[field.name]
        if type(None) in typing.get_args(hint):
            hint = typing.get_args(hint)[0]
        typed_fields.append((field, typing.get_origin(hint) or hint))
    return typed_fields


def _converted(stored: Any, field_type: Any) -> Any:
    """Return a value from a file as the field's type. An array gets the machine's byte order."""
    if field_type is np.ndarray:
        return np.array(stored, stored.dtype.newbyteorder("="), order="C")
    return field_type(stored)


def _netcdf_variable(
    name: str, data: Array, metadata: Mapping[str, Any], axes: Mapping[str, Axis]
) -> xr.Variable:
    """Return a field's value with its dimensions and attributes, in a type of classic netCDF."""
    if data.dtype == np.int8:  # The state of an external program is the bytes of its restart file.
        attrs = {"long_name": "the bytes of the program's restart file", "units": "1"}
        return xr.Variable((f"{name}_byte",), data, attrs)
    if data.dtype.kind in "iu":
        # Classic netCDF has no 64-bit integers, but doubles count exactly up to 9e15.
        data = data.astype(np.float64 if metadata["units"] == "steps" else np.int32)
    attrs = {"long_name": metadata["long_name"]} | _resolve_units(metadata["units"], axes)
    return xr.Variable(metadata["dims"], data, attrs)


def _resolve_units(units: str, axes: Mapping[str, Axis]) -> dict[str, str]:
    """Return the netCDF attributes that express the `units` argument of `variable`."""
    if units == "steps":
        return {"units": "1"}
    if units == MIXED:
        return {"units": "1", "comment": "entries are in the model's units, which differ"}
    if not units.startswith("@"):
        return {"units": units}
    axis = axes[units.removeprefix("@")]
    if len(set(axis.units)) == 1:
        return unit_attributes(axis.units[0])
    pairs = zip(axis.labels, axis.units, strict=True)
    listing = ", ".join(f"{label} [{unit}]" for label, unit in pairs)
    return {"units": "1", "comment": f"each entry has its own unit: {listing}"}
