"""One line for each iteration, for the terminal."""

from tipcal.config.study import Study
from tipcal.records.iteration import VarFit
from tipcal.stages.graph import Job

_SHOWN = 3


def describe_iteration(study: Study, job: Job, fit: VarFit) -> str:
    name = study.name if study.settings.starts == 1 else f"{study.name} (start {job.start})"
    total = study.settings.iterations
    head = f"{name} {job.number - 1:>{len(str(total))}}/{total}"
    point = fit.progress.best
    if point is None:
        return f"{head}  failed"
    means = zip(study.tracked[:_SHOWN], point.equilibrium.outputs[study.columns], strict=False)
    text = (
        f"{head}  eigenvalue {point.eigenvalue:.7f} ± {point.eigenvalue_error:.0e}  "
        + "  ".join(f"{observable} {mean:.6g}" for observable, mean in means)
        + f"  steps {fit.progress.model_steps:.2e}"
    )
    if point.tipping is not None:
        at = (
            "none"
            if point.tipping.kind == "none"
            else f"{point.tipping.forcing:.6g} ({point.tipping.kind})"
        )
        text = text.replace("  eigenvalue", f"  threshold {at}  eigenvalue", 1)
    if rejections := fit.rejections.as_list():
        verdict = f"step cut to {fit.fraction:.2g}" if fit.accepted else "step rejected"
        text += f"  ({verdict}: {rejections[-1].explanation})"
    return text
