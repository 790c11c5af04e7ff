"""Finding a model by name or path, and telling when its source has changed."""

import ast
import linecache
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from tipcal import models
from tipcal.errors import ConfigError, describe_exception, suggest
from tipcal.model.executable import Executable
from tipcal.model.python import MODEL_FOLDER, BaseModel
from tipcal.model.watching import fingerprint
from tipcal.models.identity import identity

_IMPORTING = threading.RLock()


class ModelSource:
    """Where a model comes from. `model` is one instance; `load` makes more."""

    def __init__(self, given: str | Path | BaseModel) -> None:
        self.path: Path | None = None
        self.libraries: set[str] = set()
        """The installed packages that a model file imports."""
        self._python: list[Path] = []
        if isinstance(given, BaseModel):
            self.name, self.model = "the model", given
        elif given in models.BUILT_IN:
            self.name, self.model = str(given), models.BUILT_IN[str(given)]
        else:
            self.name, self.path = str(given), _model_path(given)
            self._roots = list(dict.fromkeys([self.path.parent, Path.cwd()]))
            self._imported: set[Path] = set()
            self.model = self.load()
            self._python = self._local_files()
        self.watched = list(dict.fromkeys([*self._python, *self.model.watched]))
        """The files whose change redoes the results."""
        built_in = self.name in models.BUILT_IN
        self.fingerprint = identity(self.name) if built_in else self._digest(self.model.watched)

    def has_made(self, fingerprint: str, result: str) -> bool:
        """Whether the file `result`, which bears `fingerprint`, comes from the model as it is.

        tipcal 0.1 watched just the files that an `Executable` names, an interpreter included. Its
        results stand unless a file that it did not watch is newer than they are.
        """
        if fingerprint == self.fingerprint or not isinstance(self.model, Executable):
            return fingerprint == self.fingerprint
        unseen = set(self.model.watched) - set(self.model.sources)
        made = os.path.getmtime(result)
        return fingerprint == self._first_fingerprint and all(
            f.stat().st_mtime <= made for f in unseen
        )

    @cached_property
    def _first_fingerprint(self) -> str:
        assert isinstance(self.model, Executable)
        return self._digest(self.model.sources)

    def _digest(self, files: list[Path]) -> str:
        model = self.model
        return fingerprint((model.dt, model.parameters, model.state), [*self._python, *files])

    def load(self) -> BaseModel:
        """Run the model file anew, with new copies of its local modules: nothing is shared."""
        assert self.path is not None
        module = ModuleType("tipcal_user_model")
        module.__file__ = str(self.path)
        with self.local_imports():
            token = MODEL_FOLDER.set(self.path.parent)
            sys.modules[module.__name__] = module  # dataclasses look their module up
            try:
                _UncachedLoader(module.__name__, str(self.path)).exec_module(module)
            except (Exception, SystemExit) as error:
                raise ConfigError(
                    f"{self.name} could not be loaded: {describe_exception(error)}"
                ) from None
            finally:
                del sys.modules[module.__name__]
                MODEL_FOLDER.reset(token)
        model = getattr(module, "model", None)
        if not isinstance(model, BaseModel):
            raise ConfigError(
                f"{self.name} must define `model = tipcal.Model(...)` or `tipcal.Executable(...)`."
            )
        return model

    @contextmanager
    def local_imports(self) -> Iterator[None]:
        """Let the model import modules beside it, and forget them afterwards."""
        if self.path is None:
            yield
            return
        with _IMPORTING:
            finder = _LocalFinder(self._roots)
            shadowed = {
                name: sys.modules.pop(name) for name in list(sys.modules) if finder.holds(name)
            }
            sys.meta_path.insert(0, finder)
            try:
                yield
            finally:
                sys.meta_path.remove(finder)
                for name in finder.found:
                    sys.modules.pop(name, None)
                sys.modules.update(shadowed)
                self._imported.update(path for path in finder.found.values() if path)

    def _local_files(self) -> list[Path]:
        """The model file and what it imports, including imports inside functions."""
        assert self.path is not None
        pending, seen = [self.path, *self._imported], set()
        while pending:
            file = pending.pop()
            if file in seen:
                continue
            seen.add(file)
            for name in _imports(file) if file.suffix == ".py" else ():
                stems = [root.joinpath(*name.split(".")) for root in {*self._roots, file.parent}]
                options = [f for s in stems for f in (s.with_suffix(".py"), s / "__init__.py")]
                local = [option for option in options if option.is_file()]
                pending += local
                if not local and name in sys.modules:
                    self.libraries.add(name)
        return sorted(seen, key=lambda file: (file.name, file))


class _UncachedLoader(SourceFileLoader):
    """Python's bytecode cache misses an edit that keeps a file's size and second."""

    def get_code(self, fullname: str) -> CodeType:
        linecache.checkcache(self.path)
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class _LocalFinder(MetaPathFinder):
    def __init__(self, roots: list[Path]) -> None:
        self.roots = [str(root) for root in roots]
        self.found: dict[str, Path | None] = {}
        self.stems = {file.name.split(".")[0] for root in roots for file in root.iterdir()}
        self.stems -= {*sys.stdlib_module_names, "tipcal", "__main__"}

    def holds(self, name: str) -> bool:
        """Whether the imported module `name` was read from one of the roots."""
        top = name.partition(".")[0]
        if top not in self.stems:
            return False
        file = getattr(sys.modules[name], "__file__", None) or ""
        return file.startswith(tuple(str(Path(root, top)) for root in self.roots))

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top = name.partition(".")[0]
        if top not in (self.stems if path is None else self.found):
            return None
        PathFinder.invalidate_caches()
        spec = PathFinder.find_spec(name, self.roots if path is None else path)
        if spec is None:
            return None
        if spec.origin is None and path is None:
            # A mere folder must not hide an installed package of the same name.
            installed = PathFinder.find_spec(name)
            if installed is not None and installed.origin is not None:
                return None
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _UncachedLoader(name, spec.loader.path)
        self.found[name] = Path(spec.origin) if spec.origin else None
        return spec


def _model_path(given: str | Path) -> Path:
    path = Path(given).expanduser().absolute()
    if path.suffix != ".py":
        raise ConfigError(
            f"{str(given)!r} is neither a built-in model nor a .py file. "
            + suggest(given, models.BUILT_IN)
        )
    if not path.is_file():
        nearby = [str(Path(given).with_name(file.name)) for file in path.parent.glob("*.py")]
        hint = f" {suggest(given, nearby)}" if nearby else ""
        raise ConfigError(f"there is no file {given} (looking from {Path.cwd()}).{hint}")
    return path


def _imports(file: Path) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except SyntaxError:
        return  # Importing it will say so, if the model ever does.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parent = getattr(node, "module", None)
            if parent:
                yield parent
            for alias in node.names:
                yield f"{parent}.{alias.name}" if parent else alias.name
