"""Searching for the least stable modes of a Jacobian G that is too large to decompose whole.

G is the Jacobian of the state's change in one time step, as `scaled_jacobian.py` defines it.

For the eigenvalues alone there is a quick route. Arnoldi's method with G⁻¹ finds the slowest modes.
That settles the stability if one of them grows, or if `krylov.all_modes_decay` proves that none
does.

Otherwise, first estimates are the Ritz pairs of two rational Krylov spaces. One starts from a
random vector, and holds the slow modes. The other starts from a Cayley-filtered vector, and holds
weakly damped oscillations of any frequency. Shift-and-invert iterations with complex shifts then
refine them.

That search can miss a mode, which a full decomposition cannot.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from tipcal.arrays import Array
from tipcal.dynamics.linear.krylov import (
    PoleSolvers,
    all_modes_decay,
    arnoldi,
    cayley_filtered,
    rational_krylov_bases,
    solvers_at_poles,
)
from tipcal.dynamics.linear.scaled_jacobian import Eigendecomposition, ScaledJacobian, Solver
from tipcal.errors import UnreliableJacobian

_ARNOLDI_STEPS = 30
"""The size of the Krylov space of the quick route. With less, it would more often fail to converge
where the slowest modes crowd together."""

_BASIS_SIZE = 80
"""The number of vectors in the Krylov space of the slow modes. That of the oscillations has half as
many. A larger basis separates crowded eigenvalues better, and takes longer to build."""

_FILTER_SWEEPS = 300
"""The number of sweeps of the Cayley filter, each of which costs one solve for each pole. With
fewer, a growing oscillation could stay hidden among many that are weakly damped."""

_CANDIDATE_COUNT = 3
"""This many of the least stable estimates are kept, since refinement may change their order. Each
refinement costs several complex LU factorisations."""

_FINE_TOLERANCE = 1e-5
"""For a growth rate that is reported, refinement ends once the shift is within this fraction of the
rate from the eigenvalue. A lower value costs more factorisations."""
_COARSE_TOLERANCE = 0.01
"""This replaces `_FINE_TOLERANCE` where mainly the sign of the growth rate matters."""

_SHIFT_REDUCTION = 30
"""Each shift is this many times nearer to the eigenvalue than the last. A larger factor saves
factorisations, but ARPACK must then converge further at each shift."""


@dataclass(frozen=True)
class _Estimate:
    """An approximate eigenvalue z of G, with a vector v from which to refine it."""

    eigenvalue: complex
    vector: Array
    residual: float
    """The norm of G v − z v for a Ritz pair, or zero if z is known to be accurate."""


@dataclass(frozen=True)
class _RefinedMode:
    """An eigenvalue of G with its right and left eigenvectors, whose product is 1."""

    eigenvalue: complex
    right: Array
    left: Array


def slowest_eigenvalues(jacobian: ScaledJacobian) -> Array | None:
    """Return the eigenvalues of G nearest to zero, least stable first, if they settle stability."""
    noise = _noise(jacobian)
    apply_inverse = partial(_apply_inverse, jacobian, jacobian.solve)
    inverses, residuals = arnoldi(apply_inverse, apply_inverse(noise), _ARNOLDI_STEPS)
    with np.errstate(all="ignore"):  # An algebraic equation may give an inverse of zero.
        eigenvalues = 1 / inverses
        errors = residuals * np.abs(eigenvalues) ** 2
        growth_rates = jacobian.growth_rates(eigenvalues)
    is_accurate = (errors < _COARSE_TOLERANCE * np.abs(growth_rates)) & (eigenvalues.imag >= 0)
    is_accurate &= np.abs(inverses) > _COARSE_TOLERANCE**3 * np.abs(inverses).max()
    if not is_accurate[np.abs(inverses) == np.abs(inverses).max()].any():
        return None
    found = eigenvalues[is_accurate][np.argsort(-growth_rates[is_accurate])]
    if growth_rates[is_accurate].max() > 0:
        return found
    solvers = solvers_at_poles(jacobian, noise, transposed=False)
    return found if all_modes_decay(jacobian, solvers, noise) else None


def search_eigenvalues(jacobian: ScaledJacobian) -> Array:
    """Return a few eigenvalues of G, least stable first.

    Only those that could be the least stable are refined, and only to the coarse tolerance.
    """
    eigenvalues: list[complex] = []
    highest_growth = -np.inf
    for estimate in _krylov_estimates(jacobian):
        eigenvalue = estimate.eigenvalue
        growth = _growth_rate(jacobian, eigenvalue)
        # An estimate within a tenth of the highest growth rate may overtake it when it is refined.
        is_contender = growth > highest_growth - 0.1 * abs(highest_growth)
        if is_contender and estimate.residual > _COARSE_TOLERANCE * abs(growth):
            eigenvalue = _refine(jacobian, estimate, _COARSE_TOLERANCE).eigenvalue
        eigenvalues.append(eigenvalue)
        highest_growth = max(highest_growth, _growth_rate(jacobian, eigenvalue))
    return np.array(sorted(eigenvalues, key=lambda each: -_growth_rate(jacobian, each)))


def search_modes(jacobian: ScaledJacobian, all_eigenvalues: Array | None) -> Eigendecomposition:
    """Return a few of the least stable modes with their eigenvectors, in no particular order.

    If `all_eigenvalues` are known, the modes are chosen from those, and none can be missed.
    """
    if all_eigenvalues is None:
        estimates = _krylov_estimates(jacobian)
    else:
        start = _random_vector(jacobian)
        candidates = all_eigenvalues[_candidate_indices(jacobian, all_eigenvalues)]
        estimates = [_Estimate(eigenvalue, start, residual=0.0) for eigenvalue in candidates]
    modes: list[_RefinedMode] = []
    for estimate in estimates:
        mode = _refine(jacobian, estimate, _FINE_TOLERANCE)
        # Two estimates may converge to one eigenvalue, which then agrees to six digits or more.
        min_separation = 1e-6 * abs(mode.eigenvalue)
        if all(abs(mode.eigenvalue - other.eigenvalue) > min_separation for other in modes):
            modes.append(mode)
    return Eigendecomposition(
        eigenvalues=np.array([mode.eigenvalue for mode in modes]),
        right=np.transpose([mode.right for mode in modes]),
        left=np.transpose([mode.left for mode in modes]),
    )


def _growth_rate(jacobian: ScaledJacobian, eigenvalue: complex) -> float:
    return float(jacobian.growth_rates(np.array([eigenvalue]))[0])


def _noise(jacobian: ScaledJacobian) -> Array:
    """Return a reproducible random vector, which is zero in the variables that never change."""
    return np.random.default_rng(0).standard_normal(jacobian.size) * ~jacobian.is_frozen


def _random_vector(jacobian: ScaledJacobian) -> Array:
    """Return a reproducible random change of the state that the model admits."""
    return jacobian.admissible(_noise(jacobian))


def _apply_inverse(jacobian: ScaledJacobian, solve: Solver, vector: Array) -> Array:
    """Return the solution for `vector`, with the conserved totals left out of both."""
    return jacobian.without_conserved(solve(jacobian.without_conserved(vector)))


def _krylov_estimates(jacobian: ScaledJacobian) -> list[_Estimate]:
    """Return estimates of the least stable modes from both Krylov spaces, least stable first."""
    start = _random_vector(jacobian)
    solvers = solvers_at_poles(jacobian, start, transposed=False)
    filtered = cayley_filtered(jacobian, solvers, start, _FILTER_SWEEPS)
    slow_modes = _ritz_pairs(jacobian, solvers, start, _BASIS_SIZE)
    oscillations = _ritz_pairs(jacobian, solvers, filtered, _BASIS_SIZE // 2)
    estimates = slow_modes + oscillations[:1]
    return sorted(estimates, key=lambda estimate: -_growth_rate(jacobian, estimate.eigenvalue))


def _candidate_indices(jacobian: ScaledJacobian, eigenvalues: Array) -> list[int]:
    """Return the indices of the least stable eigenvalues, and of the one that a step damps least.

    That last mode is a fast one if the time step is too long for the scheme.
    """
    indices = list(np.argsort(-jacobian.growth_rates(eigenvalues))[:_CANDIDATE_COUNT])
    least_damped = int(np.argmax(jacobian.growth_rates_under_scheme(eigenvalues)))
    if least_damped not in indices:
        indices.append(least_damped)
    return indices


def _ritz_pairs(
    jacobian: ScaledJacobian, solvers: PoleSolvers, start: Array, basis_size: int
) -> list[_Estimate]:
    """Return the least stable Ritz pairs of a Krylov space with about `basis_size` vectors."""
    basis = np.empty((jacobian.size, 0))
    for basis in rational_krylov_bases(jacobian, start[:, None], transposed=False, solvers=solvers):
        if basis.shape[1] >= basis_size:
            break
    if not basis.size:
        return []
    ritz_values, coordinates = scipy.linalg.eig(basis.T @ (jacobian.matrix @ basis))
    in_upper_half_plane = ritz_values.imag >= 0
    ritz_values = ritz_values[in_upper_half_plane]
    coordinates = coordinates[:, in_upper_half_plane]
    estimates = []
    for index in _candidate_indices(jacobian, ritz_values):
        vector = basis @ coordinates[:, index]
        residual = np.linalg.norm(jacobian.matrix @ vector - ritz_values[index] * vector)
        estimates.append(_Estimate(ritz_values[index], vector, float(residual)))
    return estimates


def _refine(jacobian: ScaledJacobian, estimate: _Estimate, tolerance: float) -> _RefinedMode:
    """Return the mode that shift-and-invert iterations reach from `estimate`.

    Each shift lies on the unstable side of the latest eigenvalue, and nearer to it than the last.
    Where eigenvalues crowd together, as on a fine grid, this leads to the least stable of them. It
    ends once the shift's distance is below `tolerance` times the mode's growth rate.
    """
    eigenvalue = estimate.eigenvalue
    right = estimate.vector.astype(complex)
    towards_growth = 1 if jacobian.is_continuous_time else np.exp(1j * np.angle(1 + eigenvalue))
    distance = max(
        min(estimate.residual, abs(eigenvalue)),
        abs(_growth_rate(jacobian, eigenvalue)) / _SHIFT_REDUCTION,
    )
    rounding_level = 1e-12 * jacobian.norm  # This ends the loop for a mode whose rate is zero.
    while True:
        shift = complex(eigenvalue + towards_growth * distance)
        solve = jacobian.shifted_solver(shift)
        offset, right = _nearest_to_shift(jacobian, solve, right)
        eigenvalue = shift + offset
        if distance < max(tolerance * abs(_growth_rate(jacobian, eigenvalue)), rounding_level):
            break
        distance = min(distance, abs(offset)) / _SHIFT_REDUCTION
    left = right.conj()
    for _ in range(3):  # The shift is so near that inverse iteration converges in a few steps.
        left = jacobian.without_conserved(solve(left / np.linalg.norm(left), "T"), transposed=True)
    return _RefinedMode(eigenvalue, right, left / (left @ right))


def _nearest_to_shift(
    jacobian: ScaledJacobian, solve: Solver, start: Array
) -> tuple[complex, Array]:
    """Return the offset from the shift of `solve` to the nearest eigenvalue, and the eigenvector.

    ARPACK finds them as the largest eigenvalue of (G − shift I)⁻¹, which is 1 / offset.
    """
    apply_inverse = partial(_apply_inverse, jacobian, solve)
    inverse = LinearOperator((jacobian.size, jacobian.size), apply_inverse, dtype=complex)
    # The eigenvalue need only be known to a tenth of its distance from the next shift.
    tolerance = 0.1 / _SHIFT_REDUCTION
    try:
        largest, vectors = eigs(inverse, k=1, v0=start, tol=tolerance, maxiter=100)
    except ArpackError:
        raise UnreliableJacobian("its slowest mode could not be found") from None
    return 1 / largest[0], vectors[:, 0]
