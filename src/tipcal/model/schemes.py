"""Turning a right-hand side into a step. Both take (x, p, t) here, and numba can compile both."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tipcal.arrays import Array, as_array

Timed = Callable[[Any, Any, float], Any]

_GAMMA = 1 - math.sqrt(0.5)
_DENSE = 200  # variables: beyond, a sparse solver is quicker even from plain Python
_DIFFERENCE = 1e-5  # of a variable; it decides only how fast Newton's method converges
_NEWTON_STEPS = 40
_CONVERGED, _ROUNDING = 1e-14, 1e-6  # corrections: small enough, and as small as they will get


class Scheme(NamedTuple):
    """Near an equilibrium, a step multiplies a mode of rate z / dt by top(z) / bottom(z)."""

    make: Callable[[Timed, float, Array], Timed]
    """From the right-hand side, dt, and each variable's typical size."""
    top: tuple[float, ...]
    bottom: tuple[float, ...] = (1,)


def _euler(rhs: Timed, dt: float, sizes: Array) -> Timed:
    def step(x: Array, p: Any, t: float) -> Array:
        slope = as_array(rhs(x, p, t))
        return x + dt * slope if slope.size == x.size else slope

    return step


def _runge_kutta(rhs: Timed, dt: float, sizes: Array) -> Timed:
    def step(x: Array, p: Any, t: float) -> Array:
        k1 = as_array(rhs(x, p, t))
        if k1.size != x.size:
            return k1  # Broadcasting would hide the wrong length from the check of shapes.
        k2 = as_array(rhs(x + 0.5 * dt * k1, p, t + 0.5 * dt))
        k3 = as_array(rhs(x + 0.5 * dt * k2, p, t + 0.5 * dt))
        k4 = as_array(rhs(x + dt * k3, p, t + dt))
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step


def _implicit(rhs: Timed, dt: float, sizes: Array) -> Timed:
    """Alexander's (1977) two-stage scheme: of second order, and it damps stiff modes fully."""
    h = _GAMMA * dt

    def dense(y: Array, p: Any, t: float, slope: Array, fresh: bool) -> Array:
        matrix = np.eye(len(y))
        for j in range(len(y)):
            moved, move = y.copy(), _DIFFERENCE * (abs(y[j]) + 1e-3 * sizes[j])
            moved[j] += move
            other = as_array(rhs(moved, p, t))
            for i in range(len(y)):
                matrix[i, j] -= h * (other[i] - slope[i]) / move
        return np.linalg.inv(matrix)

    invert = dense if len(sizes) <= _DENSE else SparseInverse(rhs, h, sizes)

    def stage(known: Array, guess: Array, p: Any, t: float) -> Array:
        """Solve y = known + h rhs(y). It gives NaN if Newton's method fails."""
        y, slope, last = guess, as_array(rhs(guess.copy(), p, t)), np.inf
        if slope.size != y.size:
            return slope
        inverse = invert(y, p, t, slope, False)
        for _ in range(_NEWTON_STEPS):
            change = inverse @ (known + h * slope - y)
            y = y + change
            size = np.max(np.abs(change) / (np.abs(y) + 1e-3 * sizes))
            if size < _CONVERGED or last <= size < _ROUNDING:
                return y
            slope = as_array(rhs(y.copy(), p, t))
            if size > max(0.1 * last, _ROUNDING):
                inverse = invert(y, p, t, slope, True)
            last = size
        return y * np.nan

    def step(x: Array, p: Any, t: float) -> Array:
        y = stage(x, x.copy(), p, t + h)
        if y.size != x.size:
            return y
        return stage(x + (1 - _GAMMA) / _GAMMA * (y - x), y, p, t + dt)

    return step


class SparseInverse:
    """Of I − h J. It is kept from step to step, until Newton's method asks for a fresh one."""

    def __init__(self, rhs: Timed, h: float, sizes: Array) -> None:
        self.rhs, self.h, self.sizes = rhs, h, sizes
        self.pattern: Any = None
        self.factors: Any = None

    def __call__(self, y: Array, p: Any, t: float, slope: Array, fresh: bool) -> Any:
        from scipy import sparse  # Model files import this module, and most need no scipy.
        from scipy.sparse.linalg import splu

        from tipcal.model.sparsity import Pattern

        def function(x: Array) -> Array:
            return as_array(self.rhs(x, p, t))

        if fresh or self.factors is None:
            moves = _DIFFERENCE * (np.abs(y) + 1e-3 * self.sizes)

            def entries_of(pattern: Pattern) -> Array:
                changes = pattern.responses(function, y, moves) - slope[pattern.rows]
                return changes / moves[pattern.columns]

            self.pattern = self.pattern or Pattern.of(function, y, 100 * moves)
            entries = entries_of(self.pattern)
            if not self.pattern.explains(function, y, moves, entries, _DIFFERENCE**2):
                self.pattern = self.pattern.union(Pattern.of(function, y, 100 * moves))
                entries = entries_of(self.pattern)
            jacobian = self.pattern.matrix(entries)
            self.factors = splu(sparse.csc_array(sparse.eye_array(len(y)) - self.h * jacobian))
        return self

    def __matmul__(self, residual: Array) -> Array:
        return self.factors.solve(residual)


SCHEMES = {
    "rk4": Scheme(_runge_kutta, (1, 1, 1 / 2, 1 / 6, 1 / 24)),
    "euler": Scheme(_euler, (1, 1)),
    "implicit": Scheme(_implicit, (1, 1 - 2 * _GAMMA), (1, -2 * _GAMMA, _GAMMA**2)),
}


def timeless(function: Callable[[Any, Any], Any]) -> Timed:
    def timed(x: Array, p: Any, t: float) -> Any:
        return function(x, p)

    return timed


def at_any_time(timed: Timed) -> Callable[[Any, Any], Any]:
    def function(x: Array, p: Any) -> Any:
        return timed(x, p, 0.0)

    return function
