"""What both confirmations of a threshold share: the ways to fail, and a budget of time steps.

To *confirm* a threshold is to check it independently, by time-stepping the model from disturbed
states on either side. `branch_confirmation` does so for a threshold that continuation found, and
`run_confirmation` for one that was found by runs of the model.
"""

import math
from typing import NamedTuple

from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_DEFAULT_STEPS = 1e6
"""The default budget for an external program or an uncompiled Python model. A larger one confirms
slower models, and nearer to their thresholds, but takes longer."""
_DEFAULT_STEPS_IF_COMPILED = 10 * _DEFAULT_STEPS
"""The default budget for a compiled model, whose steps are much quicker."""
_MAX_SIZE_FOR_FULL_BUDGET = 100
"""Beyond this many state variables the default budget shrinks in proportion, as steps cost more."""


class Confirmed(NamedTuple):
    """What runs that agree with a search have shown. Without a threshold, they show no more."""

    between: tuple[float, float] = (math.nan, math.nan)
    """The forcings, short of the threshold and beyond it, at which they agreed."""
    is_abrupt: bool | None = None
    """Whether the model leaves for a distant state just beyond, or None if that was not seen."""


class NotConfirmed(Exception):
    """Ends a confirmation that has not succeeded. Its message is a clause that says why."""


class Contradicted(NotConfirmed):
    """The runs disagreed with the threshold."""


class Undecided(NotConfirmed):
    """The runs could not tell whether the threshold is right."""


class Budget:
    """The number of the model's time steps that one confirmation may take."""

    def __init__(self, simulator: Simulator, total: int | None) -> None:
        """Allow `total` further steps of the simulator, or a default number if that is None."""
        self.simulator = simulator
        self._given_total = total
        self._first_count = simulator.steps

    @property
    def total(self) -> int:
        """The whole budget. The default falls if it turns out that the model cannot be compiled."""
        return self._given_total or affordable_steps(self.simulator)

    @property
    def remaining_steps(self) -> int:
        """The steps that remain. For a seasonal model, these are whole cycles of the seasons."""
        remaining_calls = max(self._first_count + self.total - self.simulator.steps, 0)
        return remaining_calls // self.simulator.calls_per_step

    def exhaustion_error(self) -> Undecided:
        """Return the exception to raise when the budget is too small for the next run."""
        return Undecided(
            f"plain runs need more than their budget of {self.total:.3g} steps. Raise "
            "`threshold.confirm_steps`"
        )


def affordable_steps(simulator: Simulator) -> int:
    """Return the default budget, which a Python model runs through in under a minute or so."""
    is_compiled = isinstance(simulator, PythonSimulator) and (
        simulator.compiled or simulator.may_yet_compile
    )
    steps = _DEFAULT_STEPS_IF_COMPILED if is_compiled else _DEFAULT_STEPS
    return int(steps / max(1, len(simulator.model.state) / _MAX_SIZE_FOR_FULL_BUDGET))
