"""Multi-start search: each further start begins at a point of a Latin hypercube in the bounds."""

import numpy as np

from tipcal.records.progress import Status
from tipcal.records.proposals import Move, Update
from tipcal.simulation.random import seed_sequence
from tipcal.study.study import Study


def scatter(study: Study, first_update: Update, start: int) -> Update:
    """Return the first update of start number `start` (2 or more), which goes to its random point.

    All starts share the measurement of the starting model, which comes with `first_update`, the
    first update of start 1. Its cost is counted only there.
    """
    from scipy.stats import qmc  # This takes half a second to import.

    progress = first_update.progress.replace(model_steps=0, launches=None)
    if first_update.proposal is None or progress.status is Status.TARGET_REACHED:
        return Update(progress=progress)
    generator = np.random.default_rng(seed_sequence(study.settings.seed, "starts"))
    samples = qmc.LatinHypercube(len(study.free_indices), rng=generator).random(
        study.settings.starts - 1
    )
    space = study.space(progress.scale)
    values = progress.point.equilibrium.values
    lower, upper = space.step_bounds(values)
    proposal = first_update.proposal.replace(
        move=Move.SCATTER,
        parameters=space.moved(values, lower + samples[start - 2] * (upper - lower)),
        predicted_gain=0.0,
        convergence_reason="",
        candidates=None,
    )
    return Update(progress=progress.replace(status=Status.RUNNING, reason=""), proposal=proposal)
