"""Running an executable: one folder and one process for each stretch of time."""

import re
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment
from tipcal.errors import FormatError, ModelFailure, TipcalError
from tipcal.model.executable import Executable
from tipcal.model.templates import fill
from tipcal.simulation import folders, restarts
from tipcal.simulation.launch import execute, last_words
from tipcal.simulation.output import read_output
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import RunSegment, Simulator
from tipcal.simulation.trial import Trial

_MISREAD = re.compile("repeat count|logical value|namelist", re.I)  # as Fortran puts it
_COARSE = 1e-3  # of a tuned value, or of a hundredth of its start: rounded more, it is another


class Site(NamedTuple):
    """Where a program works. Without one it uses temporary folders, and nothing lasts."""

    scratch: Path
    store: restarts.Store
    cores: int | None = None
    """Those that the job was granted, which may be fewer than the study asked for."""


class _Run(NamedTuple):
    state: Array
    values: Array
    steps: int
    seed: int = 1
    noise: float = 0.0
    normals: Array | None = None


class ExternalSimulator(Simulator):
    model: Executable
    launches: int

    def __init__(self, study: Experiment[Any], site: Site | None) -> None:
        super().__init__()
        assert isinstance(study.model, Executable)
        self.study, self.model, self.site = study, study.model, site
        self.chunk_steps, self.sources = self.model.max_steps, self.model.known_sources
        self.launches = 0
        self.timings: list[tuple[int, float]] = []
        """The steps and the seconds of each launch that worked."""
        self.last_rows = np.empty((0, 0))
        """Every row of the last launch."""
        self._all = np.arange(len(self.model.outputs))
        self._large_inputs = folders.LargeInputs(site.scratch if site else None)

    def run(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        denoise: bool = False,
    ) -> RunSegment:
        """Runs share their noise if they are cut into the same stretches, or end sooner."""
        run = _Run(state, values, steps)
        if stream is not None:
            normals = stream.normals(steps, self.sources)
            run = _Run(state, values, steps, stream.seed(), stream.amplitude, normals)
            stream.position += steps
        state, seen = self._launch(run)
        return RunSegment(state, seen[columns], normals=run.normals if self.sources else None)

    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        for done in range(0, steps, self.chunk_steps):
            segment = self.run(state, values, min(self.chunk_steps, steps - done), self._all)
            state = segment.state
        return state, segment.series[:, -1]

    def ramp(self, state: Array, values: Array, which: int, path: Array, column: int) -> RunSegment:
        """The program cannot change a parameter as it runs, so the ramp becomes one stair."""
        values = values.copy()
        values[which] = path.mean()
        return self.run(state, values, len(path), np.array([column]))

    def verify(self, state: Array, values: Array, noisy: bool = True) -> None:
        trial = Trial(self, values)
        trial.without_noise(trial.with_noise(state) if noisy else state)

    def as_read(self, which: int, value: float) -> float:
        return self.model.as_read(list(self.model.parameters)[which], value)

    def _launch(self, run: _Run) -> tuple[Array, Array]:
        """A failure counts against the parameters only if those that worked before still do."""
        fields = self._fields(run)
        try:
            return self._attempt(run, fields)
        except ModelFailure:
            good = self.known_equilibrium
            if good is not None:
                try:
                    self._attempt(brief := _Run(good.state, good.values, 2), self._fields(brief))
                except ModelFailure as failure:
                    raise TipcalError(
                        f"{failure}. It worked before at these very parameters, so the cause lies "
                        "outside the model. Mend it and run again; finished iterations are kept."
                    ) from None
            raise

    def _fields(self, run: _Run) -> dict[str, float]:
        """What each placeholder stands for."""
        model, study = self.model, self.study
        fields: dict[str, float] = dict(zip(model.parameters, run.values.tolist(), strict=True))
        names, allowed = list(fields), dict[str, float]()
        for name in (names[i] for i in study.whole):
            fields[name] = bool(fields[name]) if name in model.logical else int(fields[name])
        for i in study.free[study.values[study.free] != 0]:
            allowed[names[i]] = _COARSE * max(abs(run.values[i]), abs(study.values[i]) / 100)
        restart = int(bool(run.state.size or model.initial_restart))
        fields |= {"steps": run.steps, "seed": run.seed, "noise": run.noise, "restart": restart}
        fields.setdefault("cores", (self.site and self.site.cores) or study.resources.cores)
        for each in model.placeholders:
            if fault := each.fault(fields[each.name], allowed.get(each.name, np.inf)):
                raise ModelFailure(fault)
        return fields

    def _attempt(self, run: _Run, fields: dict[str, float]) -> tuple[Array, Array]:
        model, parts = self.model, self._parts(run.state)
        scratch = self.site and self.site.scratch
        if scratch:
            scratch.mkdir(parents=True, exist_ok=True)
        for retries in range(model.retries, -1, -1):
            folder, began = Path(tempfile.mkdtemp(prefix="run_", dir=scratch)), time.perf_counter()
            self._prepare(folder, run, fields, parts)
            self.steps, self.launches = self.steps + run.steps, self.launches + 1
            try:
                self._execute(folder, fields)
                self.last_rows = read_output(self.study.source, folder, run.steps, run.noise != 0)
                self.require_finite(seen := self.last_rows[:, -run.steps :], self._all)
                made_by = [run.values.tolist(), *run[2:5], self.study.source.fingerprint]
                state = restarts.take_over(model, folder, run.state, made_by, not run.noise)
            except (ModelFailure, FormatError) as failure:
                if not retries:
                    raise self._failure(str(failure), folder, bool(parts)) from None
                shutil.rmtree(folder)
            else:
                shutil.rmtree(folder)
                self.timings.append((run.steps, time.perf_counter() - began))
                break
        return state, seen

    def _execute(self, folder: Path, fields: dict[str, float]) -> None:
        """Run the command. It is an error if a file changes of which it has no copy."""
        originals = [*self.model.code, *self._large_inputs.originals]
        before = list(map(folders.signature_of, originals))
        try:
            execute([fill(word, fields) for word in self.model.command], folder, self.model.timeout)
        finally:
            for file, signature in zip(originals, before, strict=True):
                if folders.signature_of(file) != signature:
                    raise TipcalError(
                        f"{file} changed during a run. Scripts, binaries and large read-only "
                        "inputs must stay as they are during a study. Check it, and start again."
                    )

    def _prepare(
        self, folder: Path, run: _Run, fields: dict[str, float], parts: list[Path]
    ) -> None:
        """Fill a run's folder with its inputs, its restart and its parameter files."""
        model = self.model
        for place, source in model.files.items():
            folders.lay(source, folder / place, self._large_inputs)
        for name in (model.output, *model.restart_out):
            if name not in model.restart_in:  # The user's own runs may have left it.
                folders.clear(folder / name)
            if name.endswith("/"):
                (folder / name).mkdir(exist_ok=True)
        restarts.hand_over(run.state, parts, model, folder)
        for name, text in model.templates.items():
            folders.clear(folder / name).write_text(fill(text, fields), "utf-8")
        if model.noise_file:
            normals = np.zeros((run.steps, self.sources)) if run.normals is None else run.normals
            np.savetxt(folders.clear(folder / model.noise_file), run.noise * normals, fmt="%.17g")

    def _parts(self, state: Array) -> list[Path]:
        """The files and folders of a state that is on disk. One that was pruned is made again."""
        if state.dtype != object:
            return [] if state.size else self.model.initial_restart
        if isinstance(state[0], restarts.Restart):
            return restarts.parts_in(state[0].folder, self.model)
        assert self.site is not None
        store = self.site.store
        if not (store.folder / state[0]).is_dir():
            store.keep((made := self._remade(state[0]))[0], replace=False)
            return self._parts(made)
        return restarts.parts_in(store.folder / state[0], self.model)

    def _remade(self, name: str) -> Array:
        assert self.site is not None
        if not name or (self.site.store.folder / name).is_dir():
            return np.array([name], object) if name else np.empty(0)
        recipe = self.site.store.recipe(name)
        state = self._remade(recipe["from"])
        for values, steps in recipe["runs"]:
            state = self.run(state, np.array(values), steps, self._all).state
        return state

    def _failure(self, cause: str, folder: Path, has_large_restart: bool) -> ModelFailure:
        """A search may fail many times, so large restarts are not left lying about."""
        for name in (*self.model.restart_in, *self.model.restart_out) * has_large_restart:
            if folders.size_of(folder / name) > folders.LINKED_BYTES:
                folders.remove(folder / name)
        said = f", saying {words!r}" if (words := last_words(folder)) else ""
        if said and not cause.startswith("the program"):
            said = f"; the program ended{said}"
        if _MISREAD.search(words):
            said += "; where it wants .true. or .false., write it like ${restart:logical}"
        return ModelFailure(f"{cause.rstrip('.')}{said} (the run's files are kept in {folder})")
