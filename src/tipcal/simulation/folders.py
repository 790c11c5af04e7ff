"""Putting files into a run's folder, without reading them into memory."""

import os
import shutil
from pathlib import Path

from tipcal.errors import ConfigError

LINKED_BYTES = 2**22
"""A larger input is linked. Smaller ones cost nothing to copy, and the program may change them."""


def clear(path: Path) -> Path:
    """Make way for a new file. Writing through a link would change the user's own."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.is_dir():
        path.unlink(missing_ok=True)
    return path


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def size_of(path: Path) -> int:
    """In bytes, of a file or of all that a folder holds."""
    files = path.rglob("*") if path.is_dir() else [path]
    return sum(file.stat().st_size for file in files if file.is_file())


def lay(source: Path, target: Path, links: dict[Path, int] | None = None) -> None:
    """Copy a file, or merge a folder. With `links`, large files are linked and noted there."""
    if source.is_dir():
        target.mkdir(parents=True, exist_ok=True)
        for inner in source.iterdir():
            lay(inner, target / inner.name, links)
    elif links is not None and source.stat().st_size > LINKED_BYTES:
        links[source] = source.stat().st_mtime_ns
        clear(target).symlink_to(source)
    else:
        shutil.copy(source, clear(target))
        os.chmod(target, target.stat().st_mode | 0o200)  # An archive's files may be read-only.


def require_unchanged(links: dict[Path, int]) -> None:
    for source, modified in links.items():
        if source.stat().st_mtime_ns != modified:
            raise ConfigError(
                f"{source} changed during a run. Inputs over {LINKED_BYTES >> 20} MiB are linked, "
                "so the program must not write to them. Restore it; and if it is part of the "
                "model's state, name it in `initial_restart` and not in `files`."
            )
