"""Finding each parameter's scale: the size of a change that has a large effect on the model.

Usually that is the parameter's magnitude. For one that starts at or near zero, changes are tried
that grow by factors of ten. Each is judged by a short run, which shares its noise with a reference
run at the unchanged parameters.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.executable import Executable
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.study.experiment import Experiment

_NEGLIGIBLE_FRACTION = 1e-3
"""A value is negligible beside one of which it is this fraction. If this is smaller, more runs are
made; if it is larger, a parameter's own magnitude or a small effect of it is ignored too soon."""
_LARGE_CHANGE_OF_FLUCTUATIONS = 0.3
"""An effect is large if it alters the noisy fluctuations by this fraction of their size. A larger
value gives scales at which the model is far from linear, and a smaller one gives short steps."""
_LARGEST_CHANGE = 1e30
"""An unbounded parameter is tried from about the inverse of this up to this. It has to cover every
choice of units, and a wider range only takes more runs."""


class _Effect(Enum):
    """How much a change of a parameter does to the observables."""

    UNDETECTABLE = auto()
    """Even a change that is a thousand times as large would have a negligible effect."""
    SMALL = auto()
    LARGE = auto()
    """The model fails, or its means or its fluctuations change by much of their size."""


@dataclass(frozen=True)
class _ShortRuns:
    """Short runs from one equilibrium, which all have the same noise."""

    study: Experiment[Any]
    simulator: Simulator
    equilibrium: Equilibrium
    steps: int

    def series(self, values: Array) -> Array:
        """Return the observables at these parameter values, as (observable, step)."""
        self.simulator.start_run()
        noise = Stream(self.study.settings.seed, "scale")
        state = self.equilibrium.state
        return self.simulator.run(state, values, self.steps, self.study.columns, noise).series

    def effect_of(self, values: Array, reference: Array) -> _Effect:
        """Return how much the run at these parameter values differs from the `reference` series."""
        try:
            series = self.series(values)
        except ModelFailure:
            return _Effect.LARGE
        std = reference.std(axis=1)
        shift = np.abs(series - reference).max(axis=1)
        # An observable's size is its magnitude, or three standard deviations if its mean is near 0.
        large_shift = np.maximum(np.abs(reference).max(axis=1), 3 * std) / 2
        if (shift > large_shift).any():
            return _Effect.LARGE
        model = self.study.model
        has_noise = not (isinstance(model, Executable) and model.why_noise_is_uncontrolled)
        negligible_shift = _NEGLIGIBLE_FRACTION * (std if has_noise else large_shift)
        if (shift <= _NEGLIGIBLE_FRACTION * negligible_shift).all():
            return _Effect.UNDETECTABLE
        if has_noise and (shift > negligible_shift).any():
            state = self.equilibrium.state
            noise_free = self.simulator.run(state, values, self.steps, self.study.columns).series
            change_of_fluctuations = (series - noise_free - reference).std(axis=1)
            if (change_of_fluctuations > _LARGE_CHANGE_OF_FLUCTUATIONS * std).any():
                return _Effect.LARGE
        return _Effect.SMALL


def find_scales(
    study: Experiment[Any],
    simulator: Simulator,
    equilibrium: Equilibrium,
    parameter_indices: Array,
    bounds: tuple[Array, Array],
    timescale: float,
) -> Array:
    """Return the scale of each of these parameters, in its unit.

    `bounds` are their lower and upper bounds, and `timescale` is the recovery time in model steps.
    A parameter that is zero, and for which no scale is found, gets 1.
    """
    start = equilibrium.values[parameter_indices]
    scales = np.abs(start)
    lower, upper = bounds
    # A run spans a timescale, and has at least 32 steps so that it gives a standard deviation.
    steps = int(min(simulator.chunk_steps, max(32, timescale)))
    runs = _ShortRuns(study, simulator, equilibrium, steps)
    for i in np.flatnonzero(lacks_scale(start, bounds)):
        direction = 1.0 if upper[i] >= -lower[i] else -1.0
        max_change = min(max(upper[i], -lower[i]), _LARGEST_CHANGE) - scales[i]
        scale = _scale_by_trial(runs, parameter_indices[i], direction, max_change)
        scales[i] = max(scales[i], scale) or 1.0
    return scales


def _scale_by_trial(runs: _ShortRuns, index: int, direction: float, max_change: float) -> float:
    """Return the change of one parameter at which its effect becomes large, up to `max_change`.

    The result is zero if the parameter is unbounded, and no change of it has a large effect.
    """
    reference = runs.series(runs.equilibrium.values)
    is_bounded = max_change < _LARGEST_CHANGE / 10
    # Bounds hint at the scale, so eight decades below them are enough.
    decades = 8 if is_bounded else 2 * round(np.log10(_LARGEST_CHANGE))
    scale = 0.0
    next_change_worth_trying = 0.0
    for change in max_change / 2 * 10.0 ** np.arange(-decades, 1):
        if change >= next_change_worth_trying:
            values = runs.equilibrium.values.copy()
            values[index] += direction * change
            effect = runs.effect_of(values, reference)
            if effect is _Effect.LARGE:
                return min(scale, max_change)
            if effect is _Effect.UNDETECTABLE:  # The half keeps rounding from skipping a decade.
                next_change_worth_trying = 0.5 * change / _NEGLIGIBLE_FRACTION
        scale = 3 * change  # This is about the geometric mean of this change and the next.
    return min(scale, max_change) if is_bounded else 0.0


def lacks_scale(start: Array, bounds: tuple[Array, Array]) -> Array:
    """Return whether each parameter starts too near zero for its magnitude to serve as a scale."""
    lower, upper = bounds
    width = np.where(np.isfinite(upper - lower), upper - lower, 0)
    return (lower <= 0) & (upper >= 0) & (np.abs(start) <= _NEGLIGIBLE_FRACTION * width)
