"""A model's own Jacobian and mass matrix, for equations of the form M dx/dt = rhs(x, p).

A zero row of M makes its equation *algebraic*, as incompressibility is. A zero column makes its
variable algebraic, as the pressure is. Such a variable may be *free*: the pressure of an
incompressible flow is determined only up to a constant, and in return one of the algebraic
equations follows from the others. Every linear system would then be singular.

So for each freedom one variable is *pinned*: its departure from its starting value is added to one
of the redundant equations. That equation holds already, so the departure must be zero, and nothing
else changes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from tipcal.arrays import Array, as_array, divide_or_zero, irregular_weights
from tipcal.errors import ConfigError
from tipcal.model.sparsity import SparsityPattern

INVERSE_ITERATIONS = 4
"""The steps of inverse iteration that bring out the modes nearest to a shift. Each costs one solve,
and damps every other mode by the ratio of the two eigenvalues' distances from the shift."""
_NULL_TOLERANCE = 1e-7
"""A singular value below this counts as zero, in a matrix whose columns have unit length. It is
above the error of finite differences, and below the least of a gradient on 100,000 cells."""
_SUBSPACE_SIZES = (4, 16, 64, 256)
"""The freedoms are sought in subspaces of these sizes, until one is larger than their number."""
_GENERIC_OFFSET = 1e-3
"""The freedoms are sought this fraction of each variable's size from the starting state, at which a
derivative may happen to vanish."""


