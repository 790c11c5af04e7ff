"""Carrying out a proposal: finding the equilibrium at its parameters, with the holds restored.

A step at which the model fails or tips, or after which the holds cannot be restored, is halved
until it succeeds. Steps are in e-foldings. A candidate is a distant set of parameters at which the
threshold may be nearer (see `rivals` and `exploration`).
"""

from contextlib import suppress

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.errors import Cause, HoldsNotMet, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.records.points import StoredEquilibrium
from tipcal.records.progress import Status
from tipcal.records.proposals import Move, Proposal
from tipcal.records.rejections import Rejection, Rejections
from tipcal.records.runs import EquilibriumRecord
from tipcal.search.best_fit import fit_records
from tipcal.search.context import Context
from tipcal.search.exploration import Explorer, exploration_budget, jump
from tipcal.search.failure_bounds import find_failure_bounds, recheck_failure_bounds
from tipcal.search.fixed_parameters import describe_lead, nearest_and_lead
from tipcal.search.responses import ResponseHold
from tipcal.search.restoration_problem import RestorationProblem
from tipcal.search.restore import restore_after_step, restore_from_afar
from tipcal.search.rivals import rival_candidates

_MIN_FRACTION = 2**-12
"""A step is halved down to this fraction of its proposed length. Each further halving costs a run
to equilibrium for a negligible gain; with fewer, a search ends further from what blocks it."""


def take_step(context: Context, proposal: Proposal) -> EquilibriumRecord:
    """Return the equilibrium that a proposal leads to, or the reason why the search ends."""
    progress = context.progress
    origin = progress.point.equilibrium
    record = EquilibriumRecord(steps=0, failure_bounds=progress.failure_bounds)
    if proposal.move is Move.REMEASURE:
        return _with_equilibrium(record, origin)
    if proposal.move is Move.EXPLORE:
        return _explore_or_converge(context, proposal, record, proposal.convergence_reason)
    problem = _restoration_problem(context, record)
    try:
        if context.study.fitted and problem.response is None:
            return _fit_first(context, proposal, problem, record)
        if proposal.move is Move.MEET_HOLDS:
            return _with_equilibrium(
                record, restore_from_afar(problem, origin, proposal.hold_slopes)
            )
    except HoldsNotMet as misses:
        nearest = nearest_and_lead(context, problem, misses.nearest)
        reason = f"The holds could not be met within the bounds. At the nearest, {misses}."
        reason = f"{reason} {describe_lead(context.study, nearest)}"
        return record.replace(status=Status.INFEASIBLE, reason=reason, nearest=nearest)
    return _take_longest_fraction(context, proposal, record)


def _fit_first(
    context: Context, proposal: Proposal, problem: RestorationProblem, record: EquilibriumRecord
) -> EquilibriumRecord:
    """Return `record` with the best fit to the forced records, which every start begins with.

    A further start then goes as far towards its random point as the records allow.
    """
    equilibrium, best = fit_records(context, problem)
    if proposal.move is Move.SCATTER and not context.study.stops_at_best_fit:
        problem = problem.with_response(ResponseHold(context.study, best), context)
        with suppress(ModelFailure):
            equilibrium = restore_from_afar(
                problem, problem.settle(equilibrium, proposal.parameters)
            )
    return _with_equilibrium(record, equilibrium).replace(best_fit=best)


def _with_equilibrium(record: EquilibriumRecord, equilibrium: Equilibrium) -> EquilibriumRecord:
    """Return `record` with the equilibrium that has been reached."""
    return record.replace(stored_equilibrium=StoredEquilibrium.of(equilibrium))


def _working_space(context: Context, record: EquilibriumRecord) -> ParameterSpace:
    """Return the parameter space, without the parts in which the model is known to fail."""
    return context.study.space(context.progress.scale, record.failure_bounds)


def _restoration_problem(context: Context, record: EquilibriumRecord) -> RestorationProblem:
    """Return the problem of meeting the enforced holds, within that space."""
    space = _working_space(context, record)
    return RestorationProblem.of(context, space, context.policy.enforced_holds)


def _take_longest_fraction(
    context: Context, proposal: Proposal, record: EquilibriumRecord
) -> EquilibriumRecord:
    """Return `record` after the longest fraction of the proposed step that the model can take.

    A step that fails is halved. But if one parameter makes the model fail at once, the value at
    which that begins is found, and the step is cut to end there.
    """
    origin = context.progress.point.equilibrium
    step = _working_space(context, record).step_between(origin.values, proposal.parameters)
    rejections: list[Rejection] = []
    rejected_fractions: list[float] = []
    while record.fraction >= _MIN_FRACTION or record.at_new_failure_bound:
        problem = _restoration_problem(context, record)
        try:
            if proposal.move is Move.SCATTER:
                equilibrium = jump(problem, origin, record.fraction * step)
            else:
                equilibrium = _try_step(context, problem, record.fraction * step, proposal)
        except ModelFailure as failure:
            rejections.append(_rejection_for(failure))
            rejected_fractions.append(record.fraction)
            record = record.replace(
                rejections=Rejections.of(rejections), rejected_fraction=np.array(rejected_fractions)
            )
            record = _shortened(context, record, step, failure.cause)
            continue
        if record.failure_bounds is not None:
            whole_space = context.study.space(context.progress.scale)
            still_valid = recheck_failure_bounds(
                context.simulator, whole_space, equilibrium, record.failure_bounds
            )
            record = record.replace(failure_bounds=still_valid)
        return _with_equilibrium(record, equilibrium)
    return _after_every_fraction_failed(context, proposal, record, rejections[-1])


