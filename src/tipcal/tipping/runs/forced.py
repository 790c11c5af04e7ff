"""Running a model from its unforced state under a scaled forcing, to see whether it collapses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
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
    def stairs(self) -> int:
        """The stairs that stand for a changing forcing, or 0 if the model can follow that."""
        pattern = self.problem.pattern
        return 0 if self.simulator.can_follow(pattern.indices) else pattern.stairs

    def run(self, scale: float, state: Array | None = None, to_end: bool = False) -> ForcedRun:
        """Return the run at `scale`, from another unforced `state` if one is given.

        It stops soon after a collapse, unless it is to go `to_end`. A model that fails has
        collapsed too, if it was past a level by then.
        """
        simulator = self.simulator
        simulator.start_run()
        is_cheap = simulator.has_visible_state
        segments = simulator.follow(
            self.start.state if state is None else state,
            self.start.values,
            self.problem.forcing(scale),
            self._columns,
            self._new_stream(),
            pieces=_PIECES if is_cheap else 1,
            up_to_failure=is_cheap,  # Many simple models run off to infinity once they have tipped.
        )
        series = np.empty((len(self._columns), 0))
        collapse = self.detector.judge(series, is_complete=False)
        try:
            for segment in segments:
                series = np.hstack([series, segment.series])
                collapse = self.detector.judge(series, series.shape[1] == self.problem.steps)
                if collapse.step is not None and not to_end:
                    break
        except ModelFailure:
            if collapse.step is None:
                raise
        delay = simulator.model.output_delay
        time = None if collapse.step is None else max(collapse.step + delay, delay / 2)
        return ForcedRun(scale, time, collapse.nearest_approach, series)
