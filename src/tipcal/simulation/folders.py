"""Putting input files into the folder of an external program's run.

The program may overwrite whatever it finds there, so it gets copies of the user's files.
"""

import os
import shutil
import stat
import tempfile
import time
import weakref
from pathlib import Path

LARGE_FILE_BYTES = 2**22
"""A larger input is copied once for each job, and its runs get symbolic links to that copy. A
smaller one is quickly copied for each run, which then gets an ordinary file."""
_TIMESTAMP_RESOLUTION = 2
"""The resolution, in seconds, of the times of modification on the coarsest common file systems."""

Signature = tuple[int, int]
"""A file's size and time of modification, which tell cheaply whether it has been written to."""


class LargeInputs:
    """Private copies of large input files, to which the runs of one job link in turn.

    A program that writes through such a link changes only the copy, which is then made anew. The
    copies lie in `scratch`, or else in the temporary folder, and are deleted with this object.
    """

    def __init__(self, scratch: Path | None) -> None:
        self._scratch = scratch
        self.originals: set[Path] = set()
        """The write-protected inputs, which need no copy and are linked directly."""
        self._copy_of: dict[Path, Path] = {}
        self._signature_when_copied: dict[Path, Signature | None] = {}

    def link_target(self, source: Path) -> Path:
        """Return what a run may link to: the copy, or `source` itself if it is write-protected."""
        if not os.access(source, os.W_OK):
            self.originals.add(source)
            return source
        if source not in self._copy_of:
            folder = Path(tempfile.mkdtemp(prefix="input_", dir=self._scratch))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self._copy_of[source] = folder / source.name
        copy = self._copy_of[source]
        signature = self._signature_when_copied.get(source)
        if signature is None or signature != signature_of(copy):
            copy_into(source, copy)
            # The copy is dated in the past, so that even an immediate write changes its signature.
            modified = min(source.stat().st_mtime, time.time() - _TIMESTAMP_RESOLUTION)
            os.utime(copy, (source.stat().st_atime, modified))
            self._signature_when_copied[source] = signature_of(copy)
        return copy


def signature_of(file: Path) -> Signature | None:
    """Return a file's size and time of modification, or None if it is not there."""
    return (file.stat().st_size, file.stat().st_mtime_ns) if file.exists() else None


def make_way_for(path: Path) -> Path:
    """Return `path`, after making its folder and removing any file or link that is already there.

    Writing through an existing link would change the file that it leads to.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.is_dir():
        path.unlink(missing_ok=True)
    return path


def remove(path: Path) -> None:
    """Delete a file, a link or a whole folder, if it is there. A link's target is left alone."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def size_of(path: Path) -> int:
    """Return the bytes in a file, or in all the files of a folder; 0 if there is no such path."""
    files = path.rglob("*") if path.is_dir() else [path]
    return sum(file.stat().st_size for file in files if file.is_file())


def copy_into(source: Path, target: Path, large_inputs: LargeInputs | None = None) -> None:
    """Copy a file to `target`, or merge a folder's contents into the folder `target`.

    With `large_inputs`, a large file becomes a link to the copy that is kept there.
    """
    if source.is_dir():
        target.mkdir(parents=True, exist_ok=True)
        for entry in source.iterdir():
            copy_into(entry, target / entry.name, large_inputs)
    elif large_inputs is not None and source.stat().st_size > LARGE_FILE_BYTES:
        make_way_for(target).symlink_to(large_inputs.link_target(source))
    else:
        shutil.copy(source, make_way_for(target))
        os.chmod(target, target.stat().st_mode | stat.S_IWUSR)  # The source may be read-only.