def _try_step(
    context: Context, problem: RestorationProblem, step: Array, proposal: Proposal
) -> Equilibrium:
    """Return the equilibrium after an ordinary step, with the holds restored.

    `ModelFailure` is raised if the model fails or tips, or if the holds cannot be restored.
    """
    origin = context.progress.point
    holds = problem.holds
    values = problem.space.moved(origin.equilibrium.values, step)
    equilibrium = problem.settle(origin.equilibrium, values)
    if holds.names or problem.response:
        # Restoring the holds is wasted if the model has tipped. A sign of that is a mean that has
        # moved further than its slopes can explain.
        slopes = proposal.hold_slopes if holds.names else np.zeros((0, len(step)))
        shift = np.abs(equilibrium.outputs - origin.equilibrium.outputs)[holds.output_indices]
        mean_shift = np.where(holds.is_mean, shift, 0)
        if slopes is None or (mean_shift > np.abs(slopes) @ np.abs(step) + holds.tolerance).any():
            context.method.require_same_basin(context, origin, equilibrium)
        if slopes is not None and proposal.weighted_residual_slope is not None:
            slopes = np.vstack([slopes, proposal.weighted_residual_slope])
        equilibrium = restore_after_step(problem, equilibrium, slopes, radius=np.abs(step).max())
    context.method.require_same_basin(context, origin, equilibrium)
    return equilibrium


def _rejection_for(failure: ModelFailure) -> Rejection:
    """Return the rejection of a step that ended in this failure."""
    if failure.cause is Cause.HOLDS_NOT_MET:
        return Rejection(failure.cause, f"the holds could not be restored: {failure}")
    return Rejection(failure.cause, str(failure))


def _shortened(
    context: Context, record: EquilibriumRecord, step: Array, cause: Cause
) -> EquilibriumRecord:
    """Return `record` with the fraction of `step` to try after a failure, and any new bounds."""
    origin = context.progress.point.equilibrium
    new_bounds = None
    if cause in (Cause.MODEL_ERROR, Cause.BLOW_UP) and not record.at_new_failure_bound:
        space = _working_space(context, record)
        new_bounds = find_failure_bounds(
            context.simulator, space, origin, record.fraction * step, record.failure_bounds
        )
    if new_bounds is None:
        return record.replace(fraction=record.fraction / 2, at_new_failure_bound=False)
    record = record.replace(failure_bounds=new_bounds, at_new_failure_bound=True)
    lower, upper = _working_space(context, record).step_bounds(origin.values)
    fractions_to_bounds = divide_or_zero(np.where(step > 0, upper, lower), step)[step != 0]
    return record.replace(fraction=min(record.fraction, fractions_to_bounds.min()))


def _after_every_fraction_failed(
    context: Context, proposal: Proposal, record: EquilibriumRecord, last_rejection: Rejection
) -> EquilibriumRecord:
    """Return `record` for a search that can take no part of its step.

    That counts as convergence, unless the holds are unmet or the model fails as soon as it leaves
    its starting parameters.
    """
    origin = context.progress.point
    reason = (
        f"Every further step was rejected, down to 1/{1 / _MIN_FRACTION:g} of the proposed one: "
        f"{last_rejection.explanation}."
    )
    if not context.policy.enforced_holds.met_at(origin):
        return record.replace(status=Status.INFEASIBLE, reason=reason)
    has_left_start = (origin.equilibrium.values != context.study.values).any()
    if has_left_start or last_rejection.cause is Cause.HOLDS_NOT_MET or proposal.convergence_reason:
        record = record.replace(has_stalled=not proposal.convergence_reason)
        reason = proposal.convergence_reason or reason
        return _explore_or_converge(context, proposal, record, reason)
    return record.replace(status=Status.FAILED, reason=reason)


def _explore_or_converge(
    context: Context, proposal: Proposal, record: EquilibriumRecord, reason: str
) -> EquilibriumRecord:
    """Return `record` at a distant model that beats the search, or else with its end."""
    progress = context.progress
    if progress.point.tipping is not None and proposal.move is not Move.SCATTER:
        explorer = Explorer(context, _restoration_problem(context, record))
        candidates = proposal.candidates
        if candidates is None:
            candidates = rival_candidates(context, progress, proposal)
        for values in () if candidates is None else candidates:
            explorer.try_towards(values)
        budget = exploration_budget(context, progress)
        if budget and explorer.better_equilibrium is None:
            record = record.replace(exploration=explorer.explore(budget))
        if (better := explorer.better_equilibrium) is not None:
            return _with_equilibrium(record, better).replace(fraction=1.0, at_candidate=True)
    end = progress.converge(reason)
    return record.replace(status=end.status, reason=end.reason)
