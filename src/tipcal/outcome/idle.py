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
    forced: Array | float = 0.0,
) -> Array:
    """Return which parameters change no bit of any output within a timescale, from any of `rests`.

    Those that are known to be `felt` are not tried. At rest, a parameter that only sets the
    recovery has no effect. So the runs have noise, and their parameters are changed by `forced`.
    """
    count, outputs = len(study.free), np.arange(len(study.model.outputs))
    space = Space.of(study, np.where(study.values[study.free], np.abs(study.values[study.free]), 1))
    lengths = [_BRIEF] * simulator.sees_state + [int(np.clip(timescale, 32, simulator.chunk))]

    def series(rest: Rest, values: Array, steps: int) -> Array | None:
        simulator.begin()
        try:
            return simulator.run(
                rest.state, values + forced, steps, outputs, Stream(0, "idle")
            ).seen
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


def idle_under_forcing(
    study: Study, simulator: Simulator, rest: Rest, timescale: float, idle: Array
) -> Array:
    """Return which of the `idle` parameters have no effect at the threshold's limit either."""
    assert study.threshold is not None
    forced = np.zeros(len(rest.values))
    forced[study.forcing] = study.threshold.limit - rest.values[study.forcing]
    return idle_parameters(study, simulator, [rest], timescale, ~idle, forced)


def describe_idle(study: Study, idle: Array) -> str:
    names = ", ".join(study.parameters[i] for i in np.flatnonzero(idle))
    return (
        f"Changing {names} changes nothing in short runs from the equilibrium: the output stays "
        "the same to the last digit. It may act only in other states, or the model may not read it."
    )
