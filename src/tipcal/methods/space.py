"""The coordinates in which parameters move.

A parameter whose bounds exclude zero moves by its logarithm. Any other moves by
asinh(p / scale), which is linear through zero and logarithmic far from it. Either way a unit
step is a large change, called an e-folding.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.records.iteration import Edges, Progress
from tipcal.simulation.random import Stream
from tipcal.simulation.rest import Rest
from tipcal.simulation.simulator import Simulator
from tipcal.study import Study

ON_BOUND = 2e-3
"""Within this many e-foldings, a parameter counts as sitting on its bound."""


@dataclass(frozen=True)
class Step:
    change: Array
    """In e-foldings."""
    gain: float
    doubtful_gain: float = 0.0
    """What would be gained besides, if slopes within their errors were believed."""


@dataclass(frozen=True)
class Space:
    free: Array
    scale: Array
    logarithmic: Array
    lower: Array
    upper: Array

    @staticmethod
    def of(study: Study, scale: Array, edges: Edges | None = None) -> "Space":
        lower, upper = study.bounds
        logarithmic = (lower > 0) | (upper < 0)
        if edges is not None:
            lower, upper = np.maximum(lower, edges.lower), np.minimum(upper, edges.upper)
        return Space(study.free, scale, logarithmic, lower, upper)

    @staticmethod
    def during(study: Study, progress: Progress, edges: Edges | None = None) -> "Space":
        """With the scales that a search has found; before that, any will do."""
        scale = np.ones(len(study.free)) if progress.scale is None else progress.scale
        return Space.of(study, scale, edges)

    def bounds_met(self, values: Array) -> dict[int, str]:
        """The parameters that sit on a bound, and on which."""
        down, up = self.room(values)
        sitting = np.flatnonzero(np.minimum(-down, up) < ON_BOUND)
        return {int(i): "min" if -down[i] < up[i] else "max" for i in sitting}

    def position(self, values: Array) -> Array:
        """The coordinates of the free ones among all the model's parameters."""
        return self._forward(values[self.free])

    def room(self, values: Array) -> tuple[Array, Array]:
        """The steps that lead to the lower and the upper bounds."""
        here = self.position(values)
        down, up = self._forward(self.lower) - here, self._forward(self.upper) - here
        return np.minimum(down, 0), np.maximum(up, 0)

    def moved(self, values: Array, step: Array) -> Array:
        """All the model's parameters after a step. Bounds are met exactly."""
        down, up = self.room(values)
        there = self.position(values) + step
        sign = np.where(self.upper < 0, -1.0, 1.0)
        free = np.where(self.logarithmic, sign * np.exp(sign * there), np.sinh(there)) * self.scale
        free = np.where(step <= down + 1e-12, self.lower, free)
        free = np.where(step >= up - 1e-12, self.upper, free)
        result = values.copy()
        result[self.free] = np.where(step == 0, values[self.free], free)
        return result

    def stretch(self, values: Array) -> Array:
        """The change of each parameter per e-folding."""
        free = values[self.free]
        return np.where(self.logarithmic, np.abs(free), np.hypot(free, self.scale))

    def size(self, values: Array) -> Array:
        """Each parameter's magnitude, or its scale where it is zero."""
        return np.where(values[self.free], np.abs(values[self.free]), self.scale)

    def unit(self, index: int | np.integer, size: float) -> Array:
        """A step of one parameter."""
        return np.where(np.arange(len(self.free)) == index, size, 0.0)

    def inward(self, values: Array, sizes: Array) -> Array:
        """Steps of these sizes, upward unless the bounds leave more room the other way."""
        down, up = self.room(values)
        return np.where(
            (up >= sizes) | (up >= -down), np.minimum(sizes, up), np.maximum(-sizes, down)
        )

    def _forward(self, free: Array) -> Array:
        relative = free / self.scale
        logs = np.sign(relative) * np.log(np.where(self.logarithmic, np.abs(relative), 1.0))
        return np.where(self.logarithmic, logs, np.arcsinh(relative))


def find_scales(
    simulator: Simulator,
    rest: Rest,
    which: Array,
    bounds: tuple[Array, Array],
    columns: Array,
    timescale: float,
    seed: int,
) -> Array:
    """The size of a large change: a parameter's own, unless it starts at or very near zero."""
    scales = np.abs(rest.values[which])
    lower, upper = bounds
    steps = int(min(simulator.chunk, max(32, timescale)))

    def response(values: Array) -> Array:
        simulator.begin()
        return simulator.run(rest.state, values, steps, columns, Stream(seed, "scale")).seen

    for i in np.flatnonzero(lacks_scale(rest.values[which], bounds)):
        base = response(rest.values)
        spread = base.std(axis=1)
        sign = 1.0 if upper[i] >= -lower[i] else -1.0
        largest = min(upper[i] if sign > 0 else -lower[i], 1e30) - scales[i]
        found, effect = 0.0, False
        for size in largest / 2 * 10.0 ** np.arange(-60 if largest > 1e29 else -8, 1):
            values = rest.values.copy()
            values[which[i]] += sign * size
            try:
                seen = response(values)
            except ModelFailure:
                effect = True
                break
            # A shift may be as large as the mean; the fluctuations about it must stay alike.
            shift = np.abs(seen - base).max(axis=1)
            effect = bool((shift > np.maximum(np.abs(base).max(axis=1), 3 * spread) / 2).any())
            if not effect and (shift > 1e-3 * spread).any():
                quiet = simulator.run(rest.state, values, steps, columns).seen
                effect = bool((np.abs((seen - quiet - base).std(axis=1)) > 0.3 * spread).any())
            if effect:
                break
            found = 3 * size
        scales[i] = max(scales[i], min(found, largest) if effect or largest < 1e29 else 0) or 1.0
    return scales


def lacks_scale(start: Array, bounds: tuple[Array, Array]) -> Array:
    """Which parameters give no hint of their own size."""
    lower, upper = bounds
    width = np.where(np.isfinite(upper - lower), upper - lower, 0)
    return (lower <= 0) & (upper >= 0) & (np.abs(start) <= 1e-3 * width)
