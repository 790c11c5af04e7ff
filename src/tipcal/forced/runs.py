"""Running a model from its unforced state under a scaled forcing, to see whether it collapses.

A Python model, or a program with a forcing file, follows the forcing from step to step. Any other
program reads its parameters once at each launch. For it the forcing becomes a *staircase*: a chain
of launches at constant forcings, each continuing from the restart of the one before.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.forced.collapse import CollapseDetector
from tipcal.forced.problem import ForcedProblem
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import RunSegment, Simulator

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
        self._new_stream = new_stream
        self._columns = np.array([rule.column for rule in problem.rules])
        excursions = np.zeros(len(start.outputs)) if excursions is None else excursions
        self.detector = CollapseDetector(
            problem.rules, start.outputs[self._columns], excursions[self._columns]
        )

    @property
    def uses_staircase(self) -> bool:
        """Whether the forcing changes in time, and the model cannot follow it within a run."""
        can_follow = self.simulator.can_vary(self.problem.forcing_index)
        return self.problem.is_scenario and not can_follow

    def run(self, scale: float, state: Array | None = None, to_end: bool = False) -> ForcedRun:
        """Return the run at `scale`, from another unforced `state` if one is given.

        It stops soon after a collapse, unless it is to go `to_end`. A model that fails has
        collapsed too, if it was past a level by then.
        """
        self.simulator.start_run()
        state = self.start.state if state is None else state
        stream = self._new_stream()
        series = np.empty((len(self._columns), 0))
        for forcing in self._pieces(self.problem.forcing(scale)):
            segment, failure = self._run_piece(state, forcing, stream)
            state = segment.state
            series = np.hstack([series, segment.series])
            is_complete = series.shape[1] == self.problem.steps
            collapse = self.detector.judge(series, is_complete)
            if failure and collapse.step is None:
                raise failure
            if failure or (collapse.step is not None and not to_end):
                break
        # A snapshot belongs to the end of its step, and a mean to the middle.
        delay = 0.5 if self.simulator.model.outputs_are_means else 1.0
        time = None if collapse.step is None else max(collapse.step + delay, delay / 2)
        return ForcedRun(scale, time, collapse.nearest_approach, series)

    def _pieces(self, forcing: Array) -> Iterator[Array]:
        """Yield the forcing of each part of a run that is made in one call of the simulator."""
        if self.uses_staircase:
            parts = staircase(forcing, self.problem.stairs)
        elif self.simulator.has_visible_state:
            parts = np.array_split(forcing, min(_PIECES, len(forcing)))
        else:
            parts = [forcing]
        longest = self.simulator.chunk_steps
        for part in parts:
            yield from (part[first : first + longest] for first in range(0, len(part), longest))

    def _run_piece(
        self, state: Array, forcing: Array, stream: Stream | None
    ) -> tuple[RunSegment, ModelFailure | None]:
        """Return a part of a run. If a Python model fails, return as much as came before that.

        Many simple models run off to infinity once they have tipped. The steps before that are
        found by halving the piece.
        """
        index = self.problem.forcing_index
        try:
            segment = self.simulator.run_forced(
                state, self.start.values, index, forcing, self._columns, stream
            )
        except ModelFailure as failure:
            if not self.simulator.has_visible_state:
                raise
            if len(forcing) == 1:
                return RunSegment(state, np.empty((len(self._columns), 0))), failure
            first_half, second_half = np.array_split(forcing, 2)
            first, early_failure = self._run_piece(state, first_half, stream)
            if early_failure:
                return first, early_failure
            second, late_failure = self._run_piece(first.state, second_half, stream)
            return RunSegment(second.state, np.hstack([first.series, second.series])), late_failure
        return segment, None


def staircase(forcing: Array, stairs: int) -> list[Array]:
    """Return a forcing as consecutive constant stairs, each at the mean of the steps it covers.

    A new stair begins whenever the forcing has travelled another 1/`stairs` of its whole path, up
    and down. So a stretch of constant forcing takes one stair, however long it is.
    """
    travelled = np.cumsum(np.abs(np.diff(forcing, prepend=forcing[0])))
    if travelled[-1] == 0:
        return [forcing]
    stair_numbers = np.round(stairs * travelled / travelled[-1])
    parts = np.split(forcing, np.flatnonzero(np.diff(stair_numbers)) + 1)
    return [np.full(len(part), part.mean()) for part in parts]
