"""Following an equilibrium to other parameter values by Newton's method, on the same branch.

This is natural-parameter continuation. The equation to solve is that the tendency, the change of
the state over one time step, is zero. All corrections of one solve use the same Jacobian (the
simplified Newton method). If they keep contracting, only one equilibrium is within their range
(Deuflhard, "Newton Methods for Nonlinear Problems", chapter 2). So the solve cannot jump to another
branch where this one ends in a fold: it fails instead.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.differences import Stencil
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.errors import LeftBasin, ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.sparsity import VectorFunction
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import BLOW_UP_LIMIT

MAX_CONTRACTION = 0.5
"""Each Newton correction may be at most this fraction of the one before. A higher value risks a
jump to another branch, and a lower one forces shorter steps in the parameters."""
_MAX_CONTRACTION_WHEN_REUSED = MAX_CONTRACTION / 10
"""A Jacobian from an earlier solve is kept only while the corrections contract this quickly."""

_TOLERANCE = 1e-11
"""The iteration has converged when a correction is below this fraction of each variable's scale.
Equilibria are differenced to give derivatives, so they need many digits."""
STAGNATION_TOLERANCE = 1e-7
"""Below this fraction of the scale, corrections that stop contracting are taken for rounding error,
and the solution is accepted. A lower value would refuse ill-conditioned models."""

_MAX_ITERATIONS = 50
"""The most corrections in one solve. It bounds the calls that slow convergence can waste."""
_PLAIN_ITERATIONS = 2
"""This many corrections are applied without acceleration, so that the contraction can be tested."""
_ANDERSON_HISTORY = 8
"""Anderson acceleration combines this many of the latest iterates. More can correct the Jacobian in
more directions, but make the least-squares problem ill-conditioned."""

_MAX_HALVINGS = 8
"""The step in the parameters is halved at most this often before the branch is taken to have ended.
More halvings come nearer to a fold, and each costs a Jacobian."""
_STEP_GROWTH = 1.5
"""After a success, a step that was halved grows by this factor. A factor of 2 would go straight
back to the length that failed."""


class NewtonContinuation:
    """Follows one branch of equilibria. It keeps its last Jacobian, for reuse in small moves."""

    def __init__(self, simulator: PythonSimulator, stencil: Stencil, conserved: int) -> None:
        """`conserved` is the number of totals that the model conserves. They are left unchanged."""
        self.simulator = simulator
        self.stencil = stencil
        self.conserved = conserved
        self._last_linearisation: Linearisation | None = None

    def follow(self, start: Equilibrium, parameter_values: Array) -> Equilibrium:
        """Return the equilibrium at `parameter_values` that lies on the same branch as `start`.

        The parameters move along a straight line, in as many steps as are needed. If the branch
        ends on the way, this raises `LeftBasin`.
        """
        whole_change = parameter_values - start.values
        state = start.state
        fraction_done = 0.0
        step = 1.0
        halvings = 0
        while fraction_done < 1:
            step = min(step, 1 - fraction_done)
            next_values = parameter_values - (1 - fraction_done - step) * whole_change
            solution = self._solve(next_values, state)
            if solution is not None:
                state = solution
                fraction_done += step
                step *= _STEP_GROWTH
            elif halvings < _MAX_HALVINGS:
                halvings += 1
                step /= 2
            else:
                raise LeftBasin("the model left its starting basin")
        return self.simulator.equilibrium_at(parameter_values, state)

    def _solve(self, parameter_values: Array, guess: Array) -> Array | None:
        """Return the equilibrium state near `guess`, or None if the iteration does not contract."""
        tendency = self.simulator.tendency(parameter_values)
        residual = tendency(guess)
        state_columns = np.arange(-len(guess), 0)  # The state ends the model's outputs.
        self.simulator.require_finite(residual, state_columns)
        if self._last_linearisation is not None:
            solution = converge(
                self._last_linearisation, tendency, guess, residual, _MAX_CONTRACTION_WHEN_REUSED
            )
            if solution is not None:
                return solution
        try:
            linearisation = Linearisation.from_stencil(
                self.simulator, parameter_values, guess, self.stencil, self.conserved, residual
            )
            solution = converge(linearisation, tendency, guess, residual)
        except UnreliableJacobian:
            return None
        self.stencil = linearisation.stencil
        self._last_linearisation = None if solution is None else linearisation
        return solution


def converge(
    linearisation: Linearisation,
    tendency: VectorFunction,
    guess: Array,
    residual: Array,
    max_contraction: float = MAX_CONTRACTION,
) -> Array | None:
    """Return the equilibrium state near `guess`, or None if the corrections do not contract.

    `residual` is `tendency(guess)`. Every correction uses the Jacobian of `linearisation`. The
    first few must shrink by the factor `max_contraction`. The later ones follow Anderson
    acceleration, and need only not grow.
    """
    scale = linearisation.stencil.scale
    states = [guess]
    corrections = [linearisation.newton_correction(residual)]
    previous_size = np.inf
    for iteration in range(_MAX_ITERATIONS):
        state = states[-1] + corrections[-1]
        size = float(np.abs(corrections[-1] / scale).max())
        has_stagnated = max_contraction * previous_size < size < STAGNATION_TOLERANCE
        if size < _TOLERANCE or has_stagnated:
            return state
        max_ratio = max_contraction if iteration <= _PLAIN_ITERATIONS else 1
        if not size <= max_ratio * previous_size:
            return None
        previous_size = size
        if iteration >= _PLAIN_ITERATIONS:
            state = state - _anderson_adjustment(states, corrections, scale)
        try:
            residual = tendency(state)
        except ModelFailure:
            return None
        if not np.abs(residual).max() < BLOW_UP_LIMIT:
            return None
        corrections.append(linearisation.newton_correction(residual))
        states.append(state)
    return None


def _anderson_adjustment(states: list[Array], corrections: list[Array], scale: Array) -> Array:
    """Return what Anderson acceleration subtracts from the next plain iterate.

    It finds the combination of the latest iterates whose correction is least in scaled units.
    """
    state_changes = np.diff(states[-_ANDERSON_HISTORY:], axis=0)
    correction_changes = np.diff(corrections[-_ANDERSON_HISTORY:], axis=0)
    # The cut-off drops combinations of iterates that differ by little more than rounding.
    weights, *_ = np.linalg.lstsq(
        (correction_changes / scale).T, corrections[-1] / scale, rcond=1e-10
    )
    return weights @ (state_changes + correction_changes)
