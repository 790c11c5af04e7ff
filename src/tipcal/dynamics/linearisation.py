"""A model near an equilibrium: δx changes by G δx, in units of each variable's scale.

One `Linearisation` owns G, its sparsity pattern, its precision, its LU factors and its eigenvalues.

G is the Jacobian of `differences.change_of`. A step multiplies δx by R(G), where R is the scheme's
stability function; for a model that brings its own step, R(G) = I + G.

A conserved total w·x gives G an eigenvalue of zero, which says nothing of stability. Everything
here works among the states that leave all such totals as they are.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.sparse.linalg import splu

from tipcal.arrays import Array
from tipcal.dynamics.differences import Stencil, change_of, difference
from tipcal.dynamics.modes import Eigenmodes, all_eigenvalues, find_modes, least_stable_eigenvalues
from tipcal.errors import UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.schemes import SCHEMES
from tipcal.records.iteration import DifferenceSettings
from tipcal.simulation.python import PythonSimulator

DENSE = 300
"""Up to this many variables, G is kept as a dense matrix."""
ALWAYS_EXHAUSTIVE = 600
"""Up to this many, all eigenvalues take a fifth of a second, and are computed at every point."""
EXHAUSTIVE = 2500
"""Up to this many they take up to ten seconds, and are computed where an answer rests on them."""

_FULL = 0.1  # the share of entries beyond which sparse factors fill in anyway
_MAX_TOTALS = 64  # in a sparse model


class Linearisation:
    def __init__(
        self,
        simulator: PythonSimulator,
        values: Array,
        state: Array,
        stencil: Stencil,
        entries: Array,
        conserved: int,
        exhaustive: bool = False,
    ) -> None:
        """`entries` are those of the stencil's pattern, and `conserved` counts the totals."""
        self.simulator, self.values, self.state = simulator, values, state
        self.stencil, self.entries, self.conserved = stencil, entries, conserved
        self.is_continuous_time, self.size = simulator.model.rhs is not None, len(stencil.scale)
        self.scheme = simulator.model.scheme if self.is_continuous_time else SCHEMES["euler"]
        self.is_dense = self.size <= DENSE or int(np.count_nonzero(entries)) > _FULL * self.size**2
        self.is_small = self.is_dense or self.size <= ALWAYS_EXHAUSTIVE
        self.exhaustive = self.is_small or (exhaustive and self.size <= EXHAUSTIVE)
        """Whether all eigenvalues are computed. Otherwise the least stable are searched for."""
        self.errors = np.zeros(len(entries))
        """How far each entry may be off. It is known only where the steps were `fitted`."""
        self.second_estimate = entries
        """There, the entries from longer steps."""
        matrix = self.scaled(entries)
        self.frozen = abs(matrix).sum(axis=1) == 0
        """Variables that nothing changes, such as land in an ocean's grid. Here they decay."""
        self.matrix: Any = sparse.csc_array(matrix - sparse.diags_array(1.0 * self.frozen))
        self.norm = float(abs(self.matrix).sum(axis=1).max())
        if self.is_dense:
            self.matrix = self.matrix.toarray()

    @staticmethod
    def fitted(
        simulator: PythonSimulator,
        equilibrium: Equilibrium,
        nearby: DifferenceSettings | None = None,
        exhaustive: bool = False,
    ) -> "Linearisation":
        """Return the one at `equilibrium`, finding its steps, errors and conserved totals."""
        found = difference(simulator, equilibrium, nearby)
        linear = Linearisation(
            simulator,
            equilibrium.values,
            equilibrium.state,
            found.stencil,
            found.entries,
            0,
            exhaustive,
        )
        linear.errors, linear.second_estimate = found.errors, found.others
        linear.conserved = linear._count_totals()
        return linear

    @staticmethod
    def taken(
        simulator: PythonSimulator,
        values: Array,
        state: Array,
        stencil: Stencil,
        conserved: int,
        here: Array | None = None,
        exhaustive: bool = False,
    ) -> "Linearisation":
        """Return one from a known stencil, whose pattern is widened if it has stopped holding.

        Given the change `here`, it takes one-sided differences if the precision allows them.
        """
        change = change_of(simulator, values)

        def entries_of(stencil: Stencil) -> Array:
            if here is None or stencil.single_precision:
                return stencil.central(change, state)[0]
            return stencil.forward(change, state, here)

        entries = entries_of(stencil)
        if (wider := stencil.checked(change, state, entries)) is not stencil:
            entries = entries_of(wider)
        if not np.isfinite(entries).all():
            raise UnreliableJacobian("it gives NaN beside its equilibrium")
        return Linearisation(simulator, values, state, wider, entries, conserved, exhaustive)

    @staticmethod
    def stored(
        simulator: PythonSimulator, equilibrium: Equilibrium, how: DifferenceSettings
    ) -> "Linearisation":
        """Return the one at `equilibrium`, taken as a record says."""
        stencil = Stencil.around(simulator, equilibrium, how.scale, how.single_precision)
        return Linearisation.taken(
            simulator, equilibrium.values, equilibrium.state, stencil, how.conserved
        )

    def at(self, values: Array, state: Array, here: Array | None = None) -> "Linearisation":
        """Return the one at a point nearby, as `taken` does."""
        return Linearisation.taken(
            self.simulator, values, state, self.stencil, self.conserved, here, self.exhaustive
        )

    def with_entries(self, entries: Array, exhaustive: bool = False) -> "Linearisation":
        same = self.simulator, self.values, self.state, self.stencil
        return Linearisation(*same, entries, self.conserved, exhaustive)

    @property
    def difference_settings(self) -> DifferenceSettings:
        stencil = self.stencil
        return DifferenceSettings(
            scale=stencil.scale, single_precision=stencil.single_precision, conserved=self.conserved
        )

    def change(self, values: Array, state: Array, unbiased: bool = False) -> Array:
        """Return the state's change over a step, in the model's units, with rounding averaged."""
        return self.stencil.smoothed(change_of(self.simulator, values), state, unbiased)

    @cached_property
    def modes(self) -> Eigenmodes:
        return find_modes(self)

    @cached_property
    def eigenvalues(self) -> Array:
        """Of G, least stable first and one of each pair. They cost less than the `modes`."""
        return all_eigenvalues(self) if self.exhaustive else least_stable_eigenvalues(self)

    @property
    def rate(self) -> float:
        """The decay of the least stable mode in a step, in e-foldings; negative if it grows."""
        return -float(self.growth(self.eigenvalues[:1])[0])

    @property
    def stepping_rate(self) -> float:
        """The same under the scheme, which may grow or decay where the equations do not."""
        values = self.eigenvalues if self.exhaustive else self.modes.values
        return -float(self.growth_in_a_step(values).max())

    @property
    def angle(self) -> float:
        """The angle by which the least stable mode turns in a step, in radians."""
        return self.angle_of(self.eigenvalues[0])

    def angle_of(self, value: complex) -> float:
        """Return the radians by which the mode of an eigenvalue of G turns in a step."""
        return float(abs(value.imag if self.is_continuous_time else np.angle(1 + value)))

    def growth(self, values: Array) -> Array:
        """Return the e-foldings in a step, by the model's equations, of eigenvalues of G."""
        return values.real if self.is_continuous_time else self.growth_in_a_step(values)

    def _count_totals(self) -> int:
        """An eigenvalue is a conserved total's if the entries' errors could account for it."""
        errors = self.scaled(self.errors)
        widest = 3 * float(errors.sum(axis=1).max())
        if self.is_dense:
            values, right = scipy.linalg.eig(self.matrix)
            bounds = 3 * np.einsum("mi,im->m", abs(np.linalg.pinv(right)), errors @ abs(right))
            return int((np.abs(values) <= np.minimum(bounds, widest)).sum())
        solve = self.solver(max(widest, 1e-14 * self.norm))
        for width in (4, 16, _MAX_TOTALS):
            basis = self._dominant(solve, width)
            values = np.linalg.eigvals(basis.T @ (self.matrix @ basis))
            if (count := int((np.abs(values) <= widest).sum())) < width:
                return count
        raise UnreliableJacobian(f"it conserves more totals than the limit of {_MAX_TOTALS - 1}")

    def scaled(self, entries: Array) -> sparse.csc_array:
        pattern, scale = self.stencil.pattern, self.stencil.scale
        return pattern.matrix(entries * scale[pattern.columns] / scale[pattern.rows])

    @cached_property
    def neutral(self) -> tuple[Array, Array]:
        """V and W, with G V = 0, W' G = 0 and W' V = I. The columns of W are the totals."""
        if not self.conserved:
            return np.zeros((self.size, 0)), np.zeros((self.size, 0))
        if self.is_dense:
            left, _, right = np.linalg.svd(self.matrix)
            totals, shifts = left[:, -self.conserved :], right[-self.conserved :].T
        else:
            solve = self.solver(1e-14 * self.norm)
            shifts = self._dominant(solve, self.conserved)
            totals = self._dominant(lambda block: solve(block, "T"), self.conserved)
        overlap = totals.T @ shifts
        if np.linalg.svd(overlap, compute_uv=False).min() < 1e-8:
            raise UnreliableJacobian("a change of one of its conserved totals sets it drifting")
        return shifts @ np.linalg.inv(overlap), totals

    def project(self, vectors: Array, transposed: bool = False) -> Array:
        """Take out what would change a total; or, of weights on the state, what measures one."""
        first, second = self.neutral[::-1] if transposed else self.neutral
        return vectors - first @ (second.T @ vectors)

    def solver(self, shift: complex) -> Callable[..., Array]:
        """Solves (G − shift) x = b; and with "T", the same for G's transpose."""
        factors = self._factors(shift)
        if not self.is_dense:
            return factors.solve
        return lambda b, form="N": scipy.linalg.lu_solve(factors, b, "NT".index(form), False, False)

    def log_determinant(self) -> float:
        """Return log |det G|, in which each conserved total counts as a constant."""
        factors = self._factors(1e-7 * self.norm * (self.conserved > 0 and not self.is_dense))
        pivots = np.diag(factors[0]) if self.is_dense else factors.U.diagonal()
        return float(np.log(np.abs(pivots)).sum())

    def _factors(self, shift: complex) -> Any:
        """Return the LU factors of G − shift."""
        if not self.is_dense:
            try:
                return splu(sparse.csc_array(self.matrix - shift * sparse.eye_array(self.size)))
            except RuntimeError:
                raise UnreliableJacobian("its Jacobian is singular") from None
        shifts, totals = self.neutral
        matrix = self.matrix - shift * np.eye(self.size) - self.norm * shifts @ totals.T
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            factors = scipy.linalg.lu_factor(matrix, check_finite=False)
        if not np.diag(factors[0]).all():
            raise UnreliableJacobian("its Jacobian is singular")
        return factors

    def newton_correction(self, change: Array) -> Array:
        """The shift of the state that cancels a constant `change`, both in the model's units."""
        scale = self.stencil.scale
        return -scale * self.project(self.solve(self.project(change / scale)))

    def step_change(self, matrix: Any) -> Array:
        """R(matrix) − I, without the cancellation."""
        top, bottom = self.scheme.top, self.scheme.bottom
        own = _polynomial(polynomial.polysub(top, bottom), matrix, np.eye(len(matrix)))
        return np.linalg.solve(_polynomial(bottom, matrix, np.eye(len(matrix))), own)

    def growth_in_a_step(self, values: Array) -> Array:
        """log |R| of eigenvalues of G."""
        top, bottom = self.scheme.top, self.scheme.bottom
        change = polynomial.polyval(values, polynomial.polysub(top, bottom))
        change = change / polynomial.polyval(values, bottom)
        return np.log1p(np.maximum(2 * change.real + np.abs(change) ** 2, -1 + 1e-16)) / 2

    def evolve(self, shift: Array, steps: int) -> Array:
        """What becomes of a small shift of the state, in the model's units."""
        vector = shift / self.stencil.scale
        if self.is_dense:
            step = np.eye(self.size) + self.step_change(self.matrix)
            return self.stencil.scale * (np.linalg.matrix_power(step, steps) @ vector)
        below = _polynomial(self.scheme.bottom, self.matrix, sparse.eye_array(self.size))
        solve = splu(sparse.csc_array(below)).solve
        for _ in range(steps):
            vector = solve(_polynomial(self.scheme.top, self.matrix, vector))
        return self.stencil.scale * vector

    @cached_property
    def solve(self) -> Callable[..., Array]:
        """The `solver` with no shift, or as little as conserved totals allow."""
        return self.solver(1e-14 * self.norm * (self.conserved > 0))

    def _dominant(self, solve: Callable[[Array], Array], width: int) -> Array:
        """A basis of the modes nearest to the solver's shift."""
        basis = np.random.default_rng(0).standard_normal((self.size, width))
        for _ in range(4):
            basis = np.linalg.qr(solve(basis))[0]
        return basis


def _polynomial(coefficients: Any, matrix: Any, operand: Any) -> Any:
    """p(matrix) @ operand, by Horner's rule."""
    result = coefficients[-1] * operand
    for coefficient in coefficients[-2::-1]:
        result = matrix @ result + coefficient * operand
    return result
