"""The lines that the terminal shows while a study runs, and when it has ended."""

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from tipcal.dynamics.threshold_problem import FORCED, KIND_NAMES, NONE
from tipcal.model.equilibrium import recovery_time
from tipcal.observations.counterpart import log_recovery_times_and_stds
from tipcal.outcome.answers import answers_in
from tipcal.records.fits import VarFit
from tipcal.records.points import ThresholdPoint
from tipcal.records.progress import UNSUCCESSFUL, Progress, Status
from tipcal.report.sentences import (
    MAX_OBSERVABLES_NAMED,
    answer_sentences,
    describe_confirmation,
    describe_ending,
    describe_stability,
)
from tipcal.stages.graph import Job
from tipcal.study.study import Study
from tipcal.text import format_quantity


def say_at_once(line: str) -> None:
    """Print a line from within a job, which may have a process of its own."""
    print(line, file=sys.stderr, flush=True)


def describe_iteration(study: Study, job: Job, fit: VarFit) -> str:
    """Return a line on the best parameters so far, after the iteration that measured `fit`.

    It gives the quantity that is tuned, the observables' values at equilibrium, the model steps
    used so far, and why any trial step was rejected.
    """
    name = study.name if study.settings.starts == 1 else f"{study.name} (start {job.start})"
    limit = str(study.settings.iterations)
    updates_done = str(job.number - 1).rjust(len(limit))
    fields = [f"{name} {updates_done}/{limit}" if study.parameters else name]
    point = fit.progress.best
    if point is None:
        return "  ".join([*fields, "failed"])
    fields += _describe_tuned(study, fit.progress)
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


def _describe_tuned(study: Study, progress: Progress) -> list[str]:
    """Return the quantities that the search moves, or that bound how far it may."""
    point, dt = progress.point, study.model.dt
    fields = [] if point.tipping is None else [describe_threshold(study, point.tipping)]
    if point.response is not None and point.response.best is not None:
        fields.append(f"chi-squared over the best fit's {point.response.excess:z.2f}")
    if fields or point.is_from_time_means:
        return fields

    def duration(time: float) -> str:
        return format_quantity(time, study.model.time_unit, digits=5)

    statistics = log_recovery_times_and_stds(point.covariance, progress.record_estimates, dt)
    if study.tunes_record and statistics is not None:
        return [f"recovery time {duration(math.exp(statistics[0, study.matched_record_index]))}"]
    if point.mode and (study.tunes_slowest_mode or not study.parameters):
        return [f"slowest mode's decay time {duration(dt / point.mode.rate)}"]
    return [
        f"timescale {duration(recovery_time(point.eigenvalue, dt))}",
        f"eigenvalue {point.eigenvalue:.7f} ± {point.eigenvalue_error:.0e}",
    ]


def describe_threshold(study: Study, point: ThresholdPoint) -> str:
    """Return what the search has measured of tipping, in the user's units."""
    if point.kind == NONE:
        return "no tipping"
    name, value, unit, _ = study.question.in_user_units(point.forcing)
    error = f" ± {point.error:.1%}" if point.error else ""
    kind = "" if point.kind == FORCED else f" ({KIND_NAMES[point.kind]})"
    return f"{name} {format_quantity(value, unit, digits=6)}{error}{kind}"


def closing_lines(study: Study, summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield the few lines with which a run ends for one study, the answer first."""
    headline, _ = answer_sentences(study, summary)
    has_failed = summary["status"] in UNSUCCESSFUL
    stability = (
        "" if headline and not study.tunes_autocorrelation else describe_stability(study, summary)
    )
    yield from [describe_ending(summary)] * has_failed
    yield from headline
    if stability and (study.parameters or not headline):
        yield stability
    if headline and (confirmation := describe_confirmation(study, answers_in(study, summary))):
        yield confirmation
    if summary["status"] not in (Status.MEASURED, Status.CONVERGED) and not has_failed:
        yield describe_ending(summary)
    if count := len(summary["warnings"]):
        yield f"Read its {f'{count} warnings' if count > 1 else 'warning'} in the report."
