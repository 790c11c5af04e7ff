"""Parameters and state variables that are given as arrays, and the names of their entries.

Inside tipcal every parameter and state variable is one number. An array `k` becomes the entries
`k[0]`, `k[1]`, ..., or `k[0,0]`, `k[0,1]`, ... if it has several dimensions. Where a user names
`k` itself, that stands for all of them.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tipcal.errors import ConfigError

MAX_ENTRIES = 10**6
"""The most entries of one array. Each has a name, and is stored in every result."""


class Field(NamedTuple):
    """One attribute of the argument `p`, and its place in the vector of all parameter values."""

    name: str
    first: int
    shape: tuple[int, ...]
    """The shape of an array, or () for a number."""

    @property
    def stop(self) -> int:
        return self.first + math.prod(self.shape)


def _shape_of(name: str, value: Any) -> tuple[int, ...]:
    try:
        shape = np.shape(value)
    except ValueError:
        raise ConfigError(f"the rows of {name} differ in length.") from None
    if not 0 < math.prod(shape) <= MAX_ENTRIES:
        raise ConfigError(f"{name} must have from 1 to {MAX_ENTRIES:,} entries.")
    return shape


def fields_of(values: Mapping[str, Any]) -> tuple[Field, ...]:
    """Return where each of these numbers and arrays lies, when they are laid end to end."""
    fields: list[Field] = []
    for name, value in values.items():
        fields.append(Field(name, fields[-1].stop if fields else 0, _shape_of(name, value)))
    return tuple(fields)


def _entries(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    shape = () if isinstance(value, float | int) else _shape_of(name, value)
    if not shape:
        yield name, value
        return
    for index, entry in zip(np.ndindex(shape), np.ravel(value).tolist(), strict=True):
        # An entry is never passed as an integer, since its array has one type.
        number = float(entry) if isinstance(entry, int) else entry
        yield f"{name}[{','.join(map(str, index))}]", number


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return numbers and arrays as numbers alone, by the names of the entries."""
    return {key: entry for name, value in values.items() for key, entry in _entries(name, value)}


def array_name(name: str) -> str:
    """Return the name of the array to which an entry belongs, or else `name` itself."""
    return name.partition("[")[0] if name.endswith("]") else name


def entries_by_array(names: list[str]) -> dict[str, list[str]]:
    """Return the entries among `names`, by the name of their array."""
    arrays: dict[str, list[str]] = {}
    for name in names:
        if array_name(name) != name:
            arrays.setdefault(array_name(name), []).append(name)
    return arrays


def expanded(by_name: Mapping[str, Any], arrays: Mapping[str, list[str]]) -> dict[str, Any]:
    """Return a mapping in which the name of an array is replaced by those of its entries.

    These all get the array's item or, if that is a list, one of its numbers each. An item that is
    given for a single entry wins.
    """
    result = {}
    for name, item in by_name.items():
        entries = arrays.get(name, [name])
        items = [item] * len(entries)
        if isinstance(item, list | tuple | np.ndarray):
            items = np.ravel(item).tolist()
            if name not in arrays or len(items) != len(entries):
                expected = f"{len(entries)} numbers, or one" if name in arrays else "one number"
                raise ConfigError(f"{name} takes {expected}, but was given a list of {len(items)}.")
        for entry, own_item in zip(entries, items, strict=True):
            result[entry] = by_name.get(entry, own_item) if entry != name else own_item
    return result
