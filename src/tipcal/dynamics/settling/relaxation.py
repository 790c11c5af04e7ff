"""Finding the equilibrium that a smooth model goes to, in few calls whatever its time step is.

The model's *tendency*, its change in one time step, is integrated as a differential equation by the
linearly implicit Euler method, with one extrapolation (Deuflhard 1985). The steps adapt to the
motion that dominates at the time, so a stiff model or the slow passage after a fold costs no more
than any other. The method tolerates an outdated Jacobian, and allows algebraic equations. Once an
equilibrium is near, Newton's method finds it.

A weakly growing oscillation would take thousands of periods to leave its equilibrium. So it is run
for one period at a time and doubled in between, until it either stops growing or is no longer a
small oscillation. If it stops growing, it has met a limit cycle, and there is no equilibrium to
find.

Sizes are maximum norms, with each variable in units of its scale.
"""

import contextlib
import math

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.linear.newton import STAGNATION_TOLERANCE, converge
from tipcal.dynamics.linear.scaled_jacobian import Solver
from tipcal.errors import BlowUp, ModelFailure, NotSettled
from tipcal.simulation.simulator import BLOW_UP_LIMIT

_TOLERANCE = 0.08
"""A step's error may be this fraction of its change. That gives three steps in an e-folding time,
or twenty in a period. Longer steps would damp an oscillation that ought to grow."""
_NEGLIGIBLE_MOTION = 1e-3
"""Besides, the error may be this fraction of the distance that the run has come."""
_ARRIVAL = 0.05
"""Newton's method takes over once its correction is this fraction of that distance. With a larger
fraction it could be drawn to an equilibrium that the run would pass by."""
_STEPS_PER_JACOBIAN = 12
"""The Jacobian is taken again after this many steps, or when a step fails."""
_STEPS_PER_PERIOD = 24
"""The steps in a period of a small oscillation. They damp it by 3 %, which is allowed for."""
_ESCAPE_DISTANCE = 1e12
"""A run that has come this far is taken to blow up."""

DISTURBANCE = 1e-4
"""To reveal an instability, each variable is disturbed by this fraction of its size. A smaller
disturbance takes longer to grow, and a larger one may lie in another basin of attraction."""
_MAX_DOUBLINGS = 30
"""An oscillation is doubled at most this often, which takes it far beyond the state's scale."""


class ImplicitRun:
    """A run without noise at fixed parameters, whose time is counted in the model's steps."""

    def __init__(self, linearisation: Linearisation, values: Array, state: Array) -> None:
        """Start from `state`. `linearisation` is at that point or near it."""
        self.state = self._origin = state
        self._values = values
        self._scale = linearisation.stencil.scale
        self._tendency = linearisation.simulator.tendency(values)
        self._residual = self._tendency(state)
        self._linearisation = linearisation
        self._solvers: dict[float, Solver] = {}
        self._jacobian_age = 0

    def to_equilibrium(self, max_steps: int, nearness: float = 0.0) -> Linearisation:
        """Return the linearisation at the equilibrium that the run reaches. It may be unstable.

        One that is within `nearness` of the start is reached at once.
        """
        length = 1 / self._linearisation.norm
        if nearness:
            if found := self._equilibrium_within(nearness):
                return found
            self._make_consistent(length)
        for _ in range(max_steps):
            distance = self._size(self.state - self._origin)
            if distance > _ESCAPE_DISTANCE:
                raise BlowUp("the model's state grows without bound")
            if found := self._equilibrium_within(_ARRIVAL * distance + nearness):
                return found
            change, error = self._try_step(length)
            allowed = _TOLERANCE * self._size(change) + _NEGLIGIBLE_MOTION * distance
            allowed += STAGNATION_TOLERANCE / 100
            if not (error <= allowed and self._move_by(change)):
                if self._jacobian_age:
                    self._renew_jacobian()
                length /= 2
                continue
            # The relative error grows with the length. Powers of two let factors be used again.
            length *= 16 if error < allowed / 100 else 2 if error < allowed / 2.5 else 1
            if self._jacobian_age >= _STEPS_PER_JACOBIAN:
                self._renew_jacobian()
        raise NotSettled("the model reaches no equilibrium")

    def advance(self, duration: float, steps: int) -> None:
        """Take so many equal steps, all with the first Jacobian."""
        for _ in range(steps):
            if not self._move_by(self._try_step(duration / steps)[0]):
                raise NotSettled("the model fails as it leaves its equilibrium")

    def _make_consistent(self, quickest_time: float) -> None:
        """Satisfy any algebraic equations, by Newton's method on a very short implicit step."""
        mass = self._linearisation.simulator.model.mass
        for _ in range(_STEPS_PER_JACOBIAN if mass and mass.is_singular else 0):
            change = self._euler_change(self._residual, quickest_time / 1024)
            if self._size(change) < DISTURBANCE or not self._move_by(change):
                return
            self._origin = self.state
            self._renew_jacobian()

    def _size(self, change: Array) -> float:
        return float(np.abs(change / self._scale).max())

    def _renew_jacobian(self) -> None:
        old = self._linearisation
        with np.errstate(all="ignore"):  # Very far away, a difference step is lost in rounding.
            self._linearisation = old.at_nearby_point(self._values, self.state, self._residual)
        self._solvers, self._jacobian_age = {}, 0

    def _euler_change(self, residual: Array, length: float) -> Array:
        """Return the change of the state in one linearly implicit Euler step."""
        if length not in self._solvers:
            self._solvers = dict(list(self._solvers.items())[-2:])  # This bounds the memory.
            self._solvers[length] = self._linearisation.equation_solver(1 / length)
        return -self._scale * self._solvers[length](residual / self._scale)

    def _try_step(self, length: float) -> tuple[Array, float]:
        """Return a step's change and the size of its error, which is NaN if the model fails."""
        try:
            with np.errstate(all="ignore"):
                half = self._euler_change(self._residual, length / 2)
                halves = half + self._euler_change(self._tendency(self.state + half), length / 2)
                error = halves - self._euler_change(self._residual, length)
                return halves + error, self._size(error)
        except ModelFailure:
            return np.full(len(self.state), math.nan), math.nan

    def _move_by(self, change: Array) -> bool:
        """Return whether the model works after this change of the state, and if so make it."""
        try:
            with np.errstate(all="ignore"):
                residual = self._tendency(self.state + change)
        except ModelFailure:
            return False
        if not np.abs(residual).max() < BLOW_UP_LIMIT:
            return False
        self.state, self._residual = self.state + change, residual
        self._jacobian_age += 1
        return True

    def _equilibrium_within(self, distance: float) -> Linearisation | None:
        """Return the linearisation at an equilibrium, if Newton's method finds one so near."""
        with contextlib.suppress(ModelFailure), np.errstate(all="ignore"):
            correction = self._size(self._linearisation.newton_correction(self._residual))
            if not correction <= distance:
                return None
            if self._jacobian_age:
                self._renew_jacobian()
                return self._equilibrium_within(distance)
            state = converge(self._linearisation, self._tendency, self.state, self._residual)
            if state is not None:
                return self._linearisation.at_nearby_point(self._values, state)
        return None


