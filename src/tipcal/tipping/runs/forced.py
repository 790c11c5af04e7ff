"""Running a model from its unforced state under a scaled forcing, to see whether it collapses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import RunSegment, Simulator
from tipcal.text import at_time
from tipcal.tipping.runs.collapse import CollapseDetector
from tipcal.tipping.runs.problem import ForcedProblem

_PIECES = 16
"""A Python model's run is made in this many pieces, and ends with the one in which it collapses.
More would save few further steps, and each has an overhead."""


@dataclass(frozen=True)
class ForcedRun:
    """One run at one scale of the forcing."""

    scale: float
    collapse_time: float | None
    """The time from the start of the forcing to the collapse, in steps; None without one."""
    nearest_approach: float
    """How far it went towards the collapse: 0 at its start, and 1 at the collapse."""
    series: Array
    """The outputs that `collapse` names, as (output, step), as far as the run was taken."""
    state: Array | None = None
    """The state at the forcing's end, if the run got there."""
    is_decided: bool = True
    """False if it only counts as collapsed because it could not be shown to be safe."""

    @property
    def collapsed(self) -> bool:
        return self.collapse_time is not None


class ForcedRuns:
    """Makes the forced runs of one set of parameter values."""

    def __init__(
        self,
        simulator: Simulator,
        problem: ForcedProblem,
        start: Equilibrium,
        excursions: Array | None = None,
        new_stream: Callable[[], Stream | None] = lambda: None,
    ) -> None:
        """`start` has the unforced state, and the means of the outputs.

        `excursions` has the largest excursion of each output in the unforced model, if that has
        internal variability. `new_stream` returns fresh noise for each run, if it is to have any.
        """
        self.simulator = simulator
        self.problem = problem
        self.start = start
        self.new_stream = new_stream
        self.columns = np.array([rule.column for rule in problem.rules])
        """The indices of the outputs that `collapse` names."""
        excursions = np.zeros(len(start.outputs)) if excursions is None else excursions
        self.detector = CollapseDetector(
            problem.rules, start.outputs[self.columns], excursions[self.columns]
        )

    @property
    def stairs(self) -> int:
        """The stairs that stand for a changing forcing, or 0 if the model can follow that."""
        pattern = self.problem.pattern
        return 0 if self.simulator.can_follow(pattern.indices) else pattern.stairs

    def run(self, scale: float, state: Array | None = None, to_end: bool = False) -> ForcedRun:
        """Return the run at `scale`, from another unforced `state` if one is given.

        It stops soon after a collapse, unless it is to go `to_end`. A model that fails has
        collapsed too, if it was past a level by then.
        """
        self.simulator.start_run()
        forcing = self.problem.forcing(scale)
        state = self.start.state if state is None else state
        series = np.empty((len(self.columns), 0))
        collapse = self.detector.judge(series, is_complete=False)
        try:
            for segment in self.follow(state, forcing, self.columns, self.new_stream()):
                state, series = segment.state, np.hstack([series, segment.series])
                collapse = self.detector.judge(series, series.shape[1] == forcing.steps)
                if collapse.step is not None and not to_end:
                    break
        except ModelFailure as failure:
            if collapse.step is None:
                raise self._located(failure, series) from None
        time = float(self.time_at(collapse.steps.min()))
        is_in_time = collapse.step is not None and time <= self.problem.deadline
        last_state = state if series.shape[1] == forcing.steps else None
        return ForcedRun(
            scale, time if is_in_time else None, collapse.nearest_approach, series, last_state
        )

    def follow(
        self, state: Array, forcing: Forcing, columns: Array, stream: Stream | None
    ) -> Iterator[RunSegment]:
        """Yield a run in pieces. Many simple models run off to infinity once they have tipped, so a
        Python model's run goes right up to any failure."""
        is_cheap = self.simulator.has_visible_state
        pieces = _PIECES if is_cheap else 1
        values = self.start.values
        return self.simulator.follow(state, values, forcing, columns, stream, pieces, is_cheap)

    def time_at(self, step: Array | float) -> Array:
        """Return the time since the start, in steps, of the outputs that have this index."""
        delay = self.simulator.model.output_delay
        return np.maximum(step + delay, delay / 2)

    def _located(self, failure: ModelFailure, series: Array) -> ModelFailure:
        """Return a Python model's failure, with how far its run had come."""
        model = self.simulator.model
        if not (self.simulator.has_visible_state and series.size):
            return failure
        time = at_time(self.problem.start_time + model.dt * series.shape[1], model.time_unit)
        return type(failure)(
            f"{failure}. That was {time}, when {model.outputs[self.columns[0]]} had reached "
            f"{series[0, -1]:.3g}. If it is the collapse, move the level of `collapse` short of "
            "that value, or shorten dt"
        )
