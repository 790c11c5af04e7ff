"""How late a scenario can be turned back, and how large or how quick it may be.

Each is a bisection over one family of forcings, in which a collapse after the end counts too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tipcal.errors import ModelFailure
from tipcal.records.forced import RescueOutcome, SafeLimits
from tipcal.simulation.forcing import Forcing
from tipcal.tipping.runs.critical_scale import COSTLY_TOLERANCE, by_bisection
from tipcal.tipping.runs.fate import HeldRuns
from tipcal.tipping.runs.final import FinalRuns
from tipcal.tipping.runs.probit import Guess
from tipcal.tipping.runs.problem import ForcedProblem
from tipcal.tipping.scenario.pathway import Pathway

_TOLERANCE = COSTLY_TOLERANCE / 4
"""The relative width of a final bracket, for a Python model at rest. Near a bifurcation, each
halving can double the time that the runs take to settle."""


def last_safe_time(
    runs: FinalRuns, pathway: Pathway, collapse_time: float, over: float, wait: int | None
) -> RescueOutcome:
    """Return the last time at which to turn back a pathway that collapses at `collapse_time`.

    The scale is the share of the time until that collapse. The search comes from the latest times,
    since a forcing that goes up and down may have earlier ones that are too late.
    """

    def time_at(scale: float) -> float:
        return pathway.start + scale * (collapse_time - pathway.start)

    problem = replace(
        runs.problem,
        family=lambda scale: pathway.turned_back(time_at(scale), over).forcing_to_hold(),
        max_scale=1.0,
        name="the time of turning back",
        value_at=time_at,
    )
    scale, is_decided = _least_unsafe(runs, problem, wait, Guess(1.0, COSTLY_TOLERANCE * 4))
    # If no run collapses, even the one that turns back at the last moment is saved.
    time = time_at(min(scale, 1.0))
    return RescueOutcome(time=np.array([time]), decided=np.array([is_decided], float))


def safe_limits(
    runs: FinalRuns, pathway: Pathway, stretches: Sequence[float], wait: int | None
) -> SafeLimits:
    """Return the critical scale at each stretch and, for a ramp, the critical stretch.

    Each search begins with the scenario's own size, so that it cannot contradict its fate.
    """
    results = []
    for stretch in stretches:
        pattern = pathway.stretched(stretch).forcing_to_hold()
        problem = replace(runs.problem, pattern=pattern, steps=pattern.steps)
        results.append(_least_unsafe(runs, problem, wait, Guess(1.0, 0.3)))
    scales, is_decided = np.transpose(results)
    critical_stretch = math.nan
    unsafe = [stretch for stretch, scale in zip(stretches, scales, strict=True) if scale < 1]
    if pathway.is_ramp and unsafe and scales[np.argmax(stretches)] > 1:
        critical_stretch = _critical_stretch(runs, pathway, max(unsafe), wait)
    scales[np.isinf(scales)] = math.nan
    duration = np.ptp(pathway.changing_span)
    return SafeLimits(
        stretch=np.array(stretches),
        duration=duration * np.array(stretches),
        critical_scale=scales[None],
        peak=pathway.own_values[0] + scales[None] * pathway.departures[0],
        decided=is_decided[None],
        critical_stretch=np.array([critical_stretch]),
        own_duration=duration,
        own_peak=pathway.own_values[0] + pathway.departures[0],
    )


def _critical_stretch(runs: FinalRuns, pathway: Pathway, unsafe: float, wait: int | None) -> float:
    """Return the stretch at which a ramp is just too quick, given one that is `unsafe`."""

    def at_speed(scale: float) -> Forcing:
        return pathway.stretched(unsafe / scale).forcing_to_hold()

    problem = replace(runs.problem, family=at_speed, max_scale=1.0, name="the ramp's speed")
    scale, is_decided = _least_unsafe(runs, problem, wait, Guess(1.0, 0.2))
    return unsafe / scale if is_decided and scale <= 1 else math.nan


def _least_unsafe(
    final: FinalRuns, problem: ForcedProblem, wait: int | None, guess: Guess | None
) -> tuple[float, bool]:
    """Return the least scale that is not safe, and whether a collapse was seen there.

    The scale is infinite if all are safe, and NaN if none is found to be, or if the model fails.
    """
    runs = HeldRuns(final.subject, problem, wait)
    run = runs.maker()
    try:
        if runs.climate is None:
            critical = run.find(by_bisection(_TOLERANCE), guess)
        else:
            critical = runs.critical_scale(run, guess)
    except ModelFailure:
        critical = None
    collapsed = [each for each in run.made if each.collapsed]
    is_decided = not collapsed or min(collapsed, key=lambda each: each.scale).is_decided
    if critical is None:
        return math.nan, is_decided and len(collapsed) == len(run.made) > 1
    return critical.estimate.value if critical.is_found else math.inf, is_decided
