"""The description of a model that is a program of its own."""

import os
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from tipcal.errors import ConfigError, suggest
from tipcal.model.python import MODEL_FOLDER, BaseModel, Paths
from tipcal.model.templates import RUN_FIELDS, placeholders_in
from tipcal.model.watching import expand, is_code, is_launcher, named_by, script_position
from tipcal.text import read_text

File = str | os.PathLike[str]


class Executable(BaseModel):
    """A model that runs as an external program, once per stretch of time, in a new folder.

    In `command` and the templates, `${name}` stands for a parameter's value or for one of
    `steps` (how many rows to write), `restart` (1 if `restart_in` is there, 0 for a cold start),
    `cores`, `seed` and `noise` (the factor on the model's own noise: 0 for none). Only methods
    that use noise need the last two. `${name:12.8f}` takes a Python format, `${name:logical}`
    writes .true. or .false., and `$${` is a literal `${`.

    Args:
        command: the program and its arguments. No shell is involved. The program, and any
            argument that names an existing file, are found from the model file's folder. Scripts
            and binaries run where they are. Of any other such file, each run gets a copy.
        template: the template of a parameter file, a list of them, or a mapping from each file
            to write to its template. By default a file has its template's name, less a last
            suffix of `.in` or `.template`.
        parameter_file: the name to write, for a single template.
        dt: the time between rows of output, in `time_unit`.
        parameters: names and values. An int or a bool that is not varied is written as one.
        observables: the columns (table) or variables (netCDF) to read; one value for each step.
        output: the file that holds them. A name ending in `.nc` is read as netCDF.
        read: in place of `output`, a function from the run's folder to {observable: series}.
        sampling: whether each row is a "snapshot" at the end of its dt, or the "mean" over it.
            If this is not given, snapshots are assumed, with a warning if they look like means.
        restart_in, restart_out: the file or folder from which the program reads, and to which it
            writes, its whole state; or lists of them, in pairs. Their contents are its own affair.
        initial_restart: a restart to begin from, in place of a cold start; as `restart_in`.
        noise_file: if given, tipcal writes this file, with one row of `noise_sources` normal
            numbers for each step. Otherwise the program draws its noise from `${seed}`.
        noise_sources: the number of columns of `noise_file`.
        files: further input files and folders, which keep their layout in each run's folder.
        timeout: seconds after which a run is killed.
        retries: how often a failed run is repeated.
        max_steps: the most steps to ask of one run; rounded down to a power of two.
        units, time_unit, presets: as for `Model`.
        watch: further files or folders whose change redoes the results. The templates, `files`,
            `initial_restart`, the program and the files beside the model that a wrapper script
            names are watched anyway; interpreters and launchers such as mpirun are not.
    """

    def __init__(
        self,
        command: Paths,
        *,
        template: File | Paths | Mapping[str, File] = (),
        dt: float,
        parameters: Mapping[str, float],
        observables: Sequence[str],
        parameter_file: str | None = None,
        output: str = "output.csv",
        read: Callable[[Path], Mapping[str, Any]] | None = None,
        sampling: Literal["snapshot", "mean"] | None = None,
        restart_in: File | Paths = "restart.in",
        restart_out: File | Paths = "restart.out",
        initial_restart: File | Paths = (),
        noise_file: str | None = None,
        noise_sources: int = 1,
        files: File | Paths = (),
        timeout: float = 3600.0,
        retries: int = 1,
        max_steps: int = 2**18,
        units: Mapping[str, str] | None = None,
        time_unit: str = "1",
        presets: Mapping[str, Mapping[str, float]] | None = None,
        watch: Paths = (),
    ) -> None:
        super().__init__(dt, parameters, units, time_unit, presets, watch)
        if isinstance(command, str) or not command:
            raise ConfigError("command must be a list, such as ['./model', 'params.nml'].")
        if timeout <= 0 or retries < 0 or noise_sources < 1 or max_steps < 1:
            raise ConfigError(
                "expected timeout > 0, retries >= 0, noise_sources >= 1 and max_steps >= 1."
            )
        if sampling not in (None, "snapshot", "mean"):
            raise ConfigError(f"sampling must be 'snapshot' or 'mean', not {sampling!r}.")
        if read is not None and not callable(read):
            raise ConfigError("read must be a function from a folder to {observable: series}.")
        templates = _templates(template, parameter_file)
        self.templates = {name: read_text(source) for name, source in templates.items()}
        """Their texts, by the files to write."""
        self.observables = [observables] if isinstance(observables, str) else list(observables)
        self.output, self.read, self.sampling = _inside("output", output), read, sampling
        self.restart_in = [_inside("restart_in", name) for name in _listed(restart_in)]
        self.restart_out = [_inside("restart_out", name) for name in _listed(restart_out)]
        self.initial_restart = [_existing(name) for name in _listed(initial_restart)]
        self.noise_file = noise_file and _inside("noise_file", noise_file)
        self.known_sources = noise_sources if noise_file else 0
        self.files = _places(_listed(files))
        """Where each input comes from, by its place in a run's folder."""
        self.timeout, self.retries = timeout, retries
        self.max_steps = 2 ** (int(max_steps).bit_length() - 1)
        inputs = [*map(_existing, _listed(files)), *self.initial_restart]
        self.sources = [*templates.values(), *(f for path in inputs for f in expand(path, path))]
        """The files that are named here: the templates, the inputs, and those of the command."""
        words = [os.fspath(word) for word in command]
        located = self._locate(words)
        self.watched = self._to_watch(located)
        self.code = [Path(located[0])]
        """The program, and the scripts and binaries among its arguments."""
        self.command, script = located[:1], script_position(words)
        for i in range(1, len(words)):
            self.command.append(self._argument(words[i], located[i], i == script))
        self.placeholders = placeholders_in([*self.templates.values(), *self.command])
        self.fields = {placeholder.name for placeholder in self.placeholders}
        if not self.observables:
            raise ConfigError("observables must name at least one column of the output.")
        pairs = len(self.restart_in)
        if not pairs == len(self.restart_out) > 0 or len(self.initial_restart) not in (0, pairs):
            raise ConfigError(
                "restart_in, restart_out and any initial_restart must name equally many files or "
                "folders, in the same order."
            )
        self._check_names()
        self._check_placeholders()

    @property
    def why_noiseless(self) -> str:
        """Why its noise cannot be set, if it cannot."""
        missing = [f"${{{name}}}" for name in ("seed", "noise") if name not in self.fields]
        if self.noise_file or not missing:
            return ""
        return f"neither its templates nor its command have {' or '.join(missing)}"

    def as_read(self, name: str, value: float) -> float:
        """A parameter's value, as the coarsest of its formats writes it."""
        read = (each.as_read(value) for each in self.placeholders if each.name == name)
        return max(read, key=lambda other: abs(other - value), default=value)

    def _locate(self, command: list[str]) -> list[str]:
        """Return the command with an absolute path for the program and each existing file."""
        folder = MODEL_FOLDER.get()
        program = shutil.which(folder.absolute() / command[0]) or shutil.which(command[0])
        if program is None:
            raise ConfigError(
                f"the program {command[0]!r} is not an executable file in {folder.absolute()} "
                "or on the PATH. Has it been built?"
            )
        located = [os.path.abspath(program)]
        self.sources.append(Path(program))
        for word in command[1:]:
            if self._names_a_file(word):
                self.sources.append(_existing(word))
                word = str(self.sources[-1])
            located.append(word)
        return located

    def _names_a_file(self, word: str) -> bool:
        return word not in self._made and os.path.isfile(MODEL_FOLDER.get() / word)

    def _argument(self, word: str, located: str, is_script: bool) -> str:
        """Return an argument as the program gets it. A data file that it names joins `files`.

        Whether the program reads or writes such a file cannot be known, so it gets a copy. Code
        stays where it is, because it may find its modules and libraries from its own path.
        """
        if not self._names_a_file(word):
            return word
        source = Path(located)
        if is_script or is_code(source):
            self.code.append(source)
            return located
        place = _place(word)
        if place in self._made and _is_inside(word):
            return word
        if place in self._made or not self.files.get(place, source).samefile(source):
            place = os.path.join(f"argument_{len(self.files)}", source.name)
        self.files[place] = source
        return word if place == os.path.normpath(word) else place

    @property
    def _made(self) -> set[str]:
        """The files that each run has for itself."""
        names = *self.templates, self.output, *self.restart_in, *self.restart_out, self.noise_file
        return set(filter(None, names))

    def _to_watch(self, command: list[str]) -> list[Path]:
        own = [file for file in self.sources if not is_launcher(file)]
        if is_launcher(Path(command[0])):  # What it starts may be on the PATH.
            started = (shutil.which(word) for word in command[1:] if os.sep not in word)
            own += [Path(file) for file in started if file and not is_launcher(Path(file))][:1]
        words = " ".join(word for word in command[1:] if not os.path.isfile(word))
        made = {Path(name).name for name in self._made}
        return [*own, *named_by(words, own, MODEL_FOLDER.get().absolute(), made), *self.watched]

    def _check_placeholders(self) -> None:
        for name in set(RUN_FIELDS) & self.parameters.keys():
            raise ConfigError(f"${{{name}}} is set for each run; rename the parameter {name!r}.")
        known = [*self.parameters, *RUN_FIELDS, "cores"]
        for placeholder in self.placeholders:
            if placeholder.name not in known:
                raise ConfigError(
                    f"the template has an unknown {placeholder}. "
                    f"{suggest(placeholder.name, known)} To keep it as it is, write ${placeholder}."
                )
            placeholder.write(1)
        if "steps" not in self.fields:
            raise ConfigError("neither the template nor the command has ${steps}.")


