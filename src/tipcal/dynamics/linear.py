"""A model near an equilibrium: δx changes by G δx, in units of each variable's scale.

G is the Jacobian of `differences.change_of`. A step multiplies δx by R(G), where R is the scheme's
stability function; for a model that brings its own step, R(G) = I + G.

A conserved total w·x gives G an eigenvalue of zero, which says nothing of stability. Everything
here works among the states that leave all such totals as they are.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.sparse.linalg import splu

from tipcal.arrays import Array
from tipcal.dynamics.differences import Differences, Stencil
from tipcal.errors import Untrusted
from tipcal.model.python import Model
from tipcal.model.schemes import SCHEMES

_DENSE = 300  # variables: all eigenvalues of so many take a tenth of a second
_FULL = 0.1  # the share of entries beyond which sparse factors fill in anyway
_MAX_TOTALS = 64  # in a sparse model


class Linear:
    def __init__(self, model: Model, stencil: Stencil, entries: Array, conserved: int) -> None:
        self.stencil, self.entries, self.conserved = stencil, entries, conserved
        self.flows, self.size = model.rhs is not None, len(stencil.scale)
        self.scheme = model.scheme if self.flows else SCHEMES["euler"]
        self.is_dense = self.size <= _DENSE or np.count_nonzero(entries) > _FULL * self.size**2
        matrix = self.scaled(entries)
        self.frozen = abs(matrix).sum(axis=1) == 0
        """Variables that nothing changes, such as land in an ocean's grid. Here they decay."""
        self.matrix: Any = sparse.csc_array(matrix - sparse.diags_array(1.0 * self.frozen))
        self.norm = float(abs(self.matrix).sum(axis=1).max())
        if self.is_dense:
            self.matrix = self.matrix.toarray()

    @staticmethod
    def of(model: Model, found: Differences) -> "Linear":
        """An eigenvalue is a conserved total's if the entries' errors could account for it."""
        linear = Linear(model, found.stencil, found.entries, 0)
        errors = linear.scaled(found.errors)
        widest = 3 * float(errors.sum(axis=1).max())
        if linear.is_dense:
            values, right = scipy.linalg.eig(linear.matrix)
            bounds = 3 * np.einsum("mi,im->m", abs(np.linalg.pinv(right)), errors @ abs(right))
            linear.conserved = int((np.abs(values) <= np.minimum(bounds, widest)).sum())
            return linear
        solve = linear.solver(max(widest, 1e-14 * linear.norm))
        for width in (4, 16, _MAX_TOTALS):
            basis = linear._dominant(solve, width)
            values = np.linalg.eigvals(basis.T @ (linear.matrix @ basis))
            linear.conserved = int((np.abs(values) <= widest).sum())
            if linear.conserved < width:
                return linear
        raise Untrusted(f"it conserves more totals than the limit of {_MAX_TOTALS - 1}")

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
            raise Untrusted("a change of one of its conserved totals sets it drifting")
        return shifts @ np.linalg.inv(overlap), totals

    def project(self, vectors: Array, transposed: bool = False) -> Array:
        """Take out what would change a total; or, of weights on the state, what measures one."""
        first, second = self.neutral[::-1] if transposed else self.neutral
        return vectors - first @ (second.T @ vectors)

    def solver(self, shift: complex) -> Callable[..., Array]:
        """Solves (G − shift) x = b; and with "T", the same for G's transpose."""
        if not self.is_dense:
            try:
                return splu(
                    sparse.csc_array(self.matrix - shift * sparse.eye_array(self.size))
                ).solve
            except RuntimeError:
                raise Untrusted("its Jacobian is singular") from None
        shifts, totals = self.neutral
        inverse = np.linalg.pinv(
            self.matrix - shift * np.eye(self.size) - self.norm * shifts @ totals.T, 0
        )
        return lambda b, form="N": (inverse if form == "N" else inverse.T) @ b

    def balance(self, change: Array) -> Array:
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
