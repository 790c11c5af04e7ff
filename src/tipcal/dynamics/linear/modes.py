"""The eigenmodes of an equilibrium, in order of stability, whether or not observables show them.

They are the modes of G, the Jacobian of the state's change over one time step. G is *scaled*, which
means that each variable is measured in units of its own typical size. A mode's
*rate* is its exponential decay rate per time step, and is negative if the mode grows. The first
mode is the least stable, which at a stable equilibrium is the slowest to decay.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.scaled_jacobian import Eigendecomposition, ScaledJacobian
from tipcal.errors import UnreliableJacobian, Unstable

SHORTEN_DT = 'shorten dt, or give the model as rhs with scheme="implicit"'
"""The advice for a model whose time step is too long for its scheme."""

LEADING_MODE_COUNT = 6
"""The search watches this many of the least stable modes when it changes the parameters. Each
adds a constraint to its step. With fewer, a mode that is not watched could become the slowest."""

_MIN_ANGLE_PER_DECAY = 1e-3
"""A mode counts as oscillating only if it rotates by more than this many radians while it decays by
a factor e. With a lower value, errors that split a double real eigenvalue would more often be
reported as an oscillation with a very long period."""


@dataclass(frozen=True)
class Eigenmodes(Eigendecomposition):
    """Modes of a Jacobian, least stable first, with one mode for each complex conjugate pair."""

    jacobian: ScaledJacobian

    @staticmethod
    def sorted_by_stability(jacobian: ScaledJacobian, modes: Eigendecomposition) -> "Eigenmodes":
        """Return the given modes of `jacobian`, least stable first."""
        modes = modes.select(least_stable_first(jacobian, modes.eigenvalues))
        return Eigenmodes(modes.eigenvalues, modes.right, modes.left, jacobian)

    @property
    def leading(self) -> "Eigenmodes":
        """The first `LEADING_MODE_COUNT` modes."""
        return self.select(slice(LEADING_MODE_COUNT))

    @cached_property
    def equation_weights(self) -> Array:
        """The weights on the tendency that drive each mode. Without a mass they are `left`."""
        return self.jacobian.equation_weights(self.eigenvalues, self.left)

    @property
    def participation(self) -> Array:
        """Each variable's share in the first mode: its participation factor, scaled to sum to 1.

        It is the product of the left and right eigenvectors (Pérez-Arriaga et al. 1982). So it
        does not depend on units, and is zero for a variable that only follows the others.
        """
        factors = np.abs(self.left[:, 0] * self.right[:, 0])
        return factors / factors.sum()

    @property
    def decay_rates(self) -> Array:
        """Each mode's decay rate per time step."""
        return -self.jacobian.growth_rates(self.eigenvalues)

    @property
    def angle_per_step(self) -> float:
        """The radians by which the first mode rotates in a time step.

        It is zero if errors could have made the complex pair out of a double real eigenvalue.
        """
        angle = self.jacobian.angle_per_step(self.eigenvalues[0])
        return (
            angle
            if angle > max(self.rate_error, _MIN_ANGLE_PER_DECAY * self.decay_rates[0])
            else 0.0
        )

    @property
    def rate_error(self) -> float:
        """The absolute error of the first mode's rate, from the errors of the Jacobian's entries.

        The first-order bound diverges where two eigenvalues meet. There the error goes as the
        square root of the entries' error instead, so the smaller of the two estimates is taken.
        """
        errors = self.jacobian.scaled_matrix(self.jacobian.errors)
        first_order = abs(self.equation_weights[:, 0]) @ (errors @ abs(self.right[:, 0]))
        at_double_eigenvalue = np.sqrt(errors.max() * abs(self.eigenvalues[0]))
        return float(min(first_order, at_double_eigenvalue))

    def rate_changes(self, nearby: ScaledJacobian) -> Array:
        """Return by how much each mode's rate is larger for a nearby Jacobian, to first order."""
        jacobian = self.jacobian
        difference = nearby.scaled_matrix(nearby.entries) - jacobian.scaled_matrix(jacobian.entries)
        eigenvalue_changes = np.einsum("im,im->m", self.equation_weights, difference @ self.right)
        if jacobian.is_continuous_time:
            return -eigenvalue_changes.real
        # A map's rate is −log |1 + eigenvalue|. A mode that vanishes in one step gets no change.
        multipliers = 1 + self.eigenvalues
        return -(eigenvalue_changes / np.where(multipliers, multipliers, np.inf)).real

    def require_stable(self) -> None:
        """Raise `Unstable` if a mode grows, in the model's equations or under its time-stepping."""
        if self.decay_rates[0] <= 0:
            message = (
                f"the equilibrium is unstable: a mode grows by {-self.decay_rates[0]:.2g} in a step"
            )
            if not self.jacobian.is_continuous_time and self.eigenvalues[0].real < -1:
                message += f", and changes sign (if time is continuous, {SHORTEN_DT})"
            raise Unstable(message)
        if self.jacobian.growth_rates_under_scheme(self.eigenvalues).max() > 0:
            raise Unstable(f"the equilibrium is stable, but stepping it is not: {SHORTEN_DT}")


def relevant_indices(jacobian: ScaledJacobian, all_eigenvalues: Array) -> Array:
    """Return the indices of the eigenvalues that bear on stability.

    This leaves out the eigenvalue zero of each total that the model conserves, and one eigenvalue
    of each complex conjugate pair.
    """
    indices = np.argsort(np.abs(all_eigenvalues))[jacobian.conserved :]
    return indices[all_eigenvalues[indices].imag >= 0]


def least_stable_first(jacobian: ScaledJacobian, eigenvalues: Array) -> Array:
    """Return the indices that sort eigenvalues of G by falling growth rate. There must be some."""
    if not len(eigenvalues):
        raise UnreliableJacobian("none of its variables recovers from a disturbance")
    return np.argsort(-jacobian.growth_rates(eigenvalues), kind="stable")
