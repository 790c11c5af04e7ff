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
from tipcal.simulation.kernel import Loops, make_loops, observe_nothing
from tipcal.simulation.unrolled import INLINED, compiled_tools

_LOCK = threading.Lock()
_VECTOR, _TABLE, _INDEX = types.float64[::1], types.float64[:, ::1], types.int64[::1]
_STEP = types.uint64  # Unsigned, so that indexing by it needs no test for a negative number.
_FIXED = (_STEP, _STEP, _VECTOR, _VECTOR, _TABLE, _TABLE, _INDEX, _TABLE, _TABLE)
_COMPILED: WeakKeyDictionary[Model, tuple[list[Any], Loops | str]] = WeakKeyDictionary()


def compiled_loops(source: ModelSource, recheck: bool = False) -> Loops | str:
    """The compiled loops, or the reason why numba cannot compile this model.

    numba freezes the globals that it finds. With `recheck`, as in a notebook, the model is
    compiled again if one of them has changed since.
    """
    model = source.model
    assert isinstance(model, Model)
    with _LOCK:
        if recheck or model not in _COMPILED:
            wrapper = _Wrapper()
            functions = [wrapper.entry(f) for f in (model.step, model.observe or observe_nothing)]
            if model not in _COMPILED or _COMPILED[model][0] != wrapper.constants:
                loops = wrapper.objection or _compile(model, *functions)
                _COMPILED[model] = wrapper.constants, loops
        return _COMPILED[model][1]


def _compile(model: Model, step: Any, observe: Any) -> Loops | str:
    for function in (step, observe):
        if not hasattr(function, "py_func"):
            return f"a {type(function).__name__} is not a plain function"
    loops = make_loops(step, observe, len(model.observables), compiled_tools(model))
    fixed, changing = (numba.njit(nogil=True, error_model="numpy")(loop) for loop in loops)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            fixed.compile(_FIXED)
    except Exception as error:  # numba refuses code with errors of many kinds
        return _summarise(error)
    return Loops(fixed, changing)


class _Wrapper:
    """Makes jitted copies of functions, in which the helpers that they name are jitted too.

    Every index is checked, as Python would, also in helpers that the user has jitted already.
    """

    def __init__(self) -> None:
        self.constants: list[Any] = []
        """The values that compiling will freeze."""
        self.objection = ""
        """Why the compiled functions would not act as the plain ones do."""
        self._copies: dict[FunctionType, Any] = {}

    def entry(self, function: Any) -> Any:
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
                rest = [other for other in names if other != name]  # Modules can name each other.
                setattr(stand_in, name, self._convert(vars(item)[name], user, rest))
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
    first, *rest = specific or telling or [type(error).__name__]
    return (f"{first} {rest[0].lstrip('> ')}" if first.endswith(":") and rest else first)[:200]
