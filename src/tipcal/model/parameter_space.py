"""The coordinates in which a search moves the free parameters.

A parameter p whose bounds exclude zero has the coordinate ±log|p / scale|, with the sign of p. Any
other has asinh(p / scale), which is linear through zero and logarithmic far from it. Either way a
unit step is one e-folding.

Throughout, `values` is the vector of all the model's parameter values, free or not, while a step or
a position has one entry for each free parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array

ON_BOUND = 2e-3
"""Within this many e-foldings of a bound, a parameter counts as lying on it. If this is smaller,
the small adjustments that bring held means back after a step take a parameter off its bound; if it
is larger, bounds are reported that do not limit the search."""
STEP_ROUNDING = 1e-12
"""An allowance, in e-foldings, for rounding in the conversion to and from the coordinates."""


class StepBounds(NamedTuple):
    """The least (≤ 0) and the greatest (≥ 0) step allowed to each free parameter, in e-foldings."""

    lower: Array
    upper: Array

    def within(self, radius: Array | float) -> "StepBounds":
        """Return these bounds, narrowed so that no step is longer than `radius`."""
        return StepBounds(np.maximum(self.lower, -radius), np.minimum(self.upper, radius))

    @property
    def is_on_bound(self) -> Array:
        """Whether each parameter lies on one of its bounds."""
        return np.minimum(-self.lower, self.upper) < ON_BOUND


@dataclass(frozen=True)
class ParameterSpace:
    """The coordinates and bounds of the free parameters. Each array has an entry for each."""

    names: Sequence[str]
    free_indices: Array
    """Their indices among all the model's parameters."""
    scale: Array
    """The size of a large change of each, in its unit."""
    is_logarithmic: Array
    lower: Array
    """Their lower bounds, as parameter values and not as coordinates."""
    upper: Array

    def active_bounds(self, values: Array) -> dict[int, str]:
        """Return "min" or "max" for each free parameter that lies on a bound, by its index."""
        bounds = self.step_bounds(values)
        return {
            int(i): "min" if -bounds.lower[i] < bounds.upper[i] else "max"
            for i in np.flatnonzero(bounds.is_on_bound)
        }

    def position(self, values: Array) -> Array:
        """Return the coordinates of the free parameters."""
        return self._coordinates(values[self.free_indices])

    def step_between(self, start_values: Array, end_values: Array) -> Array:
        """Return the step that leads from one set of parameter values to another."""
        return self.position(end_values) - self.position(start_values)

    def step_bounds(self, values: Array) -> StepBounds:
        """Return the steps that lead from `values` to the lower and to the upper bounds."""
        position = self.position(values)
        return StepBounds(
            lower=np.minimum(self._coordinates(self.lower) - position, 0),
            upper=np.maximum(self._coordinates(self.upper) - position, 0),
        )

    def offset_bounds(self, values: Array, index: int) -> tuple[float, float]:
        """Return the `step_bounds` of the free parameter numbered `index`."""
        bounds = self.step_bounds(values)
        return bounds.lower[index], bounds.upper[index]

    def with_offset(self, values: Array, index: int, offset: float) -> Array:
        """Return all the model's parameter values, with one free parameter moved by `offset`.

        An offset is a step of one parameter alone, as is taken for a finite difference.
        """
        return self.moved(values, self.single_step(index, offset))

    def moved(self, values: Array, step: Array) -> Array:
        """Return all the model's parameter values after a step.

        A parameter that reaches or passes a bound gets exactly the bound's value, and one that
        does not move keeps exactly its value.
        """
        bounds = self.step_bounds(values)
        free_values = self._free_values(self.position(values) + step)
        free_values = np.where(step <= bounds.lower + STEP_ROUNDING, self.lower, free_values)
        free_values = np.where(step >= bounds.upper - STEP_ROUNDING, self.upper, free_values)
        new_values = values.copy()
        new_values[self.free_indices] = np.where(step == 0, values[self.free_indices], free_values)
        return new_values

    def change_per_e_folding(self, values: Array) -> Array:
        """Return the derivative of each free parameter with respect to its coordinate."""
        free_values = values[self.free_indices]
        return np.where(self.is_logarithmic, np.abs(free_values), np.hypot(free_values, self.scale))

    def size(self, values: Array) -> Array:
        """Return each free parameter's magnitude, or its scale where it is zero."""
        return np.where(
            values[self.free_indices] != 0, np.abs(values[self.free_indices]), self.scale
        )

    def single_step(self, index: int | np.integer, size: float) -> Array:
        """Return a step that moves only the free parameter numbered `index`, by `size`."""
        return np.where(np.arange(len(self.free_indices)) == index, size, 0.0)

    def offsets_within_bounds(self, values: Array, sizes: Array) -> Array:
        """Return a signed offset for each free parameter, of at most these sizes.

        An offset is upward, unless the upper bound would cut it and the lower one is further off.
        """
        lower, upper = self.step_bounds(values)
        goes_up = (upper >= sizes) | (upper >= -lower)
        return np.where(goes_up, np.minimum(sizes, upper), np.maximum(-sizes, lower))

    def _coordinates(self, free_values: Array) -> Array:
        """Return the coordinates of these values of the free parameters."""
        scaled = free_values / self.scale
        signed_log = np.sign(scaled) * np.log(np.where(self.is_logarithmic, np.abs(scaled), 1.0))
        return np.where(self.is_logarithmic, signed_log, np.arcsinh(scaled))

    def _free_values(self, position: Array) -> Array:
        """Return the values of the free parameters at these coordinates."""
        sign = np.where(self.upper < 0, -1.0, 1.0)
        scaled = np.where(self.is_logarithmic, sign * np.exp(sign * position), np.sinh(position))
        return scaled * self.scale
