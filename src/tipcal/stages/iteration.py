"""The seven stages of an iteration. Each is a function from records and settings to one record."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tipcal.errors import Cause, ModelFailure, SolverFailure, UnreliableJacobian
from tipcal.methods.observables import explain, refusing_degenerate
from tipcal.methods.protocol import Method
from tipcal.records.iteration import (
    EquilibriumRecord,
    FixedRunRecord,
    NoiseRecord,
    Progress,
    RunRecord,
    Sensitivities,
    Status,
    StoredEquilibrium,
    Update,
    VarFit,
    describe_unknown_slope,
)
from tipcal.records.rejections import Rejection, Rejections
from tipcal.search.acceptance import accept, judge
from tipcal.search.backtrack import after_rejection
from tipcal.search.context import Context
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.propose import after_acceptance
from tipcal.search.scales import find_scales, lacks_scale
from tipcal.search.take_step import take_step
from tipcal.search.threshold import find_tipping, tipping_slopes
from tipcal.statistics.var import DegenerateObservables


def equilibrate(context: Context, method: Method) -> EquilibriumRecord:
    """Stage 1: return the equilibrium at the proposed parameters, or at the starting ones."""
    if context.previous is not None:
        try:
            return take_step(context, context.previous.plan)
        except SolverFailure as failure:
            return EquilibriumRecord(steps=0, status=Status.FAILED, reason=str(failure))
    try:
        start = StoredEquilibrium.of(method.start(context.study, context.simulator))
        result = EquilibriumRecord(steps=0, stored_equilibrium=start)
    except ModelFailure as failure:
        reason = f"At its starting parameters {failure}."
        result = EquilibriumRecord(steps=0, status=Status.FAILED, reason=reason)
    return result.replace(notice=context.simulator.notice.strip())


def run_fixed(context: Context, method: Method) -> FixedRunRecord:
    """Stage 2: return the run at fixed parameters, with the threshold if that is being tuned."""
    study = context.study
    with refusing_degenerate(study):
        try:
            run = method.run_fixed(context)
            if study.tunes_threshold and context.part == 0:
                linear = method.linearisation(context)
                tipping = find_tipping(study, context.simulator, context.equilibrium, linear)
                run = run.replace(tipping=tipping)
            return run
        except UnreliableJacobian as failure:
            cause, explanation = failure.cause, f"the model's Jacobian cannot be trusted: {failure}"
        except ModelFailure as failure:
            cause, explanation = failure.cause, str(failure)
        except DegenerateObservables as problem:
            if context.previous is None:
                raise
            cause, explanation = Cause.NOT_MEASURED, explain(study, problem)
    return FixedRunRecord(steps=0, failure=explanation, failure_cause=cause)


def fit_var(context: Context, method: Method) -> VarFit:
    """Stage 3: return the stability at this iteration's parameters, and whether they stand."""
    settled, run = context.equilibrium_record, context.records.get("fixed_run")
    is_first = context.previous is None
    progress = Progress(status=Status.RUNNING, model_steps=0) if is_first else context.progress
    progress = progress.after(*filter(None, [settled, run]))
    progress = progress.replace(failure_bounds=settled.failure_bounds)
    notice = "\n".join(filter(None, [settled.notice, run and run.notice]))
    fit = VarFit(accepted=False, progress=progress, fraction=settled.fraction, notice=notice)
    rejections, rejection = settled.rejections.as_list(), None
    if run is None:  # No equilibrium was reached.
        fit = fit.replace(progress=progress.stop(settled.status, settled.reason))
    elif run.failure:
        rejection = Rejection(run.failure_cause or Cause.MODEL_ERROR, run.failure)
    else:
        fit, rejection = _measure_and_judge(context, method, run, fit)
    if rejection and is_first:
        reason = f"At its starting parameters {rejection.explanation}."
        fit = fit.replace(progress=progress.stop(Status.FAILED, reason))
    elif rejection:
        rejections.append(rejection)
    return fit.replace(rejections=Rejections.of(rejections), rejected_trials=len(rejections))


def _measure_and_judge(
    context: Context, method: Method, run: FixedRunRecord, fit: VarFit
) -> tuple[VarFit, Rejection | None]:
    """Return `fit` with the measurement from `run`, and why the point is rejected if it is."""
    with refusing_degenerate(context.study):
        point, var = method.measure(context)
    point = point.replace(tipping=run.tipping)
    rejection, gain = judge(context, point)
    fit = fit.replace(
        eigenvalue=point.eigenvalue, eigenvalue_error=point.eigenvalue_error, var=var, gain=gain
    )
    if rejection:
        return fit, rejection
    progress = fit.progress
    if run.method:
        progress = progress.replace(method=run.method, method_reason=run.method_reason)
    return fit.replace(accepted=True, progress=accept(context, progress, point)), None


def calibrate_noise(context: Context, method: Method) -> NoiseRecord:
    """Stage 4: return how far to vary each parameter. The first iteration also finds its scale."""
    study, progress = context.study, context.progress
    scale, point, start = progress.scale, progress.point, study.values[study.free]
    if scale is None and lacks_scale(start, study.bounds).any():
        scale = find_scales(
            study, context.simulator, point.equilibrium, study.free, study.bounds, point.timescale
        )
    elif scale is None:
        scale = np.abs(start)
    return method.calibrate(context, ParameterSpace.of(study, scale, progress.failure_bounds))


def run_varied(context: Context, method: Method) -> RunRecord:
    """Stage 5: return the run with varied parameters, and the threshold's slopes if it is tuned."""
    study, run = context.study, method.run_varied(context)
    if not study.tunes_threshold or context.part != 0:
        return run
    try:
        slopes, unknown = tipping_slopes(study, context.simulator, context.space, context.progress)
    except ModelFailure as failure:
        return run.replace(failure=str(failure))
    problems = run.problems.splitlines()
    problems += [describe_unknown_slope(name, reason) for name, reason in unknown.items()]
    return run.replace(tipping_slopes=slopes, problems="\n".join(problems))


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
    noise, run = context.records["noise"], context.records["varied_run"]
    progress = progress.after(noise, run).replace(scale=noise.scale, problems="")
    if run.dead_end:
        return Update(progress=progress.stop(Status.FAILED, run.dead_end))
    problems = "\n".join(filter(None, [run.problems, run.notice]))
    progress = progress.replace(problems=problems, unmeasured=run.problems)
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
