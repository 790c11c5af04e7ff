"""A run of the model, without noise, from a small random disturbance of an equilibrium.

Such runs confirm a threshold that continuation found. Sizes of disturbances are in units of each
variable's scale, which is its typical size as `linear/step_selection.py` finds it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.confirmation import Budget, Contradicted, NotConfirmed, Undecided
from tipcal.dynamics.continuation.arclength import Curve
from tipcal.dynamics.continuation.predictor_corrector import CurvePoint
from tipcal.errors import BlowUp, ModelFailure

_DISTURBANCE_IN_DOUBLE = 1e-5
"""The standard deviation of each variable's disturbance. It must be far above the rounding error,
but small enough to stay in the basin of attraction close to a threshold."""
_DISTURBANCE_IN_SINGLE = 1e-3
"""The standard deviation of the disturbance for a model that computes in single precision."""

_RECENT_FRACTION = 0.4
"""The state's recent motion is measured over this last fraction of the run. A shorter window could
miss a slow drift, and a longer one makes the run wait longer for the early motion to drop out."""


@dataclass(frozen=True)
class Snapshot:
    """The state of a run after some time steps."""

    steps: int
    displacement: Array
    """The state less the undisturbed one, in units of each variable's scale."""


def disturbance_size(curve: Curve) -> float:
    """Return the standard deviation of each variable's disturbance, for the model of this curve."""
    return _DISTURBANCE_IN_SINGLE if curve.stencil.single_precision else _DISTURBANCE_IN_DOUBLE


class DisturbedRun:
    """A run at a constant forcing. Iterating over it steps the model, and yields snapshots."""

    def __init__(
        self,
        curve: Curve,
        point: CurvePoint,
        rate: float,
        budget: Budget,
        generator: np.random.Generator,
        forcing: float | None = None,
    ) -> None:
        """Disturb the state at `point`, for a run at `forcing`, or else at that point's own.

        `rate` is the expected rate of decay or growth per time step. It spaces the snapshots.
        """
        self._curve = curve
        self._forcing = curve.forcing(point.position) if forcing is None else forcing
        self._rate = rate
        self._budget = budget
        self._generator = generator
        self._parameter_values, self._undisturbed = curve.values_and_state(point.position)
        self._parameter_values[curve.forcing_index] = self._forcing
        self._disturbance = self._draw_disturbance(point)
        self._recent: list[Snapshot] = []
        self.initial_distance = float(np.linalg.norm(self._disturbance))
        """The norm of the disturbance."""
        rounding = curve.simulator.state_rounding(self._undisturbed, self._parameter_values)
        self.rounding_level = 10 * float(np.linalg.norm(rounding / curve.stencil.scale))
        """The motion that rounding may explain, which is taken as ten times one step's error."""
        self.failure: ModelFailure | None = None
        """The model's failure, if one has ended the run."""

    def __iter__(self) -> Iterator[Snapshot]:
        """Yield snapshots until the model fails. Raise `NotConfirmed` if the budget runs out."""
        simulator = self._curve.simulator
        scale = self._curve.stencil.scale
        state = self._undisturbed + scale * self._disturbance
        steps = 0
        simulator.start_run()
        while True:
            interval = self._draw_interval(steps)
            if interval > self._budget.remaining_steps:
                raise self._budget.exhaustion_error()
            try:
                state, _ = simulator.advance(state, self._parameter_values, interval)
            except ModelFailure as failure:
                self.failure = failure
                return
            steps += interval
            snapshot = Snapshot(steps, (state - self._undisturbed) / scale)
            window_start = (1 - _RECENT_FRACTION) * steps
            in_window = [earlier for earlier in self._recent if earlier.steps >= window_start]
            self._recent = [*(in_window or self._recent[-1:]), snapshot]
            yield snapshot

    @property
    def recent_motion(self) -> float:
        """The greatest distance from the latest snapshot to a recent one; infinite at the first."""
        *earlier, latest = self._recent
        distances = [np.linalg.norm(each.displacement - latest.displacement) for each in earlier]
        return float(max(distances, default=math.inf))

    def objection(self, behaviour: str) -> NotConfirmed:
        """Return the exception for a run that did not do as expected, which `behaviour` describes.

        A model that raises an error, or that is stalled by rounding, has contradicted nothing.
        """
        place = f"at {self._forcing:.5g}"
        if self.failure is not None and not isinstance(self.failure, BlowUp):
            return Undecided(f"{place} {self.failure}")
        may_stall = self.failure is None and self._curve.stencil.single_precision
        if may_stall and self.recent_motion <= self.rounding_level:
            return Undecided(f"{place} the model's rounding stalls it")
        return Contradicted(f"in a plain run {place}, the model {behaviour}")

    def _draw_disturbance(self, point: CurvePoint) -> Array:
        """Return a random disturbance that changes no conserved total and no constant variable."""
        jacobian = point.linearisation
        size = disturbance_size(self._curve)
        disturbance = size * self._generator.standard_normal(jacobian.size) * ~jacobian.is_frozen
        # A variable within ten disturbances of zero may be one that must not turn negative.
        is_near_zero = np.abs(self._undisturbed) < 10 * size * self._curve.stencil.scale
        return jacobian.admissible(np.where(is_near_zero, np.abs(disturbance), disturbance))

    def _draw_interval(self, steps_so_far: int) -> int:
        """Return the time steps to the next snapshot, at random so that no oscillation is aliased.

        On average they are a quarter of the expected e-folding time, or a thirtieth of a long run.
        """
        mean_interval = max(0.25 / self._rate, steps_so_far / 30, 2)
        return int(mean_interval * self._generator.uniform(0.5, 1.5))
