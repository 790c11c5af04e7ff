"""Choosing each parameter's offset for a finite difference, and running the model with it.

The *fixed run* is the noisy run at the current parameters. It may be split into independent
*members*. An offset run repeats one member, with the same noise and length, from the equilibrium
that the model has with one parameter offset.

Offsets are in e-foldings. Their effect is judged by the slowness −log(1 − λ).
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.spectrum import slowest_stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.signals import (
    JACKKNIFE_BLOCKS,
    Signals,
    autocovariance_from_run,
    noise_of,
)
from tipcal.methods.paired.records import OffsetRuns
from tipcal.methods.paired.settings import PairedSettings
from tipcal.model.equilibrium import Equilibrium, slowness
from tipcal.model.parameter_space import ParameterSpace
from tipcal.records.points import Mode
from tipcal.records.runs import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.guards import require_return_to_equilibrium, require_same_basin
from tipcal.search.propose import MAX_OFFSET_RESPONSE
from tipcal.statistics.finite_differences import one_sided_difference
from tipcal.statistics.regression import THREE_SIGMA
from tipcal.statistics.stability import Stability

_DEFAULT_OFFSET = 0.01
"""At this many e-foldings a one-sided difference is good to about half a per cent. A larger offset
would add truncation error, and a smaller one would magnify the errors of the runs."""
_SUSPICIOUS_RELATIVE_SHIFT = 0.1
"""If an offset moves a mean by more than this fraction, beyond its noise, the model is tested for
having tipped. A smaller value would cost more such tests, and a larger one could miss a jump."""


@dataclass(frozen=True)
class _OffsetRun:
    """One run at the equilibrium that an offset leads to."""

    equilibrium: Equilibrium
    stability: Stability
    series: Array | None
    """The observables as (step, observable), if this run keeps them."""


def choose_offsets(context: Context, space: ParameterSpace) -> Array:
    """Return the first offset to try for each free parameter, in e-foldings.

    Unless the user has set it, it is the default, or less where the last iteration's slope predicts
    a larger change of slowness than is wanted.
    """
    user_offset = _user_offset(context)
    proposal = context.last_proposal
    sizes = np.full(len(space.free_indices), user_offset or _DEFAULT_OFFSET)
    if user_offset is None and proposal is not None:
        relative_effect = _DEFAULT_OFFSET * np.abs(proposal.slope) / proposal.response
        sizes = _DEFAULT_OFFSET / np.maximum(1, relative_effect)
    return space.offsets_within_bounds(context.progress.point.equilibrium.values, sizes)


def run_with_offset(context: Context, index: int, member: int) -> OffsetRuns:
    """Return one member of the fixed run, repeated with the free parameter `index` offset.

    If the model fails at every offset that is tried, the record has an offset and changes of zero,
    and says why.
    """
    study = context.study
    space = context.space
    base = context.progress.point.equilibrium
    reference = _stability_of_fixed_run(context, member)
    wanted_effect = context.last_proposal.response if context.last_proposal else MAX_OFFSET_RESPONSE
    window = study.window(len(study.tracked)) if index == member == 0 else 0

    def run_with(offset: float) -> _OffsetRun:
        parameter_values = space.with_offset(base.values, index, offset)
        return _repeat_run(context, parameter_values, reference, member, window)

    def relative_effect(run: _OffsetRun) -> float:
        # One member alone may come out as unstable, but its slowness must stay finite.
        reference_slowness = slowness(min(reference.eigenvalue, 1 - 1e-15))
        return abs(slowness(run.stability.eigenvalue) - reference_slowness) / wanted_effect

    difference = one_sided_difference(
        run_with,
        context.records["noise"].offset[index],
        space.offset_bounds(base.values, index),
        None if _user_offset(context) else relative_effect,
        max_effect=3,  # Repeating a run is costly, so a moderate excess is tolerated.
    )
    run = difference.result
    problems = ""
    if run is None:
        run = _OffsetRun(base, reference, series=None)
        problems = describe_unknown_slope(study.parameters[index], difference.failure)
    return OffsetRuns(
        steps=0,  # The stage fills in the cost of its job.
        parameter_index=np.array([index]),
        offset=np.array([difference.offset]),
        parameter_change=(run.equilibrium.values - base.values)[space.free_indices[[index]]],
        length=np.array([reference.samples]),
        eigenvalue=run.stability.eigenvalues[None],
        base_eigenvalue=reference.eigenvalues[None],
        matrix=reference.matrix[None],
        matrix_change=(run.stability.matrix - reference.matrix)[None],
        mean_change=(run.equilibrium.outputs - base.outputs)[None, study.columns],
        std_change=run.stability.stds[:1] - reference.stds[:1],
        record_statistic_slope=context.record_statistic_slope(
            autocovariance_from_run(study, reference),
            autocovariance_from_run(study, run.stability),
            difference.offset,
        ),
        series=run.series,
        problems=problems,
    )


def _user_offset(context: Context) -> float | None:
    return cast(PairedSettings, context.study.settings).noise.offset


def _stability_of_fixed_run(context: Context, member: int) -> Stability:
    """Return the estimate from one member of the fixed run, with the eigenvalue that is tuned."""
    point = context.progress.point
    blocks = context.records["fixed_run"].state_moments[member]
    stability = Signals.of(context.study).estimate(blocks, point.equilibrium)
    if context.study.tunes_slowest_mode and point.mode is not None:
        return _with_eigenvalue_of(point.mode, stability)
    return stability


def _with_eigenvalue_of(mode: Mode, stability: Stability) -> Stability:
    """Return the estimate with the eigenvalue of the Jacobian's slowest mode in all replicates."""
    return replace(stability, eigenvalues=np.full_like(stability.eigenvalues, mode.modulus))


def _repeat_run(
    context: Context, parameter_values: Array, reference: Stability, member: int, window: int
) -> _OffsetRun:
    """Return a run at other parameters, with the noise and length of the `reference` run.

    Its first `window` steps are kept. Raises `ModelFailure` if the model tips or turns unstable.
    """
    study = context.study
    simulator = context.simulator
    point = context.progress.point
    equilibrium = context.method.settle(context, point.equilibrium, parameter_values)
    means = point.equilibrium.outputs[study.columns]
    shift = equilibrium.outputs[study.columns] - means
    if (np.abs(shift) > _SUSPICIOUS_RELATIVE_SHIFT * abs(means) + THREE_SIGMA * point.std).any():
        require_same_basin(study, simulator, point, equilibrium)

    signals = Signals.of(study)
    noise = noise_of(point, study.settings.seed, member)
    run = signals.start_run(simulator, equilibrium, noise, window)
    stability = signals.estimate(run.extend(reference.samples, JACKKNIFE_BLOCKS), equilibrium)
    if study.tunes_slowest_mode:
        mode = slowest_stable_mode(simulator, equilibrium)
        if mode is None:
            raise ModelFailure("its slowest mode could not be found")
        stability = _with_eigenvalue_of(mode, stability)
    if stability.eigenvalue >= 1:
        raise ModelFailure("the model became unstable")
    # A small offset hardly changes the variability, so a doubling suggests that the run has tipped.
    if (stability.stds[0] > 2 * reference.stds[0]).any():
        require_return_to_equilibrium(
            run, stability.stds[0], study.settings.equilibration, point.timescale
        )
    return _OffsetRun(equilibrium, stability, run.series if window else None)
