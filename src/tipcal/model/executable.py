"""The description of a model that is an external program, such as a compiled Fortran model.

tipcal launches the program many times, each time in a new run folder. It writes parameter files
there from templates, and reads one row of output for each step. The state passes from one launch
to the next in the program's restart files, if it has any.
"""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from tipcal.errors import ConfigError, suggest
from tipcal.model.base import BaseModel, File, Paths, path_list
from tipcal.model.clock import TIME_PLACEHOLDERS, Clock
from tipcal.model.command import Command
from tipcal.model.run_paths import existing_path, is_inside_folder, path_in_run_folder
from tipcal.model.templates import RUN_PLACEHOLDERS, placeholders_in
from tipcal.model.watching import files_in
from tipcal.text import read_text


class Executable(BaseModel):
    """A model that is an external program. Each run of it takes place in a new folder.

    A step is one row of the program's output, unless rows are averaged. In `command` and in the
    templates, `${name}` is replaced by the value of the parameter of that name. These placeholders
    are filled as well:

    - `${steps}` is the number of steps that the run must take, and `${rows}` that of its rows.
    - `${first_time}` and `${last_time}` are the times at which its first and its last row begin,
      and `${end_time}` is the time at which it ends. They follow on from the restart.
    - `${restart}` is 1 if the run must continue from `restart_in`, and 0 for a cold start.
    - `${cores}` is the number of cores that the run may use.
    - `${seed}` is the seed for the program's random numbers.
    - `${noise}` is the factor by which the program must multiply its noise; 0 means no noise.

    Only the methods that use noise need the last two. `${name:12.8f}` applies a Python format,
    `${name:logical}` writes .true. or .false., `${first_time:%Y-%m}` formats a date, and `$${`
    writes a literal `${`.

    Args:
        command: a list of the program and its arguments. No shell is involved. The program, and
            any argument that names an existing file, are looked for from the model file's folder.
            Scripts and binaries run where they are. Each run gets a copy of any other such file.
        template: the template of a parameter file, a list of templates, or a mapping from each
            file to be written to its template. By default a file has the name of its template,
            without a final `.in` or `.template`.
        parameter_file: the name of the file to be written, if there is a single template.
        dt: the length of a step, in `time_unit`.
        parameters: the names and values of the parameters. An int or a bool is written as such,
            unless the study varies it.
        observables: the names of the table's columns, or of the netCDF variables, to be read. Each
            must have one value for each step.
        output: the file in which the program writes the observables. It is read as netCDF if its
            name ends in `.nc`, and otherwise as a text table.
        read: a function to use in place of `output`. It takes the run's folder, and returns a
            mapping from each observable's name to its time series.
        sampling: whether each row is a "snapshot" at the end of its dt, or the "mean" over it.
            If this is not given, snapshots are assumed, with a warning if they look like means.
        restart_in: the file or folder from which the program reads its whole state, or a list of
            them. tipcal does not look at their contents.
        restart_out: the file or folder to which the program writes its whole state, or a list in
            the same order as `restart_in`.
        initial_restart: a restart to begin from, in place of a cold start. It has one file or
            folder for each of `restart_in`.
        spin_up: for a program that has no restart files, the time that it takes to settle from its
            own initial state. Every launch then begins with that spin-up.
        forcing_file: if this is given, tipcal writes a file of this name, with one row for each row
            of output. It is a CSV table of `time` and the `forcings`, under a header.
        forcings: the names of the parameters that the program reads from `forcing_file`.
        write_forcing: a function that writes `forcing_file` in another form. It takes the file's
            path, and a mapping from "time" and each of `forcings` to an array.
        start_time: the time of the cold start or of `initial_restart`, as a number in `time_unit`
            or as a date such as "2000-01-01".
        rows_per_step: the number of rows of output that are averaged to make one step, such as 12
            for monthly rows with a dt of one year.
        noise_file: if this is given, tipcal writes a file of this name, with one row of normal
            random numbers for each step. Otherwise the program draws its noise from `${seed}`.
        noise_sources: the number of columns of `noise_file`.
        files: further input files and folders, which keep their layout in each run's folder.
        timeout: the number of seconds after which a run is killed.
        retries: how many times a failed run is repeated.
        max_steps: the most steps to ask of one run. It is rounded down to a power of two.
        units: the unit of each parameter or observable, by name, to label files and figures.
        time_unit: the unit of model time, as a label.
        presets: named sets of parameter values, which a study can choose.
        watch: further files or folders. If one of them changes, the results are made again. The
            templates, `files`, `initial_restart`, the program, and the files beside the model that
            a wrapper script names are always watched. Interpreters, and launchers such as mpirun,
            are not.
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
        spin_up: float | None = None,
        forcing_file: str | None = None,
        forcings: Sequence[str] = (),
        write_forcing: Callable[[Path, Mapping[str, Any]], object] | None = None,
        start_time: float | str = 0,
        rows_per_step: int = 1,
    ) -> None:
        super().__init__(dt, parameters, units, time_unit, presets, watch)
        if arrays := [field.name for field in self.fields if field.shape]:
            raise ConfigError(f"{arrays[0]} must be one finite number. Name each of its entries.")
        if isinstance(command, str) or not command:
            raise ConfigError("command must be a list, such as ['./model', 'params.nml'].")
        if timeout <= 0 or retries < 0 or noise_sources < 1 or max_steps < 1:
            raise ConfigError(
                "expected timeout > 0, retries >= 0, noise_sources >= 1 and max_steps >= 1."
            )
        self.timeout = timeout
        self.retries = retries
        self.max_steps = 2 ** (int(max_steps).bit_length() - 1)
        self.noise_file = noise_file and _require_in_run_folder("noise_file", noise_file)
        self.supplied_noise_sources = noise_sources if noise_file else 0
        template_files = _template_files(template, parameter_file)
        self.templates = {name: read_text(file) for name, file in template_files.items()}
        """The text of each template, by the name of the file that is written from it."""
        self._set_output(observables, output, read, sampling)
        self._set_rows(rows_per_step, start_time)
        self._set_restarts(restart_in, restart_out, initial_restart)
        self._set_spin_up(spin_up)
        self._set_forcing_file(forcing_file, forcings, write_forcing)
        self._set_command(path_list(command), path_list(files), list(template_files.values()))
        self.placeholders = placeholders_in([*self.templates.values(), *self.command])
        self.placeholder_names = {placeholder.name for placeholder in self.placeholders}
        self._check_output_names()
        self._resolve_units_and_presets()
        self._check_placeholders()

    @property
    def has_restarts(self) -> bool:
        """Whether one launch can continue from another."""
        return bool(self.restart_in)

    @property
    def is_told_the_time(self) -> bool:
        """Whether a launch must know how many steps have gone before it."""
        names = self.placeholder_names.difference(self.parameters)
        return bool(self.forcing_file or names.intersection(TIME_PLACEHOLDERS))

    @property
    def forcing_indices(self) -> list[int]:
        """The index of each of `forcings` among the parameters."""
        return [self.index_of(name) for name in self.forcings]

    @property
    def why_noise_is_uncontrolled(self) -> str:
        """The reason why tipcal cannot control the program's noise, or "" if it can."""
        missing = [
            f"${{{name}}}" for name in ("seed", "noise") if name not in self.placeholder_names
        ]
        if self.noise_file or not missing:
            return ""
        return f"neither its templates nor its command have {' or '.join(missing)}"

    def as_read(self, name: str, value: float) -> float:
        """Return a parameter's value as the program reads it, rounded by its coarsest format."""
        rounded_values = (
            placeholder.as_read(value)
            for placeholder in self.placeholders
            if placeholder.name == name
        )
        return max(rounded_values, key=lambda rounded: abs(rounded - value), default=value)

    def _set_output(
        self,
        observables: Sequence[str],
        output: str,
        read: Callable[[Path], Mapping[str, Any]] | None,
        sampling: str | None,
    ) -> None:
        """Check and store the arguments that say how the program's output is read."""
        if sampling not in (None, "snapshot", "mean"):
            raise ConfigError(f"sampling must be 'snapshot' or 'mean', not {sampling!r}.")
        if read is not None and not callable(read):
            raise ConfigError("read must be a function from a folder to {observable: series}.")
        self.observables = [observables] if isinstance(observables, str) else list(observables)
        if not self.observables:
            raise ConfigError("observables must name at least one column of the output.")
        self.output = _require_in_run_folder("output", output)
        self.read = read
        self.sampling = sampling

    def _set_rows(self, rows_per_step: int, start_time: float | str) -> None:
        """Check and store how the rows of output lie in time."""
        if not isinstance(rows_per_step, Integral) or rows_per_step < 1:
            raise ConfigError(
                f"rows_per_step must be a whole number from 1, not {rows_per_step!r}."
            )
        self.rows_per_step: int = int(rows_per_step)
        if rows_per_step > 1:
            self.sampling = "mean"
        self.clock: Clock = Clock(start_time, self.dt / rows_per_step, self.time_unit)

    def _set_restarts(
        self, restart_in: File | Paths, restart_out: File | Paths, initial_restart: File | Paths
    ) -> None:
        """Check and store the names of the restart files, as lists of equal length."""
        self.restart_in: list[str] = [
            _require_in_run_folder("restart_in", name) for name in path_list(restart_in)
        ]
        self.restart_out: list[str] = [
            _require_in_run_folder("restart_out", name) for name in path_list(restart_out)
        ]
        self.initial_restart: list[Path] = [
            existing_path(name) for name in path_list(initial_restart)
        ]
        count = len(self.restart_in)
        if not count == len(self.restart_out) > 0 or len(self.initial_restart) not in (0, count):
            raise ConfigError(
                "restart_in, restart_out and any initial_restart must name equally many files or "
                "folders, in the same order."
            )

    def _set_spin_up(self, spin_up: float | None) -> None:
        """Check and store the spin-up, which takes the place of the restart files."""
        self.spin_up_steps = 0
        if spin_up is None:
            return
        if not 0 < spin_up / self.dt <= self.max_steps:
            raise ConfigError("spin_up must be a positive time, of at most max_steps steps.")
        if self.initial_restart or self.noise_file:
            raise ConfigError(
                "spin_up is for a program without restarts, so it goes with neither "
                "initial_restart nor noise_file. Put a fixed initial state in `files`."
            )
        self.spin_up_steps = math.ceil(spin_up / self.dt)
        self.restart_in, self.restart_out = [], []

    def _set_forcing_file(
        self,
        forcing_file: str | None,
        forcings: Sequence[str],
        write_forcing: Callable[[Path, Mapping[str, Any]], object] | None,
    ) -> None:
        """Check and store the arguments that say how the forcing file is written."""
        self.forcing_file = forcing_file and _require_in_run_folder("forcing_file", forcing_file)
        self.forcings = [forcings] if isinstance(forcings, str) else list(dict.fromkeys(forcings))
        self.write_forcing = write_forcing
        if bool(forcing_file) != bool(self.forcings) or (write_forcing and not forcing_file):
            raise ConfigError("give both forcing_file and the names of its forcings, or neither.")
        if write_forcing is not None and not callable(write_forcing):
            raise ConfigError("write_forcing must be a function of a path and {name: series}.")
        for name in self.forcings:
            if name not in self.parameters or name == "time":
                raise ConfigError(
                    f"forcings must be parameters other than `time`, and {name!r} is not. "
                    f"{suggest(name, self.parameters)}"
                )

    def _set_command(self, words: list[str], files: list[str], template_files: list[Path]) -> None:
        """Set the command, the inputs of each run, and the files that the results depend on.

        The order of `named_files` and of `watched` is part of the model's fingerprint.
        """
        generated = {*self.templates, self.output, *self.restart_in, *self.restart_out}
        generated.update(name for name in (self.noise_file, self.forcing_file) if name)
        command = Command(words, _input_files(files), generated)
        self.command: list[str] = command.words
        self.files = command.inputs
        """The source of each input file or folder, by its path within a run's folder."""
        self.code = command.code
        """The program, and the scripts and binaries among its arguments."""
        self.named_files = list(template_files)
        """All the files that the arguments name: templates, inputs, and those of the command."""
        for path in [*map(existing_path, files), *self.initial_restart]:
            self.named_files += files_in([path])
        self.named_files += command.named_files
        self.watched = [*command.files_to_watch(self.named_files), *self.watched]

    def _check_placeholders(self) -> None:
        """Raise an error if a placeholder is unknown or has a bad format, or no length is told."""
        for name in RUN_PLACEHOLDERS:
            if name in self.parameters:
                raise ConfigError(
                    f"${{{name}}} is set for each run; rename the parameter {name!r}."
                )
        examples: dict[str, Any] = self.clock.placeholder_values(first_row=0, rows=1)
        examples |= dict.fromkeys([*self.parameters, *RUN_PLACEHOLDERS, "cores", "rows"], 1)
        known = list(examples)
        for placeholder in self.placeholders:
            if placeholder.name not in known:
                raise ConfigError(
                    f"the template has an unknown {placeholder}. "
                    f"{suggest(placeholder.name, known)} To keep it as it is, write ${placeholder}."
                )
            placeholder.write(examples[placeholder.name])  # An unknown format raises an error.
        lengths = {"steps", "rows", "last_time", "end_time"}.difference(self.parameters)
        if not lengths & self.placeholder_names and not self.forcing_file:
            raise ConfigError(
                "neither the template nor the command has ${steps}. The program must be told how "
                "long to run: by that, by ${last_time} or ${end_time}, or by a forcing_file."
            )


