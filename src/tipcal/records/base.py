"""Records: frozen dataclasses that describe their own variables, and convert to datasets."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, Self, cast, dataclass_transform

import numpy as np
import xarray as xr

from tipcal.errors import FormatError
from tipcal.records.units import unit_attributes

MIXED = "mixed"
"""For a variable whose entries are products or ratios of the model's units."""

_NO_DEFAULT: Any = dataclasses.MISSING


def variable(
    long_name: str,
    dims: str = "",
    units: str = "1",
    default: Any = _NO_DEFAULT,
    stored_as: str = "",
) -> Any:
    """Return a field that is stored as a netCDF variable, with the dimensions listed in `dims`.

    `units` may be "@time", "@signal", "@forcing", or "@" and a labelled dimension. The names in
    files are public and never change, so a field that is renamed keeps its old one in `stored_as`.
    """
    metadata = {"long_name": long_name, "dims": tuple(dims.split()), "units": units}
    return field(default=default, metadata=metadata | {"stored_as": stored_as})


def optional(long_name: str, dims: str = "", units: str = "1", stored_as: str = "") -> Any:
    """Return a `variable` that may be None, and is then left out of the file."""
    return variable(long_name, dims, units, None, stored_as)


def text(stored_as: str) -> Any:
    """Return a field that is stored as a netCDF attribute of that name, unless it is empty."""
    return field(default="", metadata={"stored_as": stored_as})


def stored_name(item: dataclasses.Field[Any]) -> str:
    """Return the name that a field has in a file, without the prefix of any enclosing record."""
    return item.metadata.get("stored_as") or item.name


@dataclass(frozen=True)
class Axis:
    """A labelled dimension."""

    long_name: str
    labels: Sequence[str]
    units: Sequence[str] = ()


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclass(frozen=True, kw_only=True)
class Record:
    """Text fields become attributes; a nested record's names are prefixed by its field's."""

    kinds: ClassVar[dict[str, list[type["Record"]]]] = {}
    stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str = "", formerly: tuple[str, ...] = ()) -> None:
        """Register the class under the name that its files give in their `record` attribute.

        Classes that are `stored_as` one name are told apart by the variables that they need.
        Files of earlier releases may give one of the names in `formerly`.
        """
        dataclass(frozen=True, kw_only=True)(cls)
        cls.stored_as = stored_as or cls.__name__
        for name in (cls.stored_as, *formerly):
            Record.kinds.setdefault(name, []).insert(0, cls)

    @property
    def contents(self) -> dict[str, Any]:
        """Its variables and attributes, by their names in the file."""
        return {name: value for name, value, _ in self._flatten("")}

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def to_dataset(self, axes: Mapping[str, Axis]) -> xr.Dataset:
        variables: dict[str, Any] = {}
        attrs = {"title": (self.__doc__ or "").split("\n")[0], "record": self.stored_as}
        for name, value, about in self._flatten(""):
            if isinstance(value, str):
                attrs[name] = str(value)
                continue
            data = np.asarray(value)
            if data.dtype.kind in "iu" and data.dtype != np.int8:
                # The classic format has no 64-bit integers; doubles count exactly to 9e15.
                data = data.astype(np.float64 if about["units"] == "steps" else np.int32)
            if data.size:  # Nor has it empty dimensions.
                dims = about["dims"] if data.dtype != np.int8 else (f"{name}_byte",)
                variables[name] = (dims, data, _attributes(about, data, axes))
        coords = {}
        for dim in dict.fromkeys(dim for dims, _, _ in variables.values() for dim in dims):
            if dim in axes:
                labels = np.array(axes[dim].labels, dtype=object)
                coords[dim] = (dim, labels, {"long_name": axes[dim].long_name, "units": "1"})
        return xr.Dataset(variables, coords, attrs)

    @staticmethod
    def from_dataset(dataset: xr.Dataset) -> "Record":
        values = {str(name): v.values for name, v in dataset.variables.items()} | dataset.attrs
        problem = FormatError("the file is damaged: it does not say what kind of record it holds")
        for kind in Record.kinds.get(dataset.attrs.get("record", ""), []):
            try:
                return kind._build(values, "")
            except FormatError as error:
                problem = error
        raise problem

    def _flatten(self, prefix: str) -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
        for item in dataclasses.fields(self):
            value = getattr(self, item.name)
            if isinstance(value, Record):
                yield from value._flatten(f"{prefix}{item.metadata.get('prefix', '')}")
            elif value is not None and not (isinstance(value, str) and not value):
                yield prefix + stored_name(item), value, item.metadata

    @classmethod
    def _build(cls, values: Mapping[str, Any], prefix: str) -> Self:
        given: dict[str, Any] = {}
        for item, kind in fields_of(cast(type, cls)):
            name = prefix + stored_name(item)
            if issubclass(kind, Record):
                inner = prefix + item.metadata.get("prefix", "")
                if item.default is not None or any(key.startswith(inner) for key in values):
                    given[item.name] = kind._build(values, inner)
            elif name in values:
                value = values[name]
                if kind is np.ndarray:
                    given[item.name] = np.array(value, value.dtype.newbyteorder("="), order="C")
                else:
                    given[item.name] = kind(value)
            elif item.default is _NO_DEFAULT:
                raise FormatError(f"the file is damaged or incomplete: it has no {name}")
        return cls(**given)


def nested(prefix: str = "", default: Any = _NO_DEFAULT) -> Any:
    return field(default=default, metadata={"prefix": prefix})


@cache
def fields_of(record: type) -> list[tuple[dataclasses.Field[Any], Any]]:
    """Each field with its type, less any `| None`."""
    hints = typing.get_type_hints(record)
    found = []
    for item in dataclasses.fields(record):
        hint = hints[item.name]
        if type(None) in typing.get_args(hint):
            hint = typing.get_args(hint)[0]
        found.append((item, typing.get_origin(hint) or hint))
    return found


def _attributes(about: Mapping[str, Any], data: Any, axes: Mapping[str, Axis]) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": about["long_name"], "units": about["units"]}
    if data.dtype == np.int8:
        attrs |= {"long_name": "the bytes of the program's restart file", "units": "1"}
    elif about["units"] == "steps":
        attrs["units"] = "1"
    elif about["units"] == MIXED:
        attrs |= {"units": "1", "comment": "entries are in the model's units, which differ"}
    elif about["units"].startswith("@"):
        axis = axes[about["units"][1:]]
        if len(set(axis.units)) == 1:
            attrs |= unit_attributes(axis.units[0])
        else:
            each = ", ".join(f"{n} [{u}]" for n, u in zip(axis.labels, axis.units, strict=True))
            attrs |= {"units": "1", "comment": f"each entry has its own unit: {each}"}
    return attrs
