"""The line that the terminal shows for each iteration of a search for parameters."""

from tipcal.config.study import Study
from tipcal.forced.problem import ForcedProblem
from tipcal.records.fits import VarFit
from tipcal.records.points import ThresholdPoint
from tipcal.report.sentences import MAX_OBSERVABLES_NAMED
from tipcal.stages.graph import Job


def describe_iteration(study: Study, job: Job, fit: VarFit) -> str:
    """Return a line on the best parameters so far, after the iteration that measured `fit`.

    It gives the leading eigenvalue of the observables' VAR(1) model, their values at equilibrium,
    the model steps used so far, and why any trial step was rejected.
    """
    name = study.name if study.settings.starts == 1 else f"{study.name} (start {job.start})"
    limit = str(study.settings.iterations)
    updates_done = str(job.number - 1).rjust(len(limit))
    fields = [f"{name} {updates_done}/{limit}"]
    point = fit.progress.best
    if point is None:
        return "  ".join([*fields, "failed"])
    if point.tipping is not None:
        fields.append(describe_threshold(study, point.tipping))
    if point.response is not None and point.response.best is not None:
        fields.append(f"chi-squared over the best fit's {point.response.excess:.2f}")
    if not point.is_from_time_means:
        fields.append(f"eigenvalue {point.eigenvalue:.7f} ± {point.eigenvalue_error:.0e}")
    means = point.equilibrium.outputs[study.columns]
    for observable, mean in zip(study.tracked[:MAX_OBSERVABLES_NAMED], means, strict=False):
        fields.append(f"{observable} {mean:.6g}")
    fields.append(f"model steps {fit.progress.model_steps:.2e}")
    if fit.progress.launches:
        fields.append(f"launches {fit.progress.launches}")
    if rejections := fit.rejections.as_list():
        outcome = "step rejected"
        if fit.accepted:
            outcome = f"step shortened to {fit.fraction:.2g} of that proposed"
        fields.append(f"({outcome}: {rejections[-1].explanation})")
    return "  ".join(fields)


def describe_threshold(study: Study, threshold: ThresholdPoint) -> str:
    """Return the forcing at which the model tips and how, or the outcome of the scenario."""
    error = f" ± {threshold.error:.1%}" if threshold.error else ""
    if threshold.kind == "none":
        return "no collapse" if study.settings.scenario else "threshold none"
    if study.settings.scenario is None:
        return f"threshold {threshold.forcing:.6g}{error} ({threshold.kind})"
    if threshold.distance >= 1:
        return f"critical scale {threshold.distance:.5g}{error}"
    problem = ForcedProblem.of_scenario(study)
    time = problem.start_time + threshold.distance * problem.steps * study.model.dt
    return f"tipping time {time:.5g}{error}"
