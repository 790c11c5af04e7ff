"""Choosing each parameter's offset, and running with it."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.spectrum import slowest_stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.signals import BLOCKS, Signals, autocovariance_from_run, noise_of
from tipcal.methods.paired.records import OffsetRuns
from tipcal.methods.paired.settings import PairedSettings
from tipcal.model.equilibrium import Equilibrium, slowness
from tipcal.records.iteration import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.guards import require_return, require_same_basin
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.propose import RESPONSE
from tipcal.statistics.stability import Stability

_OFFSET = 0.01  # e-foldings: a one-sided difference is then good to about half a per cent
_SUSPECT = 0.1  # of a mean: so small an offset moves it further only by tipping the model


def _given_offset(context: Context) -> float | None:
    return cast(PairedSettings, context.study.settings).noise.offset


def choose_offsets(context: Context, space: ParameterSpace) -> Array:
    """One per cent, or less where the last slope says that this is no longer a small change."""
    given, last = _given_offset(context), context.last_proposal
    sizes = np.full(len(space.free), given or _OFFSET)
    if given is None and last is not None:
        sizes = _OFFSET / np.maximum(1, _OFFSET * np.abs(last.slope) / last.response)
    return space.offsets_within_bounds(context.progress.point.equilibrium.values, sizes)


@dataclass(frozen=True)
class _OffsetRun:
    """One run at the equilibrium that an offset leads to."""

    equilibrium: Equilibrium
    stability: Stability
    series: Array | None


def run_with_offset(context: Context, index: int, member: int) -> OffsetRuns:
    """Return one member of the fixed run, repeated with the parameter numbered `index` offset."""
    study, point, space = context.study, context.progress.point, context.space
    base = point.equilibrium
    moments = context.records["fixed_run"].state_moments[member]
    reference = Signals.of(study).estimate(moments, base)
    if study.tunes_mode and point.mode is not None:
        reference = replace(reference, eigenvalues=np.full(BLOCKS + 1, point.mode.factor))
    wanted_effect = context.last_proposal.response if context.last_proposal else RESPONSE
    window = study.window(len(study.tracked)) if index == member == 0 else 0

    def run_with(offset: float) -> _OffsetRun:
        values = space.with_offset(base.values, index, offset)
        return _run_at(context, values, reference, member, window)

    def relative_effect(run: _OffsetRun) -> float:
        before = slowness(min(reference.eigenvalue, 1 - 1e-15))
        return abs(slowness(run.stability.eigenvalue) - before) / wanted_effect

    difference = one_sided_difference(
        run_with,
        context.records["noise"].offset[index],
        space.offset_bounds(base.values, index),
        None if _given_offset(context) else relative_effect,
        max_effect=3,
    )
    run = difference.result or _OffsetRun(base, reference, None)
    before, after = (autocovariance_from_run(study, each) for each in (reference, run.stability))
    problem = describe_unknown_slope(study.parameters[index], difference.failure)
    return OffsetRuns(
        steps=0,
        varied=np.array([index]),
        offset=np.array([difference.offset]),
        change=(run.equilibrium.values - base.values)[space.free[[index]]],
        length=np.array([reference.samples]),
        eigenvalue=run.stability.eigenvalues[None],
        base_eigenvalue=reference.eigenvalues[None],
        matrix=reference.matrix[None],
        matrix_change=(run.stability.matrix - reference.matrix)[None],
        mean_change=(run.equilibrium.outputs - base.outputs)[None, study.columns],
        std_change=run.stability.stds[:1] - reference.stds[:1],
        observed_slope=context.observed_slope(before, after, difference.offset),
        series=run.series,
        problems="" if difference.result else problem,
    )


def _run_at(
    context: Context, values: Array, reference: Stability, member: int, window: int
) -> _OffsetRun:
    """Return the run at the parameters `values`, with the noise and length of the `reference` run.

    Its first `window` steps are kept. Raises `ModelFailure` if the model tips or turns unstable.
    """
    study, simulator, point = context.study, context.simulator, context.progress.point
    signals, means = Signals.of(study), point.equilibrium.outputs[study.columns]
    equilibrium = context.method.settle(context, point.equilibrium, values)
    shift = equilibrium.outputs[study.columns] - means
    if (np.abs(shift) > _SUSPECT * abs(means) + 3 * point.std).any():
        require_same_basin(study, simulator, point, equilibrium)
    noise = noise_of(point, study.settings.seed, member)
    run = signals.start(simulator, equilibrium, noise, window)
    stability = signals.estimate(run.extend(reference.samples, BLOCKS), equilibrium)
    if study.tunes_mode:
        mode = slowest_stable_mode(simulator, equilibrium)
        if mode is None:
            raise ModelFailure("its slowest mode could not be found")
        stability = replace(stability, eigenvalues=np.full(BLOCKS + 1, mode.factor))
    if stability.eigenvalue >= 1:
        raise ModelFailure("the model became unstable")
    if (stability.stds[0] > 2 * reference.stds[0]).any():
        require_return(run, stability.stds[0], study.settings.equilibration, point.timescale)
    return _OffsetRun(equilibrium, stability, run.series if window else None)
