"""The scaled Jacobian G of a model, with its linear solvers and its projections.

G is the Jacobian of the tendency (the change of the state over one time step), with each variable
in units of its scale (the size of a large change of it). One time step multiplies a small
disturbance by R(G), where R is the stability function of the time-stepping scheme. For a model that
is given as a map, R(G) = I + G.

Two things give G eigenvalues that say nothing about stability, and both are set aside:

- A *conserved total* is a weighted sum w·x that the model never changes, such as the salt in an
  ocean. It gives an eigenvalue of zero. Solutions are projected so that they change no total.
- A *frozen variable* is one that nothing changes, such as a land cell in an ocean's grid. Its row
  of G is zero, and is given −1 on the diagonal so that G can be inverted.

`pencil` has the same for a model with a mass matrix.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.sparse.linalg import splu

from tipcal.arrays import Array
from tipcal.dynamics.linear.differences import Stencil
from tipcal.errors import UnreliableJacobian
from tipcal.model.equations import inverse_iteration
from tipcal.model.schemes import SCHEMES, Scheme

MAX_DENSE_SIZE = 300
"""Up to this many variables, G is kept as a dense matrix. Dense algorithms are more robust than
sparse ones, but their cost grows with the cube of the size."""
_MAX_SPARSE_DENSITY = 0.1
"""A larger G is dense too if more than this fraction of its entries are not zero, because its
sparse LU factors would fill in."""

_REGULARISING_SHIFT = 1e-14
"""Conserved totals make G singular, so it is shifted by this fraction of its norm before it is
factorised. A smaller shift would be lost in rounding, and a larger one would distort slow modes."""
DETERMINANT_SHIFT = 1e-7
"""The relative shift for the determinant of a sparse G. Each conserved total's eigenvalue is zero
only to within the errors of G, and the shift must exceed those to make it a constant factor."""

_SUBSPACE_SIZES = (4, 16, 64)
"""The sizes of subspace in which a sparse model's conserved totals are sought, until one is larger
than their number. The last bounds that number, and with it the cost of every projection."""

_MIN_NULL_SPACE_OVERLAP = 1e-8
"""If the cosine of an angle between G's left and right null spaces is below this, the eigenvalue
zero is taken to be defective. The projection would magnify errors by the inverse of that cosine."""

Solver = Callable[..., Array]
"""`solve(b)` returns x with A x = b, for some matrix A. `solve(b, "T")` uses A's transpose."""


@dataclass(frozen=True)
class NullSpaces:
    """The null spaces of G that conserved totals cause, each as (variable, total)."""

    right: Array
    """V, with G V = 0. Each column is the shift of the equilibrium when one total changes."""
    left: Array
    """W, with Wᵀ G = 0 and Wᵀ V = I. Each column holds the weights of one total."""


@dataclass(frozen=True)
class Eigendecomposition:
    """Eigenvalues of G, with their eigenvectors as (variable, mode)."""

    eigenvalues: Array
    right: Array
    left: Array
    """The left eigenvectors, scaled so that each has a product of 1 with its right eigenvector."""

    def select(self, modes: Array | slice) -> Self:
        """Return the modes with these indices."""
        right, left = self.right[:, modes], self.left[:, modes]
        return replace(self, eigenvalues=self.eigenvalues[modes], right=right, left=left)


