"""Checking a model's own Jacobian against finite differences, and naming a wrong entry.

One difference in a random direction tests every entry at once, in five calls of the model. Only if
an equation fails that test is its wrong column sought, by bisection. That single entry is then
differenced with steps of many sizes, so that neither rounding nor curvature can be mistaken for
an error.

The check is made at equilibria, since a code may rely there on what the equations imply, such as a
boundary value of zero. Its Jacobian is then inexact at other states, which does no harm.

The *tendency* is the change of the state in one time step, and G is its Jacobian. A variable's
*scale* is the size of a large change of it.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tipcal.arrays import Array, divide_or_zero, irregular_weights
from tipcal.dynamics.linear.differences import EPSILON
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.errors import ConfigError, ModelFailure
from tipcal.model.sparsity import VectorFunction

_STEP = 1e-4
"""The step of the first test, as a fraction of each scale."""
_STEPS_FOR_ONE_ENTRY = 1e-3 / 4.0 ** np.arange(-1, 7)
"""The steps with which a suspect entry is differenced. They reach down to where rounding rules."""
_RELATIVE_TOLERANCE = 1e-4
"""An entry may be off by this fraction of all the terms in its equation. That admits a Jacobian
which was itself made by differences, or in single precision."""
_RATE_TOLERANCE = 0.01
"""Nor may it be off by enough to change the slowest decay rate by more than this fraction. On a
fine grid that is far stricter, since the terms of an equation nearly cancel."""
_MAX_SUSPECTS = 3
"""So many of the worst equations are examined. Each takes some dozens of calls."""


@dataclass(frozen=True)
class _Test:
    """The model and its own G at one state, in the model's units."""

    tendency: VectorFunction
    jacobian: sparse.csr_array
    state: Array

    def difference(self, offset: Array) -> Array:
        return (self.tendency(self.state + offset) - self.tendency(self.state - offset)) / 2

    def mismatch(self, offset: Array) -> tuple[Array, Array]:
        """Return by how much G misses the effect of `offset`, and how much of that may be error."""
        whole, half = self.difference(offset), 2 * self.difference(offset / 2)
        extrapolated = (4 * half - whole) / 3  # This is Richardson's extrapolation.
        rounding = 10 * EPSILON * (abs(self.jacobian) @ np.abs(self.state))
        return np.abs(extrapolated - self.jacobian @ offset), np.abs(half - whole) + rounding

    def is_placeholder(self, offset: Array) -> Array:
        """Return which equations are always zero, and have only a diagonal entry in G.

        Codes put such an entry there to keep G regular, as for the velocity through a wall.
        """
        is_diagonal = abs(self.jacobian).sum(axis=1) == np.abs(self.jacobian.diagonal())
        return is_diagonal & (self.tendency(self.state + offset) == 0)

    def worst_column(self, row: int, offset: Array) -> int:
        """Return the variable whose part of `offset` causes most of the mismatch in one row."""
        columns = np.arange(len(offset))
        while len(columns) > 1:
            mismatches = []
            for half in (halves := np.array_split(columns, 2)):
                part = np.zeros(len(offset))
                part[half] = offset[half]
                mismatches.append(abs((self.difference(part) - self.jacobian @ part)[row]))
            columns = halves[int(np.argmax(mismatches))]
        return int(columns[0])

    def entry_from_differences(self, row: int, column: int, scale: float) -> tuple[float, float]:
        """Return the estimate of one entry on which three successive steps agree best, and its
        error."""
        direction = np.arange(len(self.state)) == column
        steps = scale * _STEPS_FOR_ONE_ENTRY
        centre = self.tendency(self.state)[row]
        forward, backward = (
            np.array([self.tendency(self.state + step * direction)[row] - centre for step in side])
            / side
            for side in (steps, -steps)
        )
        estimates = (forward + backward) / 2
        terms = abs(self.jacobian[[row]]) @ np.abs(self.state)
        changes = np.abs(np.diff(estimates))
        errors = np.maximum(changes[1:], changes[:-1]) + EPSILON * terms / steps[1:-1]
        errors += np.abs(forward - backward)[1:-1] / 2  # At a kink, either side's slope will do.
        # In single precision, the shortest steps agree on zero because they change nothing.
        errors[(estimates[1:-1] == 0) & (estimates[0] != 0)] = np.inf
        return estimates[1 + errors.argmin()], errors.min()


def check_own_jacobian(linearisation: Linearisation, slowest_rate: float = np.inf) -> None:
    """Raise `ConfigError` if the model has its own Jacobian, and it is wrong near this point.

    `slowest_rate` is the decay rate per step against which errors are weighed, if it is known.
    """
    simulator, values = linearisation.simulator, linearisation.parameter_values
    if simulator.model.jacobian is None:
        return
    scale = linearisation.stencil.scale
    state = linearisation.state
    with contextlib.suppress(ModelFailure):  # Where the model fails, there is nothing to compare.
        jacobian = sparse.csr_array(linearisation.stencil.pattern.matrix(linearisation.entries))
        jacobian.eliminate_zeros()
        test = _Test(simulator.tendency(values), jacobian, state)
        # This is the change of each tendency that an error may cause, if all scales were moved.
        allowed = _RELATIVE_TOLERANCE * (abs(jacobian) @ scale)
        has_inertia = linearisation.inertia > 0
        by_rate = _RATE_TOLERANCE * slowest_rate * (linearisation.inertia * scale)[has_inertia]
        allowed[has_inertia] = np.minimum(allowed[has_inertia], by_rate)

        signs = np.random.default_rng(0).choice([-1, 1], len(scale))
        offset = _STEP * scale * irregular_weights(len(scale)) * signs
        mismatch, error = test.mismatch(offset)
        excess = np.nan_to_num(divide_or_zero(mismatch, _STEP * allowed + error + 1e-9 * mismatch))
        excess[test.is_placeholder(offset)] = 0
        for row in np.argsort(-excess, kind="stable")[: min(_MAX_SUSPECTS, (excess > 1).sum())]:
            column = test.worst_column(row, offset)
            estimate, estimate_error = test.entry_from_differences(row, column, scale[column])
            given = jacobian[row, column]
            if abs(estimate - given) > allowed[row] / scale[column] + 10 * estimate_error:
                raise ConfigError(_describe(linearisation, row, column, given, estimate))


def _describe(
    linearisation: Linearisation, row: int, column: int, given: float, estimate: float
) -> str:
    """Return the error for an entry of G, in the terms of the user's own function."""
    model = linearisation.simulator.model
    entries = np.array([given, estimate])
    entries = entries + (row == column) if model.rhs is None else entries / model.dt
    digits = 3 + max(1, int(np.log10(np.abs(entries).max() / np.ptp(entries))))
    names = list(model.state)
    return (
        f"{linearisation.simulator.source.name}: jacobian is wrong in the entry [{row}, {column}], "
        f"the derivative of {model.dynamics_name} for {names[row]} by "
        f"{names[column]}. It gives {entries[0]:.{digits}g}, but finite differences give "
        f"{entries[1]:.{digits}g}. Other entries may be wrong too."
    )
