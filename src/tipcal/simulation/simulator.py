"""One way to run any model, which also counts its steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import BlowUp
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.python import BaseModel
from tipcal.simulation.random import Stream

HUGE = 1e100


@dataclass(frozen=True)
class RunSegment:
    """A piece of a run."""

    state: Array
    """The state at its end."""
    series: Array
    """The chosen outputs after each step, as (output, step)."""
    reference: Array | None = None
    """The same without the step's noise, or at the unchanged parameters."""
    normals: Array | None = None
    """The noise that drove it, as (step, source), if that is known."""


class Simulator(ABC):
    """Runs one model. A state is an array: the variables, or a restart's bytes or name."""

    model: BaseModel
    noise: Array | None = None
    """One step's noise on the state, if the state is open to view."""
    sources: int
    """How many known normal numbers drive each step."""
    chunk_steps: int
    """The most steps in one call of `run`; a power of two."""
    launches: int | None = None
    """How often a program was started; None for a model that is not one."""
    known_equilibrium: Equilibrium | None = None
    """An equilibrium at which the model has worked."""
    notice: str = ""
    """What the user should know about how the model is run."""

    def __init__(self) -> None:
        self.steps = 0

    @property
    def has_visible_state(self) -> bool:
        """Whether the last outputs are the state, which can be set at will."""
        return self.noise is not None

    @property
    def noise_std(self) -> Array:
        """The standard deviation of one step's noise on each state variable."""
        assert self.noise is not None
        return np.linalg.norm(self.noise.reshape(len(self.noise), -1), axis=1)

    @abstractmethod
    def run(
        self,
        state: Array,
        values: Array,
        steps: int,
        columns: Array,
        stream: Stream | None = None,
        denoise: bool = False,
    ) -> RunSegment:
        """Take up to `chunk` steps at fixed parameters; without noise if there is no `stream`."""

    def run_long(
        self, state: Array, values: Array, steps: int, columns: Array, stream: Stream | None = None
    ) -> RunSegment:
        """The same for any number of steps."""
        pieces = []
        for done in range(0, steps, self.chunk_steps):
            segment = self.run(state, values, min(self.chunk_steps, steps - done), columns, stream)
            state = segment.state
            pieces.append(segment.series)
        return RunSegment(state, np.hstack(pieces))

    @abstractmethod
    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        """Take any number of noise-free steps. Returns the last state and all its outputs."""

    @abstractmethod
    def ramp(self, state: Array, values: Array, which: int, path: Array, column: int) -> RunSegment:
        """Take a noise-free step at each value of one parameter."""

    @abstractmethod
    def verify(self, state: Array, values: Array, noisy: bool = True) -> None:
        """Try the model briefly, and raise a ConfigError if its definition is at fault."""

    def as_read(self, which: int, value: float) -> float:
        """What the model takes a parameter's value to be."""
        return value

    def rounding(self, state: Array, values: Array) -> Array:
        """The error of one step in each output, near a state of rest. Zero in double precision."""
        return np.zeros(len(self.model.outputs))

    def state_rounding(self, state: Array, values: Array) -> Array:
        """The same for the state alone, with which the outputs end."""
        return self.rounding(state, values)[-len(state) :]

    def fit_noise(self, equilibrium: Equilibrium) -> None:  # noqa: B027 (most noise is constant)
        """Make the noise that of small fluctuations about `equilibrium`."""

    def start_run(self) -> None:  # noqa: B027 (most models have nothing to forget)
        """Start a new run, which shares nothing with earlier ones."""

    def require_finite(self, data: Array, columns: Array) -> None:
        """Fail if any of `data`, whose rows are the outputs `columns`, is NaN or huge."""
        if data.size == 0 or (data.min() > -HUGE and data.max() < HUGE):
            return
        bad = ~(np.abs(data.reshape(len(data), -1)) < HUGE)
        step = int(bad.any(axis=0).argmax())
        row = int(bad[:, step].argmax())
        value = data.reshape(bad.shape)[row, step]
        kind = "NaN" if np.isnan(value) else f"a huge value ({value:.3g})"
        raise BlowUp(f"the model gave {kind} for {self.model.outputs[columns[row]]}")
