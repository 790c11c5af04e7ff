"""Running a model that is an external program.

Each launch of the program takes place in a new folder. tipcal puts the inputs, the restart and the
parameter files there, waits for the program, and reads one row of output for each step. The state
of such a model is its restart, which `restarts.py` represents as an array, or else its history
(`replay.py`).
"""

import re
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ConfigError, FormatError, ModelFailure, TipcalError, describe_exception
from tipcal.model.executable import Executable
from tipcal.model.templates import Placeholder, fill
from tipcal.records import netcdf
from tipcal.simulation import folders, replay, restarts
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.launch import execute, last_message
from tipcal.simulation.output import read_output
from tipcal.simulation.random import Stream
from tipcal.simulation.restarts import Launch
from tipcal.simulation.setup import Setup
from tipcal.simulation.simulator import RunSegment, Simulator
from tipcal.simulation.trial import ProgramTrial

_FORTRAN_READ_ERROR = re.compile("repeat count|logical value|namelist", re.IGNORECASE)
"""What a Fortran program tends to say when it finds 0 or 1 in place of a logical value."""
_MAX_PARAMETER_ROUNDING = 1e-3
"""A run fails if a template's format rounds a free parameter by more than this fraction. A higher
limit would credit results to values that were never run; a lower one would end searches early."""


class Site(NamedTuple):
    """The folders and cores of one job. Without a site, a program runs in temporary folders."""

    scratch: Path
    """The folder in which each run's folder is made."""
    store: restarts.RestartStore
    """The restarts that outlast the job."""
    cores: int | None = None
    """The number of cores that the job was granted, which may be fewer than the study asked for."""
    job_name: str = ""
    """The words by which lines on the job's progress refer to it."""


