"""Small bases that hold what matters of a large, sparse Jacobian."""

from collections.abc import Iterator

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear import Linear

_POLES_APART = 10.0  # a pole resolves the rates within about this factor of its own
_NEW = 1e-10  # the share of a vector that must be new, for it to join the basis


def rational_bases(linear: Linear, start: Array, transposed: bool) -> Iterator[Array]:
    """Ever larger orthonormal bases, from `start` and its images under G and (G − pole)⁻¹.

    The poles spread over all of the model's rates, so a stiff model costs little more than any
    other (Ruhe's rational Krylov method). It ends when nothing new turns up.
    """
    matrix, form = (linear.matrix.T, "T") if transposed else (linear.matrix, "N")
    probe = start[:, 0]
    for _ in range(4):
        probe = linear.project(probe, transposed)
        probe = linear.solve(probe / max(np.linalg.norm(probe), 1e-300), form)
    slowest = 1 / max(float(np.linalg.norm(probe)), 1 / linear.norm)
    count = int(np.log(linear.norm / slowest) / np.log(_POLES_APART)) + 2
    solvers = [linear.solver(pole) for pole in np.geomspace(slowest / 2, linear.norm / 2, count)]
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
        for solve in (*solvers, None):
            if block.size:
                block = added(solve(block, form) if solve else matrix @ block)
                basis = np.hstack([basis, block])
        yield basis