class ScaledJacobian:
    """The matrix G, dense or sparse. Vectors are in scaled units unless a method says otherwise."""

    def __init__(
        self, stencil: Stencil, entries: Array, conserved: int, scheme: Scheme | None
    ) -> None:
        """Build G from `entries`, which fill the stencil's pattern and are in the model's units.

        `conserved` is the number of conserved totals. `scheme` is the scheme that steps a
        differential equation, or None for a map.
        """
        self.stencil = stencil
        self.entries = entries
        self.conserved = conserved
        self.errors = np.zeros(len(entries))
        """An estimate of each entry's absolute error, or zeros if none was made."""
        self.is_continuous_time = scheme is not None
        # A map multiplies a disturbance by I + G, as Euler's scheme does.
        self.scheme = scheme or SCHEMES["euler"]
        self.size = len(stencil.scale)
        scaled = self.scaled_matrix(entries)
        self.is_frozen = abs(scaled).sum(axis=1) == 0
        """For each variable, whether it is frozen."""
        self._decomposition: Eigendecomposition | None = None
        self._assemble(scaled)

    def _assemble(self, scaled: sparse.csc_array) -> None:
        """Keep the matrix in the form that suits its size and density, and find its norm."""
        density = np.count_nonzero(self.entries) / self.size**2
        self.is_dense = bool(self.size <= MAX_DENSE_SIZE or density > _MAX_SPARSE_DENSITY)
        matrix = sparse.csc_array(scaled - sparse.diags_array(self.is_frozen.astype(float)))
        self.norm = float(abs(matrix).sum(axis=1).max())
        """The infinity norm of G, which bounds the moduli of its eigenvalues."""
        self._matrix = matrix.toarray() if self.is_dense else matrix

    @property
    def matrix(self) -> Any:
        """G itself."""
        return self._matrix

    @property
    def inertia(self) -> Array:
        """The size of the mass in each equation, which is 1 without a mass matrix."""
        return np.ones(self.size)

    def forget_factors(self) -> None:
        """Free the memory of the LU factors. They are computed again if they are needed."""
        self.__dict__.pop("solve", None)

    def scaled_matrix(self, entries: Array) -> sparse.csc_array:
        """Return the sparse matrix, in scaled units, of entries that are in the model's units."""
        pattern = self.stencil.pattern
        scale = self.stencil.scale
        return pattern.matrix(entries * scale[pattern.columns] / scale[pattern.rows])

    def growth_rates(self, eigenvalues: Array) -> Array:
        """Return the exponential growth rates per time step of modes with these eigenvalues of G.

        For a differential equation they are the equation's rates, whatever the scheme does.
        """
        if self.is_continuous_time:
            return eigenvalues.real
        return self.growth_rates_under_scheme(eigenvalues)

    def growth_rates_under_scheme(self, eigenvalues: Array) -> Array:
        """Return log |R| at these eigenvalues of G: the growth rates that time-stepping shows."""
        numerator = polynomial.polysub(self.scheme.numerator, self.scheme.denominator)
        denominator = self.scheme.denominator
        # Working with R − 1 and |R|² − 1 keeps the digits of slow modes.
        increment = polynomial.polyval(eigenvalues, numerator)
        increment = increment / polynomial.polyval(eigenvalues, denominator)
        squared_modulus_less_one = 2 * increment.real + np.abs(increment) ** 2
        # The floor keeps the logarithm finite for a mode that vanishes in one step.
        return np.log1p(np.maximum(squared_modulus_less_one, np.nextafter(-1, 0))) / 2

    def angle_per_step(self, eigenvalue: complex) -> float:
        """Return the radians by which the mode with this eigenvalue of G rotates in a time step."""
        if self.is_continuous_time:
            return float(abs(eigenvalue.imag))
        return float(abs(np.angle(1 + eigenvalue)))

    def step_increment(self, matrix: Array) -> Array:
        """Return R(matrix) − I for a dense matrix, without the cancellation of that subtraction."""
        identity = np.eye(len(matrix))
        coefficients = polynomial.polysub(self.scheme.numerator, self.scheme.denominator)
        numerator = _apply_polynomial(coefficients, matrix, identity)
        denominator = _apply_polynomial(self.scheme.denominator, matrix, identity)
        return np.linalg.solve(denominator, numerator)

    def evolve(self, disturbance: Array, steps: int) -> Array:
        """Return a small disturbance after `steps` time steps. Both are in the model's units."""
        vector = disturbance / self.stencil.scale
        if self.is_dense:
            one_step = np.eye(self.size) + self.step_increment(self.matrix)
            return self.stencil.scale * (np.linalg.matrix_power(one_step, steps) @ vector)
        identity = sparse.eye_array(self.size)
        denominator = _apply_polynomial(self.scheme.denominator, self.matrix, identity)
        solve = splu(sparse.csc_array(denominator)).solve
        for _ in range(steps):
            vector = solve(_apply_polynomial(self.scheme.numerator, self.matrix, vector))
        return self.stencil.scale * vector

    def newton_correction(self, residual: Array) -> Array:
        """Return the change of the state that cancels the tendency `residual`, to first order.

        Both are in the model's units. The correction changes no conserved total.
        """
        scale = self.stencil.scale
        return -scale * self.solve_equations(residual / scale)

    def solve_equations(self, residual: Array) -> Array:
        """Return the change of the state that changes the tendency by `residual`, and no total."""
        return self.without_conserved(self.solve(self.without_conserved(residual)))

    def equation_solver(self, shift: complex) -> Solver:
        """Return the solver for the tendency's Jacobian, less `shift` times any mass matrix."""
        return self.shifted_solver(shift)

    def equation_weights(self, eigenvalues: Array, left: Array) -> Array:
        """Return the weights on the tendency's entries that drive modes with these left vectors."""
        return left

    @property
    def _regularising_shift(self) -> float:
        return _REGULARISING_SHIFT * self.norm if self.conserved else 0.0

    @cached_property
    def solve(self) -> Solver:
        """The solver for G, which is shifted very slightly if conserved totals make it singular."""
        return self.shifted_solver(self._regularising_shift)

    def shifted_solver(self, shift: complex) -> Solver:
        """Return the solver for G − shift I."""
        if not self.is_dense:
            return self._sparse_factors(shift).solve
        factors = self._dense_factors(shift)

        def solve(right_hand_side: Array, form: str = "N") -> Array:
            transposed = int(form == "T")
            return scipy.linalg.lu_solve(factors, right_hand_side, transposed, check_finite=False)

        return solve

    def log_determinant(self) -> float:
        """Return log |det G|, with a constant in place of each conserved total's eigenvalue."""
        if self.is_dense:
            pivots = np.diag(self._dense_factors(0.0)[0])
        else:
            shift = DETERMINANT_SHIFT * self.norm if self.conserved else 0.0
            pivots = self._sparse_factors(shift).U.diagonal()
        return float(np.log(np.abs(pivots)).sum())

    def without_conserved(self, vectors: Array, transposed: bool = False) -> Array:
        """Return (I − V Wᵀ) `vectors`: disturbances without the part that would change a total.

        If `transposed`, the vectors are weights on the state, and the result is (I − W Vᵀ) times
        them: weights without the part that measures a total. V and W are the `null_spaces`.
        """
        null = self.null_spaces
        if transposed:
            return vectors - null.left @ (null.right.T @ vectors)
        return vectors - null.right @ (null.left.T @ vectors)

    def admissible(self, vectors: Array, transposed: bool = False) -> Array:
        """Return the part of disturbances that keeps to all totals and algebraic equations.

        `transposed` is as in `without_conserved`.
        """
        return self.without_conserved(vectors, transposed)

    @cached_property
    def null_spaces(self) -> NullSpaces:
        """The right and left null spaces of G, with one column for each conserved total."""
        if not self.conserved:
            return NullSpaces(np.zeros((self.size, 0)), np.zeros((self.size, 0)))
        if self.is_dense:
            left_singular, _, right_singular = np.linalg.svd(self.matrix)
            right = right_singular[-self.conserved :].T
            left = left_singular[:, -self.conserved :]
        else:
            right = inverse_iteration(self.solve, self.size, self.conserved)
            left = inverse_iteration(
                lambda block: self.solve(block, "T"), self.size, self.conserved
            )
        overlap = left.T @ right
        if np.linalg.svd(overlap, compute_uv=False).min() < _MIN_NULL_SPACE_OVERLAP:
            raise UnreliableJacobian("a change of one of its conserved totals sets it drifting")
        return NullSpaces(right @ np.linalg.inv(overlap), left)

    def count_conserved_totals(self) -> int:
        """Return the number of eigenvalues that are zero to within the effect of `errors`."""
        # The errors are estimates, so three times as much is allowed for.
        errors = 3 * self.scaled_matrix(self.errors)
        error_norm = float(errors.sum(axis=1).max())
        if self.is_dense:
            modes = self.eigendecomposition()
            first_order = np.einsum("im,im->m", abs(modes.left), errors @ abs(modes.right))
            # The eigensolver's own rounding counts too, where the entries are all but exact.
            bounds = np.minimum(first_order, error_norm) + np.spacing(self.norm) * self.size
            return int((np.abs(modes.eigenvalues) <= bounds).sum())
        solve = self.shifted_solver(max(error_norm, _REGULARISING_SHIFT * self.norm))
        return self._count_in_subspaces(
            solve,
            lambda basis: abs(np.linalg.eigvals(basis.T @ (self.matrix @ basis))) <= error_norm,
        )

    def _count_in_subspaces(self, solve: Solver, are_zero: Callable[[Array], Array]) -> int:
        """Return the number of conserved totals, from ever larger subspaces of inverse iteration.

        `are_zero` takes the basis of a subspace, and tells which of the modes in it are totals.
        """
        for subspace_size in _SUBSPACE_SIZES:
            count = int(are_zero(inverse_iteration(solve, self.size, subspace_size)).sum())
            if count < subspace_size:
                return count
        raise UnreliableJacobian(f"it conserves more totals than the limit of {subspace_size - 1}")

    def eigendecomposition(self) -> Eigendecomposition:
        """Return all modes of the variables that are not frozen, by LAPACK. It is computed once."""
        if self._decomposition is None:
            self._decomposition = self._decompose()
        return self._decomposition

    def all_eigenvalues(self) -> Array:
        """Return the eigenvalues that `eigendecomposition` has, or would have, at less cost."""
        if self._decomposition is not None:
            return self._decomposition.eigenvalues
        return self._eigenvalues_alone()

    def _decompose(self) -> Eigendecomposition:
        eigenvalues, vectors = scipy.linalg.eig(self._unfrozen_block())
        right = np.zeros((self.size, len(eigenvalues)), vectors.dtype)
        left = np.zeros_like(right)
        right[~self.is_frozen] = vectors
        left[~self.is_frozen] = np.linalg.pinv(vectors).T
        return Eigendecomposition(eigenvalues, right, left)

    def _eigenvalues_alone(self) -> Array:
        return np.linalg.eigvals(self._unfrozen_block()).astype(complex)

    def _unfrozen_block(self) -> Array:
        """Return G as a dense matrix, without the rows and columns of frozen variables."""
        dense = self.matrix if self.is_dense else self.matrix.toarray()
        return dense[np.ix_(~self.is_frozen, ~self.is_frozen)]

    def _sparse_factors(self, shift: complex) -> Any:
        """Return SuperLU's factorisation of G − shift I."""
        return sparse_factors(self.matrix - shift * sparse.eye_array(self.size))

    def _dense_factors(self, shift: complex) -> tuple[Array, Array]:
        """Return the LU factors of G − shift I, with the totals' eigenvalues moved to −‖G‖."""
        null = self.null_spaces
        matrix = self.matrix - shift * np.eye(self.size) - self.norm * null.right @ null.left.T
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            factors = scipy.linalg.lu_factor(matrix, check_finite=False)
        if not np.diag(factors[0]).all():
            raise UnreliableJacobian("its Jacobian is singular")
        return factors


def sparse_factors(matrix: Any) -> Any:
    """Return SuperLU's factorisation of a Jacobian, or raise `UnreliableJacobian`."""
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError:
        raise UnreliableJacobian("its Jacobian is singular") from None


def _apply_polynomial(coefficients: Any, matrix: Any, operand: Any) -> Any:
    """Return p(matrix) @ operand by Horner's rule. The coefficients start with p's constant."""
    result = coefficients[-1] * operand
    for coefficient in coefficients[-2::-1]:
        result = matrix @ result + coefficient * operand
    return result
