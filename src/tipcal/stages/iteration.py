"""The seven stages of one iteration of the parameter search.

Each takes a `Context`, which holds the settings and the earlier results, and returns one record.
Stages 1 to 3 go to the proposed parameters and measure the model's stability there. Stages 4 to 6
measure its slopes. Stage 7 proposes the next parameters. The `Method` decides how the measurements
are made.

Records are made here with `steps=0`, and `perform` fills in the model steps that the stage took.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tipcal.dynamics.threshold_problem import NONE
from tipcal.errors import Cause, ModelFailure, NotSettled, SolverFailure, UnreliableJacobian
from tipcal.methods.ensemble import ENSEMBLE_ADVICE
from tipcal.methods.observables import (
    degenerate_observables_as_config_error,
    describe_degenerate_observables,
)
from tipcal.methods.protocol import Method
from tipcal.notices import Code
from tipcal.records.fits import Sensitivities, VarFit
from tipcal.records.points import StoredEquilibrium
from tipcal.records.progress import Progress, Status
from tipcal.records.proposals import Update
from tipcal.records.rejections import Rejection, Rejections
from tipcal.records.runs import (
    EquilibriumRecord,
    FixedRunRecord,
    NoiseRecord,
    RunRecord,
    describe_unknown_slope,
)
from tipcal.search.acceptance import accept, judge
from tipcal.search.backtrack import after_rejection
from tipcal.search.context import Context
from tipcal.search.holds import Holds
from tipcal.search.propose import after_acceptance
from tipcal.search.responses import measure_response
from tipcal.search.restoration_problem import RestorationProblem
from tipcal.search.scales import find_scales, lacks_scale
from tipcal.search.take_step import take_step
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import DegenerateObservables
from tipcal.study.study import Study


def equilibrate(context: Context, method: Method) -> EquilibriumRecord:
    """Stage 1: return the equilibrium at the proposed parameters, or at the starting ones."""
    if context.previous_update is not None:
        try:
            return take_step(context, context.previous_update.require_proposal())
        except SolverFailure as failure:
            return EquilibriumRecord(steps=0, status=Status.FAILED, reason=str(failure))
    try:
        result = first_equilibrium(context.study, context.simulator, method)
    except ModelFailure as failure:
        reason = f"At its starting parameters {failure}."
        result = EquilibriumRecord(steps=0, status=Status.FAILED, reason=reason)
    return result.replace(notice=tuple(context.simulator.notices))


def first_equilibrium(study: Study, simulator: Simulator, method: Method) -> EquilibriumRecord:
    """Return the starting model's equilibrium, or a first state if it is to be measured without."""
    why_not_at_rest = ""
    try:
        start = method.start(study, simulator)
    except NotSettled as failure:
        fallback = method.fallback_without_equilibrium(study)
        if fallback is None:
            raise NotSettled(f"{failure}. {ENSEMBLE_ADVICE}") from None
        start = fallback.start(study, simulator)
        why_not_at_rest = "the model does not come to rest"
    stored = StoredEquilibrium.of(start)
    return EquilibriumRecord(steps=0, stored_equilibrium=stored, why_not_at_rest=why_not_at_rest)


def run_fixed(context: Context, method: Method) -> FixedRunRecord:
    """Stage 2: return the run at fixed parameters, with the threshold if that is being tuned."""
    study = context.study
    with degenerate_observables_as_config_error(study):
        try:
            run = method.run_fixed(context)
            if _must_add_threshold(context, method):
                tipping = study.question.measure(context.simulator, context.equilibrium)
                run = run.replace(tipping=tipping)
            return _with_response(context, run) if study.fitted and context.part == 0 else run
        except UnreliableJacobian as failure:
            return _failed_run(failure.cause, f"the model's Jacobian cannot be trusted: {failure}")
        except ModelFailure as failure:
            return _failed_run(failure.cause, str(failure))
        except DegenerateObservables as problem:
            # At the start, the user's choice of observables is at fault.
            if context.previous_update is None:
                raise
            return _failed_run(Cause.NOT_MEASURED, describe_degenerate_observables(study, problem))


def _must_add_threshold(context: Context, method: Method) -> bool:
    """Return whether this job must measure the threshold. One of several parallel jobs is
    enough."""
    return context.study.tunes_threshold and not method.measures_threshold and context.part == 0


def _with_response(context: Context, run: FixedRunRecord) -> FixedRunRecord:
    """Return `run` with how the model compares with the study's forced records."""
    earlier = context.progress.point.response if context.previous_update else None
    new_fit = context.equilibrium_record.best_fit
    is_at_fit = new_fit is not None and (new_fit.parameters == context.equilibrium.values).all()
    if new_fit and is_at_fit and run.tipping and run.tipping.kind != NONE:
        new_fit = new_fit.replace(tipping_forcing=run.tipping.forcing)
    response = measure_response(
        context.study, context.simulator, context.equilibrium, earlier, new_fit
    )
    return run.replace(response=response)


def _failed_run(cause: Cause, explanation: str) -> FixedRunRecord:
    return FixedRunRecord(steps=0, failure=explanation, failure_cause=cause)


def fit_var(context: Context, method: Method) -> VarFit:
    """Stage 3: return the stability at this iteration's parameters, and whether they are accepted.

    The stage is named after the vector autoregressive (VAR) model that defines the stability.
    """
    arrival = context.equilibrium_record
    run = context.records.get("fixed_run")
    fit = _fit_before_measurement(context, run)
    rejection = None
    if run is None:  # No equilibrium was reached, so the search has ended.
        fit = fit.replace(
            progress=fit.progress.stop(arrival.status, arrival.reason).replace(
                nearest=arrival.nearest
            )
        )
    elif run.failure:
        rejection = Rejection(run.failure_cause or Cause.MODEL_ERROR, run.failure)
    else:
        fit, rejection = _measure_and_judge(context, method, run, fit)

    rejections = arrival.rejections.as_list()
    if rejection and context.previous_update is None:
        reason = f"At its starting parameters {rejection.explanation}."
        fit = fit.replace(progress=fit.progress.stop(Status.FAILED, reason))
    elif rejection:
        rejections.append(rejection)
    return fit.replace(rejections=Rejections.of(rejections), rejected_trials=len(rejections))


