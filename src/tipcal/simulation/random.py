"""Streams of normal numbers that depend only on what they are for.

The generator is SFC64, as in numpy, and normals come from the ziggurat of Marsaglia and Tsang
(2000). Both are written out here so that they compile into one loop: numpy's own take several
times as long, which would be most of a small model's step.
"""

import math
import zlib

import numba
import numpy as np

from tipcal.arrays import Array

_LAYERS = 1024
_TAIL = 4.038849846109505  # where the tail begins, for this many layers of equal area
_U = np.uint64


def _layer_edges() -> Array:
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)

_State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@numba.njit(forceinline=True)
def _next(state: _State) -> tuple[np.uint64, _State]:
    a, b, c, count = state
    bits = a + b + count
    turned = (c << _U(24)) | (c >> _U(40))
    return bits, (b ^ (b >> _U(11)), c + (c << _U(3)), turned + bits, count + _U(1))


@numba.njit(forceinline=True)
def _uniform(state: _State) -> tuple[float, _State]:
    bits, state = _next(state)
    return (float(np.int64(bits >> _U(11))) + 1.0) * 2.0**-53, state


@numba.njit(forceinline=True)
def _point(state: _State) -> tuple[float, np.uint64, _State]:
    bits, state = _next(state)
    layer = bits & _U(_LAYERS - 1)
    return float(np.int64(bits) >> 11) * 2.0**-52 * _EDGES[layer], layer, state


@numba.njit(nogil=True, error_model="numpy")
def _fill(saved: Array, out: Array) -> None:
    state = (saved[0], saved[1], saved[2], saved[3])
    i, size, x, layer = _U(0), _U(out.size), 0.0, _U(0)
    while True:
        # Points well inside a layer have a loop without calls, which keeps the state in registers.
        while i < size:
            x, layer, state = _point(state)
            out[i] = x
            if abs(x) >= _EDGES[layer + _U(1)]:
                break
            i += _U(1)
        if i == size:
            break
        u, state = _uniform(state)
        if layer == 0:
            v, state = _uniform(state)
            while (math.log(u) / _TAIL) ** 2 > -2 * math.log(v):
                u, state = _uniform(state)
                v, state = _uniform(state)
            out[i] = math.copysign(_TAIL - math.log(u) / _TAIL, x)
            i += _U(1)
        else:
            low, high = _HEIGHTS[layer], _HEIGHTS[layer + _U(1)]
            i += _U(low + u * (high - low) < math.exp(-0.5 * x * x))
    saved[0], saved[1], saved[2], saved[3] = state


def seed_sequence(seed: int, *purpose: int | str) -> np.random.SeedSequence:
    """The entropy for one purpose, such as (iteration, stage, member)."""
    key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in purpose]
    return np.random.SeedSequence(seed, spawn_key=key)


class Stream:
    """The noise of one run. Equal arguments give equal numbers, however they are drawn."""

    def __init__(self, seed: int, *purpose: int | str, amplitude: float = 1.0) -> None:
        self._key = seed, purpose
        self._state = np.random.SFC64(seed_sequence(seed, *purpose)).state["state"]["state"].copy()
        self.amplitude = float(amplitude)
        """The factor on the model's noise."""
        self.position = 0
        """Steps served so far, for programs that draw their own noise."""

    def normals(self, steps: int, width: int) -> Array:
        out = np.empty(steps * width)
        _fill(self._state, out)
        return out.reshape(steps, width)

    def scaled(self, amplitude: float) -> "Stream":
        """The same numbers again, for noise of another size."""
        return Stream(self._key[0], *self._key[1], amplitude=amplitude)

    def child(self, *purpose: int | str) -> "Stream":
        return Stream(self._key[0], *self._key[1], *purpose)

    def seed(self) -> int:
        """A positive 32-bit seed for the stretch that starts at `position`."""
        entropy = seed_sequence(self._key[0], *self._key[1], self.position)
        return int(entropy.generate_state(1)[0] % (2**31 - 2)) + 1


def search_noise(seed: int, member: int) -> Stream:
    """One series of noise serves a whole search, so that any two of its runs are a pair."""
    return Stream(seed, "search", member)
