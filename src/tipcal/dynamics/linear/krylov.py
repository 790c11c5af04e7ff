"""Krylov spaces: small bases in which a large, sparse Jacobian G can be treated as a dense matrix.

Arnoldi's method builds a basis from products with an operator, and finds its outermost eigenvalues.
The rational Krylov method (Ruhe 1984) also applies (G − pole I)⁻¹ for several poles, and so finds
the eigenvalues near each pole. The eigenvalues of a matrix projected on to a basis are its Ritz
values.

Vectors are projected so that they change no conserved total of the model: see `scaled_jacobian`.
"""

from collections.abc import Callable, Iterator

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.linear.scaled_jacobian import ScaledJacobian, Solver
from tipcal.model.equations import INVERSE_ITERATIONS

PoleSolvers = dict[float, Solver]
"""For each of several real, positive poles, the solver for G − pole I."""

_POLE_RATIO = 10.0
"""The greatest ratio of neighbouring poles. Each pole costs an LU factorisation, but decay rates
that are far from every pole need a larger basis."""

_BREAKDOWN_TOLERANCE = 1e-10
"""A vector joins a basis only if more than this fraction of it is orthogonal to the basis. A lower
value would admit rounding errors as directions, and a higher one would limit the accuracy."""

_MIN_ADMISSIBLE_SHARE = 1e-3
"""Nor does it join if less than this fraction keeps to the model's totals and algebraic equations.
The projection on to those is exact only to about a hundredth of that."""

_NEGLIGIBLE_SHARE = 1e-5
"""A mode's share in a random vector is below this fraction of a typical share with about this
probability. It is thus the chance that `all_modes_decay` overlooks a growing mode."""
_MAX_PROOF_SWEEPS = 80
"""It gives up after this many sweeps. A model that only diffuses needs about ten."""


def solvers_at_poles(jacobian: ScaledJacobian, probe: Array, transposed: bool) -> PoleSolvers:
    """Return solvers at poles that are spaced geometrically over the decay rates of G.

    The fastest rate is bounded by the norm of G. The slowest is estimated by inverse iteration from
    the vector `probe`, with G's transpose if `transposed`.
    """
    form = "T" if transposed else "N"
    for _ in range(INVERSE_ITERATIONS):
        probe = jacobian.solve(_normalised(jacobian.without_conserved(probe, transposed)), form)
    fastest = jacobian.norm
    slowest = 1 / max(float(np.linalg.norm(probe)), 1 / fastest)
    count = int(np.log(fastest / slowest) / np.log(_POLE_RATIO)) + 2
    poles = np.geomspace(slowest / 2, fastest / 2, count)
    return {pole: jacobian.shifted_solver(pole) for pole in poles}


def _cayley_sweep(jacobian: ScaledJacobian, solvers: PoleSolvers, vector: Array) -> Array:
    """Return `vector` after a Cayley transform at each pole.

    The transform is (G + c I)(G − pole I)⁻¹, where −c is the pole's mirror image in the boundary of
    stability. It is scaled to have a modulus of 1 along that boundary. So it shrinks every mode
    that decays and no mode that grows, whatever their frequencies.
    """
    for pole, solve in solvers.items():
        # The boundary is the imaginary axis, or for a map the unit circle about −1.
        if jacobian.is_continuous_time:
            vector = vector + 2 * pole * solve(vector)
        else:
            vector = (1 + pole) * vector + pole * (2 + pole) * solve(vector)
    return jacobian.without_conserved(vector)


def cayley_filtered(
    jacobian: ScaledJacobian, solvers: PoleSolvers, vector: Array, sweeps: int
) -> Array:
    """Return a unit vector in which the growing and the most weakly damped modes stand out."""
    for _ in range(sweeps):
        vector = _normalised(jacobian.admissible(_cayley_sweep(jacobian, solvers, vector)))
    return vector


