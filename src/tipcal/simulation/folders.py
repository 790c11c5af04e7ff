"""Putting files into a run's folder, without reading them into memory."""

import os
import shutil
import tempfile
import time
import weakref
from pathlib import Path

LINKED_BYTES = 2**22
"""A larger input is copied once and then linked. A smaller one is quickly copied for each run."""


class LargeInputs:
    """Private copies of large input files, to which the runs of one job link in turn.

    A program that writes through such a link changes only the copy, which is then made anew.
    """

    def __init__(self, parent: Path | None) -> None:
        self._parent = parent
        self.originals: set[Path] = set()
        """The write-protected inputs, which are linked directly."""
        self._copies: dict[Path, tuple[Path, tuple[int, int] | None]] = {}

    def target_for(self, source: Path) -> Path:
        """Return what a run may link to: the copy, or `source` itself if it is write-protected."""
        if not os.access(source, os.W_OK):
            self.originals.add(source)
            return source
        if source not in self._copies:
            folder = Path(tempfile.mkdtemp(prefix="input_", dir=self._parent))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self._copies[source] = folder / source.name, None
        copy, signature = self._copies[source]
        if signature is None or signature != signature_of(copy):
            lay(source, copy)
            # With the source's date, a write shows even where the file system's clock is coarse.
            os.utime(copy, (source.stat().st_atime, min(source.stat().st_mtime, time.time() - 2)))
            self._copies[source] = copy, signature_of(copy)
        return copy


def signature_of(file: Path) -> tuple[int, int] | None:
    """Return a file's size and time of modification, or None if it is not there."""
    return (file.stat().st_size, file.stat().st_mtime_ns) if file.exists() else None


def clear(path: Path) -> Path:
    """Make way for a new file. Writing through a link would change what it leads to."""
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


def lay(source: Path, target: Path, large: LargeInputs | None = None) -> None:
    """Copy a file, or merge a folder. With `large`, large files are linked to its copies."""
    if source.is_dir():
        target.mkdir(parents=True, exist_ok=True)
        for inner in source.iterdir():
            lay(inner, target / inner.name, large)
    elif large is not None and source.stat().st_size > LINKED_BYTES:
        clear(target).symlink_to(large.target_for(source))
    else:
        shutil.copy(source, clear(target))
        os.chmod(target, target.stat().st_mode | 0o200)  # An archive's files may be read-only.
