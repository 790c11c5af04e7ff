"""The description of a model that is a program of its own."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from tipcal.errors import ConfigError, suggest
from tipcal.model.python import MODEL_FOLDER, BaseModel, Paths
from tipcal.model.watching import is_launcher, named_by
from tipcal.text import read_text

PLACEHOLDER = re.compile(r"\$\{\s*([^{}\s]+)\s*\}")
RUN_FIELDS = ("steps", "seed", "noise", "restart")


class Executable(BaseModel):
    """A model that runs as an external program, once per stretch of time, in a new folder.

    In `command` and the template, `${name}` stands for a parameter's value or for one of
    `steps` (how many to take), `seed`, `noise` (the factor on the model's own noise: 0 for
    none) and `restart` (1 if `restart_in` is there, 0 for a cold start).

    Args:
        command: the program and its arguments. No shell is involved. The program, and any
            argument that names a file beside the model file, are found from that file's folder.
        template: the template of the parameter file.
        parameter_file: its name in the run's folder; by default the template's, less its last
            suffix if that is `.in` or `.template`.
        dt: the time between rows of output, in `time_unit`.
        parameters: names and values.
        observables: the columns (CSV) or variables (netCDF) to read; one value after each step.
        output: the file that holds them. A name ending in `.nc` is read as netCDF.
        restart_in, restart_out: the files from which the program reads, and to which it writes,
            its whole state. Their contents are its own affair.
        noise_file: if given, tipcal writes this file, with one row of `noise_sources` normal
            numbers for each step. Otherwise the program draws its noise from `${seed}`.
        noise_sources: the number of columns of `noise_file`.
        files: further input files, copied into each run's folder.
        timeout: seconds after which a run is killed.
        retries: how often a failed run is repeated.
        max_steps: the most steps to ask of one run; rounded down to a power of two.
        units, time_unit, presets: as for `Model`.
        watch: further files or folders whose change redoes the results. The template, `files`,
            the program and the files beside the model that a wrapper script names are watched
            anyway; interpreters and launchers such as mpirun are not.
    """

    def __init__(
        self,
        command: Paths,
        *,
        template: str | os.PathLike[str],
        dt: float,
        parameters: Mapping[str, float],
        observables: Sequence[str],
        parameter_file: str | None = None,
        output: str = "output.csv",
        restart_in: str = "restart.in",
        restart_out: str = "restart.out",
        noise_file: str | None = None,
        noise_sources: int = 1,
        files: Paths = (),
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
        if timeout <= 0 or retries < 0 or noise_sources < 1 or max_steps < 256:
            raise ConfigError(
                "expected timeout > 0, retries >= 0, noise_sources >= 1 and max_steps >= 256."
            )
        source = _existing(template)
        self.template = read_text(source)
        self.parameter_file = parameter_file or re.sub(r"\.(in|template)$", "", source.name)
        self.observables = [observables] if isinstance(observables, str) else list(observables)
        self.output = output
        self.restart_in, self.restart_out = restart_in, restart_out
        self.noise_file, self.known_sources = noise_file, noise_sources if noise_file else 0
        self.files = [_existing(file) for file in files]
        self.timeout, self.retries = timeout, retries
        self.max_steps = 2 ** (int(max_steps).bit_length() - 1)
        self.sources = [source, *self.files]
        """The files that are named here: the template, `files`, and those of the command."""
        self.command = self._locate([os.fspath(word) for word in command])
        self.watched = self._to_watch()
        self.placeholders = set(PLACEHOLDER.findall("\n".join([self.template, *self.command])))
        if not self.observables:
            raise ConfigError("observables must name at least one column of the output.")
        self._check_names()
        self._check_placeholders()

    def _locate(self, command: list[str]) -> list[str]:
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
            if word not in self._made and os.path.isfile(folder / word):
                self.sources.append(_existing(word))
                word = str(self.sources[-1])
            located.append(word)
        return located

    @property
    def _made(self) -> set[str]:
        """The files that each run has for itself."""
        names = self.parameter_file, self.output, self.restart_in, self.restart_out, self.noise_file
        return set(filter(None, names))

    def _to_watch(self) -> list[Path]:
        own = [file for file in self.sources if not is_launcher(file)]
        if is_launcher(Path(self.command[0])):  # What it starts may be on the PATH.
            started = (shutil.which(word) for word in self.command[1:] if os.sep not in word)
            own += [Path(file) for file in started if file and not is_launcher(Path(file))][:1]
        words = " ".join(word for word in self.command[1:] if not os.path.isfile(word))
        named = named_by(words, own, MODEL_FOLDER.get().absolute(), self._made)
        return [*own, *named, *self.watched]

    def _check_placeholders(self) -> None:
        for name in set(RUN_FIELDS) & self.parameters.keys():
            raise ConfigError(f"${{{name}}} is set for each run; rename the parameter {name!r}.")
        known = [*self.parameters, *RUN_FIELDS]
        for name in sorted(self.placeholders - set(known)):
            raise ConfigError(f"the template has an unknown ${{{name}}}. {suggest(name, known)}")
        for name in ["steps"] if self.noise_file else ["steps", "seed", "noise"]:
            if name not in self.placeholders:
                raise ConfigError(f"neither the template nor the command has ${{{name}}}.")


def _existing(name: str | os.PathLike[str]) -> Path:
    path = (MODEL_FOLDER.get() / name).absolute()
    if not path.is_file():
        raise ConfigError(f"there is no file {path}.")
    return path
