"""Compiling the time loops of `kernel.py` with numba, together with a model's own functions.

numba can call only compiled functions. So the model's functions, and all the plain helper functions
that they call, are copied and compiled. The user's own functions and modules stay unchanged.

Nothing is cached on disk, because numba's cache is unreliable on shared file systems.
"""

import re
import threading
import warnings
from dataclasses import dataclass, field
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher

from tipcal.arrays import as_array
from tipcal.config.loading import ModelSource
from tipcal.errors import is_library_file
from tipcal.model.python import Model
from tipcal.model.schemes import SparseInverse
from tipcal.simulation.kernel import Loops, functions_of, make_loops
from tipcal.simulation.unrolled import INLINE_OPTIONS, compiled_operations

_VECTOR = types.float64[::1]
_MATRIX = types.float64[:, ::1]
_FIXED_LOOP_SIGNATURE = (
    types.uint64,  # first: unsigned, so that indexing by it needs no test for a negative number
    types.uint64,  # stop
    _VECTOR,  # state
    _VECTOR,  # values
    _MATRIX,  # noise_matrix
    _MATRIX,  # normals
    types.int64[::1],  # columns
    _MATRIX,  # series
    _MATRIX,  # reference
)


@dataclass
class _CacheEntry:
    """What has been compiled for one model."""

    frozen_values: list[Any]
    """The code and the global values that went into it."""
    loops: dict[tuple[int, ...], Loops | str] = field(default_factory=dict)
    """The result of `compiled_loops`, for each choice of integer parameters."""


_CACHE: WeakKeyDictionary[Model, _CacheEntry] = WeakKeyDictionary()
_CACHE_LOCK = threading.Lock()


def compiled_loops(source: ModelSource, integer_indices: tuple[int, ...] = ()) -> Loops | str:
    """Return a Python model's compiled loops, or the reason why numba cannot compile them.

    The parameters at `integer_indices` are passed to the model as integers.
    """
    model = source.model
    assert isinstance(model, Model)
    with _CACHE_LOCK:
        if model not in _CACHE:
            _CACHE[model] = _CacheEntry(_JittedModel(model).frozen_values)
        loops = _CACHE[model].loops
        if integer_indices not in loops:
            loops[integer_indices] = _compile(model, integer_indices)
        return loops[integer_indices]


def forget_if_changed(model: Model) -> None:
    """Discard a model's compiled loops if a helper or a global value that they use has changed.

    numba treats globals as constants, but in a notebook they may change between calibrations.
    """
    with _CACHE_LOCK:
        if model in _CACHE and _CACHE[model].frozen_values != _JittedModel(model).frozen_values:
            del _CACHE[model]


