"""The final runs of a scenario: when it brings the collapse, and its critical scale."""

import math
from typing import Any

import numpy as np
from scipy import special

from tipcal.arrays import Array
from tipcal.records.forced import ScenarioOutcome
from tipcal.tipping.runs.critical_scale import collapse_times
from tipcal.tipping.runs.final import FRESH_RUNS, FinalRuns
from tipcal.tipping.runs.probit import Guess


def run_scenario(final: FinalRuns) -> ScenarioOutcome:
    """Return one model's outcome, in arrays whose `version` axis has one entry."""
    problem = final.problem
    run = final.maker()
    count = FRESH_RUNS if final.by_chance else 1
    runs = [run(1.0, to_end=True) for _ in range(count)]
    runs.sort(key=lambda each: each.collapse_time or math.inf)
    times = problem.start_time + final.simulator.model.dt * collapse_times(runs)
    typical = runs[(count - 1) // 2]
    critical = final.critical_scale(run, Guess(1.0, 0.3) if count > 1 else None)
    interval = np.full(2, math.nan)
    if count > 1:  # These order statistics enclose the median with a probability of 95 %.
        rank = np.searchsorted(special.bdtr(np.arange(count), count, 0.5), 0.025)
        interval = times[[rank - 1, -rank]]
    sample_times, response = final.thinned(typical)
    (forcing,) = problem.forcing(1.0).series
    outcome = ScenarioOutcome(
        tipping_time=_finite_or_nan([np.median(times)]),
        tipping_time_interval=interval[None],
        collapsed_runs=np.array([np.isfinite(times).sum()]),
        runs=np.array([count]),
        recovers=np.array(
            [typical.collapsed and not final.detector.is_beyond_level(typical.series[:, -1])]
        ),
        critical_scale=np.array([critical.estimate.value if critical.is_found else math.nan]),
        critical_scale_interval=np.array([critical.interval]),
        max_scale=np.array([run.max_scale]),
        time=sample_times,
        forcing=forcing[final.sampled_steps],
        peak_forcing=np.array([forcing.min(), forcing.max()]),
        response=response[None],
    )
    return _with_stair_errors(final, outcome) if final.stairs else outcome


def _with_stair_errors(final: FinalRuns, outcome: ScenarioOutcome) -> ScenarioOutcome:
    """Return `outcome` with how its figures change under a staircase of half as many stairs.

    Where chance decides, such a comparison would show only the weather, and is left as NaN.
    """
    time_error = scale_error = np.full(1, math.nan)
    if not final.by_chance:
        run = FinalRuns(final.subject, final.problem.with_half_the_stairs()).maker()
        time = final.problem.start_time + final.simulator.model.dt * collapse_times([run(1.0)])
        time_error = _finite_or_nan(np.abs(time - outcome.tipping_time))
        if np.isfinite(scale := outcome.critical_scale[0]):
            coarse = final.critical_scale(run, Guess(scale, 0))
            scale_error = np.array([abs(coarse.estimate.value - scale)])
    return outcome.replace(stair_time_error=time_error, stair_scale_error=scale_error)


def _finite_or_nan(values: Any) -> Array:
    return np.where(np.isfinite(values), values, math.nan)
