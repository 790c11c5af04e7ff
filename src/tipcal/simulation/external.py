"""Running an executable: one folder and one process for each stretch of time."""

import contextlib
import re
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from tipcal.arrays import Array
from tipcal.errors import ConfigError, FormatError, ModelFailure, TipcalError
from tipcal.model.executable import PLACEHOLDER, Executable
from tipcal.records import netcdf
from tipcal.simulation import interrupt
from tipcal.simulation.random import Stream
from tipcal.simulation.screening import find_fault
from tipcal.simulation.simulator import Simulator, Stretch
from tipcal.simulation.tables import read_table
from tipcal.text import read_text

MAX_RESTART_BYTES = 2**28
LOG = "run.log"
_TRIAL_STEPS = 32


class ExternalSimulator(Simulator):
    model: Executable

    def __init__(self, model: Executable, scratch: Path | None) -> None:
        super().__init__()
        self.model, self.scratch = model, scratch
        self.chunk = model.max_steps
        self.sources = model.known_sources
        self._all = np.arange(len(model.outputs))
        self._whole_output = np.empty((0, 0))
        """Every row of the last run."""

    def run(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        denoise: bool = False,
    ) -> Stretch:
        if stream is None:
            state, seen = self._launch(
                state, values, steps, 1, 0.0, np.zeros((steps, self.sources))
            )
            return Stretch(state, seen[columns])
        normals = stream.normals(steps, self.sources)
        pieces, done = [], 0
        while done < steps:
            # Seeds change at the same steps in every run (256, 512, 1024, ...), so that runs of
            # any length share their noise.
            edge = min(max(256, 1 << stream.position.bit_length()), self._next_chunk(stream))
            count = steps if self.sources else min(steps - done, edge - stream.position)
            noise = normals[done : done + count] * stream.amplitude
            state, seen = self._launch(state, values, count, stream.seed(), stream.amplitude, noise)
            pieces.append(seen[columns])
            stream.position += count
            done += count
        return Stretch(state, np.hstack(pieces), normals=normals if self.sources else None)

    def _next_chunk(self, stream: Stream) -> int:
        return (stream.position // self.chunk + 1) * self.chunk

    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        for done in range(0, steps, self.chunk):
            stretch = self.run(state, values, min(self.chunk, steps - done), self._all)
            state = stretch.state
        return state, stretch.seen[:, -1]

    def ramp(self, state: Array, values: Array, which: int, path: Array, column: int) -> Stretch:
        """The program cannot change a parameter as it runs, so the ramp becomes one stair."""
        values = values.copy()
        values[which] = path.mean()
        return self.run(state, values, len(path), np.array([column]))

    def verify(self, state: Array, values: Array) -> None:
        def series(start: Array, steps: int, seed: int | None) -> Stretch:
            stream = None if seed is None else Stream(seed, "verify")
            return self.run(start, values, steps, self._all, stream)

        trials = [(series(state, _TRIAL_STEPS, seed), self._whole_output) for seed in (0, 0, 1)]
        (first, rows), (again, _), (other, other_rows) = trials
        what = "noise file" if self.sources else "seed"
        if not np.array_equal(first.seen, again.seen):
            raise ConfigError(
                f"two runs of {self.model.command[0]} with the same {what} gave different series. "
                "The paired method compares runs that share their noise, so the program must "
                f"take all its randomness from the {what}."
            )
        if np.array_equal(first.seen, other.seen):
            raise ConfigError(
                f"another {what} did not change the output of {self.model.command[0]}. The "
                "program must use it, and write enough digits for the noise to show."
            )
        self._require_extra_row_is_start(rows, other_rows)
        whole = series(first.state, 2 * _TRIAL_STEPS, None).seen
        second = series(series(first.state, _TRIAL_STEPS, None).state, _TRIAL_STEPS, None).seen
        mismatch = np.abs(whole[:, _TRIAL_STEPS:] - second).max(axis=1)
        if (mismatch > 0.1 * np.ptp(whole, axis=1) + 1e-7 * np.abs(whole).max(axis=1)).any():
            raise ConfigError(
                f"without noise, two runs of {self.model.command[0]} in a row differ from one of "
                f"twice the length. It must write its whole state to {self.model.restart_out}, "
                f"continue from {self.model.restart_in}, and add no noise when ${{noise}} is 0."
            )

    def _require_extra_row_is_start(self, rows: Array, other: Array) -> None:
        """Any other extra row shifts the series against its noise. The two runs differ in that."""
        if rows.shape[1] == _TRIAL_STEPS:
            return
        both = np.vstack([rows, other])
        repeats = (both[:, 1:] == both[:, :-1]).all(axis=0)
        if repeats[-1] and not repeats[-2]:
            fault = f"row {_TRIAL_STEPS + 1} repeats the one before it"
        elif not np.array_equal(rows[:, 0], other[:, 0], equal_nan=True):
            fault = "row 1 is not the starting state, as it depends on the noise"
        else:
            return
        raise ConfigError(
            f"{self.model.output} has {_TRIAL_STEPS + 1} rows for {_TRIAL_STEPS} steps, and "
            f"{fault}. Write one row after each step; only the starting state may be added, as "
            "the first."
        )

    def _launch(
        self, state: Array, values: Array, steps: int, seed: int, noise: float, normals: Array
    ) -> tuple[Array, Array]:
        """A failure counts against the parameters only if those that worked before still do."""
        try:
            return self._attempt(state, values, steps, seed, noise, normals)
        except ModelFailure:
            good = self.known_good
            if good is not None:
                try:
                    self._attempt(good.state, good.values, 2, 1, 0.0, np.zeros((2, self.sources)))
                except ModelFailure as failure:
                    raise TipcalError(
                        f"{failure}. It worked before at these very parameters, so the cause lies "
                        "outside the model. Mend it and run again; finished iterations are kept."
                    ) from None
            raise

    def _attempt(
        self, state: Array, values: Array, steps: int, seed: int, noise: float, normals: Array
    ) -> tuple[Array, Array]:
        model = self.model
        fields = dict(zip(model.parameters, values.tolist(), strict=True))
        fields |= {"steps": steps, "seed": seed, "noise": noise, "restart": int(state.size > 0)}

        def fill(text: str) -> str:
            return PLACEHOLDER.sub(lambda match: repr(fields[match[1]]), text)

        if self.scratch is not None:
            self.scratch.mkdir(parents=True, exist_ok=True)
        for attempt in range(model.retries + 1):
            folder = Path(tempfile.mkdtemp(prefix="run_", dir=self.scratch))
            for file in model.files:
                shutil.copy(file, folder)
            (folder / model.parameter_file).write_text(fill(model.template), "utf-8")
            if state.size:
                (folder / model.restart_in).write_bytes(state.tobytes())
            if model.noise_file:
                np.savetxt(folder / model.noise_file, normals, fmt="%.17g")
            self.steps += steps
            try:
                _execute([fill(word) for word in model.command], folder, model.timeout)
                result = self._collect(folder, steps, noise != 0)
            except (ModelFailure, FormatError) as failure:
                if attempt == model.retries:
                    text = str(failure).rstrip(".")
                    raise ModelFailure(f"{text} (the run's files are kept in {folder})") from None
                shutil.rmtree(folder)
            else:
                shutil.rmtree(folder)
                break
        return result

    def _collect(self, folder: Path, steps: int, noisy: bool) -> tuple[Array, Array]:
        model = self.model
        output, restart = folder / model.output, folder / model.restart_out
        for file in (output, restart):
            if not file.is_file() or file.stat().st_size == 0:
                raise ModelFailure(f"the program wrote no {file.relative_to(folder)}")
        if restart.stat().st_size > MAX_RESTART_BYTES:
            raise ConfigError(f"{restart} is past the limit of {MAX_RESTART_BYTES // 2**20} MiB.")
        state = np.frombuffer(restart.read_bytes(), np.int8)
        return state, self._read(output, steps, noisy)

    def _read(self, output: Path, steps: int, noisy: bool) -> Array:
        """The observables after each step."""
        names, lines = self.model.observables, list[int]()
        if output.suffix == ".nc":
            seen = netcdf.read_series(output, names)
        else:
            seen = read_table(output, names, lines)
        extra = seen.shape[1] - steps
        if extra not in (0, 1):  # Some programs write their start too, which `verify` checks.
            raise ModelFailure(f"{self.model.output} has {seen.shape[1]} rows for {steps} steps")
        self._whole_output = seen
        for name, values in zip(names, seen[:, extra:], strict=True):
            if fault := find_fault(values, noisy):
                row = extra + fault[0]
                where = f"row {row + 1}" + (f" (line {lines[row]})" if lines else "")
                raise ModelFailure(f"{self.model.output} has {fault[1]} for {name} in {where}")
        self.require_finite(seen[:, extra:], self._all)
        return seen[:, extra:]


def _wait(process: psutil.Popen, timeout: float) -> int:
    deadline = time.monotonic() + timeout
    while (left := deadline - time.monotonic()) > 0:
        try:
            return process.wait(min(left, interrupt.PATIENCE))
        except psutil.TimeoutExpired:
            pass
        finally:
            interrupt.check()  # However a program ends on Ctrl-C, it is not the model's failure.
    raise ModelFailure(f"the program ran past its timeout of {timeout:g} s")


def _execute(command: list[str], folder: Path, timeout: float) -> None:
    with (folder / LOG).open("wb") as log:
        try:
            process = psutil.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=subprocess.STDOUT
            )
        except OSError as error:
            raise ConfigError(f"{command[0]} could not be started: {error.strerror}.") from None
        try:
            code = _wait(process, timeout)
        finally:
            if process.poll() is None:
                for member in (*process.children(recursive=True), process):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
                process.wait()
    if -code in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        # Someone stopped it. That says nothing of the parameters, and must not be stored as if.
        raise TipcalError(f"{command[0]} was stopped by signal {-code}; see {folder}.")
    if code != 0:
        lines = [line.strip() for line in read_text(folder / LOG).splitlines() if line.strip()]
        telling = [line for line in lines if re.search(r"error:|stop ", line, re.I)] or lines
        said = f", saying {telling[-1][:200]!r}" if lines else ""
        raise ModelFailure(f"the program ended with exit status {int(code)}{said}")
