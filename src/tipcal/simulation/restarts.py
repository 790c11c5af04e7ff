"""Keeping an external program's state, its restart files, from one run to the next.

Elsewhere in tipcal a state is an array. For a program that array is one of three things:

- It is empty before the first run, which starts cold or from the model's `initial_restart`.
- It holds the restart's bytes, as int8, if that is one small file. Result files then contain it.
- Otherwise the restart stays on disk, and the array holds one object: the restart's name.

If the program is told the time, its state also has the number of steps that have led to it. This
follows the restart's bytes, or its name. The state of a program without restarts is in `replay.py`.

A restart's name is a hash of how the restart was made. If it was made without noise, it also has a
recipe: the runs that lead to it from an earlier restart. So it can be deleted when it is no longer
needed, and computed again if it is needed after all.
"""

import hashlib
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure, TipcalError
from tipcal.model.executable import Executable
from tipcal.records.netcdf import replacing
from tipcal.simulation.folders import copy_into, make_way_for, remove, size_of

MAX_BYTES_IN_MEMORY = 2**20
"""A restart that is one file of up to this size is held as bytes. A higher limit would swell every
result file that has a state, and a lower one would leave more studies with restarts on disk."""

_COUNT_BYTES = 8
"""The length of the count of elapsed steps, where that follows a restart's bytes."""

INITIAL_STATE = ""
"""In a recipe, the name of the state before the first run."""

Recipe = TypedDict("Recipe", {"from": str, "runs": list[list[Any]]})
"""The name of the restart to start from, and each run from there as [parameter values, steps]."""


@dataclass(frozen=True)
class Launch:
    """What one launch is asked to compute. With the model, it determines the restart it writes."""

    state: Array
    """The state from which it starts."""
    values: Array
    """The values of all the model's parameters."""
    steps: int
    seed: int = 1
    noise_factor: float = 0.0
    normals: Array | None = None
    """The contents of the noise file, as (step, source), before scaling by `noise_factor`."""
    forcings: Array | None = None
    """The forcings as (step, forcing). By default they stay at their entries in `values`."""

    def restart_name(self, model_fingerprint: str) -> str:
        """Return a hash of the launch. Stored results hold it, so it must never change."""
        start = self.state[0].encode() if is_on_disk(self.state) else self.state.tobytes()
        run = [self.values.tolist(), self.steps, self.seed, self.noise_factor, model_fingerprint]
        forcings = b"" if self.forcings is None else self.forcings.tobytes()
        return hashlib.sha256(start + repr(run).encode() + forcings).hexdigest()[:16]

    def recipe(self) -> Recipe | None:
        """Return the recipe of the run's restart, or None if the restart cannot be made again.

        A recipe has no room for noise, changing forcings, or a starting state held as bytes.
        """
        if self.noise_factor or self.forcings is not None or _is_in_memory(self.state):
            return None
        parent = self.state[0] if is_on_disk(self.state) else INITIAL_STATE
        this_run = [self.values.tolist(), self.steps]
        if not isinstance(parent, Restart):
            return {"from": parent, "runs": [this_run]}
        if parent.recipe is None:
            return None
        return {"from": parent.recipe["from"], "runs": [*parent.recipe["runs"], this_run]}


class Restart(str):
    """The name of a restart that the current job has made, with its folder and its recipe.

    Unless a `RestartStore` keeps the restart, its folder is deleted when this object is.
    """

    folder: Path
    recipe: Recipe | None