def _require_in_run_folder(argument: str, name: File) -> str:
    """Return the name of a file or folder that each run writes, if it is in the run's folder."""
    if not is_inside_folder(os.fspath(name)):
        advice = "Give a relative path, and have the program use it."
        if argument.startswith("restart"):
            advice += " To start from a restart of your own, name it in `initial_restart`."
        raise ConfigError(
            f"{argument} must lie within the run's folder, and {name} does not: every run would "
            f"overwrite it. {advice}"
        )
    return os.fspath(name)


def _input_files(names: list[str]) -> dict[str, Path]:
    """Return the source of each of `files`, by its path within a run's folder.

    A single file from a subfolder is put at the top of the run's folder as well.
    """
    sources = {name: existing_path(name) for name in names}
    at_top = {Path(name).name: source for name, source in sources.items() if source.is_file()}
    return at_top | {path_in_run_folder(name): source for name, source in sources.items()}


def _template_files(
    template: File | Paths | Mapping[str, File], parameter_file: str | None
) -> dict[str, Path]:
    """Return the path of each template, by the name of the file that is written from it."""
    by_target: Mapping[str, File]
    if isinstance(template, str | os.PathLike):
        by_target = {parameter_file or _without_template_suffix(Path(template).name): template}
    elif parameter_file is not None:
        raise ConfigError("parameter_file is for one template; map each file to its template.")
    elif isinstance(template, Mapping):
        by_target = template
    else:
        names = path_list(template)
        by_target = {_without_template_suffix(path_in_run_folder(name)): name for name in names}
        if len(by_target) < len(names):
            raise ConfigError("two templates would be written to one file; map each to its own.")
    files = {
        _require_in_run_folder("a template's file", target): existing_path(source)
        for target, source in by_target.items()
    }
    for file in files.values():
        if file.is_dir():
            raise ConfigError(f"the template {file} is a folder; name the files in it.")
    return files


def _without_template_suffix(path: str) -> str:
    return re.sub(r"\.(in|template)$", "", path)
