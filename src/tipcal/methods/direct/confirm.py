"""The final check of the direct method: does plain stepping do what the Jacobian says?"""

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.errors import ModelFailure
from tipcal.methods.direct.analysis import Analysis
from tipcal.model.equilibrium import steps_to_recover
from tipcal.simulation.python import PythonSimulator

_LONGEST = 2**22  # steps times variables, for which to follow a recovery; but at least
_SHORTEST = 2**12  # this many steps, if a timescale has them
_AGREED = 0.02, 0.25  # of the recovery; single precision needs a push too large to be linear
_DRIFT = 0.3  # of the push: what both runs may move together, by curvature


def steps_to_confirm(study: Study, at: Analysis) -> int:
    timescale = (
        1 / at.linear.modes.rates[0]
        if study.tunes_mode
        else steps_to_recover(at.fluctuations.eigenvalue)
    )
    return int(np.clip(timescale, 4, max(_SHORTEST, _LONGEST // at.linear.size)))


def confirm(study: Study, simulator: PythonSimulator, at: Analysis) -> Array:
    """Push the state both ways, and step it for a timescale. Returns the first observable's paths.

    The push is along the observable's own fluctuations and along the slowest mode.
    """
    equilibrium, stencil, steps = at.equilibrium, at.linear.stencil, steps_to_confirm(study, at)

    def size(shift: Array) -> float:
        return float(np.abs(shift / stencil.scale).max())

    mode = at.linear.modes.right[:, 0]
    mode = stencil.scale * (mode / mode[np.abs(mode).argmax()]).real
    pattern = at.fluctuations.pattern / size(at.fluctuations.pattern)
    push = pattern + np.copysign(0.5, (pattern / stencil.scale) @ (mode / stencil.scale)) * mode
    push *= stencil.fraction / (2 if stencil.single_precision else 10) / size(push)
    ends, paths = [], []
    for side in (1, -1):
        simulator.start_run()
        x, pieces = equilibrium.state + side * push, []
        for done in range(0, steps, simulator.chunk_steps):
            segment = simulator.run(
                x, equilibrium.values, min(simulator.chunk_steps, steps - done), study.columns[:1]
            )
            x = segment.state
            pieces.append(segment.series[0])
        ends.append(x - equilibrium.state)
        paths.append(np.concatenate(pieces))
    expected = at.linear.evolve(push, steps)
    # Rounding can be all one way, as it is when a model stalls.
    rounding = steps * size(stencil.pattern.matrix(at.linear.errors) @ stencil.steps)
    rounding *= 10 if stencil.single_precision else 1
    miss, recovery = (
        size((ends[0] - ends[1]) / 2 - expected),
        max(size(push - expected), size(push) / 100),
    )
    if size(ends[0] + ends[1]) / 2 > _DRIFT * size(push) + rounding:
        raise ModelFailure("when it was stepped, the model did not stay at its equilibrium")
    if miss > _AGREED[stencil.single_precision] * recovery + rounding:
        raise ModelFailure(
            f"when it was stepped, the model's recovery differed from its Jacobian's by "
            f"{miss / recovery:.0%}; try `method: paired`"
        )
    return np.array(paths)
