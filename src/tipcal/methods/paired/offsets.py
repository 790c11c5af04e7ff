"""Choosing each parameter's offset, and running with it."""

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.guards import require_return, require_same_basin
from tipcal.methods.measure import BLOCKS, Signals
from tipcal.methods.space import Space
from tipcal.records.iteration import OffsetRuns, Point, Proposal
from tipcal.simulation.rest import slowness
from tipcal.simulation.settle import settle
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import Degenerate
from tipcal.study import Study

OFFSET = 0.01
RESPONSE = 0.03
"""The largest change of log(1 − λ) that an offset should cause."""


def choose_offsets(study: Study, space: Space, point: Point, last: Proposal | None) -> Array:
    """One per cent, or less where the last slope says that this is no longer a small change."""
    given = study.settings.noise.offset
    sizes = np.full(len(space.free), given or OFFSET)
    if given is None and last is not None:
        sizes = OFFSET / np.maximum(1, OFFSET * np.abs(last.slope) / last.response)
    return space.inward(point.rest.values, sizes)


def run_with_offset(
    study: Study,
    simulator: Simulator,
    space: Space,
    point: Point,
    base_blocks: Array,
    index: int,
    member: int,
    offset: float,
    response: float,
) -> OffsetRuns:
    """Settle with one parameter offset, and repeat one member of the fixed run there.

    An offset that fails is reversed and then shrunk; one whose effect is too large is shrunk.
    """
    settings, base = study.settings, point.rest
    signals = Signals.of(study)
    reference = signals.estimate(base_blocks, base)
    window = study.window(len(study.tracked)) if index == member == 0 else 0
    down, up = (side[index] for side in space.room(base.values))
    result = OffsetRuns(
        steps=0,
        varied=np.array([index]),
        offset=np.zeros(1),
        change=np.zeros(1),
        length=np.array([reference.samples]),
        eigenvalue=reference.eigenvalues[None],
        base_eigenvalue=reference.eigenvalues[None],
        matrix=reference.matrix[None],
        matrix_change=0 * reference.matrix[None],
        mean_change=np.zeros((1, len(study.tracked))),
        std_change=np.zeros((1, len(study.tracked))),
    )
    for attempt in range(7):
        values = space.moved(base.values, space.unit(index, offset))
        try:
            rest = settle(simulator, base.state, values, settings.equilibration, point.timescale)
            shift = (rest.outputs - base.outputs)[study.columns]
            if (np.abs(shift) > 0.1 * np.abs(base.outputs[study.columns]) + 3 * point.std).any():
                require_same_basin(simulator, point, rest, study.columns, settings.equilibration)
            run = signals.start(simulator, rest, point.stream(settings.seed, member), window)
            varied = signals.estimate(run.extend(reference.samples, BLOCKS), rest)
            if varied.eigenvalue >= 1:
                raise ModelFailure("the model became unstable")
            if (varied.stds[0] > 2 * reference.stds[0]).any():
                require_return(run, varied.stds[0], settings.equilibration, point.timescale)
        except (ModelFailure, Degenerate) as failure:
            if not result.offset.any():
                name = study.parameters[index]
                problem = f"{name} could not be varied, so its effect is unknown: {failure}."
                result = result.replace(problems=problem)
            reverse = attempt % 2 == 0 and down <= -offset <= up
            offset = -offset if reverse else offset / 10
            continue
        result = result.replace(
            offset=np.array([offset]),
            change=(values - base.values)[space.free[[index]]],
            eigenvalue=varied.eigenvalues[None],
            matrix_change=(varied.matrix - reference.matrix)[None],
            mean_change=shift[None],
            std_change=varied.stds[:1] - reference.stds[:1],
            series=run.series if window else None,
            problems="",
        )
        effect = abs(slowness(varied.eigenvalue) - slowness(min(reference.eigenvalue, 1 - 1e-15)))
        if effect <= 3 * response or settings.noise.offset:
            break
        offset *= response / effect
    return result.replace(steps=simulator.steps)
