"""Compiling the kernel around a model, with the plain helper functions that the model calls.

Nothing is cached on disk: numba's cache is unreliable on shared file systems.
"""

import re
import sysconfig
import threading
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numba
from numba import types
from numba.extending import register_jitable

from tipcal.arrays import as_array
from tipcal.loading import ModelSource
from tipcal.model import Model
from tipcal.simulation.kernel import Loops, make_loops, observe_nothing
from tipcal.simulation.unrolled import INLINED, compiled_tools

_LOCK = threading.Lock()
_REGISTERED: WeakSet[Any] = WeakSet([as_array])
_VECTOR, _TABLE, _INDEX = types.float64[::1], types.float64[:, ::1], types.int64[::1]
_FIXED = (_VECTOR, _VECTOR, _TABLE, _TABLE, _INDEX, _TABLE, _TABLE)
_COMPILED: WeakKeyDictionary[Model, Loops | str] = WeakKeyDictionary()


def compiled_loops(source: ModelSource) -> Loops | str:
    """The compiled loops, or the reason why numba cannot compile this model."""
    model = source.model
    assert isinstance(model, Model)
    with _LOCK:
        if model not in _COMPILED:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", numba.NumbaWarning)
                    _COMPILED[model] = _compile(model)
            except Exception as error:  # numba refuses code with errors of many kinds
                _COMPILED[model] = _summarise(error)
        return _COMPILED[model]


def _compile(model: Model) -> Loops:
    step, observe = _jit(model.step), _jit(model.observe or observe_nothing)
    loops = make_loops(step, observe, len(model.observables), compiled_tools(model))
    fixed, changing = (numba.njit(nogil=True, error_model="numpy")(loop) for loop in loops)
    fixed.compile(_FIXED)
    return Loops(fixed, changing)


def _jit(function: Any) -> Any:
    function = getattr(function, "py_func", function)
    if not isinstance(function, FunctionType):
        raise TypeError(f"a {type(function).__name__} is not a plain function")
    _register_helpers(function)
    return numba.njit(**INLINED)(function)


def _register_helpers(function: FunctionType) -> None:
    paths = sysconfig.get_paths()
    for helper in _reachable(function):
        if not isinstance(helper, FunctionType) or helper in _REGISTERED:
            continue
        installed = helper.__code__.co_filename.startswith((paths["stdlib"], paths["purelib"]))
        if not installed or _package(helper) == _package(function):
            _REGISTERED.add(helper)
            register_jitable(**INLINED)(helper)
            _register_helpers(helper)


def _package(function: FunctionType) -> str:
    return (function.__module__ or "").partition(".")[0]


def _reachable(function: FunctionType) -> Iterator[Any]:
    """The objects that a function names, directly or as attributes of a module."""
    names: set[str] = set()
    codes = [function.__code__]
    while codes:
        code = codes.pop()
        names.update(code.co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    found = [function.__globals__.get(name) for name in names]
    found += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = set()
    while found:
        item = found.pop()
        yield item
        if isinstance(item, ModuleType) and item not in modules:
            modules.add(item)
            found += [vars(item).get(name) for name in names]


def _summarise(error: Exception) -> str:
    lines = [line.strip() for line in re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()]
    boilerplate = ("Failed in nopython", "Pass ", "During", "File ")
    telling = [line for line in lines if line and not line.startswith(boilerplate)]
    specific = [line for line in telling if re.match(r"Untyped|Unknown|Use of unsupp", line)]
    return (specific or telling or [type(error).__name__])[0][:200]
