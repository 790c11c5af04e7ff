"""Where a decay is heading, from a linear model of its snapshots (Anderson's extrapolation)."""

import numpy as np

from tipcal.arrays import Array, divide_or_zero

_MEMORY = 16  # snapshots behind an estimate
_INDEPENDENT = 1e-5  # of its length: a difference that adds less to the others adds only error
_DAMPED = 0.3  # e-foldings per radian: a mode that rings more could swing out of the basin


def size(vector: Array, scale: Array) -> float:
    return float(np.abs(divide_or_zero(vector, scale)).max())


class Trail:
    """The latest snapshots at one stride, newest first: where each stride began and ended."""

    def __init__(self) -> None:
        self.before: list[Array] = []
        self.after: list[Array] = []
        self._stride = 0

    @property
    def move(self) -> Array:
        return self.after[0] - self.before[0]

    def add(self, before: Array, after: Array, stride: int) -> None:
        kept, self._stride = (_MEMORY - 1) * (stride == self._stride), stride
        self.before, self.after = [before, *self.before[:kept]], [after, *self.after[:kept]]

    def limit(self, scale: Array, rounding: Array) -> Array | None:
        """None unless the snapshots decay without ringing."""
        if len(self.before) < 2:
            return None
        before, after = (
            divide_or_zero(np.array(self.before), scale),
            divide_or_zero(np.array(self.after), scale),
        )
        basis, triangle = np.linalg.qr((before[:-1] - before[1:]).T)
        lengths = np.abs(np.diag(triangle))
        least = _INDEPENDENT * np.linalg.norm(triangle, axis=0)[: len(lengths)]
        rank = int(np.argmin(np.append(lengths > least.clip(100 * size(rounding, scale)), False)))
        if rank == 0:
            return None
        # `images` is what one stride makes of each direction of the basis.
        images = (after[:rank] - after[1 : rank + 1]).T @ np.linalg.inv(triangle[:rank, :rank])
        basis = basis[:, :rank]
        decay = basis.T @ images
        factors = np.linalg.eigvals(decay)
        allowed = np.maximum(0.5, np.exp(-_DAMPED * np.abs(np.angle(factors))) - 1e-12)
        if not (np.abs(factors) < allowed).all():
            return None
        way = np.linalg.solve(np.eye(rank) - decay, basis.T @ (after[0] - before[0]))
        return self.after[0] + scale * (images @ way)
