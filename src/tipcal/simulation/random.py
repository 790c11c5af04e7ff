"""Reproducible streams of standard normal numbers.

A stream is determined by the study's seed and by its purpose, a few labels such as (iteration,
stage, member). So its numbers do not depend on the order in which jobs run.

The random bits come from the generator SFC64, as in numpy. They become normal numbers by the
ziggurat method of Marsaglia and Tsang (2000), which covers the density exp(−x²/2) with a stack of
rectangular layers of equal area. It draws a point in a random layer, and accepts it if it lies
under the density. Both algorithms are written out here so that they compile into one loop. numpy's
own take several times as long, which would be most of the time of a small model's step.
"""

import math
import zlib

import numba
import numpy as np
from numpy import uint64

from tipcal.arrays import Array

_LAYERS = 1024
"""The number of the ziggurat's layers, a power of two. With more, fewer points need the slow test
against the density, but the tables take more of the cache. Any change alters all random numbers."""
_TAIL_START = 4.038849846109505
"""The x at which the bottom layer gives way to the tail. With this value, `_LAYERS` layers of equal
area end exactly at the density's peak."""


def _layer_half_widths() -> Array:
    """Return the half-width of each layer from the bottom up, followed by zero for the peak.

    The bottom layer is widened so that its area includes that of the tail.
    """
    height = math.exp(-0.5 * _TAIL_START**2)
    tail_area = math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    area = _TAIL_START * height + tail_area
    widths = [area / height, _TAIL_START]
    while len(widths) < _LAYERS:
        next_height = area / widths[-1] + math.exp(-0.5 * widths[-1] ** 2)
        widths.append(math.sqrt(-2 * math.log(next_height)))
    return np.array([*widths, 0.0])


_HALF_WIDTHS = _layer_half_widths()
_HEIGHTS = np.exp(-0.5 * _HALF_WIDTHS**2)

_GeneratorState = tuple[uint64, uint64, uint64, uint64]

# Integer literals below are wrapped in uint64, or numba would give the results a signed type.


@numba.njit(forceinline=True)
def _next_bits(state: _GeneratorState) -> tuple[uint64, _GeneratorState]:
    """Return 64 random bits from SFC64, and the generator's next state."""
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << uint64(24)) | (c >> uint64(40))
    return bits, (b ^ (b >> uint64(11)), c + (c << uint64(3)), rotated + bits, counter + uint64(1))


@numba.njit(forceinline=True)
def _next_uniform(state: _GeneratorState) -> tuple[float, _GeneratorState]:
    """Return a uniform number in (0, 1], made of the top 53 bits, and the next state."""
    bits, state = _next_bits(state)
    return (float(np.int64(bits >> uint64(11))) + 1.0) * 2.0**-53, state


@numba.njit(forceinline=True)
def _next_candidate(state: _GeneratorState) -> tuple[float, uint64, _GeneratorState]:
    """Return a uniform x within a random layer, that layer's index, and the next state.

    The lowest bits choose the layer, and the top 53 give x with its sign.
    """
    bits, state = _next_bits(state)
    layer = bits & uint64(_LAYERS - 1)
    return float(np.int64(bits) >> 11) * 2.0**-52 * _HALF_WIDTHS[layer], layer, state


@numba.njit(nogil=True, error_model="numpy")
def _fill_with_normals(saved_state: Array, normals: Array) -> None:
    """Fill the vector `normals`, and advance the generator's `saved_state` in place."""
    state = (saved_state[0], saved_state[1], saved_state[2], saved_state[3])
    size = uint64(normals.size)
    i = uint64(0)
    x = 0.0
    layer = uint64(0)
    while True:
        # Most points are narrower than the layer above, and so certainly lie under the density.
        # Their loop calls no functions, which keeps the state in registers.
        while i < size:
            x, layer, state = _next_candidate(state)
            normals[i] = x
            if abs(x) >= _HALF_WIDTHS[layer + uint64(1)]:
                break
            i += uint64(1)
        if i == size:
            break
        u, state = _next_uniform(state)
        if layer == 0:
            # The point stands for the tail, which is sampled by rejection from an exponential.
            v, state = _next_uniform(state)
            while (math.log(u) / _TAIL_START) ** 2 > -2 * math.log(v):
                u, state = _next_uniform(state)
                v, state = _next_uniform(state)
            normals[i] = math.copysign(_TAIL_START - math.log(u) / _TAIL_START, x)
            i += uint64(1)
        else:
            # The point is kept, by moving on, if a random height in the layer is under the density.
            bottom, top = _HEIGHTS[layer], _HEIGHTS[layer + uint64(1)]
            i += uint64(bottom + u * (top - bottom) < math.exp(-0.5 * x * x))
    saved_state[0], saved_state[1], saved_state[2], saved_state[3] = state


def seed_sequence(seed: int, *purpose: int | str) -> np.random.SeedSequence:
    """Return numpy's seed sequence for one purpose, such as (iteration, stage, member)."""
    key = [zlib.crc32(label.encode()) if isinstance(label, str) else label for label in purpose]
    return np.random.SeedSequence(seed, spawn_key=key)


class Stream:
    """The noise of one run.

    Streams with the same seed and purpose give the same numbers, however many are drawn at a time.
    """

    def __init__(self, seed: int, *purpose: int | str, amplitude: float = 1.0) -> None:
        self._root_seed = seed
        self._purpose = purpose
        generator = np.random.SFC64(seed_sequence(seed, *purpose))
        self._generator_state = generator.state["state"]["state"].copy()
        self.amplitude = float(amplitude)
        """The factor by which the simulator multiplies the model's noise."""
        self.position = 0
        """The number of steps that an external program has run with this stream so far."""

    def normals(self, steps: int, sources: int) -> Array:
        """Return the next standard normal numbers, as (step, source), without `amplitude`."""
        normals = np.empty(steps * sources)
        _fill_with_normals(self._generator_state, normals)
        return normals.reshape(steps, sources)

    def scaled(self, amplitude: float) -> "Stream":
        """Return a stream that gives the same numbers from the start, with another `amplitude`."""
        return Stream(self._root_seed, *self._purpose, amplitude=amplitude)

    def child(self, *purpose: int | str) -> "Stream":
        """Return an independent stream, whose purpose has these further labels."""
        return Stream(self._root_seed, *self._purpose, *purpose)

    def seed(self) -> int:
        """Return the seed for a program's launch at `position`. It is positive, and below 2³¹."""
        sequence = seed_sequence(self._root_seed, *self._purpose, self.position)
        return int(sequence.generate_state(1)[0] % (2**31 - 2)) + 1


def search_noise(seed: int, member: int) -> Stream:
    """Return the stream that one ensemble member uses for all its runs during a search.

    With these common random numbers, most sampling error cancels in the difference of two runs.
    """
    return Stream(seed, "search", member)
