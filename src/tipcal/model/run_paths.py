"""Where an external program's inputs are found, and where they go in the folder of each run."""

import os
from pathlib import Path

from tipcal.errors import ConfigError
from tipcal.model.base import MODEL_FOLDER, File


def existing_path(name: File) -> Path:
    """Return the absolute path of an input that is given relative to the model file's folder."""
    path = (MODEL_FOLDER.get() / name).absolute()
    if not path.exists():
        raise ConfigError(f"there is no file {path}.")
    return path


def is_inside_folder(name: str) -> bool:
    """Return whether a path is relative, and leads to something below the folder it starts in."""
    return not os.path.isabs(name) and os.path.normpath(name).split(os.sep)[0] not in ("..", ".")


def path_in_run_folder(name: str) -> str:
    """Return the relative path that an input gets in a run's folder.

    An input below the model file's folder keeps its path from there. Any other keeps only its name.
    """
    return os.path.normpath(name) if is_inside_folder(name) else Path(os.path.abspath(name)).name
