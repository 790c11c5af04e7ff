"""The scaled Jacobian of a model with a mass matrix, which may have algebraic equations.

Near an equilibrium such a model is B dx/dt = A x, in scaled units and with the time in steps. Its
modes are the eigenvectors of the *pencil* A − λ B. If B is regular, they are those of G = B⁻¹A. If
it is singular, some eigenvalues are infinite: they belong to disturbances that break an algebraic
equation, which the model undoes at once.

G is never formed. All that `scaled_jacobian` offers follows from its resolvent,

    (G − s I)⁻¹ = (A − s B)⁻¹ B,

which needs one sparse factorisation, and exists even for a singular B. It turns an eigenvalue λ
into 1 / (λ − s), and so an infinite one into zero.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.linear.differences import RELATIVE_ENTRY_ERROR
from tipcal.dynamics.linear.scaled_jacobian import (
    DETERMINANT_SHIFT,
    Eigendecomposition,
    ScaledJacobian,
    Solver,
    sparse_factors,
)
from tipcal.model.equations import MassMatrix

_INSTANT = 1e5
"""A backward Euler step that is this many times shorter than the quickest mode changes nothing but
what the algebraic equations forbid. Its relative error is the inverse of this at most, and its
rounding error grows as the square."""
_MODERATE_SHIFT = 2.3
"""A shift of this many times the norm lies clear of all finite eigenvalues, and is near enough to
keep their digits."""
_MAX_FINITE_EIGENVALUE = 1e4
"""An eigenvalue that is this many times the norm counts as infinite. Rounding makes an infinite one
about 1e8 times the norm, if the equations constrain the state as incompressibility does."""


class PencilJacobian(ScaledJacobian):
    """The matrix G = B⁻¹A, restricted to disturbances that satisfy the algebraic equations."""

    mass: MassMatrix
    """The model's mass matrix in its own units. It must be set before `__init__` is called."""

    def _assemble(self, scaled: sparse.csc_array) -> None:
        scale = self.stencil.scale
        self.is_dense = False
        self._b = sparse.diags_array(1 / scale) @ self.mass.matrix @ sparse.diags_array(scale)
        self._b_transposed = self._b.T.tocsr()
        self.norm = float(divide_or_zero(abs(scaled).sum(axis=1), self.inertia).max()) or 1.0
        # A frozen variable is given a quick decay, so that A can be inverted.
        self._a = scaled - sparse.diags_array(self.norm * self.is_frozen) @ self._b

    @property
    def inertia(self) -> Array:
        return abs(self._b).sum(axis=1)

    @property
    def matrix(self) -> Any:
        """G as an operator. It is (B − εA)⁻¹A, where ε is the length of an instant."""
        instant, solve = _INSTANT * self.norm, self._instant_solver
        return _operator(
            self.size,
            lambda vectors: -instant * solve(self._a @ vectors),
            lambda vectors: -instant * (self._a.T @ solve(vectors, "T")),
        )

    @cached_property
    def _instant_solver(self) -> Solver:
        return self.equation_solver(_INSTANT * self.norm)

    @cached_property
    def _steady_solver(self) -> Solver:
        return self.equation_solver(self._regularising_shift)

    def forget_factors(self) -> None:
        super().forget_factors()
        for name in ("_instant_solver", "_steady_solver"):
            self.__dict__.pop(name, None)

    def _factors(self, shift: complex) -> tuple[Any, Array]:
        """Return SuperLU's factors of A − shift B, with the weights that gave its rows one size."""
        matrix = self._a - shift * self._b
        weights = divide_or_zero(np.ones(self.size), abs(matrix).sum(axis=1))
        return sparse_factors(sparse.diags_array(weights) @ matrix), weights

    def equation_solver(self, shift: complex) -> Solver:
        factors, weights = self._factors(shift)

        def solve(right_hand_side: Array, form: str = "N") -> Array:
            if np.iscomplexobj(right_hand_side) and not np.iscomplexobj(shift):
                return solve(right_hand_side.real, form) + 1j * solve(right_hand_side.imag, form)
            if form == "T":
                return (weights * factors.solve(right_hand_side, "T").T).T
            return factors.solve((weights * right_hand_side.T).T)

        return solve

    def _resolvent(self, solve: Solver) -> Solver:
        """Return the solver for G − s I, given that for A − s B."""
        b, b_transposed = self._b, self._b_transposed

        def apply(vectors: Array, form: str = "N") -> Array:
            return b_transposed @ solve(vectors, "T") if form == "T" else solve(b @ vectors)

        return apply

    def shifted_solver(self, shift: complex) -> Solver:
        return self._resolvent(self.equation_solver(shift))

    @cached_property
    def solve(self) -> Solver:
        return self._resolvent(self._steady_solver)

    def solve_equations(self, residual: Array) -> Array:
        solution = self._steady_solver(residual)
        if self.conserved:
            # The part of the residual that changes a total is magnified by the inverse of the
            # shift. That shows its size, so that it can be removed.
            drift = solution - self.without_conserved(solution)
            solution = self._steady_solver(residual + self._regularising_shift * self._b @ drift)
        return self.without_conserved(solution)

    def admissible(self, vectors: Array, transposed: bool = False) -> Array:
        vectors = self.without_conserved(vectors, transposed)
        if self.mass.is_singular:
            # After one instant the state satisfies its constraints, and after two a pressure does.
            step, form = self._resolvent(self._instant_solver), "T" if transposed else "N"
            vectors = (_INSTANT * self.norm) ** 2 * step(step(vectors, form), form)
        return vectors

    def equation_weights(self, eigenvalues: Array, left: Array) -> Array:
        shift = _MODERATE_SHIFT * self.norm
        return self.equation_solver(shift)(left, "T") * (eigenvalues - shift)

    def evolve(self, disturbance: Array, steps: int) -> Array:
        # The scheme's R is a polynomial in T = (I − γ G)⁻¹, which is one of its implicit stages.
        gamma = np.sqrt(self.scheme.denominator[2])
        solve = self.shifted_solver(1 / gamma)
        vector = disturbance / self.stencil.scale
        for _ in range(steps):
            stage = -solve(vector) / gamma
            vector = -solve(vector + (1 - gamma) / gamma * (stage - vector)) / gamma
        return self.stencil.scale * vector

    def log_determinant(self) -> float:
        factors, weights = self._factors(DETERMINANT_SHIFT * self.norm if self.conserved else 0.0)
        return float(np.log(np.abs(factors.U.diagonal()) / weights).sum())

    def count_conserved_totals(self) -> int:
        # A total is a null vector of A, however slow a large mass makes the other modes. With each
        # row in units of three times its estimated error, it has a singular value below 1.
        errors = 3 * self.scaled_matrix(self.errors).sum(axis=1)
        errors = np.maximum(errors, RELATIVE_ENTRY_ERROR * abs(self._a).sum(axis=1))
        matrix = sparse.diags_array(divide_or_zero(np.ones(self.size), errors)) @ self._a
        solve = splu(sparse.csc_array(matrix + sparse.eye_array(self.size) / 100)).solve
        return self._count_in_subspaces(
            lambda block: solve(solve(block, "T")),
            lambda basis: np.linalg.svd(matrix @ basis, compute_uv=False) < 1,
        )

    def _decompose(self) -> Eigendecomposition:
        inverses, left, right = scipy.linalg.eig(self._dense_resolvent(), left=True)
        is_finite, eigenvalues = self._finite_eigenvalues(inverses)
        left, right = left[:, is_finite].conj(), right[:, is_finite]
        # Where eigenvalues coincide, LAPACK does not pair the left vectors with the right ones.
        return Eigendecomposition(eigenvalues, right, left @ np.linalg.pinv(right.T @ left))

    def _eigenvalues_alone(self) -> Array:
        # The columns of algebraic variables are zero, and add only zeros to the eigenvalues.
        kept = ~self.mass.is_algebraic_variable
        inverses = np.linalg.eigvals(self._dense_resolvent()[np.ix_(kept, kept)])
        return self._finite_eigenvalues(inverses.astype(complex))[1]

    def _dense_resolvent(self) -> Array:
        return self.equation_solver(_MODERATE_SHIFT * self.norm)(self._b.toarray())

    def _finite_eigenvalues(self, inverses: Array) -> tuple[Array, Array]:
        """Return which eigenvalues of `_dense_resolvent` belong to finite ones of G, and those."""
        is_finite = np.abs(inverses) * _MAX_FINITE_EIGENVALUE * self.norm > 1
        return is_finite, _MODERATE_SHIFT * self.norm + 1 / inverses[is_finite]


def _operator(size: int, apply: Any, apply_transposed: Any) -> LinearOperator:
    """Return a real operator, from functions that take a vector or a block of them."""
    return LinearOperator(
        (size, size),
        matvec=apply,
        matmat=apply,
        rmatvec=apply_transposed,
        rmatmat=apply_transposed,
        dtype=float,
    )
