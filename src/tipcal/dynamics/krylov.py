"""Krylov spaces: small bases in which a large, sparse Jacobian G can be treated as a dense matrix.

Arnoldi's method builds a basis from products with an operator, and finds its outermost eigenvalues.
The rational Krylov method (Ruhe 1984) also applies (G − pole I)⁻¹ for several poles, and so finds
the eigenvalues near each pole. The eigenvalues of a matrix projected on to a basis are its Ritz
values.

Vectors are projected so that they change no conserved total of the model: see `scaled_jacobian`.
"""

from collections.abc import Callable, Iterator

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.scaled_jacobian import INVERSE_ITERATIONS, ScaledJacobian, Solver

PoleSolvers = dict[float, Solver]
"""For each of several real, positive poles, the solver for G − pole I."""

_POLE_RATIO = 10.0
"""The greatest ratio of neighbouring poles. Each pole costs an LU factorisation, but decay rates
that are far from every pole need a larger basis."""

_BREAKDOWN_TOLERANCE = 1e-10
"""A vector joins a basis only if more than this fraction of it is orthogonal to the basis. A lower
value would admit rounding errors as directions, and a higher one would limit the accuracy."""

_NEGLIGIBLE_SHARE = 1e-5
"""A mode's share in a random vector is below this fraction of a typical share with about this
probability. It is thus the chance that a filter ends before it has brought out a growing mode."""

_TINY = 1e-300  # This guards divisions by the norm of a vector that is zero.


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


def cayley_filtered(
    jacobian: ScaledJacobian, solvers: PoleSolvers, vector: Array, max_sweeps: int
) -> Array:
    """Return a unit vector in which the growing and the most weakly damped modes stand out.

    In a sweep, the vector is transformed by (G + c I)(G − pole I)⁻¹ for each pole, where −c is the
    pole's mirror image in the boundary of stability. That Cayley transform has a modulus of 1 along
    the boundary, and a larger one on the unstable side, whatever a mode's frequency. So a growing
    mode keeps at least its share of the random `vector`. The sweeps end once all that is left is
    far less than such a share, or else belongs to a single mode.
    """
    recent = [_normalised(jacobian.admissible(vector))]
    remaining = np.sqrt(jacobian.size)  # This is the vector's norm, over one mode's typical share.
    for _ in range(max_sweeps):
        vector = recent[-1]
        for pole, solve in solvers.items():
            # The boundary is the imaginary axis, or for a map the unit circle about −1.
            if jacobian.is_continuous_time:
                vector = vector + 2 * pole * solve(vector)
            else:
                vector = (1 + pole) * vector + pole * (2 + pole) * solve(vector)
        vector = jacobian.admissible(vector)
        remaining = min(remaining * np.linalg.norm(vector), 1 / _NEGLIGIBLE_SHARE)
        recent = [*recent[-2:], _normalised(vector)]
        # Successive vectors of one real mode, or of one complex pair, span only two dimensions.
        other_modes = np.linalg.svd(recent, compute_uv=False)[-1] if len(recent) == 3 else 1
        if remaining * other_modes < _NEGLIGIBLE_SHARE:
            break
    return recent[-1]


def arnoldi_ritz_values(operator: Callable[[Array], Array], start: Array, max_steps: int) -> Array:
    """Return estimates of an operator's outermost eigenvalues, by Arnoldi's method from `start`."""
    basis = [start / np.linalg.norm(start)]
    images = []
    while True:
        image = operator(basis[-1])
        images.append(image)
        remainder = image
        for _ in range(2):  # A second pass of Gram-Schmidt removes what rounding left of the first.
            remainder = remainder - np.transpose(basis) @ (basis @ remainder)
        is_new = np.linalg.norm(remainder) > _BREAKDOWN_TOLERANCE * np.linalg.norm(image)
        if len(basis) == max_steps or not is_new:
            return np.linalg.eigvals(basis @ np.transpose(images))
        basis.append(remainder / np.linalg.norm(remainder))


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
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=0), _TINY)
    for _ in range(2):  # A second pass of Gram-Schmidt removes what rounding left of the first.
        vectors = vectors - basis @ (basis.T @ vectors)
    directions, singular_values, _ = np.linalg.svd(vectors, full_matrices=False)
    # Normalising a small remainder magnifies its rounding errors, so both projections are repeated.
    directions = jacobian.admissible(
        directions[:, singular_values > _BREAKDOWN_TOLERANCE], transposed
    )
    return np.linalg.qr(directions - basis @ (basis.T @ directions))[0]


def _normalised(vector: Array) -> Array:
    return vector / max(np.linalg.norm(vector), _TINY)
