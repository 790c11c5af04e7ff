"""A seasonal model as one without seasons, whose step is a whole cycle (its Poincaré map)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tipcal.arrays import Array, as_array
from tipcal.model.schemes import Timed

MAX_CARRIED = 32
"""Up to this many variables, the noise of each step is carried to the cycle's end exactly."""


@dataclass(frozen=True)
class Seasons:
    substep: Timed
    dt: float
    count: int

    def cycle(self) -> Callable[[Array, Any], Array]:
        substep, dt, count = self.substep, self.dt, self.count

        def step(x: Array, p: Any) -> Array:
            y = x.copy()
            for k in range(count):
                y = as_array(substep(y, p, k * dt))
                if y.size != x.size:
                    break
            return y

        return step

    def means(self, observe: Timed | None) -> Callable[[Array, Any], Array]:
        """The observables and the state, averaged over the noise-free cycle that starts at x."""
        substep, dt, count, seen = self.substep, self.dt, self.count, observe or _nothing

        def means(x: Array, p: Any) -> Array:
            y = x.copy()
            own, state = as_array(seen(y, p, 0.0)), x.copy()
            for k in range(1, count):
                y = as_array(substep(y, p, (k - 1) * dt))
                own += as_array(seen(y, p, k * dt))
                state += y
            return np.concatenate((own, state)) / count

        return means

    def carry(self, noise: Callable[[Array, float], Array], x: Array, p: Any) -> Array:
        """A matrix of the noise that a cycle gathers, from that of the step at each (x, t)."""
        covariance, steps = np.zeros((len(x),) * 2), np.zeros(len(x))
        for k in range(self.count):
            own = noise(x, k * self.dt)
            own = np.diag(own) if own.ndim == 1 else own
            # Long enough for single precision, as the noise need not be exact.
            steps = np.maximum(steps, np.maximum(1e-4 * np.abs(x), np.abs(own).max(axis=1)))
            moves = np.diag(np.where(steps > 0, steps, 1e-6))
            ends = [as_array(self.substep(x + move, p, k * self.dt)) for move in (0, *moves)]
            x, jacobian = ends[0], (np.array(ends[1:]) - ends[0]).T / np.diag(moves)
            covariance = jacobian @ covariance @ jacobian.T + own @ own.T
        # The symmetric root changes smoothly with the parameters, as paired runs need.
        spread = np.sqrt(np.diag(covariance)).clip(1e-300)
        sizes, directions = np.linalg.eigh(covariance / spread / spread[:, None])
        return spread[:, None] * directions * np.sqrt(sizes * (sizes > 1e-14)) @ directions.T


def _nothing(x: Array, p: Any, t: float) -> Array:
    return np.empty(0)
