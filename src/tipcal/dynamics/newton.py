"""Following an equilibrium to other parameters by Newton's method, without leaving its branch."""

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.differences import Stencil, change_of
from tipcal.dynamics.linearisation import Linearisation
from tipcal.errors import LeftBasin, ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.sparsity import Vectorial
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import HUGE

_CONTRACTION = 0.5
"""If one Jacobian keeps shrinking the corrections by this much, there is one equilibrium within
their reach (Deuflhard, "Newton Methods for Nonlinear Problems", ch. 2). Across a fold it cannot."""
_CONVERGED, _ROUNDING = 1e-11, 1e-7  # corrections: small enough, and as small as they will get
_MEMORY = 8
_FAILURES = 8  # halvings of the way, in all


class NewtonContinuation:
    """It keeps its last Jacobian, which serves the small moves that come after a large one."""

    def __init__(self, simulator: PythonSimulator, stencil: Stencil, conserved: int) -> None:
        self.simulator, self.stencil, self.conserved = simulator, stencil, conserved
        self.linear: Linearisation | None = None

    def follow(self, start: Equilibrium, values: Array) -> Equilibrium:
        """In as many parts as it takes. Raises `LeftBasin` where the branch ends."""
        x, done, part, failures = start.state, 0.0, 1.0, 0
        while done < 1:
            part = min(part, 1 - done)
            there = values - (1 - done - part) * (values - start.values)
            found = self._solve(there, x)
            if found is not None:
                x, done, part = found, done + part, part * (1.5 if failures else 1)
            elif (failures := failures + 1) > _FAILURES:
                raise LeftBasin("the model left its starting basin")
            else:
                part /= 2
        return Equilibrium(values, x, self.simulator.outputs(x, values))

    def _solve(self, values: Array, x: Array) -> Array | None:
        change = change_of(self.simulator, values)
        here = change(x)
        self.simulator.require_finite(here, np.arange(-len(x), 0))
        if self.linear is not None:
            found = converge(self.linear, change, x, here, _CONTRACTION / 10)
            if found is not None:
                return found
        try:
            linear = Linearisation.taken(
                self.simulator, values, x, self.stencil, self.conserved, here
            )
            self.stencil, found = linear.stencil, converge(linear, change, x, here)
        except UnreliableJacobian:
            return None
        self.linear = None if found is None else linear
        return found


def converge(
    linear: Linearisation,
    change: Vectorial,
    x: Array,
    here: Array,
    contraction: float = _CONTRACTION,
) -> Array | None:
    """The equilibrium near `x`, where the change is `here`; or None if it cannot be trusted.

    Every correction comes from the same Jacobian. After the second, Anderson's mixing speeds them.
    """
    scale, points, corrections = linear.stencil.scale, [x], [linear.newton_correction(here)]
    last = np.inf
    for turn in range(50):
        size = float(np.abs(corrections[-1] / scale).max())
        if size < _CONVERGED or contraction * last < size < _ROUNDING:
            return points[-1] + corrections[-1]
        if not size <= (contraction if turn < 3 else 1) * last:
            return None
        x, last = points[-1] + corrections[-1], size
        if turn > 1:
            moves, gains = (np.diff(each[-_MEMORY:], axis=0) for each in (points, corrections))
            x = x - np.linalg.lstsq((gains / scale).T, corrections[-1] / scale, 1e-10)[0] @ (
                moves + gains
            )
        try:
            here = change(x)
        except ModelFailure:
            return None
        if not np.abs(here).max() < HUGE:
            return None
        corrections.append(linear.newton_correction(here))
        points.append(x)
    return None
