"""Warnings about one model's outcome under a scenario."""

import math
from collections.abc import Iterator

import numpy as np

from tipcal.model.base import BaseModel
from tipcal.model.executable import Executable
from tipcal.notices import Code, Notice
from tipcal.records.forced import NoisyRuns, ScenarioOutcome
from tipcal.text import at_time, format_time
from tipcal.tipping.runs.fate import Ending
from tipcal.tipping.runs.final import FRESH_RUNS

_WHY_UNKNOWN = {
    Ending.OUT_OF_TIME: "With the last forcing held, it had neither settled nor collapsed {when}. "
    "Raise `scenario.wait` to go on for longer.",
    Ending.FAILED: "The run could go no further {when}, because the model failed or a program "
    "without restarts reached its `max_steps`.",
    Ending.UNSTABLE: "With the last forcing held it rests on an unstable equilibrium, which any "
    "disturbance would make it leave.",
    Ending.DIVIDED: "Chance decides: some runs collapse, and others do not.",
}
_UNDECIDED = (
    "runs just beyond it neither settled nor collapsed, and were counted as unsafe. The true one "
    "may be {}. Raise `scenario.wait`, or see whether the model fails."
)


def cautions_about(
    outcome: ScenarioOutcome, version: int, name: str, model: BaseModel
) -> Iterator[Notice]:
    """Yield the warnings about one version of the model, which is called `name`."""
    fate, unit = outcome.fate, model.time_unit
    if fate is None and math.isnan(outcome.tipping_time[version]):
        yield Code.FATE_UNKNOWN.notice(
            f"The {name}'s fate is unknown, since an earlier version of tipcal made its runs. To "
            "make them again, run `snakemake --forcerun run_forced`."
        )
    if fate is not None and (why := _WHY_UNKNOWN.get(Ending(int(fate.ending[version])))):
        has_collapsed = np.isfinite(fate.collapse_times[version]).any()
        subject = (
            f"Whether the {name}'s other outputs collapse"
            if has_collapsed
            else f"The {name}'s fate"
        )
        when = at_time(fate.followed_until[version], unit)
        yield Code.FATE_UNKNOWN.notice(f"{subject} is unknown. {why.format(when=when)}")
    if outcome.rescue is not None and outcome.rescue.decided[version] == 0:
        text = f"The {name}'s last safe time is uncertain: {_UNDECIDED.format('later')}"
        yield Code.FATE_UNKNOWN.notice(text)
    if outcome.limits is not None and not (decided := outcome.limits.decided[version]).all():
        stretches = ", ".join(f"{each:g}" for each in outcome.limits.stretch[decided == 0])
        yield Code.FATE_UNKNOWN.notice(
            f"The {name}'s safe limit is uncertain at a stretch of {stretches}: "
            + _UNDECIDED.format("higher")
        )
    if outcome.noise is not None and np.isfinite(outcome.noise.factor[version]):
        yield _about_noise(outcome.noise, version, name, unit)


def _about_noise(noisy: NoisyRuns, version: int, name: str, unit: str) -> Notice:
    count, (first, last) = int(noisy.collapsed_runs[version]), noisy.span[version]
    times = f", the first {at_time(first, unit)}" if count else ""
    if count > 1:
        times += f" and the last at {format_time(last)}"
    noise = "it" if noisy.factor[version] == 1 else "twice that noise"
    return Code.NOISE_LEFT_OUT.notice(
        f"The runs leave out the {name}'s noise, which could change the answer. With {noise}, "
        f"{count} of {FRESH_RUNS} runs collapse within the scenario{times}. To include it, give "
        "`method: ensemble`."
    )


def cautions_about_program(
    outcome: ScenarioOutcome, model: Executable, stairs: int, name: str
) -> Iterator[Notice]:
    """Yield the warnings about how a program follows a scenario whose first forcing is `name`."""
    if model.is_told_the_time:
        yield Code.PROGRAM_TIMES.notice(
            "The times that the program is told run on from its spin-up, and are not the "
            "scenario's. The results are wrong if it takes more than the season from them."
        )
    if outcome.noise is not None:
        yield Code.NOISE_LEFT_OUT.notice(
            "The runs leave out the program's noise, and whether that would change the answer was "
            "not tried. To include it, give `method: ensemble`."
        )
    if outcome.stair_time_error is None or outcome.stair_scale_error is None:
        return
    deviation = np.abs(np.diff(outcome.forcing)).sum() / stairs / 2
    text = (
        f"The program has no forcing file, so the scenario is a staircase of about {stairs} "
        f"launches, on which {name} is off by up to about {deviation:.2g}."
    )
    errors = {"tipping time": outcome.stair_time_error, "critical scale": outcome.stair_scale_error}
    for quantity, values in errors.items():
        if np.isfinite(values).any():
            text += f" Half as many stairs change the {quantity} by up to {np.nanmax(values):.2g}."
    advice = "Raise `scenario.stairs`, or give the program a `forcing_file`."
    yield Code.STAIRCASE.notice(f"{text} {advice}")
