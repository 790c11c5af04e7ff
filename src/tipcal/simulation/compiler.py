"""Compiling the kernel around a model, with the plain helper functions that the model calls.

Nothing is cached on disk: numba's cache is unreliable on shared file systems.
"""

import re
import threading
import warnings
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher

from tipcal.arrays import as_array
from tipcal.config.loading import ModelSource
from tipcal.errors import is_library
from tipcal.model.python import Model
from tipcal.model.schemes import SparseInverse
from tipcal.simulation.kernel import Loops, functions_of, make_loops
from tipcal.simulation.unrolled import INLINED, compiled_tools

_LOCK = threading.Lock()
_VECTOR, _TABLE, _INDEX = types.float64[::1], types.float64[:, ::1], types.int64[::1]
_STEP = types.uint64  # Unsigned, so that indexing by it needs no test for a negative number.
_FIXED = (_STEP, _STEP, _VECTOR, _VECTOR, _TABLE, _TABLE, _INDEX, _TABLE, _TABLE)
_COMPILED: WeakKeyDictionary[Model, tuple[list[Any], dict[tuple[int, ...], Loops | str]]]
_COMPILED = WeakKeyDictionary()


def compiled_loops(source: ModelSource, whole: tuple[int, ...] = ()) -> Loops | str:
    """The compiled loops, or the reason why numba cannot compile this model.

    `whole` are the places of the parameters that are integers.
    """
    model = source.model
    assert isinstance(model, Model)
    with _LOCK:
        if model not in _COMPILED:
            _COMPILED[model] = _Wrapper(model).constants, {}
        versions = _COMPILED[model][1]
        if whole not in versions:
            wrapper = _Wrapper(model)
            versions[whole] = wrapper.objection or _compile(model, wrapper.functions, whole)
        return versions[whole]


def forget_if_changed(model: Model) -> None:
    """numba freezes the globals that it finds, and in a notebook these may have changed since."""
    with _LOCK:
        if model in _COMPILED and _COMPILED[model][0] != _Wrapper(model).constants:
            del _COMPILED[model]


def _compile(model: Model, functions: dict[str, Any], whole: tuple[int, ...]) -> Loops | str:
    for function in filter(None, functions.values()):
        if not hasattr(function, "py_func"):
            return f"a {type(function).__name__} is not a plain function"
    loops = make_loops(functions, model.derived, compiled_tools(model, whole))
    fixed, changing = (numba.njit(nogil=True, error_model="numpy")(loop) for loop in loops[:2])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            fixed.compile(_FIXED)
    except Exception as error:  # numba refuses code with errors of many kinds
        return _summarise(error)
    return Loops(fixed, changing, functions)


class _Wrapper:
    """Makes jitted copies of functions, in which the helpers that they name are jitted too.

    Every index is checked, as Python would, also in helpers that the user has jitted already.
    """

    def __init__(self, model: Model) -> None:
        self.constants: list[Any] = []
        """The values that compiling will freeze."""
        self.objection = ""
        """Why the compiled functions would not act as the plain ones do."""
        self._copies: dict[FunctionType, Any] = {}
        self.functions = {name: self._entry(f) for name, f in functions_of(model).items()}

    def _entry(self, function: Any) -> Any:
        function = getattr(function, "py_func", function)
        return self._jit(function) if isinstance(function, FunctionType) else function

    def _jit(self, function: FunctionType) -> Any:
        if function in self._copies:
            return self._copies[function]
        names, scope = _names(function.__code__), dict(function.__globals__)
        if "flat" in names:
            self.objection = "it would not check an index into `.flat`; use `.ravel()`"
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        self._copies[function] = numba.njit(**INLINED, boundscheck=True)(copy)
        self.constants.append(function.__code__)
        scope |= {n: self._convert(scope[n], function, names) for n in names if n in scope}
        for cell, own in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._convert(own.cell_contents, function, names)
        return self._copies[function]

    def _convert(self, item: Any, user: FunctionType, names: list[str]) -> Any:
        if isinstance(item, SparseInverse):
            self.objection = "an implicit step of so many variables needs scipy's sparse solver"
        plain = item.py_func if isinstance(item, Dispatcher) else item
        if isinstance(plain, FunctionType):
            own = _is_own(plain.__code__.co_filename, plain.__module__, user)
            return self._jit(plain) if own and item is not as_array else item
        if isinstance(item, ModuleType):
            file = getattr(item, "__file__", None) or next(iter(vars(item).get("__path__", ())), "")
            if not file or not _is_own(file, item.__name__, user):
                return item
            stand_in = ModuleType(item.__name__)
            for name in (name for name in names if name in vars(item)):
                equilibrium = [
                    other for other in names if other != name
                ]  # Modules can name each other.
                setattr(stand_in, name, self._convert(vars(item)[name], user, equilibrium))
            return stand_in
        if isinstance(item, np.ndarray):
            self.constants.append((item.shape, hash(item.tobytes())))
        elif isinstance(item, int | float | str | tuple | np.generic):
            self.constants.append(repr(item))
        return item


def _names(code: CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return list(dict.fromkeys([*code.co_names, *inner]))


def _is_own(file: str, module: str | None, user: FunctionType) -> bool:
    """Libraries are numba's affair, unless the function that uses them is part of one."""
    package = (module or "").partition(".")[0]
    return not is_library(file) or package == (user.__module__ or "").partition(".")[0]


def _summarise(error: Exception) -> str:
    lines = [line.strip() for line in re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()]
    boilerplate = ("Failed in nopython", "Pass ", "During", "File ")
    telling = [line for line in lines if line and not line.startswith(boilerplate)]
    specific = [line for line in telling if re.match(r"Untyped|Unknown|Use of unsupp", line)]
    first, *equilibrium = specific or telling or [type(error).__name__]
    return (
        f"{first} {equilibrium[0].lstrip('> ')}" if first.endswith(":") and equilibrium else first
    )[:200]
