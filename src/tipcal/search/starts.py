"""The first move of a further start: to a point of a Latin hypercube within the bounds."""

import numpy as np

from tipcal.config.study import Study
from tipcal.records.iteration import Move, Status, Update
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.random import seed_sequence


def scatter(study: Study, first: Update, start: int) -> Update:
    """Start number `start` (2 or more), from the first start's first update."""
    from scipy.stats import qmc  # Takes half a second to import.

    progress = first.progress.replace(model_steps=0, launches=None)
    if first.proposal is None or progress.status is Status.TARGET_REACHED:
        return Update(progress=progress)
    generator = np.random.default_rng(seed_sequence(study.settings.seed, "starts"))
    cube = qmc.LatinHypercube(len(study.free), rng=generator).random(study.settings.starts - 1)
    space, values = ParameterSpace.during(study, progress), progress.point.equilibrium.values
    down, up = space.step_bounds(values)
    parameters = space.moved(values, down + cube[start - 2] * (up - down))
    return Update(
        progress=progress.stop(Status.RUNNING, ""),
        proposal=first.plan.replace(
            move=Move.SCATTER, parameters=parameters, gain=0.0, conclusion="", candidates=None
        ),
    )
