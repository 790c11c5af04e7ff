"""What a reader of a study's result should be warned of. Each warning is given once."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.goal import NO_GAIN
from tipcal.methods.holds import Holds
from tipcal.methods.idle import describe_idle
from tipcal.methods.measure import ALTERNATES
from tipcal.records.iteration import VarFit
from tipcal.records.results import FinalCheck, Measurement
from tipcal.study import Study

_SLOW_STATE = 2.0
"""A memory ratio beyond this means that the VAR(1) model misjudges slow variations."""


def cautions(study: Study, fits: Sequence[VarFit], check: FinalCheck) -> Iterator[str]:
    yield from _rejections(fits)
    yield from check.progress.problems.splitlines()
    yield from _hidden_state(study, fits)
    if check.measurement is not None:
        yield from _checked(study, check, check.measurement)


def _rejections(fits: Sequence[VarFit]) -> Iterator[str]:
    kinds: dict[str, list[str]] = {}
    for fit in fits:
        for cause in fit.rejections.splitlines():
            if cause != NO_GAIN and not cause.startswith(("the holds", "a hold")):  # routine
                kinds.setdefault(re.sub(r"[(:].*|\d", "", cause), []).append(cause)
    for causes in kinds.values():
        count = "1 trial step was" if len(causes) == 1 else f"{len(causes)} trial steps were"
        yield f"{count} rejected and shortened because {causes[-1]}."


def _hidden_state(study: Study, fits: Sequence[VarFit]) -> Iterator[str]:
    """Long runs reject whiteness for any hidden state, so the size of the effect decides."""
    models = [fit.var for fit in fits if fit.accepted and fit.var is not None]
    known = np.array(
        [(var.memory_ratio, var.memory_ratio_error) for var in models if var.memory_ratio > 0]
    ).reshape(-1, 2)
    known = known[np.isfinite(known[:, 1])]
    if not len(known):
        return
    # The early iterations count by themselves too: they set the course.
    ratio, clear = max((_departure(known[:20]), _departure(known)), key=lambda pair: pair[1])
    names = ", ".join(study.observables[:5]) + (", ..." if len(study.observables) > 5 else "")
    size = (
        f"The observables ({names}) miss slow state: their long-term means vary {ratio:.2g} times "
        "as much as their own recovery implies."
    )
    if study.settings.method == "paper" and clear > np.log(_SLOW_STATE) / 2:
        yield (
            f"{size} The paper's one-step sensitivities then differ from those at equilibrium; "
            "the paired method or more observables would serve better."
        )
    elif study.settings.method == "paired" and ratio > 1 and clear > np.log(_SLOW_STATE):
        yield f"{size} The timescale is that of their quick recovery; more observables would help."


def _departure(known: Array) -> tuple[float, float]:
    """The typical ratio, and how far its logarithm is from zero beyond doubt."""
    ratio, error = np.median(known, axis=0)
    return ratio, abs(np.log(ratio)) - 3 * error / np.sqrt(len(known))


def _checked(study: Study, check: FinalCheck, checked: Measurement) -> Iterator[str]:
    progress = check.progress
    point, holds = progress.point, Holds.of(study, progress)
    misses = holds.describe_misses(holds.residual(holds.values(point.rest.outputs, checked.std[1])))
    if misses:
        yield f"Not every hold is met: {misses}."
    if checked.near_brink[0]:
        yield (
            "A fluctuation of six standard deviations would tip even the starting model. The "
            "figures describe its recovery from small disturbances."
        )
    elif checked.near_brink[1]:
        yield (
            "A fluctuation of six standard deviations would tip the calibrated model, as a long "
            "noisy run may. Earlier rows of the history are further from the brink."
        )
    shift = np.abs(checked.run_mean[1] - point.rest.outputs[study.columns])
    clear = shift - 5 * checked.run_mean_error[1]
    for i in np.flatnonzero(~holds.is_std & (clear[holds.tracked] > holds.tolerance)):
        yield (
            f"Noise moves the mean of {holds.names[i]} {shift[holds.tracked[i]]:.2g} from its "
            "equilibrium, which is what was held. Use less noise if that matters."
        )
    moved = (point.rest.values != checked.initial.parameters).any()
    change = abs(checked.eigenvalue[1] - checked.eigenvalue[0])
    if moved and change < 2 * np.hypot(*checked.eigenvalue_error):
        yield "With fresh noise, the change of the eigenvalue is within its error."
    if checked.idle is not None:
        yield describe_idle(study, checked.idle)
    if checked.mean_rounding is not None:
        blur = checked.mean_rounding[holds.tracked]
        for i in np.flatnonzero(~holds.is_std & (blur > holds.tolerance)):
            yield (
                f"The model's rounding leaves the mean of {holds.names[i]} uncertain by about "
                f"{blur[i]:.1g}, more than its tolerance. Use double precision if that matters."
            )
    if checked.alternates.any():
        yield ALTERNATES
    vast = holds.tolerance >= 0.9 * np.abs(holds.centre)
    for i in np.flatnonzero(vast & (np.abs(holds.centre) > 100 * point.std[holds.tracked])):
        yield (
            f"The tolerance of {holds.names[i]}, {holds.tolerance[i]:g}, is as large as its mean. "
            "To hold it at a value, write {value: ..., tolerance: ...}."
        )
