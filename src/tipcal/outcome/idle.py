"""Finding tuned parameters that the model does not use."""

from collections.abc import Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator

_BRIEF = 4  # steps in which nearly any parameter shows in the state
_CHANGE = 0.1  # e-foldings: far above any rounding


def idle_parameters(
    study: Study,
    simulator: Simulator,
    equilibria: Sequence[Equilibrium],
    timescale: float,
    felt: Array | None = None,
    forced: Array | float = 0.0,
) -> Array:
    """Return which parameters change no bit of any output within a timescale of `equilibria`.

    Those that are known to be `felt` are not tried. At rest, a parameter that only sets the
    recovery has no effect. So the runs have noise, and their parameters are changed by `forced`.
    """
    count, outputs = len(study.free), np.arange(len(study.model.outputs))
    space = ParameterSpace.of(
        study, np.where(study.values[study.free], np.abs(study.values[study.free]), 1)
    )
    lengths = [_BRIEF] * simulator.has_visible_state + [
        int(np.clip(timescale, 32, simulator.chunk_steps))
    ]

    def series(equilibrium: Equilibrium, values: Array, steps: int) -> Array | None:
        simulator.start_run()
        try:
            return simulator.run(
                equilibrium.state, values + forced, steps, outputs, Stream(0, "idle")
            ).series
        except ModelFailure:
            return None

    idle = np.ones(count, bool) if felt is None else ~felt
    for steps in lengths:
        for equilibrium in equilibria:
            base = series(equilibrium, equilibrium.values, steps) if idle.any() else None
            offsets = space.offsets_within_bounds(equilibrium.values, np.full(count, _CHANGE))
            for i in np.flatnonzero(idle):
                moved = series(
                    equilibrium,
                    space.moved(equilibrium.values, space.single_step(i, offsets[i])),
                    steps,
                )
                idle[i] = base is not None and moved is not None and np.array_equal(base, moved)
    return idle


def idle_under_forcing(
    study: Study, simulator: Simulator, equilibrium: Equilibrium, timescale: float, idle: Array
) -> Array:
    """Return which of the `idle` parameters have no effect at the threshold's limit either."""
    assert study.threshold is not None
    forced = np.zeros(len(equilibrium.values))
    forced[study.forcing_index] = study.threshold.limit - equilibrium.values[study.forcing_index]
    return idle_parameters(study, simulator, [equilibrium], timescale, ~idle, forced)


def describe_idle(study: Study, idle: Array) -> str:
    names = ", ".join(study.parameters[i] for i in np.flatnonzero(idle))
    return (
        f"Changing {names} changes nothing in short runs from the equilibrium: the output stays "
        "the same to the last digit. It may act only in other states, or the model may not read it."
    )
