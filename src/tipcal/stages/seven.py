"""The seven stages of an iteration. Each is a function from records and settings to one record."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tipcal.errors import ModelFailure, SolverFailure, Untrusted
from tipcal.methods.observables import explain, refusing_degenerate
from tipcal.records.iteration import (
    Equilibrium,
    FixedRunRecord,
    NoiseRecord,
    Place,
    Progress,
    RunRecord,
    Status,
    Update,
    VarFit,
    describe_unknown_slope,
)
from tipcal.search.context import Context
from tipcal.search.follow import follow
from tipcal.search.judge import accept, objection_to
from tipcal.search.propose import advance, halve
from tipcal.search.scales import find_scales, lacks_scale
from tipcal.search.space import Space
from tipcal.search.threshold import find_tipping, tipping_slopes
from tipcal.statistics.var import Degenerate


def equilibrate(context: Context) -> Equilibrium:
    if context.previous is not None:
        try:
            return follow(context, context.previous.plan)
        except SolverFailure as failure:
            return Equilibrium(steps=0, status=Status.FAILED, reason=str(failure))
    try:
        place = Place.at(context.method.start(context.study, context.simulator))
        result = Equilibrium(steps=0, place=place)
    except ModelFailure as failure:
        reason = f"At its starting parameters {failure}."
        result = Equilibrium(steps=0, status=Status.FAILED, reason=reason)
    return result.replace(notice=context.simulator.notice.strip())


def run_fixed(context: Context) -> FixedRunRecord:
    study = context.study
    with refusing_degenerate(study):
        try:
            run = context.method.run_fixed(context)
            if study.tunes_threshold and context.part == 0:
                run = run.replace(
                    tipping=find_tipping(study, context.simulator, context.equilibrium.rest)
                )
            return run
        except Untrusted as doubt:
            return FixedRunRecord(
                steps=0, failure=f"the model's Jacobian cannot be trusted: {doubt}"
            )
        except ModelFailure as failure:
            return FixedRunRecord(steps=0, failure=str(failure))
        except Degenerate as problem:
            if context.previous is None:
                raise
            return FixedRunRecord(steps=0, failure=explain(context.study, problem))


def fit_var(context: Context) -> VarFit:
    equilibrium, run, first = (
        context.equilibrium,
        context.records.get("fixed_run"),
        not context.previous,
    )
    progress = Progress(status=Status.RUNNING, model_steps=0) if first else context.progress
    progress = progress.after(*filter(None, [equilibrium, run])).replace(edges=equilibrium.edges)
    notice = "\n".join(filter(None, [equilibrium.notice, run and run.notice]))
    fit = VarFit(accepted=False, progress=progress, fraction=equilibrium.fraction, notice=notice)
    causes, objection = equilibrium.rejections.splitlines(), run and run.failure
    if run is None:
        fit = fit.replace(progress=progress.stop(equilibrium.status, equilibrium.reason))
    elif not objection:
        with refusing_degenerate(context.study):
            point, var = context.method.measure(context)
        point = point.replace(tipping=run.tipping)
        fit = fit.replace(
            eigenvalue=point.eigenvalue, eigenvalue_error=point.eigenvalue_error, var=var
        )
        objection, gain = objection_to(context, point)
        fit = fit.replace(gain=gain)
        if not objection:
            if run.method:
                progress = progress.replace(method=run.method, method_reason=run.method_reason)
            fit = fit.replace(accepted=True, progress=accept(context, progress, point))
    if objection and first:
        reason = f"At its starting parameters {objection}."
        fit = fit.replace(progress=progress.stop(Status.FAILED, reason))
    elif objection:
        causes.append(objection)
    return fit.replace(rejections="\n".join(causes), rejected_trials=len(causes))


def calibrate_noise(context: Context) -> NoiseRecord:
    study, progress = context.study, context.progress
    scale, point = progress.scale, progress.point
    if scale is None:
        scale = np.abs(study.values[study.free])
        if lacks_scale(study.values[study.free], study.bounds).any():
            scale = find_scales(
                study, context.simulator, point.rest, study.free, study.bounds, point.timescale
            )
    return context.method.calibrate(context, Space.of(study, scale, progress.edges))


def run_varied(context: Context) -> RunRecord:
    run = context.method.run_varied(context)
    if context.study.tunes_threshold and context.part == 0:
        study = context.study
        try:
            slopes, unknown = tipping_slopes(
                study, context.simulator, context.space, context.progress
            )
        except ModelFailure as failure:
            return run.replace(failure=str(failure))
        cause = "the model fails on either side of it, near the threshold"
        problems = [describe_unknown_slope(study.parameters[i], cause) for i in unknown]
        problems = [*run.problems.splitlines(), *problems]
        run = run.replace(tipping_slopes=slopes, problems="\n".join(problems))
    return run


def update(context: Context) -> Update:
    progress = context.progress
    if progress.status is not Status.RUNNING:
        return Update(progress=progress)
    if not context.var_fit.accepted:
        return halve(context)
    noise, run = context.records["noise"], context.records["varied_run"]
    progress = progress.after(noise, run).replace(scale=noise.scale, problems="")
    if run.dead_end:
        return Update(progress=progress.stop(Status.FAILED, run.dead_end))
    problems = "\n".join(filter(None, [run.problems, run.notice]))
    progress = progress.replace(problems=problems, unmeasured=run.problems)
    try:
        return advance(context, progress)
    except SolverFailure as failure:
        return Update(progress=progress.stop(Status.FAILED, str(failure)))


STAGES: dict[str, Callable[[Context], Any]] = {
    "equilibrium": equilibrate,
    "fixed_run": run_fixed,
    "var_fit": fit_var,
    "noise": calibrate_noise,
    "varied_run": run_varied,
    "second_order_fit": lambda context: context.method.fit(context),
    "update": update,
}
