"""Finding tuned parameters that the model does not use."""

from collections.abc import Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.errors import ModelFailure
from tipcal.model.rest import Rest
from tipcal.search.space import Space
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator

_BRIEF = 4  # steps in which nearly any parameter shows in the state
_CHANGE = 0.1  # e-foldings: far above any rounding


def idle_parameters(
    study: Study,
    simulator: Simulator,
    rests: Sequence[Rest],
    timescale: float,
    felt: Array | None = None,
) -> Array:
    """Which parameters change no bit of any output within a timescale, at any of `rests`.

    Those that are known to be `felt` are not tried.
    """
    count, outputs = len(study.free), np.arange(len(study.model.outputs))
    space = Space.of(study, np.where(study.values[study.free], np.abs(study.values[study.free]), 1))
    lengths = [_BRIEF] * simulator.sees_state + [int(np.clip(timescale, 32, simulator.chunk))]

    def series(rest: Rest, values: Array, steps: int) -> Array | None:
        simulator.begin()
        try:
            return simulator.run(rest.state, values, steps, outputs, Stream(0, "idle")).seen
        except ModelFailure:
            return None

    idle = np.ones(count, bool) if felt is None else ~felt
    for steps in lengths:
        for rest in rests:
            base = series(rest, rest.values, steps) if idle.any() else None
            offsets = space.inward(rest.values, np.full(count, _CHANGE))
            for i in np.flatnonzero(idle):
                moved = series(rest, space.moved(rest.values, space.unit(i, offsets[i])), steps)
                idle[i] = base is not None and moved is not None and np.array_equal(base, moved)
    return idle


def describe_idle(study: Study, idle: Array) -> str:
    names = ", ".join(study.parameters[i] for i in np.flatnonzero(idle))
    return (
        f"Changing {names} changes nothing: near its equilibrium, the model's output stays the "
        "same to the last digit. Check that the model reads the value, or leave it out of "
        "`parameters`."
    )