def as_square_matrix(given: Any, size: int, what: str) -> sparse.csr_array:
    """Return a user's dense or sparse matrix as a sparse one. `what` names it in an error."""
    try:
        is_sparse = sparse.issparse(given)
        matrix = sparse.csr_array(given if is_sparse else np.array(given, ndmin=2), copy=True)
    except (TypeError, ValueError):
        raise ConfigError(f"{what} must be a matrix of numbers, not {given!r:.60}.") from None
    if matrix.shape != (size, size) or matrix.dtype.kind not in "fiub":
        raise ConfigError(
            f"{what} must be a real matrix with a row and a column for each of the {size} state "
            f"variables, but has the shape {matrix.shape} and the type {matrix.dtype}."
        )
    matrix = matrix.astype(np.float64, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


class MassMatrix:
    """The matrix M, which the user may also give as its diagonal."""

    def __init__(self, given: Any, size: int) -> None:
        if callable(given):
            raise ConfigError("mass must be a constant matrix, and not a function.")
        if not sparse.issparse(given) and np.shape(np.asarray(given, object)) == (size,):
            given = sparse.diags_array(as_array(given))
        self.matrix = as_square_matrix(given, size, "mass")
        if not self.matrix.nnz or not np.isfinite(self.matrix.data).all():
            raise ConfigError("mass must be finite, and not all zero.")
        self.is_algebraic_equation = abs(self.matrix).sum(axis=1) == 0
        self.is_algebraic_variable = abs(self.matrix).sum(axis=0) == 0
        self.is_singular = bool(self.is_algebraic_equation.any()) or _is_singular(self.matrix)


def _is_singular(matrix: sparse.csr_array) -> bool:
    """Return whether a matrix without a zero row is singular, or too nearly so to tell."""
    try:
        pivots = abs(splu(sparse.csc_array(_with_unit_columns(matrix.T))).U.diagonal())
    except RuntimeError:
        return True
    return bool(pivots.min() < _NULL_TOLERANCE)


class PinnedEquations:
    """The right-hand side and any Jacobian, with the free variables pinned.

    Those are found at the first call, since that needs a value of `p`.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        mass: MassMatrix,
        start: Array,
        typical_sizes: Array,
    ) -> None:
        self._rhs, self._jacobian, self._mass = rhs, jacobian, mass
        self._start, self._typical_sizes = start, typical_sizes
        self._pins: sparse.csr_array | None = None

    def rhs(self, x: Array, p: Any) -> Any:
        departure = x - self._start  # The user's function may overwrite its argument.
        result = self._rhs(x, p)
        if np.shape(result) != x.shape:
            return result  # The caller reports that.
        return np.asarray(result) + self._pin_matrix(p) @ departure

    def jacobian(self, x: Array, p: Any) -> sparse.csr_array:
        assert self._jacobian is not None
        return as_square_matrix(self._jacobian(x, p), len(x), "jacobian") + self._pin_matrix(p)

    def _pin_matrix(self, p: Any) -> sparse.csr_array:
        if self._pins is None:
            size = len(self._start)
            self._pins = sparse.csr_array((size, size))
            if self._mass.is_algebraic_variable.any():
                self._pins = _find_pins(self._generic_jacobian(p), self._mass)
        return self._pins

    def _generic_jacobian(self, p: Any) -> sparse.csr_array:
        """Return the Jacobian near the starting state: the user's, or else from differences."""
        steps = _GENERIC_OFFSET * self._typical_sizes
        x = self._start + steps * irregular_weights(len(steps))
        if self._jacobian is not None:
            return as_square_matrix(self._jacobian(x, p), len(x), "jacobian")

        def rhs(state: Array) -> Array:
            return as_array(self._rhs(state, p))

        pattern = SparsityPattern.detect(rhs, x, steps)
        above, below = (pattern.perturbed_values(rhs, x, sign * steps / 10) for sign in (1, -1))
        return sparse.csr_array(pattern.matrix(5 * (above - below) / steps[pattern.columns]))


def _find_pins(jacobian: sparse.csr_array, mass: MassMatrix) -> sparse.csr_array:
    """Return a matrix with one entry for each redundant equation, in a free variable's column."""
    variables = np.flatnonzero(mass.is_algebraic_variable)
    equations = np.flatnonzero(mass.is_algebraic_equation)
    columns = variables[_dependent_columns(jacobian[:, variables])]
    rows = equations[_dependent_columns(jacobian[equations].T)]
    if len(rows) != len(columns):
        raise ConfigError(
            f"the equations with this mass have no unique solution: {len(columns)} of the "
            f"algebraic variables are left free, but {len(rows)} of the algebraic equations "
            "follow from the others. These two numbers must be equal."
        )
    row_sizes = abs(jacobian).sum(axis=1)[rows]
    sizes = np.where(row_sizes > 0, row_sizes, 1)
    return sparse.csr_array((-sizes, (rows, columns)), shape=jacobian.shape)


def _with_unit_columns(matrix: Any) -> Any:
    lengths = np.sqrt((matrix * matrix).sum(axis=0))
    return matrix @ sparse.diags_array(divide_or_zero(np.ones(len(lengths)), lengths))


def _dependent_columns(matrix: Any) -> Array:
    """Return the indices of columns without which the others are linearly independent."""
    is_empty = abs(matrix).sum(axis=0) == 0
    others = np.flatnonzero(~is_empty)
    if len(others):
        null_space = _null_space(sparse.csc_array(matrix)[:, others])
        if null_space.size:
            order = scipy.linalg.qr(null_space.T, mode="r", pivoting=True)[1]
            is_empty[others[order[: null_space.shape[1]]]] = True
    return np.flatnonzero(is_empty)


def inverse_iteration(solve: Callable[[Array], Array], size: int, count: int) -> Array:
    """Return an orthonormal basis, as (size, count), of the modes that `solve` magnifies most."""
    basis = np.random.default_rng(0).standard_normal((size, count))
    for _ in range(INVERSE_ITERATIONS):
        basis = np.linalg.qr(solve(basis))[0]
    return basis


def _null_space(matrix: Any) -> Array:
    """Return a basis of the null space, once rows and columns are scaled, by inverse iteration."""
    matrix = _with_unit_columns(_with_unit_columns(matrix.T).T)
    size = matrix.shape[1]
    shift = 10 * _NULL_TOLERANCE**2 * sparse.eye_array(size)
    solve = splu(sparse.csc_array(matrix.T @ matrix + shift)).solve
    for count in _SUBSPACE_SIZES:
        basis = inverse_iteration(solve, size, min(count, size))
        _, singular_values, directions = np.linalg.svd(matrix @ basis, full_matrices=False)
        is_null = singular_values < _NULL_TOLERANCE
        if not is_null.all():
            return basis @ directions[is_null].T
    raise ConfigError(f"over {_SUBSPACE_SIZES[-1] - 1} combinations of the variables are free.")
