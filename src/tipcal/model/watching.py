"""Listing the files on which a model's results depend, and hashing their contents.

These are the model's watched files, and the hash is its fingerprint. Each result stores the
fingerprint, and is made again when that changes. So what is hashed here must never change.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from tipcal.errors import ConfigError

MAX_WATCHED = 10_000
"""Every job reads all watched files, so a folder that holds more is taken for a mistake."""


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Return the files among `paths` and, at any depth, in the folders among them, sorted."""
    files = []
    for path in paths:
        for file in path.rglob("*") if path.is_dir() else [path]:
            if file.is_file() and "__pycache__" not in file.parts:
                files.append(file)
            if len(files) > MAX_WATCHED:
                raise ConfigError(
                    f"{path} holds more than the limit of {MAX_WATCHED} files to watch."
                )
    return sorted(files)


def fingerprint(description: object, files: Iterable[Path]) -> str:
    """Return a hash, of 16 hexadecimal digits, of `repr(description)` and the files' contents."""
    digest = hashlib.sha256(repr(description).encode())
    for path in files:
        digest.update(_hash_of_contents(path))
    return digest.hexdigest()[:16]


def short_hash(path: Path) -> str:
    """Return 12 hexadecimal digits of the SHA-256 hash of a data file's exact bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def _hash_of_contents(path: Path) -> bytes:
    """Return the SHA-256 hash of a file, in which Windows line ends count as Unix ones."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**22):  # Blocks of 4 MiB keep a large file out of memory.
            # A block must not end between the two characters of a Windows line end.
            while block.endswith(b"\r") and (next_byte := file.read(1)):
                block += next_byte
            digest.update(block.replace(b"\r\n", b"\n"))
    return digest.digest()
