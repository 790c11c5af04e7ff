"""One run of the model, without noise, that carries its own state along the forcing.

Such a run confirms what continuation has found. It is never put on the curve of equilibria: it is
only compared with it. Its arrival is judged for each variable against that variable's own motion,
so a wrong scale cannot hide a jump. Lengths of time are in e-folding times of the expected decay.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.confirmation import Budget, Contradicted, NotConfirmed, Undecided
from tipcal.dynamics.continuation.arclength import Curve
from tipcal.dynamics.continuation.predictor_corrector import CurvePoint
from tipcal.dynamics.settling.relaxation import DISTURBANCE
from tipcal.errors import BlowUp, ModelFailure

_ARRIVAL = 0.2
"""A variable has arrived once this fraction of its largest distance is left. A jump is missed if it
is smaller than about that share of the move between two places, and each halving costs 40 %
more."""
_RECOVERY = 0.05
"""A disturbance has died away once this fraction of one variable's share is left in all of them
together. With a higher value, one growing mode could hide among many that decay."""
_PATIENCE = 30
"""A run that has not halved its distance in this time is not going to arrive. A lower value would
blame a threshold for a rate that is merely overestimated."""
_STAIRS = 1, 16
"""The forcing moves in one stair, and if the model then does not arrive, in many. A sudden change
can tip a model whose equilibrium is still there."""
WINDOW = 2
"""An amplitude is measured over this time, or over a period if that is longer."""
_STEADINESS = 0.2
"""An amplitude is steady if it changes by less than this share from window to window. In a window
it would grow sevenfold if it were small, and the snapshots measure it to about a tenth."""


class PlainRun:
    """A run that starts where `curve` does, and is compared with the points of that curve."""

    def __init__(self, curve: Curve, budget: Budget, generator: np.random.Generator) -> None:
        self.curve = curve
        """The curve to compare with. It is replaced where the model jumps to another."""
        self.state = self._origin = curve.start.linearisation.state
        self.forcing = curve.start_forcing
        self.failure: ModelFailure | None = None
        """The model's failure, if one has ended the last stretch of the run."""
        self._budget = budget
        self._generator = generator
        self._values = curve.start.linearisation.parameter_values.copy()
        self._rounding = curve.simulator.state_rounding(self.state, self._values)
        curve.simulator.start_run()

    def resolution(self, rate: float) -> Array:
        """Return each variable's least distance that counts, in units of its scale.

        A smaller one may be an error of the curve, or the distance at which rounding stalls a
        recovery that has this `rate`.
        """
        of_curve: Any = max(DISTURBANCE / 100, 5 * self.curve.tolerances.corrector)
        of_curve *= 1 + np.abs(self.displacement(self._origin))  # Its steps grow on the way.
        return of_curve + 3 * self._rounding / self.curve.stencil.scale / min(rate, 1)

    def goes_to(
        self, point: CurvePoint, rate: float, recovers: bool = False, delay: float = 1
    ) -> bool:
        """Move the forcing to that of `point`, and return whether the model arrives there.

        If it is to show that it `recovers`, a disturbance must have died away too. It may take
        `delay` times as long as usual, as it does if it must first leave another branch.
        """
        start = self.state, self.forcing
        for stairs in _STAIRS:
            self.state, self.forcing = start
            self.failure = None
            *on_the_way, last = np.linspace(
                self.forcing, self.curve.forcing(point.position), stairs + 1
            )[1:]
            for self.forcing in on_the_way:
                self._advance(math.ceil(WINDOW / rate))
            self.forcing = last
            if self._arrives(point, rate, recovers, delay):
                return True
        return False

    def _arrives(self, point: CurvePoint, rate: float, recovers: bool, delay: float) -> bool:
        target, jacobian = self.curve.state(point), point.linearisation
        if (
            not self.curve.stencil.single_precision
        ):  # Most points are only as exact as a step needs.
            residual = jacobian.tendency(self.curve.values_and_state(point.position)[0], target)
            target = target + jacobian.newton_correction(residual)

        def distances() -> Array:
            return np.abs(jacobian.without_conserved(self.displacement(target)))

        size = self.disturb(point, rate)
        largest = distances()
        deadline, distance_to_beat = _PATIENCE * delay / rate, np.linalg.norm(largest) / 2
        for steps in self._snapshots(0.4 / rate):
            now, resolution = distances(), self.resolution(rate)
            largest = np.maximum(largest, now)
            has_recovered = np.linalg.norm(np.maximum(now - resolution, 0)) <= _RECOVERY * size
            if (now <= _ARRIVAL * largest + resolution).all() and (has_recovered or not recovers):
                return True
            if steps > deadline:
                if np.linalg.norm(now) > distance_to_beat:
                    break
                deadline, distance_to_beat = 2 * deadline, np.linalg.norm(now) / 2
        return False

    def settles(
        self, centre: Array, duration: float, is_enough: Callable[[Array], bool] = lambda _: False
    ) -> Array:
        """Run until the distance from `centre` is steady over windows of `duration` steps.

        The result has the scaled displacements in the last window, as (snapshot, variable). The run
        also ends if the model fails, or if `is_enough` is true of such a window.
        """
        amplitudes: list[float] = []
        snapshots = self._snapshots(duration / 32)
        for number in range(1, _PATIENCE // WINDOW + 1):
            displacements = [self.displacement(centre)]
            for steps in snapshots:
                displacements.append(self.displacement(centre))
                # A tenth of a window is enough to see that the model has come to rest.
                recent = np.ptp(displacements[-4:], axis=0)
                if len(displacements) > 4 and recent.max() < DISTURBANCE * amplitude(
                    displacements[-1:]
                ):
                    return np.array(displacements[-1:])
                if steps >= number * duration:
                    break
            window = np.array(displacements)
            amplitudes.append(amplitude(window))
            is_steady = number > 2 and np.ptp(amplitudes[-3:]) <= _STEADINESS * amplitudes[-1]
            if is_steady or self.failure or is_enough(window):
                break
        return window

    def displacement(self, other_state: Array) -> Array:
        """Return the state less another, in units of each variable's scale."""
        return (self.state - other_state) / self.curve.stencil.scale

    def disturb(self, point: CurvePoint, rate: float, direction: Array | None = None) -> float:
        """Add a disturbance that changes no conserved total, and return its scaled size.

        Unless it is given a scaled `direction`, it is random.
        """
        jacobian, scale = point.linearisation, self.curve.stencil.scale
        size = max(DISTURBANCE, float(np.median(self.resolution(rate))))
        if direction is None:
            # A variable that the forcing has moved is disturbed by a small part of that at most.
            moves = np.abs(self.displacement(self._origin))
            shares = np.where(moves > self.resolution(rate), np.minimum(1, moves / 100 / size), 1)
            direction = shares * self._generator.standard_normal(jacobian.size)
        shift = size * direction * ~jacobian.is_frozen
        # A variable within ten disturbances of zero may be one that must not turn negative.
        side = np.abs(self.state) < 10 * size * scale
        if self.curve.stencil.side is not None:
            side = np.where(self.curve.stencil.side, self.curve.stencil.side, side)
        shift = np.where(side, side * np.abs(shift), shift)
        self.state = self.state + scale * jacobian.admissible(shift)
        return size

    def objection(self, behaviour: str) -> NotConfirmed:
        """Return the exception for a run that did not do as expected, which `behaviour` describes.

        A model that raises an error, or that is stalled by rounding, has contradicted nothing.
        """
        place = f"at {self.forcing:.5g}"
        if self.failure is not None and not isinstance(self.failure, BlowUp):
            return Undecided(f"{place} {self.failure}")
        if self.failure is None and self.curve.stencil.single_precision:
            return Undecided(f"{place} the model {behaviour}, perhaps because of its rounding")
        return Contradicted(f"in a plain run {place}, the model {behaviour}")

    def _snapshots(self, interval: float) -> Iterator[int]:
        """Yield the steps so far after each of about such intervals, until the model fails.

        The intervals are random, so that no oscillation is aliased, and grow in a very long run.
        """
        steps = 0
        while self.failure is None:
            more = int(max(interval, steps / 200, 2) * self._generator.uniform(0.5, 1.5))
            self._advance(more)
            steps += more
            if self.failure is None:
                yield steps

    def _advance(self, steps: int) -> None:
        """Step the model unless it has failed. Raise `Undecided` if the budget is spent."""
        if steps > self._budget.remaining_steps:
            raise self._budget.exhaustion_error()
        self._values[self.curve.forcing_index] = self.forcing
        try:
            if self.failure is None:
                self.state, _ = self.curve.simulator.advance(self.state, self._values, steps)
        except ModelFailure as failure:
            self.failure = failure


def amplitude(displacements: Array | list[Array]) -> float:
    """Return the root mean square of the norms of some displacements."""
    return math.sqrt(np.square(displacements).sum(axis=1).mean())
