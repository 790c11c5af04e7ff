"""Finding the size of a large change, for a parameter that starts at zero."""

from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.executable import Executable
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator


def find_scales(
    study: Experiment[Any],
    simulator: Simulator,
    equilibrium: Equilibrium,
    which: Array,
    bounds: tuple[Array, Array],
    timescale: float,
) -> Array:
    """The size of a large change: a parameter's own, unless it starts at or very near zero."""
    scales = np.abs(equilibrium.values[which])
    (lower, upper), columns, seed = bounds, study.columns, study.settings.seed
    noisy = not (isinstance(study.model, Executable) and study.model.why_noiseless)
    steps = int(min(simulator.chunk_steps, max(32, timescale)))

    def response(values: Array) -> Array:
        simulator.start_run()
        return simulator.run(
            equilibrium.state, values, steps, columns, Stream(seed, "scale")
        ).series

    for i in np.flatnonzero(lacks_scale(equilibrium.values[which], bounds)):
        base = response(equilibrium.values)
        spread = base.std(axis=1)
        sign = 1.0 if upper[i] >= -lower[i] else -1.0
        largest = min(upper[i] if sign > 0 else -lower[i], 1e30) - scales[i]
        found, effect = 0.0, False
        unseen = 0.0  # Sizes below this would show nothing, to judge by a smaller one.
        for size in largest / 2 * 10.0 ** np.arange(-60 if largest > 1e29 else -8, 1):
            if size < unseen:
                found = 3 * size
                continue
            values = equilibrium.values.copy()
            values[which[i]] += sign * size
            try:
                seen = response(values)
            except ModelFailure:
                effect = True
                break
            # A shift may be as large as the mean; the fluctuations about it must stay alike.
            shift = np.abs(seen - base).max(axis=1)
            large = np.maximum(np.abs(base).max(axis=1), 3 * spread) / 2
            effect, felt = bool((shift > large).any()), 1e-3 * (spread if noisy else large)
            unseen = 500 * size * (shift <= 1e-3 * felt).all()
            if not effect and noisy and (shift > felt).any():
                quiet = simulator.run(equilibrium.state, values, steps, columns).series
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