class ExternalSimulator(Simulator):
    """The simulator of an `Executable`."""

    model: Executable
    launches: int

    def __init__(self, setup: Setup, site: Site | None) -> None:
        super().__init__(setup)
        assert isinstance(setup.source.model, Executable)
        self.model = setup.source.model
        self.site = site
        self.chunk_steps = self.model.max_steps
        self.noise_sources = self.model.supplied_noise_sources
        self.launches = 0
        self.timings: list[tuple[int, float]] = []
        """The number of steps and the seconds of each launch that succeeded."""
        self.last_output = np.empty((0, 0))
        """The last launch's output, as (observable, row), with any row for the starting state."""
        self._all_columns = np.arange(len(self.model.outputs))
        self._scratch = site.scratch if site else None
        self._large_inputs = folders.LargeInputs(self._scratch)

    def run_chunk(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        forcing: Forcing | None = None,
        with_reference: bool = False,
    ) -> RunSegment:
        """Return the result of one launch.

        The seed depends on the stream's position. So two runs with equal streams have the same
        noise as long as their launches begin at the same steps.
        """
        request = Launch(state, values, steps)
        if forcing:
            by_step = np.tile(values, (steps, 1))
            by_step[:, forcing.indices] = forcing.series.T
            if self.can_follow(forcing.indices):
                request = replace(request, forcings=by_step[:, self.model.forcing_indices])
            else:
                request = replace(request, values=by_step[0])
        if stream is not None:
            normals = stream.normals(steps, self.noise_sources)
            request = replace(
                request, seed=stream.seed(), noise_factor=stream.amplitude, normals=normals
            )
            stream.position += steps
        final_state, outputs = self._launch(request)
        known_normals = request.normals if self.noise_sources else None
        return RunSegment(final_state, outputs[columns], normals=known_normals)

    def can_follow(self, parameter_indices: Array) -> bool:
        return set(parameter_indices) <= set(self.model.forcing_indices)

    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        segment = self.run(state, values, steps, self._all_columns)
        return segment.state, segment.series[:, -1]

    def verify(self, noisy: bool = True, may_be_chaotic: bool = False) -> None:
        trial = ProgramTrial(self, may_be_chaotic)
        trial.check_restarts(trial.check_noise(self.setup.state) if noisy else self.setup.state)

    def as_read(self, parameter_index: int, value: float) -> float:
        return self.model.as_read(list(self.model.parameters)[parameter_index], value)

    def _forcings(self, request: Launch) -> Array:
        """Return the forcings in each step of a request, as (step, forcing)."""
        if request.forcings is not None:
            return request.forcings
        return np.tile(request.values[self.model.forcing_indices], (request.steps, 1))

    def _with_history(self, request: Launch) -> Launch:
        """Return the request itself or, without restarts, one that first repeats its history."""
        if self.model.has_restarts:
            return request
        earlier = replay.forcings_so_far(self.model, request.state, request.values)
        forcings = np.vstack([earlier, self._forcings(request)])
        if len(forcings) > self.model.max_steps:
            raise ModelFailure(
                f"without restarts, a launch would take {len(forcings)} steps, and the program's "
                f"max_steps is {self.model.max_steps}"
            )
        return replace(request, state=np.empty(0), steps=len(forcings), forcings=forcings)

    def _first_row(self, request: Launch) -> int:
        """Return how many rows have gone before a request, if the program is told the time."""
        steps = restarts.elapsed_steps(request.state) if self.model.is_told_the_time else 0
        return steps * self.model.rows_per_step

    def _launch(self, request: Launch) -> tuple[Array, Array]:
        """Return the final state, and all outputs as (output, step).

        A ModelFailure tells the search to avoid these parameters. So it is raised only if the
        program still works where it worked before.
        """
        whole = self._with_history(request)
        placeholder_values = self._placeholder_values(whole)
        try:
            state, outputs = self._launch_with_retries(whole, placeholder_values)
        except ModelFailure:
            self._require_success_at_known_equilibrium()
            raise
        if not self.model.has_restarts:
            outputs = self.last_output = outputs[:, -request.steps :]
        return state, outputs

    def _require_success_at_known_equilibrium(self) -> None:
        """Raise a TipcalError if a short run fails at parameters that are known to be good."""
        if self.known_equilibrium is None:
            return
        request = Launch(self.known_equilibrium.state, self.known_equilibrium.values, steps=2)
        request = self._with_history(request)
        try:
            self._launch_with_retries(request, self._placeholder_values(request))
        except ModelFailure as failure:
            raise TipcalError(
                f"{failure}. It worked before at these very parameters, so the cause lies "
                "outside the model. Mend it and run again; finished iterations are kept."
            ) from None

    def _placeholder_values(self, request: Launch) -> dict[str, float]:
        """Return the value of each placeholder by name, if the templates' formats can write it."""
        model = self.model
        names = list(model.parameters)
        values: dict[str, float] = dict(zip(names, request.values.tolist(), strict=True))
        for i in self.setup.integer_indices:
            integer_type = bool if names[i] in model.logical_parameters else int
            values[names[i]] = integer_type(values[names[i]])
        values["steps"] = request.steps
        values["seed"] = request.seed
        values["noise"] = request.noise_factor
        values["restart"] = 1 if request.state.size or model.initial_restart else 0
        granted_cores = self.site.cores if self.site else None
        values.setdefault("cores", granted_cores or self.setup.cores)
        rows = request.steps * model.rows_per_step
        first_row = self._first_row(request)
        values = {"rows": rows} | model.clock.placeholder_values(first_row, rows) | values

        tolerances = self._rounding_tolerances(request.values)
        for placeholder in model.placeholders:
            name = placeholder.name
            if fault := placeholder.fault(values[name], tolerances.get(name, np.inf)):
                raise ModelFailure(fault)
        return values

    def _rounding_tolerances(self, values: Array) -> dict[str, float]:
        """Return, by name, how far a format may round each free parameter that starts non-zero."""
        tolerances = {}
        for i, name in enumerate(self.model.parameters):
            if name in self.setup.bounds and (start := self.setup.values[i]):
                # A value that passes through zero is measured against 1 % of its starting value.
                tolerances[name] = _MAX_PARAMETER_ROUNDING * max(abs(values[i]), abs(start) / 100)
        return tolerances

    def _launch_with_retries(
        self, request: Launch, placeholder_values: dict[str, float]
    ) -> tuple[Array, Array]:
        """Return the final state and all outputs. Only the folder of a last failure is kept."""
        restart_paths = self._restart_paths(request.state)
        if self._scratch:
            self._scratch.mkdir(parents=True, exist_ok=True)
        retries_remaining = self.model.retries
        while True:
            folder = Path(tempfile.mkdtemp(prefix="run_", dir=self._scratch))
            start_time = time.perf_counter()
            self._prepare_folder(folder, request, placeholder_values, restart_paths)
            self.launches += 1
            self.show_progress()
            self.steps += request.steps
            try:
                self._execute(folder, placeholder_values)
                result = self._collect_results(folder, request)
            except (ModelFailure, FormatError) as failure:
                if retries_remaining == 0:
                    if restart_paths:
                        self._remove_large_restarts(folder)
                    raise _explained_failure(str(failure), folder) from None
                retries_remaining -= 1
                shutil.rmtree(folder)
            else:
                shutil.rmtree(folder)
                self.timings.append((request.steps, time.perf_counter() - start_time))
                return result

    def _prepare_folder(
        self,
        folder: Path,
        request: Launch,
        placeholder_values: dict[str, float],
        restart_paths: list[Path],
    ) -> None:
        """Fill a run's folder with its inputs, its restart, its parameters, forcings and noise."""
        model = self.model
        for name, source in model.files.items():
            folders.copy_into(source, folder / name, self._large_inputs)
        for name in (model.output, *model.restart_out):
            if name not in model.restart_in:  # The inputs may hold output of the user's own runs.
                folders.make_way_for(folder / name)
            if name.endswith("/"):
                (folder / name).mkdir(exist_ok=True)
        restarts.place_restart(request.state, restart_paths, model, folder)
        for name, template in model.templates.items():
            text = fill(template, placeholder_values)
            folders.make_way_for(folder / name).write_text(text, "utf-8")
        if model.forcing_file:
            self._write_forcing_file(folders.make_way_for(folder / model.forcing_file), request)
        if model.noise_file:
            normals = request.normals
            if normals is None:
                normals = np.zeros((request.steps, self.noise_sources))
            file = folders.make_way_for(folder / model.noise_file)
            np.savetxt(file, request.noise_factor * normals, fmt="%.17g")

    def _write_forcing_file(self, file: Path, request: Launch) -> None:
        """Write the forcings, with one row for each row of output that the run must write."""
        model = self.model
        rows = np.repeat(self._forcings(request), model.rows_per_step, axis=0)
        first_row = self._first_row(request)
        times = [model.clock.time_of(first_row + row) for row in range(len(rows))]
        if model.write_forcing is None:
            write_time = Placeholder("time", "").write
            lines = [",".join(["time", *model.forcings])]
            for row_time, row in zip(times, rows.tolist(), strict=True):
                lines.append(",".join([write_time(row_time), *map(repr, row)]))
            file.write_text("\n".join(lines) + "\n", "utf-8")
            return
        table = {"time": np.array(times), **dict(zip(model.forcings, rows.T, strict=True))}
        try:
            with self.setup.source.local_imports(), netcdf.NETCDF_C:
                model.write_forcing(file, table)
        except (Exception, SystemExit) as error:
            raise ConfigError(f"`write_forcing` raised {describe_exception(error)}.") from None
        if not file.exists():
            raise ConfigError(
                f"`write_forcing` must write {file.name}, at the path that it is given."
            )

    def _execute(self, folder: Path, placeholder_values: dict[str, float]) -> None:
        """Run the command. It is an error if one of the user's files changes meanwhile."""
        uncopied = [*self.model.code, *self._large_inputs.originals]
        signatures = {file: folders.signature_of(file) for file in uncopied}
        try:
            command = [fill(word, placeholder_values) for word in self.model.command]
            execute(command, folder, self.model.timeout)
        finally:
            for file, signature in signatures.items():
                if folders.signature_of(file) != signature:
                    raise TipcalError(
                        f"{file} changed during a run. Scripts, binaries and large read-only "
                        "inputs must stay as they are during a study. Check it, and start again."
                    )

    def _collect_results(self, folder: Path, request: Launch) -> tuple[Array, Array]:
        """Return the final state, and all outputs as (output, step), from a finished run."""
        is_noisy = request.noise_factor != 0
        self.last_output = read_output(self.setup.source, folder, request.steps, is_noisy)
        outputs = self.last_output[:, -request.steps :]
        self.require_finite(outputs, self._all_columns)
        if not self.model.has_restarts:
            return replay.history_as_state(request.values, self._forcings(request)), outputs
        fingerprint = self.setup.source.fingerprint
        return restarts.collect_restart(self.model, folder, request, fingerprint), outputs

    def _restart_paths(self, state: Array) -> list[Path]:
        """Return the files and folders to copy for a state; none if it is in memory or absent.

        A stored restart that has been deleted to save space is computed again.
        """
        if not restarts.is_on_disk(state):
            return [] if state.size else self.model.initial_restart
        name = state[0]
        if isinstance(name, restarts.Restart):
            return restarts.paths_in(name.folder, self.model)
        assert self.site is not None
        store = self.site.store
        if store.has(name):
            return restarts.paths_in(store.folder / name, self.model)
        recomputed = self._recompute(name)
        store.keep(recomputed[0], replace=False)
        return self._restart_paths(recomputed)

    def _recompute(self, name: str) -> Array:
        """Return the state of a stored restart, repeating its recipe's runs if it was deleted."""
        assert self.site is not None
        if name == restarts.INITIAL_STATE:
            return np.empty(0)
        if self.site.store.has(name):
            return np.array([name], object)
        recipe = self.site.store.recipe(name)
        state = self._recompute(recipe["from"])
        for values, steps in recipe["runs"]:
            state = self.run(state, np.array(values), steps, self._all_columns).state
        return state

    def _remove_large_restarts(self, folder: Path) -> None:
        """Delete them from a failed run's folder, because a search may leave many such folders."""
        for name in (*self.model.restart_in, *self.model.restart_out):
            if folders.size_of(folder / name) > folders.LARGE_FILE_BYTES:
                folders.remove(folder / name)


def _explained_failure(cause: str, folder: Path) -> ModelFailure:
    """Return a failure that gives the `cause`, the program's last message and the run's folder."""
    text = cause.rstrip(".")
    if message := last_message(folder):
        if not cause.startswith("the program"):
            text += "; the program ended"
        text += f", saying {message!r}"
    if _FORTRAN_READ_ERROR.search(message):
        text += "; where it wants .true. or .false., write it like ${restart:logical}"
    return ModelFailure(f"{text} (the run's files are kept in {folder})")
