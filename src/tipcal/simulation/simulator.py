"""The interface through which any model is run, be it Python code or an external program.

Throughout, `values` has the values of all the model's parameters. The model's outputs are its
observables, followed by its state variables if it is a Python model. `columns` has indices into
those outputs. A `state` is the vector of state variables, or a program's restart (`restarts.py`).
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import BlowUp, ModelFailure
from tipcal.model.base import BaseModel
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Notice
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.progress_log import ProgressLog
from tipcal.simulation.random import Stream
from tipcal.simulation.setup import Setup

BLOW_UP_LIMIT = 1e100
"""A model has blown up if an output exceeds this. Sums of squares are then still finite."""


@dataclass(frozen=True)
class RunSegment:
    """The result of a number of consecutive steps."""

    state: Array
    """The state after the last step."""
    series: Array
    """The chosen outputs after each step, as (output, step)."""
    reference: Array | None = None
    """The outputs that each step would have given without its noise or, in a run with varying
    parameters, at the unchanged parameters. It is there only if it was asked for."""
    normals: Array | None = None
    """The normal random numbers that drove the run, as (step, source), if they are known."""


class Simulator(ABC):
    """Runs one model, and counts the steps that it takes."""

    model: BaseModel
    has_visible_state = False
    """Whether the outputs end with the state, which can then be set at will."""
    noise_sources: int
    """How many normal random numbers tipcal supplies for each step."""
    chunk_steps: int
    """The most steps in one call of `run_chunk`. It is a power of two."""
    calls_per_step: int = 1
    """How often one step calls the user's step. `steps` counts these calls."""
    launches: int | None = None
    """How often the external program has been started. A Python model has None."""
    known_equilibrium: Equilibrium | None = None
    """An equilibrium at which the model has run. If a program later fails there too, then its
    parameters are not the cause."""
    log: ProgressLog | None = None
    """Where a long job shows its progress. Without it, the job is silent."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.steps = 0
        """The number of model steps taken so far."""
        self.notices: list[Notice] = []
        """Any warnings for the user about how the model is run."""

    @property
    def noise_std(self) -> Array:
        """The standard deviation of one step's noise on each state variable that is visible."""
        return np.empty(0)

    def run(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        forcing: Forcing | None = None,
    ) -> RunSegment:
        """Return a run of any number of steps, at fixed parameters or under a `forcing`.

        The noise comes from `stream`, and without one there is none.
        """
        forcing = forcing or Forcing(np.empty(0, int), np.empty((0, steps)))
        segments = list(self.follow(state, values, forcing, columns, stream))
        return RunSegment(segments[-1].state, np.hstack([each.series for each in segments]))

    def follow(
        self,
        state: Array,
        values: Array,
        forcing: Forcing,
        columns: Array,
        stream: Stream | None = None,
        pieces: int = 1,
        up_to_failure: bool = False,
    ) -> Iterator[RunSegment]:
        """Yield a run piece by piece, so that the caller can end it early.

        There are at least so many `pieces`, or else one for each stair of a staircase. With
        `up_to_failure`, the steps that precede a `ModelFailure` are yielded before it is raised.
        They are found by halving the piece that failed.
        """
        parts = forcing.split(pieces) if self.can_follow(forcing.indices) else forcing.staircase()
        size = self.chunk_steps
        pending = deque(
            each for part in parts for each in part.split(range(size, part.steps, size))
        )
        while pending:
            chunk = pending.popleft()
            varying = chunk if len(chunk.indices) else None
            try:
                segment = self.run_chunk(state, values, chunk.steps, columns, stream, varying)
            except ModelFailure:
                if not up_to_failure or chunk.steps == 1:
                    raise
                pending.extendleft(reversed(chunk.split(2)))
                continue
            state = segment.state
            yield segment

    @abstractmethod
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
        """Return a run of up to `chunk_steps` steps. `run` and `follow` are made of these.

        A forcing that the model cannot follow must be constant. Only a Python model can give the
        result's `reference`.
        """

    @abstractmethod
    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        """Return the state and all the outputs after any number of steps without noise."""

    def can_follow(self, parameter_indices: Array) -> bool:
        """Return whether these parameters can change from step to step."""
        return True

    def report(self, knowledge: str) -> None:
        """Note what is known so far, as a clause, for the lines that show the job's progress."""
        if self.log is not None:
            self.log.knowledge = knowledge

    def show_progress(self) -> None:
        """Print a line on the work so far, if one is due."""
        if self.log is not None:
            self.log.note_work(self.steps, self.launches)

    @abstractmethod
    def verify(self, noisy: bool = True, may_be_chaotic: bool = False) -> None:
        """Try the model briefly from its start, and raise a ConfigError if its definition is at
        fault.

        `noisy` says whether the model is going to be run with noise. If it `may_be_chaotic`, runs
        that start alike need not stay together.
        """

    def as_read(self, parameter_index: int, value: float) -> float:
        """Return a parameter's value as the model receives it. A program's format may round it."""
        return value

    def rounding(self, state: Array, values: Array) -> Array:
        """Return the standard deviation of one step's rounding error in each output, near `state`.

        It is zero for a model that computes in double precision, and for a program.
        """
        return np.zeros(len(self.model.outputs))

    def state_rounding(self, state: Array, values: Array) -> Array:
        """Return the standard deviation of one step's rounding error in each state variable."""
        return self.rounding(state, values)[-len(state) :]

    def update_noise(self, equilibrium: Equilibrium) -> None:  # noqa: B027 (most noise is constant)
        """Set `noise` to its value at `equilibrium`, if it depends on the state or the season."""

    def start_run(self) -> None:  # noqa: B027 (most models have nothing to forget)
        """Make the model forget anything that it remembers of earlier runs."""

    def require_finite(self, data: Array, columns: Array) -> None:
        """Raise BlowUp if any of `data`, whose rows are the outputs `columns`, is NaN or huge."""
        if data.size == 0 or (data.min() > -BLOW_UP_LIMIT and data.max() < BLOW_UP_LIMIT):
            return
        series = data.reshape(len(data), -1)
        is_bad = ~(np.abs(series) < BLOW_UP_LIMIT)  # Every comparison with NaN is false.
        first_step = int(is_bad.any(axis=0).argmax())
        row = int(is_bad[:, first_step].argmax())
        value = series[row, first_step]
        description = "NaN" if np.isnan(value) else f"a huge value ({value:.3g})"
        raise BlowUp(f"the model gave {description} for {self.model.outputs[columns[row]]}")
