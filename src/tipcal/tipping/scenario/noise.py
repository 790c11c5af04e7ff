"""Whether the noise that a scenario's runs leave out could change their answer.

A few runs are made with it. So few would miss a collapse that the noise brings only now and then,
so they are made with twice the noise first, under which such a collapse is common.
"""

import contextlib
import math

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.python import Model
from tipcal.records.forced import NoisyRuns
from tipcal.simulation.random import Stream
from tipcal.tipping.runs.critical_scale import COSTLY_TOLERANCE, collapse_times
from tipcal.tipping.runs.final import FRESH_RUNS, FinalRuns
from tipcal.tipping.runs.forced import ForcedRun, ForcedRuns


def noisy_runs(runs: FinalRuns, calm: ForcedRun) -> NoisyRuns | None:
    """Return what its noise does to a model that was run without it, or None if none was left out.

    A program's runs are too costly for this, so its record stays empty.
    """
    model = runs.simulator.model
    if not runs.controls.leaves_noise_out or (isinstance(model, Model) and not model.has_noise):
        return None
    factor, times = math.nan, np.full(1, math.inf)
    if isinstance(model, Model):
        with contextlib.suppress(ModelFailure):  # Noise may take it to where it is not defined.
            factor, times = _least_noise_that_matters(runs, calm)
    collapsed = runs.dated(times[np.isfinite(times)])
    return NoisyRuns(
        factor=np.array([factor], float),
        collapsed_runs=np.array([len(collapsed)], float),
        span=np.percentile(collapsed if len(collapsed) else math.nan, [[0, 100]]),
    )


def _least_noise_that_matters(runs: FinalRuns, calm: ForcedRun) -> tuple[float, Array]:
    """Return the factor on the noise that changes the answer, or NaN; and the runs' times then."""
    runs.simulator.update_noise(runs.start)
    doubled = _collapse_times(runs, factor=2)
    if _differ_in_outcome(doubled, calm) or _differ_in_time(doubled, calm):
        own = _collapse_times(runs, factor=1)
        if _differ_in_outcome(own, calm) or _differ_in_time(own, calm):
            return 1, own
    return 2 if _differ_in_outcome(doubled, calm) else math.nan, doubled


def _collapse_times(runs: FinalRuns, factor: float) -> Array:
    seed = runs.controls.plan.seed
    streams = (Stream(seed, "left out", i, amplitude=factor) for i in range(FRESH_RUNS))
    noisy = ForcedRuns(runs.simulator, runs.problem, runs.start, new_stream=streams.__next__)
    return collapse_times([noisy.run(1.0) for _ in range(FRESH_RUNS)])


def _differ_in_outcome(times: Array, calm: ForcedRun) -> bool:
    return bool((np.isfinite(times) != calm.collapsed).any())


def _differ_in_time(times: Array, calm: ForcedRun) -> bool:
    """Return whether the times typically differ by more than a step, and than a scale's error."""
    if calm.collapse_time is None:
        return False
    shift = np.median(np.abs(times - calm.collapse_time))
    return bool(shift > max(1, COSTLY_TOLERANCE * calm.collapse_time))