def all_modes_decay(jacobian: ScaledJacobian, solvers: PoleSolvers, noise: Array) -> bool:
    """Return whether Cayley transforms wipe out a vector of standard normal `noise`.

    A growing mode would keep its share of the vector, which is of order 1. So True is as good as a
    proof of stability. False may also mean that an oscillation is only weakly damped.
    """
    vector, fastest = noise, max(solvers)
    for _ in range(2):  # This removes what any algebraic equations forbid, and little else.
        vector = fastest * solvers[fastest](vector)
    for _ in range(_MAX_PROOF_SWEEPS):
        vector = _cayley_sweep(jacobian, solvers, vector)
        size = np.linalg.norm(vector)
        if not _NEGLIGIBLE_SHARE <= size < 1e100:  # Any larger, and it might overflow.
            return bool(size < _NEGLIGIBLE_SHARE)
    return False


def arnoldi(
    operator: Callable[[Array], Array], start: Array, max_steps: int
) -> tuple[Array, Array]:
    """Return estimates of an operator's outermost eigenvalues, and the norms of their residuals."""
    basis = np.zeros((max_steps + 1, len(start)))
    hessenberg = np.zeros((max_steps + 1, max_steps))
    basis[0] = _normalised(start)
    for count in range(1, max_steps + 1):
        image = remainder = operator(basis[count - 1])
        for _ in range(2):  # A second pass of Gram-Schmidt removes what rounding left of the first.
            weights = basis[:count] @ remainder
            remainder = remainder - weights @ basis[:count]
            hessenberg[:count, count - 1] += weights
        length = hessenberg[count, count - 1] = np.linalg.norm(remainder)
        if length <= _BREAKDOWN_TOLERANCE * np.linalg.norm(image):
            break
        basis[count] = remainder / length
    values, vectors = np.linalg.eig(hessenberg[:count, :count])
    return values.astype(complex), length * np.abs(vectors[-1])


def rational_krylov_bases(
    jacobian: ScaledJacobian, start: Array, transposed: bool, solvers: PoleSolvers | None = None
) -> Iterator[Array]:
    """Yield ever larger orthonormal bases, as (variable, vector), until no new direction is found.

    The first vectors span the columns of `start`. Each round applies (G − pole I)⁻¹ for every pole
    and then G itself, or their transposes, each to the latest vectors. The poles spread over all of
    the model's rates, so a stiff model costs little more than any other.
    """
    matrix = jacobian.matrix.T if transposed else jacobian.matrix
    form = "T" if transposed else "N"
    solvers = solvers or solvers_at_poles(jacobian, start[:, 0], transposed)
    latest = _new_directions(jacobian, np.zeros((jacobian.size, 0)), start, transposed)
    basis = latest
    while latest.size:
        for solve in solvers.values():
            latest = _new_directions(jacobian, basis, solve(latest, form), transposed)
            basis = np.hstack([basis, latest])
            if not latest.size:
                break
        if latest.size:
            latest = _new_directions(jacobian, basis, matrix @ latest, transposed)
            basis = np.hstack([basis, latest])
        yield basis


def _new_directions(
    jacobian: ScaledJacobian, basis: Array, vectors: Array, transposed: bool
) -> Array:
    """Return an orthonormal basis of the part of `vectors` that is orthogonal to `basis`."""
    vectors = jacobian.without_conserved(vectors, transposed)
    vectors = divide_or_zero(vectors, np.linalg.norm(vectors, axis=0))
    for _ in range(2):  # A second pass of Gram-Schmidt removes what rounding left of the first.
        vectors = vectors - basis @ (basis.T @ vectors)
    directions = _directions_longer_than(_BREAKDOWN_TOLERANCE, vectors)
    # Normalising a small remainder magnifies its rounding errors, so both projections are repeated.
    # A direction that they shorten much consisted of nothing else.
    while directions.size:
        projected = jacobian.admissible(directions, transposed)
        projected = projected - basis @ (basis.T @ projected)
        is_clean = np.linalg.norm(projected, axis=0).min() > 1 / 2
        directions = _directions_longer_than(_MIN_ADMISSIBLE_SHARE, projected)
        if is_clean:
            break
    return directions


def _directions_longer_than(length: float, vectors: Array) -> Array:
    """Return the left singular vectors whose singular values exceed `length`."""
    directions, singular_values, _ = np.linalg.svd(vectors, full_matrices=False)
    return directions[:, singular_values > length]


def _normalised(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1)
