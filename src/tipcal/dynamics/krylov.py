"""Small bases that hold what matters of a large, sparse Jacobian."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from tipcal.arrays import Array

if TYPE_CHECKING:
    from tipcal.dynamics.linearisation import Linearisation

Solvers = dict[float, Callable[..., Array]]
"""For each of several real poles, what solves (G − pole) x = b."""

_POLES_APART = 10.0  # a pole resolves the rates within about this factor of its own
_NEW = 1e-10  # the share of a vector that must be new, for it to join the basis


def solvers_at_poles(linear: "Linearisation", probe: Array, transposed: bool) -> Solvers:
    """Return solvers at poles that spread over all rates which the vector `probe` holds."""
    for _ in range(4):
        probe = linear.project(probe, transposed)
        probe = linear.solve(probe / max(np.linalg.norm(probe), 1e-300), "T" if transposed else "N")
    slowest = 1 / max(float(np.linalg.norm(probe)), 1 / linear.norm)
    count = int(np.log(linear.norm / slowest) / np.log(_POLES_APART)) + 2
    return {pole: linear.solver(pole) for pole in np.geomspace(slowest / 2, linear.norm / 2, count)}


def cayley_filtered(linear: "Linearisation", solvers: Solvers, vector: Array, sweeps: int) -> Array:
    """Return `vector` after `sweeps` Cayley transforms at each pole, with a length of 1.

    The transform (G + zero)(G − pole)⁻¹ has one modulus all along the boundary of stability, and a
    larger one beyond it. So whatever their frequencies, growing modes gain on all others, and
    weakly damped oscillations on the rest.
    """
    for _ in range(sweeps):
        for pole, solve in solvers.items():
            zero = pole if linear.is_continuous_time else pole / (1 + pole)
            vector = vector + (pole + zero) * solve(vector)
        vector = linear.project(vector)
        vector = vector / max(np.linalg.norm(vector), 1e-300)
    return vector


def ritz_values(operator: Callable[[Array], Array], start: Array, count: int) -> Array:
    """Return estimates of an operator's outermost eigenvalues, by `count` steps of Arnoldi."""
    basis, images = [start / np.linalg.norm(start)], []
    while True:
        images.append(new := operator(basis[-1]))
        for _ in range(2):
            new = new - np.transpose(basis) @ (basis @ new)
        if len(basis) == count or not np.linalg.norm(new) > _NEW * np.linalg.norm(images[-1]):
            return np.linalg.eigvals(basis @ np.transpose(images))
        basis.append(new / np.linalg.norm(new))


def rational_bases(
    linear: "Linearisation", start: Array, transposed: bool, solvers: Solvers | None = None
) -> Iterator[Array]:
    """Ever larger orthonormal bases, from `start` and its images under G and (G − pole)⁻¹.

    The poles spread over all of the model's rates, so a stiff model costs little more than any
    other (Ruhe's rational Krylov method). It ends when nothing new turns up.
    """
    matrix, form = (linear.matrix.T, "T") if transposed else (linear.matrix, "N")
    solvers = solvers or solvers_at_poles(linear, start[:, 0], transposed)
    basis = np.zeros((linear.size, 0))

    def added(block: Array) -> Array:
        block = linear.project(block, transposed)
        block = block / np.maximum(np.linalg.norm(block, axis=0), 1e-300)
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        block = linear.project(directions[:, sizes > _NEW], transposed)
        return np.linalg.qr(block - basis @ (basis.T @ block))[0]

    basis = block = added(start)
    while block.size:
        for solve in (*solvers.values(), None):
            if block.size:
                block = added(solve(block, form) if solve else matrix @ block)
                basis = np.hstack([basis, block])
        yield basis