def _compile(model: Model, integer_indices: tuple[int, ...]) -> Loops | str:
    """Return the loops, or why they cannot be compiled. The varying one compiles at first use."""
    jitted = _JittedModel(model)
    if jitted.why_not_compilable:
        return jitted.why_not_compilable
    for function in filter(None, jitted.functions.values()):
        if not hasattr(function, "py_func"):
            return f"a {type(function).__name__} is not a plain function"
    loops = make_loops(jitted.functions, model, compiled_operations(model, integer_indices))
    jit = numba.njit(nogil=True, error_model="numpy")
    fixed_loop = jit(loops.fixed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            fixed_loop.compile(_FIXED_LOOP_SIGNATURE)
    except Exception as error:  # numba refuses code with errors of many kinds.
        return _summarise(error)
    return Loops(fixed_loop, jit(loops.varying), jitted.functions)


class _JittedModel:
    """Copies of a model's functions, and of the helpers that they use, wrapped by `numba.njit`.

    The copies check every index, as Python would, even if the user has applied numba already.
    """

    def __init__(self, model: Model) -> None:
        self.frozen_values: list[Any] = []
        """The code and the global values that compiling will turn into constants."""
        self.why_not_compilable = ""
        """The reason, if any, why the compiled functions would not act as the plain ones do."""
        self._copies: dict[FunctionType, Any] = {}
        self.functions: dict[str, Any] = {}
        """The model's `step`, `observe` and `rhs`. One that is not a plain function is as given."""
        for name, function in functions_of(model).items():
            plain = getattr(function, "py_func", function)
            self.functions[name] = self._jit(plain) if isinstance(plain, FunctionType) else plain

    def _jit(self, function: FunctionType) -> Any:
        """Return a jitted copy of a function, whose globals and closure refer to jitted copies."""
        if function in self._copies:
            return self._copies[function]
        names = _names_used_by(function.__code__)
        if "flat" in names:
            self.why_not_compilable = "it would not check an index into `.flat`; use `.ravel()`"
        new_globals = dict(function.__globals__)
        new_cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, new_globals, None, function.__defaults__, new_cells)
        # The copy is registered before its helpers are converted, since they may call it in turn.
        self._copies[function] = numba.njit(**INLINE_OPTIONS, boundscheck=True)(copy)
        self.frozen_values.append(function.__code__)
        for name in names:
            if name in new_globals:
                new_globals[name] = self._convert(new_globals[name], function, names)
        for new_cell, cell in zip(new_cells, function.__closure__ or (), strict=True):
            new_cell.cell_contents = self._convert(cell.cell_contents, function, names)
        return self._copies[function]

    def _convert(self, value: Any, caller: FunctionType, names: list[str]) -> Any:
        """Return what the copy of `caller` uses in place of a global or closure `value`.

        `names` are all the global and attribute names that occur in `caller`.
        """
        if isinstance(value, SparseInverse):
            self.why_not_compilable = (
                "an implicit step with a mass, or of so many variables, needs scipy's sparse solver"
            )
        plain = value.py_func if isinstance(value, Dispatcher) else value
        if isinstance(plain, FunctionType):
            is_model_code = _is_model_code(plain.__code__.co_filename, plain.__module__, caller)
            # `unrolled.py` gives `as_array` a compiled version of its own.
            return self._jit(plain) if is_model_code and value is not as_array else value
        if isinstance(value, ModuleType):
            return self._convert_module(value, caller, names)
        if isinstance(value, np.ndarray):
            self.frozen_values.append((value.shape, hash(value.tobytes())))
        elif isinstance(value, int | float | str | tuple | np.generic):
            self.frozen_values.append(repr(value))
        return value

    def _convert_module(self, module: ModuleType, caller: FunctionType, names: list[str]) -> Any:
        """Return a library unchanged, or a stand-in for a user's module with `names` converted."""
        package_folders = vars(module).get("__path__", ())
        location = getattr(module, "__file__", None) or next(iter(package_folders), "")
        if not location or not _is_model_code(location, module.__name__, caller):
            return module
        stand_in = ModuleType(module.__name__)
        for name in names:
            if name in vars(module):
                # Dropping the name ends the recursion where two modules import each other.
                other_names = [other for other in names if other != name]
                setattr(stand_in, name, self._convert(vars(module)[name], caller, other_names))
        return stand_in


def _names_used_by(code: CodeType) -> list[str]:
    """Return the global and attribute names in a function's code, and in functions within it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_used_by(constant)
    return list(dict.fromkeys(names))


def _is_model_code(file: str, module: str | None, caller: FunctionType) -> bool:
    """Return whether code is part of the model, and not of a library that numba must know itself.

    An installed package is part of the model if `caller` belongs to that same package.
    """
    package = (module or "").partition(".")[0]
    callers_package = (caller.__module__ or "").partition(".")[0]
    return not is_library_file(file) or package == callers_package


def _summarise(error: Exception) -> str:
    """Return the most informative line of one of numba's long error messages."""
    without_colours = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    lines = [line.strip() for line in without_colours.splitlines()]
    boilerplate = ("Failed in nopython", "Pass ", "During", "File ")
    informative = [line for line in lines if line and not line.startswith(boilerplate)]
    causes = [line for line in informative if re.match(r"Untyped|Unknown|Use of unsupp", line)]
    summary, *later_lines = causes or informative or [type(error).__name__]
    if summary.endswith(":") and later_lines:
        summary += " " + later_lines[0].lstrip("> ")
    return summary[:200]  # It is quoted within a sentence.
