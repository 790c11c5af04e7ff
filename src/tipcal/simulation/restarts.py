"""A program's state between runs.

One small file is held as bytes, and so lies within the records. Anything else stays on disk, and
the state is its name. Beside it lies a recipe: the runs that led to it from an earlier restart.
So it can be deleted when it is no longer needed, and made again if it is after all.
"""

import hashlib
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure, TipcalError
from tipcal.model.executable import Executable
from tipcal.records.netcdf import replacing
from tipcal.simulation.folders import clear, lay, remove, size_of

HELD_BYTES = 2**20

Recipe = dict[str, Any]
"""`from`, a restart's name or "" for the start; and `runs`, each as [values, steps]."""


class Restart(str):
    """The name of a restart that a job has made. Its files go when the last use of it does."""

    folder: Path
    recipe: Recipe | None


class Store:
    """The restarts that a study's records name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def keep(self, restart: Restart, replace: bool = True) -> None:
        if restart.folder.parent == self.folder:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        if restart.recipe is not None:
            with replacing(self.folder / f"{restart}.json", shared=True) as file:
                file.write_text(json.dumps(restart.recipe))
        if replace:
            self._delete(restart)
        try:
            os.rename(restart.folder, self.folder / restart)
        except OSError:
            if not (self.folder / restart).is_dir():  # Else another job has just made it too.
                raise
        restart.folder, restart.recipe = self.folder / restart, {"from": str(restart), "runs": []}

    def recipe(self, name: str) -> Recipe:
        try:
            return json.loads((self.folder / f"{name}.json").read_text())
        except (OSError, ValueError):
            raise TipcalError(
                f"the restart {self.folder / name} is gone, and cannot be made again. Put it "
                "back, or redo the study with `snakemake --forceall`."
            ) from None

    def prune(self, names: Iterable[str] | None, needed: Collection[str]) -> None:
        """Delete those of `names`, or of all, that are not needed and have a recipe."""
        names = [file.stem for file in self.folder.glob("*.json")] if names is None else names
        for name in names:
            if name not in needed and (self.folder / f"{name}.json").exists():
                self._delete(name)

    def _delete(self, name: str) -> None:
        """Renamed first, so that half a restart never passes for a whole one."""
        spent = self.folder / f".{name}.spent"
        remove(spent)
        if (self.folder / name).exists():
            remove((self.folder / name).rename(spent))


def parts_in(folder: Path, model: Executable) -> list[Path]:
    """Where a restart's folder has each of `restart_out`."""
    return [folder / f"{i}_{Path(name).name}" for i, name in enumerate(model.restart_out)]


def hand_over(state: Array, parts: list[Path], model: Executable, folder: Path) -> None:
    """Put a state's bytes, or else its `parts`, into a run's folder. The run may overwrite them."""
    if state.dtype == np.int8:
        clear(folder / model.restart_in[0]).write_bytes(state.tobytes())
    for part, name in zip(parts, model.restart_in, strict=False):
        lay(part, folder / name)


def take_over(model: Executable, folder: Path, start: Array, run: list[Any], quiet: bool) -> Array:
    """The state that a run has left. `run` is all that it depends on, values and steps first."""
    written = [folder / name for name in model.restart_out]
    for name, path in zip(model.restart_out, written, strict=True):
        if not size_of(path):
            raise ModelFailure(f"the program wrote no {name}")
    if len(written) == 1 and written[0].is_file() and size_of(written[0]) <= HELD_BYTES:
        return np.frombuffer(written[0].read_bytes(), np.int8)
    parent = start[0] if start.dtype == object else ""
    origin = parent.encode() or start.tobytes()
    restart = Restart(hashlib.sha256(origin + repr(run).encode()).hexdigest()[:16])
    restart.folder = Path(tempfile.mkdtemp(prefix="restart_", dir=folder.parent))
    restart.folder.chmod(folder.parent.stat().st_mode & 0o755)
    weakref.finalize(restart, shutil.rmtree, restart.folder, ignore_errors=True)
    for path, part in zip(written, parts_in(restart.folder, model), strict=True):
        if path.is_symlink() or any(file.is_symlink() for file in path.rglob("*")):
            lay(path, part)  # What a link leads to may go with the run's folder.
        else:
            path.rename(part)
    earlier = parent.recipe if isinstance(parent, Restart) else {"from": parent, "runs": []}
    restart.recipe = None
    if quiet and earlier is not None and start.dtype != np.int8:
        restart.recipe = {"from": earlier["from"], "runs": [*earlier["runs"], run[:2]]}
    state = np.empty(1, object)
    state[0] = restart
    return state
