"""What a reader of a study's result should be warned of. Each warning is given once."""

from collections.abc import Iterator, Sequence

import numpy as np

from tipcal.config.study import Study
from tipcal.errors import Cause
from tipcal.methods.observables import ALTERNATES
from tipcal.methods.registry import method_of
from tipcal.model.python import Model
from tipcal.outcome.idle import describe_idle
from tipcal.outcome.observed import observed_cautions
from tipcal.records.iteration import VarFit
from tipcal.records.results import VERSIONS, FinalCheck, Measurement
from tipcal.search.holds import Holds

_ROUTINE = Cause.NO_GAIN, Cause.HIDDEN_MODE, Cause.HOLDS_NOT_MET
"""Any search meets these near its optimum, so they are not worth a warning."""
_SEVERAL = 3  # the factor by which two timescales must differ to be worth a warning


def cautions(study: Study, fits: Sequence[VarFit], check: FinalCheck) -> Iterator[str]:
    yield from _rejections(fits)
    yield from check.progress.problems.splitlines()
    yield from method_of(study, check.progress.best).cautions(study, fits)
    if check.measurement is not None:
        yield from _checked(study, check, check.measurement)


def _rejections(fits: Sequence[VarFit]) -> Iterator[str]:
    """Yield one warning for each unusual cause for which trial steps were rejected."""
    by_cause: dict[Cause, list[str]] = {}
    for rejection in (each for fit in fits for each in fit.rejections.as_list()):
        if rejection.cause not in _ROUTINE:
            by_cause.setdefault(rejection.cause, []).append(rejection.explanation)
    for explanations in by_cause.values():
        count = len(explanations)
        subject = "1 trial step was" if count == 1 else f"{count} trial steps were"
        which = "" if len(set(explanations)) == 1 else ", the last of them"
        yield f"{subject} rejected and shortened{which} because {explanations[-1]}."


def _checked(study: Study, check: FinalCheck, checked: Measurement) -> Iterator[str]:
    progress = check.progress
    point, holds = progress.point, Holds.of(study, progress)
    misses = holds.describe_misses(
        holds.residual(
            holds.values(point.equilibrium.outputs, checked.std[1], checked.record_statistics)
        )
    )
    if misses:
        yield f"Not every hold is met: {misses}."
    if checked.noise_can_tip[0]:
        yield (
            "A fluctuation of six standard deviations would tip even the starting model. The "
            "figures describe its recovery from small disturbances."
        )
    elif checked.noise_can_tip[1]:
        yield (
            "A fluctuation of six standard deviations would tip the calibrated model, as a long "
            "noisy run may. Earlier rows of the history are further from the brink."
        )
    shift = np.abs(checked.run_mean[1] - point.equilibrium.outputs[study.columns])
    clear = shift - 5 * checked.run_mean_error[1]
    for i in np.flatnonzero(holds.is_mean & (clear[holds.tracked] > holds.tolerance)):
        yield (
            f"Noise moves the mean of {holds.names[i]} {shift[holds.tracked[i]]:.2g} from its "
            "equilibrium, which is what was held. Use less noise if that matters."
        )
    moved = (point.equilibrium.values != checked.initial.parameters).any()
    change = abs(checked.eigenvalue[1] - checked.eigenvalue[0])
    if (
        moved
        and study.tunes_autocorrelation
        and not study.observed
        and change < 2 * np.hypot(*checked.eigenvalue_error)
    ):
        yield "In the final check, the change of the eigenvalue is within its error."
    yield from _modes(study, checked)
    if checked.idle is not None:
        yield describe_idle(study, checked.idle)
    yield from observed_cautions(study, progress, checked)
    yield from checked.notice.splitlines()
    for blur, cause, remedy in (
        (checked.mean_rounding, "The model's rounding", "Use double precision"),
        (checked.mean_error, "Extrapolation", "Raise equilibration.steps, or write more digits,"),
    ):
        blur = 0 * holds.tolerance if blur is None else blur[holds.tracked]
        for i in np.flatnonzero(holds.is_mean & (blur > holds.tolerance)):
            yield (
                f"{cause} leaves the mean of {holds.names[i]} uncertain by about "
                f"{blur[i]:.1g}, more than its tolerance. {remedy} if that matters."
            )
    if checked.alternates.any():
        yield ALTERNATES
    typed = np.array([not hold.observed for hold in study.holds.values()], bool)
    vast = typed & (holds.tolerance >= 0.9 * np.abs(holds.centre))
    for i in np.flatnonzero(vast & (np.abs(holds.centre) > 100 * point.spread[holds.tracked])):
        yield (
            f"The tolerance of {holds.names[i]}, {holds.tolerance[i]:g}, is as large as its mean. "
            "To hold it at a value, write {value: ..., tolerance: ...}."
        )


def _modes(study: Study, checked: Measurement) -> Iterator[str]:
    model = study.model
    if isinstance(model, Model) and model.noise_varies and not study.settings.fixed_run.linearise:
        yield "The noise has its size at the equilibrium, also where the state strays far from it."
    if isinstance(model, Model) and model.seasons and not model.carries_noise:
        yield (
            "A cycle's noise is added at its end, so standard deviations are too large for "
            "whatever recovers within a cycle."
        )
    if checked.decay_time is None or np.isnan(checked.decay_time).any():
        if method_of(study).finds_modes:
            yield "The slowest mode could not be told from the others, or from rounding."
        elif model.state:
            yield (
                "The model has no Jacobian to be trusted, so modes that the observables do not "
                "show were not checked."
            )
        return
    assert checked.period is not None
    apart = np.abs(np.log(checked.decay_time.clip(model.dt) / checked.timescale.clip(model.dt)))
    i = 1 if apart[1] > np.log(_SEVERAL) else 0
    if apart[i] > np.log(_SEVERAL) and study.tunes_autocorrelation and not study.tunes_record:
        rings = f", ringing with a period of {checked.period[i]:.3g}" * bool(checked.period[i] > 0)
        yield (
            f"The {VERSIONS[i]} model's slowest mode decays in {checked.decay_time[i]:.3g}{rings}, "
            f"but the observables' autocorrelation time is {checked.timescale[i]:.3g}. The second "
            "was tuned; to tune the first, set `stability: slowest_mode`."
        )