def _fit_before_measurement(context: Context, run: FixedRunRecord | None) -> VarFit:
    """Return a record for stage 3 that holds only the costs and notices of stages 1 and 2."""
    arrival = context.equilibrium_record
    stages = [arrival] if run is None else [arrival, run]
    if context.previous_update is None:
        progress = Progress(status=Status.RUNNING, model_steps=0)
    else:
        progress = context.progress
    progress = progress.with_costs_of(*stages).replace(
        failure_bounds=arrival.failure_bounds,
        has_stalled=arrival.has_stalled or progress.has_stalled,
        exploration=arrival.exploration or progress.exploration,
    )
    notice = arrival.notice + (run.notice if run else ())
    return VarFit(accepted=False, progress=progress, fraction=arrival.fraction, notice=notice)


def _measure_and_judge(
    context: Context, method: Method, run: FixedRunRecord, fit: VarFit
) -> tuple[VarFit, Rejection | None]:
    """Return `fit` with the measurement from `run`, and why the point is rejected if it is."""
    with degenerate_observables_as_config_error(context.study):
        point, var_model = method.measure(context)
    point = point.replace(tipping=run.tipping, response=run.response)
    rejection, gain = judge(context, point)
    fit = fit.replace(
        eigenvalue=point.eigenvalue,
        eigenvalue_error=point.eigenvalue_error,
        var=var_model,
        gain=gain,
    )
    if rejection:
        return fit, rejection
    progress = fit.progress
    if run.method:
        progress = progress.replace(method=run.method, method_reason=run.method_reason)
    return fit.replace(accepted=True, progress=accept(context, progress, point)), None


def calibrate_noise(context: Context, method: Method) -> NoiseRecord:
    """Stage 4: return how far to vary each parameter, in order to measure its effect.

    The first iteration also finds each parameter's scale, which is the size of a large change.
    """
    study = context.study
    progress = context.progress
    start_values = study.values[study.free_indices]
    if progress.scale is not None:
        scale = progress.scale
    elif lacks_scale(start_values, study.bounds).any():
        point = progress.point
        scale = find_scales(
            study,
            context.simulator,
            point.equilibrium,
            study.free_indices,
            study.bounds,
            point.timescale,
        )
    else:
        scale = np.abs(start_values)
    return method.choose_variations(context, study.space(scale, progress.failure_bounds))


def run_varied(context: Context, method: Method) -> RunRecord:
    """Stage 5: return the run with varied parameters, and the threshold's slopes if it is tuned."""
    study = context.study
    run = method.run_varied(context)
    if study.fitted and context.part == 0:
        run = _with_response_slopes(context, run)
    if not _must_add_threshold(context, method):
        return run
    try:
        settle = partial(method.settle, context)
        slopes, unknown = study.question.slopes(
            context.simulator, context.progress, context.space, settle
        )
    except ModelFailure as failure:
        return run.replace(failure=str(failure))
    return _with_problems(run, unknown).replace(tipping_slopes=slopes)


def _with_response_slopes(context: Context, run: RunRecord) -> RunRecord:
    """Return `run` with the slopes of the forced records' residuals, once those have weights."""
    no_holds = Holds.of(context.study, context.progress, chosen={})
    problem = RestorationProblem.of(context, context.space, no_holds)
    if problem.response is None:
        return run
    slopes = problem.measure_slopes(problem.trial_at(context.progress.point.equilibrium))
    return _with_problems(run, problem.unknown_slopes).replace(weighted_residual_slope=slopes)


def _with_problems(run: RunRecord, unknown_slopes: dict[str, str]) -> RunRecord:
    """Return `run` with a line for each parameter whose slope is unknown, given the reasons."""
    lines = [describe_unknown_slope(name, reason) for name, reason in unknown_slopes.items()]
    return run.replace(problems="\n".join([*run.problems.splitlines(), *lines]))


def fit_second_order(context: Context, method: Method) -> Sensitivities:
    """Stage 6: return how the stability and the means depend on each parameter."""
    return method.fit(context)


def update(context: Context, method: Method) -> Update:
    """Stage 7: return the parameters to try next, or the reason to stop."""
    progress = context.progress
    if progress.status is not Status.RUNNING:
        return Update(progress=progress)
    if not context.var_fit.accepted:
        return after_rejection(context)
    noise = context.records["noise"]
    run = context.records["varied_run"]
    progress = progress.with_costs_of(noise, run).replace(scale=noise.scale, problems=())
    if run.fatal_problem:
        return Update(progress=progress.stop(Status.FAILED, run.fatal_problem))
    problems = (*map(Code.UNKNOWN_SLOPE.notice, run.problems.splitlines()), *run.notice)
    progress = progress.replace(problems=problems, unknown_slopes=run.problems)
    try:
        return after_acceptance(context, progress)
    except SolverFailure as failure:
        return Update(progress=progress.stop(Status.FAILED, str(failure)))


STAGES: dict[str, Callable[[Context, Method], Any]] = {
    "equilibrium": equilibrate,
    "fixed_run": run_fixed,
    "var_fit": fit_var,
    "noise": calibrate_noise,
    "varied_run": run_varied,
    "second_order_fit": fit_second_order,
    "update": update,
}
"""The function of each stage, by the name of the file that it writes."""