def leave(unstable: Linearisation, side: Array) -> Array:
    """Return a state from which a run goes on to leave an unstable equilibrium in few steps.

    A mode that does not oscillate is followed to the side of the displacement `side`.
    """
    modes, scale = unstable.least_stable_mode, unstable.stencil.scale
    right, left = modes.right[:, 0], modes.left[:, 0]
    largest = right[np.abs(right).argmax()]
    right, left = right / largest, left * largest
    angle = modes.angle_per_step
    if angle < abs(modes.decay_rates[0]) / 4:  # It grows far before it has turned much.
        sign = math.copysign(1, (left @ (side / scale)).real)
        return unstable.state + sign * DISTURBANCE * scale * right.real

    offset, numerical_factor = DISTURBANCE * right.real, None
    for _ in range(_MAX_DOUBLINGS):
        end, linear_factor = _after_one_period(unstable, offset, angle)
        factor = (left @ end) / (left @ offset)
        # The first period is as good as linear, so it shows the error of the steps.
        numerical_factor = numerical_factor or factor / linear_factor
        factor /= numerical_factor
        in_mode = right * (left @ end) * (2 if right.imag.any() else 1)
        has_moved_others = (np.abs(end - in_mode.real) > np.abs(in_mode / 4).clip(1)).any()
        is_nearly_linear = not has_moved_others and abs(factor / linear_factor - 1) < 1 / 2
        if not is_nearly_linear or abs(factor) > 4:  # A run can take it from here.
            break
        if abs(factor) < 1:
            raise NotSettled("the model goes on to an oscillation")
        # Nonlinear terms grow as the square of the size, so while they are tiny it may grow more.
        is_linear = abs(factor / linear_factor - 1) < (abs(linear_factor) - 1) / 100
        offset = end * max(1, (6 if is_linear else 2) / abs(factor))
    return unstable.state + scale * end


def _after_one_period(
    unstable: Linearisation, offset: Array, angle: float
) -> tuple[Array, complex]:
    """Return a scaled offset from the equilibrium about one period later, and the linear factor."""
    values, scale = unstable.parameter_values, unstable.stencil.scale
    state, eigenvalue = unstable.state + scale * offset, unstable.least_stable_mode.eigenvalues[0]
    period = math.tau / angle
    if unstable.is_continuous_time:
        run = ImplicitRun(unstable, values, state)
        run.advance(period, _STEPS_PER_PERIOD)
        state, factor = run.state, np.exp(eigenvalue * period)
    else:
        state = unstable.simulator.advance(state, values, round(period))[0]
        factor = (1 + eigenvalue) ** round(period)
    return (state - unstable.state) / scale, factor