def _listed(names: File | Paths) -> list[str]:
    listed: Paths = [names] if isinstance(names, str | os.PathLike) else names
    return [os.fspath(name) for name in listed]


def _existing(name: File) -> Path:
    path = (MODEL_FOLDER.get() / name).absolute()
    if not path.exists():
        raise ConfigError(f"there is no file {path}.")
    return path


def _is_inside(name: str) -> bool:
    return not os.path.isabs(name) and os.path.normpath(name).split(os.sep)[0] not in ("..", ".")


def _inside(what: str, name: File) -> str:
    """Return the name of a file or folder that each run writes, if it is the run's own."""
    if not _is_inside(os.fspath(name)):
        advice = "Give a relative path, and have the program use it."
        if what.startswith("restart"):
            advice += " To start from a restart of your own, name it in `initial_restart`."
        raise ConfigError(
            f"{what} must lie within the run's folder, and {name} does not: every run would "
            f"overwrite it. {advice}"
        )
    return os.fspath(name)


def _place(name: str) -> str:
    """What lies beside the model keeps its path from there; anything else, only its name."""
    return os.path.normpath(name) if _is_inside(name) else Path(os.path.abspath(name)).name


def _places(names: list[str]) -> dict[str, Path]:
    """A single file from a subfolder can be found under its bare name as well."""
    bare = {Path(name).name: path for name in names if (path := _existing(name)).is_file()}
    return bare | {_place(name): _existing(name) for name in names}


def _templates(given: File | Paths | Mapping[str, File], name: str | None) -> dict[str, Path]:
    def unsuffixed(path: str) -> str:
        return re.sub(r"\.(in|template)$", "", path)

    if isinstance(given, str | os.PathLike):
        given = {name or unsuffixed(Path(given).name): given}
    elif name is not None:
        raise ConfigError("parameter_file is for one template; map each file to its template.")
    elif not isinstance(given, Mapping):
        listed, given = given, {unsuffixed(_place(each)): each for each in _listed(given)}
        if len(given) < len(listed):
            raise ConfigError("two templates would be written to one file; map each to its own.")
    found = {_inside("a template's file", k): _existing(source) for k, source in given.items()}
    for source in found.values():
        if source.is_dir():
            raise ConfigError(f"the template {source} is a folder; name the files in it.")
    return found