class RestartStore:
    """The folder of the restarts that a study's result files name.

    Each restart is a subfolder `name`, and its recipe is the file `name.json`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def has(self, name: str) -> bool:
        """Return whether the files of the restart `name` are in the store."""
        return (self.folder / name).is_dir()

    def keep(self, restart: Restart, replace: bool = True) -> None:
        """Move a restart into the store. Without `replace`, one of the same name stays as it is."""
        if restart.folder.parent == self.folder:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        if restart.recipe is not None:
            with replacing(self._recipe_file(restart), shared=True) as file:
                file.write_text(json.dumps(restart.recipe))
        if replace:
            self._delete(restart)
        try:
            os.rename(restart.folder, self.folder / restart)
        except OSError:
            if not self.has(restart):  # If it is there, another job has just stored it too.
                raise
        restart.folder = self.folder / restart
        # The recipes of later restarts can start from this one.
        restart.recipe = {"from": str(restart), "runs": []}

    def recipe(self, name: str) -> Recipe:
        """Return the recipe of a deleted restart, or raise an error if it has none."""
        try:
            return json.loads(self._recipe_file(name).read_text())
        except (OSError, ValueError):
            raise TipcalError(
                f"the restart {self.folder / name} is gone, and cannot be made again. Put it "
                "back, or redo the study with `snakemake --forceall`."
            ) from None

    def prune(self, names: Iterable[str] | None, needed: Collection[str]) -> None:
        """Delete the files of the restarts `names`, or of all if that is None, to save space.

        Those that are `needed` stay, and so do those that have no recipe. Recipes always stay.
        """
        if names is None:
            names = [file.stem for file in self.folder.glob("*.json")]
        for name in names:
            if name not in needed and self._recipe_file(name).exists():
                self._delete(name)

    def _recipe_file(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def _delete(self, name: str) -> None:
        """Delete a restart. It is renamed first, so that an interruption leaves no partial one."""
        discarded = self.folder / f".{name}.spent"
        remove(discarded)
        if (self.folder / name).exists():
            (self.folder / name).rename(discarded)
            remove(discarded)


def is_on_disk(state: Array) -> bool:
    """Return whether a program's state is the name of a restart on disk."""
    return state.dtype == object


def _is_in_memory(state: Array) -> bool:
    return state.dtype == np.int8


def elapsed_steps(state: Array) -> int:
    """Return the number of steps that have led to the state of a program that is told the time."""
    if is_on_disk(state):
        return int(state[0].rpartition("-")[2])
    return int.from_bytes(state[-_COUNT_BYTES:].tobytes(), "little")


def paths_in(restart_folder: Path, model: Executable) -> list[Path]:
    """Return where a restart's folder holds each of the model's `restart_out`."""
    return [restart_folder / f"{i}_{Path(name).name}" for i, name in enumerate(model.restart_out)]


def place_restart(state: Array, paths: list[Path], model: Executable, run_folder: Path) -> None:
    """Copy a state into a run's folder as `restart_in`: its bytes, or else the files `paths`."""
    if _is_in_memory(state):
        contents = state[:-_COUNT_BYTES] if model.is_told_the_time else state
        make_way_for(run_folder / model.restart_in[0]).write_bytes(contents.tobytes())
    for path, name in zip(paths, model.restart_in, strict=False):
        copy_into(path, run_folder / name)


def collect_restart(model: Executable, run_folder: Path, launch: Launch, fingerprint: str) -> Array:
    """Return the state that a run has written as `restart_out`. The run's folder may then go."""
    written = [run_folder / name for name in model.restart_out]
    for name, path in zip(model.restart_out, written, strict=True):
        if size_of(path) == 0:
            raise ModelFailure(f"the program wrote no {name}")
    step_count = elapsed_steps(launch.state) + launch.steps if model.is_told_the_time else None
    if len(written) == 1 and written[0].is_file() and size_of(written[0]) <= MAX_BYTES_IN_MEMORY:
        contents = written[0].read_bytes()
        if step_count is not None:
            contents += step_count.to_bytes(_COUNT_BYTES, "little")
        return np.frombuffer(contents, np.int8)
    name = launch.restart_name(fingerprint) + ("" if step_count is None else f"-{step_count}")
    restart = _new_restart(name, launch.recipe(), run_folder.parent)
    for source, target in zip(written, paths_in(restart.folder, model), strict=True):
        _move_or_copy(source, target)
    state = np.empty(1, object)
    state[0] = restart
    return state


def _new_restart(name: str, recipe: Recipe | None, scratch: Path) -> Restart:
    """Return a restart with an empty temporary folder within `scratch`."""
    restart = Restart(name)
    restart.recipe = recipe
    restart.folder = Path(tempfile.mkdtemp(prefix="restart_", dir=scratch))
    # A temporary folder is private, but whoever can read the other results should read this too.
    restart.folder.chmod(scratch.stat().st_mode & 0o755)
    weakref.finalize(restart, shutil.rmtree, restart.folder, ignore_errors=True)
    return restart


def _move_or_copy(source: Path, target: Path) -> None:
    """Move a file or folder. If it has links it is copied, since their targets may be deleted."""
    if source.is_symlink() or any(entry.is_symlink() for entry in source.rglob("*")):
        copy_into(source, target)
    else:
        source.rename(target)
