"""Choosing each parameter's offset, and running with it."""

from dataclasses import replace
from typing import cast

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.spectrum import stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.signals import BLOCKS, Signals, covariance_of, noise_of
from tipcal.methods.paired.records import OffsetRuns
from tipcal.methods.paired.settings import PairedSettings
from tipcal.model.rest import slowness
from tipcal.records.iteration import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.guards import require_return, require_same_basin
from tipcal.search.propose import RESPONSE
from tipcal.search.space import Space
from tipcal.statistics.var import Degenerate

_OFFSET = 0.01  # e-foldings: a one-sided difference is then good to about half a per cent
_ATTEMPTS = 7  # both ways at each of three sizes, and once more
_SUSPECT = 0.1  # of a mean: so small an offset moves it further only by tipping the model


def _given_offset(context: Context) -> float | None:
    return cast(PairedSettings, context.study.settings).noise.offset


def choose_offsets(context: Context, space: Space) -> Array:
    """One per cent, or less where the last slope says that this is no longer a small change."""
    given, last = _given_offset(context), context.last_proposal
    sizes = np.full(len(space.free), given or _OFFSET)
    if given is None and last is not None:
        sizes = _OFFSET / np.maximum(1, _OFFSET * np.abs(last.slope) / last.response)
    return space.inward(context.progress.point.rest.values, sizes)


def run_with_offset(context: Context, index: int, member: int) -> OffsetRuns:
    """Settle with one parameter offset, and repeat one member of the fixed run there.

    An offset that fails is reversed and then shrunk; one whose effect is too large is shrunk.
    """
    study, simulator, point = context.study, context.simulator, context.progress.point
    settings, base, space, signals = study.settings, point.rest, context.space, Signals.of(study)
    reference = signals.estimate(context.records["fixed_run"].state_moments[member], base)
    if study.tunes_mode and point.mode is not None:
        reference = replace(reference, eigenvalues=np.full(BLOCKS + 1, point.mode.factor))
    offset = context.records["noise"].offset[index]
    response = context.last_proposal.response if context.last_proposal else RESPONSE
    window = study.window(len(study.tracked)) if index == member == 0 else 0
    down, up = (side[index] for side in space.room(base.values))
    covariance = covariance_of(study, reference)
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
        observed_slope=context.observed_slope(covariance, covariance, 0),
    )
    for attempt in range(_ATTEMPTS):
        values = space.moved(base.values, space.unit(index, offset))
        try:
            rest = context.method.settle(context, base, values)
            shift = (rest.outputs - base.outputs)[study.columns]
            if (np.abs(shift) > _SUSPECT * abs(base.outputs[study.columns]) + 3 * point.std).any():
                require_same_basin(study, simulator, point, rest)
            run = signals.start(simulator, rest, noise_of(point, settings.seed, member), window)
            varied = signals.estimate(run.extend(reference.samples, BLOCKS), rest)
            if study.tunes_mode:
                mode = stable_mode(simulator, rest)
                if mode is None:
                    raise ModelFailure("its slowest mode could not be found")
                varied = replace(varied, eigenvalues=np.full(BLOCKS + 1, mode.factor))
            if varied.eigenvalue >= 1:
                raise ModelFailure("the model became unstable")
            if (varied.stds[0] > 2 * reference.stds[0]).any():
                require_return(run, varied.stds[0], settings.equilibration, point.timescale)
        except (ModelFailure, Degenerate) as failure:
            if not result.offset.any():
                name = study.parameters[index]
                problem = describe_unknown_slope(name, failure)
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
            observed_slope=context.observed_slope(covariance, covariance_of(study, varied), offset),
            series=run.series if window else None,
            problems="",
        )
        effect = abs(slowness(varied.eigenvalue) - slowness(min(reference.eigenvalue, 1 - 1e-15)))
        if effect <= 3 * response or _given_offset(context):
            break
        offset *= response / effect
    return result
