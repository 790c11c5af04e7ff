"""Loading a model by its name or path, and telling whether stored results came from it.

A model's fingerprint is a hash of its definition and of the files that it depends on, which are
called its watched files. Every result stores the fingerprint, and is made again if that changes.
"""

import ast
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from pathlib import Path
from types import ModuleType

from tipcal import models
from tipcal.config.local_imports import UncachedLoader, importing_from
from tipcal.errors import ConfigError, describe_exception, suggest
from tipcal.model.base import MODEL_FOLDER, BaseModel
from tipcal.model.executable import Executable
from tipcal.model.watching import fingerprint
from tipcal.models.identity import built_in_fingerprint


class ModelSource:
    """A model and its origin: an object in memory, a built-in model's name, or a `.py` file."""

    def __init__(self, given: str | Path | BaseModel) -> None:
        self.path: Path | None = None
        """The model file, if there is one."""
        self.libraries: set[str] = set()
        """The installed packages that the model file imports."""
        self._python_files: list[Path] = []
        if isinstance(given, BaseModel):
            self.name = "the model"
            self.model = given
        elif given in models.BUILT_IN:
            self.name = str(given)
            self.model = models.BUILT_IN[self.name]
        else:
            self.name = str(given)
            self.path = _model_path(given)
            self._import_folders = list(dict.fromkeys([self.path.parent, Path.cwd()]))
            self._imported_files: set[Path] = set()
            self.model = self.load()
            self._python_files = self._trace_imports()
        self.watched = list(dict.fromkeys([*self._python_files, *self.model.watched]))
        """The files whose change makes the results out of date."""
        if self.name in models.BUILT_IN:
            self.fingerprint = built_in_fingerprint(self.name)
        else:
            self.fingerprint = self._fingerprint_with(self.model.watched)

    def is_source_of(self, fingerprint: str, result: str) -> bool:
        """Return whether the file `result`, which stores `fingerprint`, came from this model.

        Some stored results of an external program have a narrower fingerprint. It covers just the
        files that the `Executable` names, with any interpreter, and not those that its scripts
        name. Such a result is current unless a watched file that it omits is newer than it is.
        """
        if fingerprint == self.fingerprint:
            return True
        if not isinstance(self.model, Executable):
            return False
        result_time = os.path.getmtime(result)
        if fingerprint != self._fingerprint_of_named_files:
            return False
        omitted = set(self.model.watched) - set(self.model.named_files)
        return all(file.stat().st_mtime <= result_time for file in omitted)

    @cached_property
    def _fingerprint_of_named_files(self) -> str:
        assert isinstance(self.model, Executable)
        return self._fingerprint_with(self.model.named_files)

    def _fingerprint_with(self, files: list[Path]) -> str:
        """Return the hash of the model's starting values, its Python files, and `files`."""
        model = self.model
        return fingerprint((model.dt, model.parameters, model.state), [*self._python_files, *files])

    def load(self) -> BaseModel:
        """Return a new instance of the model, by running its file and its local modules again."""
        assert self.path is not None
        module = ModuleType("tipcal_user_model")
        module.__file__ = str(self.path)
        with self.local_imports():
            token = MODEL_FOLDER.set(self.path.parent)
            sys.modules[module.__name__] = module  # A dataclass looks its module up there.
            try:
                UncachedLoader(module.__name__, str(self.path)).exec_module(module)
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

    def local_imports(self) -> AbstractContextManager[None]:
        """Return a context in which the model can import the modules beside its file."""
        if self.path is None:
            return nullcontext()
        return importing_from(self._import_folders, self._imported_files)

    def _trace_imports(self) -> list[Path]:
        """Return the model file and all local modules that it imports, and fill `libraries`.

        The source is parsed, because an import inside a function may not have run yet.
        """
        assert self.path is not None
        pending = [self.path, *self._imported_files]
        visited: set[Path] = set()
        while pending:
            file = pending.pop()
            if file in visited:
                continue
            visited.add(file)
            if file.suffix != ".py":
                continue
            for name in _imported_names(file):
                local_files = _module_files(name, {*self._import_folders, file.parent})
                pending += local_files
                if not local_files and name in sys.modules:
                    self.libraries.add(name)
        return sorted(visited, key=lambda file: (file.name, file))


def _model_path(given: str | Path) -> Path:
    """Return the absolute path of a model file, or raise an error that suggests what was meant."""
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


def _module_files(name: str, folders: set[Path]) -> list[Path]:
    """Return the files in `folders` that could be the module with the dotted `name`."""
    candidates = []
    for folder in folders:
        stem = folder.joinpath(*name.split("."))
        candidates += [stem.with_suffix(".py"), stem / "__init__.py"]
    return [file for file in candidates if file.is_file()]


def _imported_names(file: Path) -> Iterator[str]:
    """Yield the dotted names that a Python file imports. `from a import b` gives a and a.b."""
    try:
        tree = ast.parse(file.read_bytes())
    except SyntaxError:
        return  # The error is reported if the model ever imports the file.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parent = getattr(node, "module", None)
            if parent:
                yield parent
            for alias in node.names:
                yield f"{parent}.{alias.name}" if parent else alias.name
