"""The coordinates in which parameters move.

A parameter whose bounds exclude zero moves by its logarithm. Any other moves by
asinh(p / scale), which is linear through zero and logarithmic far from it. Either way a unit
step is a large change, called an e-folding.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.records.iteration import FailureBounds, Progress

ON_BOUND = 2e-3
"""Within this many e-foldings, a parameter counts as sitting on its bound."""


@dataclass(frozen=True)
class ParameterSpace:
    free: Array
    scale: Array
    logarithmic: Array
    lower: Array
    upper: Array

    @staticmethod
    def of(
        study: Study, scale: Array, failure_bounds: FailureBounds | None = None
    ) -> "ParameterSpace":
        lower, upper = study.bounds
        logarithmic = (lower > 0) | (upper < 0)
        if failure_bounds is not None:
            lower, upper = (
                np.maximum(lower, failure_bounds.lower),
                np.minimum(upper, failure_bounds.upper),
            )
        return ParameterSpace(study.free, scale, logarithmic, lower, upper)

    @staticmethod
    def during(
        study: Study, progress: Progress, failure_bounds: FailureBounds | None = None
    ) -> "ParameterSpace":
        """With the scales that a search has found; before that, any will do."""
        scale = np.ones(len(study.free)) if progress.scale is None else progress.scale
        return ParameterSpace.of(study, scale, failure_bounds)

    def bounds_met(self, values: Array) -> dict[int, str]:
        """The parameters that sit on a bound, and on which."""
        down, up = self.step_bounds(values)
        sitting = np.flatnonzero(np.minimum(-down, up) < ON_BOUND)
        return {int(i): "min" if -down[i] < up[i] else "max" for i in sitting}

    def position(self, values: Array) -> Array:
        """The coordinates of the free ones among all the model's parameters."""
        return self._forward(values[self.free])

    def step_bounds(self, values: Array) -> tuple[Array, Array]:
        """The steps that lead to the lower and the upper bounds."""
        here = self.position(values)
        down, up = self._forward(self.lower) - here, self._forward(self.upper) - here
        return np.minimum(down, 0), np.maximum(up, 0)

    def offset_bounds(self, values: Array, index: int) -> tuple[float, float]:
        """Return the `step_bounds` of the free parameter numbered `index`."""
        down, up = self.step_bounds(values)
        return down[index], up[index]

    def with_offset(self, values: Array, index: int, offset: float) -> Array:
        """Return all the model's parameters, with one free parameter moved by `offset`."""
        return self.moved(values, self.single_step(index, offset))

    def moved(self, values: Array, step: Array) -> Array:
        """All the model's parameters after a step. Bounds are met exactly."""
        down, up = self.step_bounds(values)
        there = self.position(values) + step
        sign = np.where(self.upper < 0, -1.0, 1.0)
        free = np.where(self.logarithmic, sign * np.exp(sign * there), np.sinh(there)) * self.scale
        free = np.where(step <= down + 1e-12, self.lower, free)
        free = np.where(step >= up - 1e-12, self.upper, free)
        result = values.copy()
        result[self.free] = np.where(step == 0, values[self.free], free)
        return result

    def change_per_e_folding(self, values: Array) -> Array:
        """The change of each parameter per e-folding."""
        free = values[self.free]
        return np.where(self.logarithmic, np.abs(free), np.hypot(free, self.scale))

    def size(self, values: Array) -> Array:
        """Each parameter's magnitude, or its scale where it is zero."""
        return np.where(values[self.free], np.abs(values[self.free]), self.scale)

    def single_step(self, index: int | np.integer, size: float) -> Array:
        """A step of one parameter."""
        return np.where(np.arange(len(self.free)) == index, size, 0.0)

    def offsets_within_bounds(self, values: Array, sizes: Array) -> Array:
        """Steps of these sizes, upward unless the bounds leave more room the other way."""
        down, up = self.step_bounds(values)
        return np.where(
            (up >= sizes) | (up >= -down), np.minimum(sizes, up), np.maximum(-sizes, down)
        )

    def _forward(self, free: Array) -> Array:
        relative = free / self.scale
        logs = np.sign(relative) * np.log(np.where(self.logarithmic, np.abs(relative), 1.0))
        return np.where(self.logarithmic, logs, np.arcsinh(relative))
