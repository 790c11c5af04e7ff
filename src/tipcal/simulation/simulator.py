"""The interface through which any model is run, be it Python code or an external program.

Throughout, `values` has the values of all the model's parameters. The model's outputs are its
observables, followed by its state variables if it is a Python model. `columns` has indices into
those outputs. A `state` is the vector of state variables, or a program's restart (`restarts.py`).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import BlowUp
from tipcal.model.base import BaseModel
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.random import Stream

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
    noise: Array | None = None
    """One step's noise matrix, as (variable, source), or its diagonal. A program has None."""
    noise_sources: int
    """How many normal random numbers tipcal supplies for each step."""
    chunk_steps: int
    """The most steps in one call of `run`. It is a power of two."""
    launches: int | None = None
    """How often the external program has been started. A Python model has None."""
    known_equilibrium: Equilibrium | None = None
    """An equilibrium at which the model has run. If a program later fails there too, then its
    parameters are not the cause."""
    notice: str = ""
    """Any warning for the user about how the model is run."""

    def __init__(self) -> None:
        self.steps = 0
        """The number of model steps taken so far."""

    @property
    def has_visible_state(self) -> bool:
        """Whether the outputs end with the state, which can then be set at will."""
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
        """Return a run of up to `chunk_steps` steps at fixed parameters.

        The noise comes from `stream`, and without one there is none. With `denoise`, the result's
        `reference` has the outputs before each step's noise is added.
        """

    def run_long(
        self, state: Array, values: Array, steps: int, columns: Array, stream: Stream | None = None
    ) -> RunSegment:
        """Return a run of any number of steps at fixed parameters, made by calls of `run`."""
        chunks = []
        for done in range(0, steps, self.chunk_steps):
            segment = self.run(state, values, min(self.chunk_steps, steps - done), columns, stream)
            state = segment.state
            chunks.append(segment.series)
        return RunSegment(state, np.hstack(chunks))

    @abstractmethod
    def advance(self, state: Array, values: Array, steps: int) -> tuple[Array, Array]:
        """Return the state and all the outputs after any number of steps without noise."""

    def can_vary(self, parameter_index: int) -> bool:
        """Return whether the model can follow a parameter that changes from step to step."""
        return True

    @abstractmethod
    def run_forced(
        self,
        state: Array,
        values: Array,
        parameter_index: int,
        forcing: Array,
        columns: Array,
        stream: Stream | None,
    ) -> RunSegment:
        """Return a run with one step for each value of `forcing`, which one parameter takes.

        It has up to `chunk_steps` steps. Unless the model `can_vary` it, the forcing is constant.
        """

    def report(self, knowledge: str) -> None:  # noqa: B027 (a Python model is too quick to need it)
        """Note what is known so far, as a clause, for the lines that show a program's progress."""

    @abstractmethod
    def verify(
        self, state: Array, values: Array, noisy: bool = True, may_be_chaotic: bool = False
    ) -> None:
        """Try the model briefly, and raise a ConfigError if its definition is at fault.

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
