"""Importing a user's local modules: those beside the model file, or in the working directory.

They are read anew at each import, and removed from `sys.modules` afterwards. So an edit takes
effect at once, and two models may each have a module of the same name.
"""

import linecache
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

_IMPORT_LOCK = threading.RLock()
"""All threads share `sys.modules`, so only one model's modules may be in it at a time."""


@contextmanager
def importing_from(folders: list[Path], imported_files: set[Path]) -> Iterator[None]:
    """Make the modules in `folders` importable within the block, and forget them afterwards.

    The files of those that were imported are added to `imported_files`.
    """
    with _IMPORT_LOCK:
        finder = _LocalFinder(folders)
        earlier_copies = {
            name: sys.modules.pop(name) for name in list(sys.modules) if finder.is_local(name)
        }
        sys.meta_path.insert(0, finder)
        try:
            yield
        finally:
            sys.meta_path.remove(finder)
            for name in finder.imported:
                sys.modules.pop(name, None)
            sys.modules.update(earlier_copies)
            imported_files.update(file for file in finder.imported.values() if file)


class UncachedLoader(SourceFileLoader):
    """A loader that always compiles the source.

    Python's bytecode cache misses an edit that keeps a file's size and falls in the same second.
    """

    def get_code(self, fullname: str) -> CodeType:
        linecache.checkcache(self.path)
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class _LocalFinder(MetaPathFinder):
    """An import hook that finds modules in the given folders, and notes which were imported."""

    def __init__(self, folders: list[Path]) -> None:
        self.folders = [str(folder) for folder in folders]
        self.imported: dict[str, Path | None] = {}
        """The file of each module by name. A namespace package, a mere folder, has None."""
        names = {file.name.split(".")[0] for folder in folders for file in folder.iterdir()}
        self.top_level_names = names - {*sys.stdlib_module_names, "tipcal", "__main__"}

    def is_local(self, name: str) -> bool:
        """Return whether the module `name` in `sys.modules` was read from one of the folders."""
        top_level = name.partition(".")[0]
        if top_level not in self.top_level_names:
            return False
        file = getattr(sys.modules[name], "__file__", None) or ""
        return file.startswith(tuple(str(Path(folder, top_level)) for folder in self.folders))

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Return how to load a local module, or None to leave the import to Python.

        `path` is None for a top-level module, and otherwise holds the folders of its package.
        """
        is_top_level = path is None
        local_names = self.top_level_names if is_top_level else self.imported
        if name.partition(".")[0] not in local_names:
            return None
        PathFinder.invalidate_caches()
        spec = PathFinder.find_spec(name, self.folders if is_top_level else path)
        if spec is None:
            return None
        if spec.origin is None and is_top_level:
            # A mere folder must not hide an installed package of the same name.
            installed = PathFinder.find_spec(name)
            if installed is not None and installed.origin is not None:
                return None
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = UncachedLoader(name, spec.loader.path)
        self.imported[name] = Path(spec.origin) if spec.origin else None
        return spec
