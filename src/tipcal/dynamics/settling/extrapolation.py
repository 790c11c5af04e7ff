"""Estimating the limit of a decaying trajectory from snapshots (Anderson extrapolation).

A stride is the number of model steps between two snapshots. Near an equilibrium, one stride is an
affine map of the state. Its matrix is estimated in the subspace that the differences of the recent
snapshots span, and the limit is the fixed point of that estimate.
"""

import numpy as np

from tipcal.arrays import Array, divide_or_zero

_HISTORY_LENGTH = 16
"""An estimate uses at most this many strides. More can resolve more modes, but reach back to where
the decay was not yet linear."""
_MIN_INDEPENDENCE = 1e-5
"""A difference of snapshots is used only if this fraction of it is orthogonal to the newer ones. A
smaller fraction resolves weaker modes, but amplifies rounding and nonlinearity."""
_MIN_DAMPING = 0.3
"""No limit is given if a mode's decay rate is below this fraction of its angular frequency. Such an
oscillation may yet carry the model out of the basin of attraction. A larger value is safer, but
leaves more models to plain stepping."""


def scaled_max_norm(vector: Array, scale: Array) -> float:
    """Return the largest |vector / scale|, ignoring the entries whose scale is zero."""
    return float(np.abs(divide_or_zero(vector, scale)).max())


class SnapshotHistory:
    """The states at the start and the end of the latest strides of one length, newest first."""

    def __init__(self) -> None:
        self.starts: list[Array] = []
        self.end_states: list[Array] = []
        """The state at the end of each stride, the latest first."""
        self._stride = 0

    @property
    def last_change(self) -> Array:
        """The change of the state over the latest stride."""
        return self.end_states[0] - self.starts[0]

    def add(self, start: Array, end: Array, stride: int) -> None:
        """Record a stride, and forget the earlier ones if their length was different."""
        kept = _HISTORY_LENGTH - 1 if stride == self._stride else 0
        self.starts = [start, *self.starts[:kept]]
        self.end_states = [end, *self.end_states[:kept]]
        self._stride = stride

    def extrapolated_limit(self, scale: Array, rounding: Array) -> Array | None:
        """Return the state to which the snapshots converge, or None unless they are well damped.

        `scale` is the typical change of each variable, and `rounding` is its rounding error.
        """
        if len(self.starts) < 2:
            return None
        starts = divide_or_zero(np.array(self.starts), scale)
        ends = divide_or_zero(np.array(self.end_states), scale)
        basis, triangle = np.linalg.qr((starts[:-1] - starts[1:]).T)
        rank = _numerical_rank(triangle, scaled_max_norm(rounding, scale))
        if rank == 0:
            return None
        basis = basis[:, :rank]
        # Each column of `images` is what one stride makes of a vector of the basis.
        images = (ends[:rank] - ends[1 : rank + 1]).T @ np.linalg.inv(triangle[:rank, :rank])
        stride_matrix = basis.T @ images
        if not _is_well_damped(np.linalg.eigvals(stride_matrix)):
            return None
        last_change = basis.T @ (ends[0] - starts[0])
        start_to_limit = np.linalg.solve(np.eye(rank) - stride_matrix, last_change)
        return self.end_states[0] + scale * (images @ start_to_limit)


def _numerical_rank(triangle: Array, rounding: float) -> int:
    """Return how many leading columns are independent, given the R of their QR decomposition."""
    orthogonal_parts = np.abs(np.diag(triangle))
    lengths = np.linalg.norm(triangle, axis=0)[: len(orthogonal_parts)]
    # A new direction must also be known to two digits in spite of rounding.
    is_independent = orthogonal_parts > np.maximum(_MIN_INDEPENDENCE * lengths, 100 * rounding)
    return len(is_independent) if is_independent.all() else int(is_independent.argmin())


def _is_well_damped(eigenvalues: Array) -> bool:
    """Return whether every mode halves in a stride, or decays quickly for its frequency."""
    # The small margin excludes an eigenvalue of 1, which has no limit.
    max_moduli = np.exp(-_MIN_DAMPING * np.abs(np.angle(eigenvalues))) - 1e-12
    return bool((np.abs(eigenvalues) < np.maximum(0.5, max_moduli)).all())
