"""Running one model under a scenario, and keeping what the runs show in its stored form."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from tipcal.arrays import Array
from tipcal.dynamics.continuation.branches import BranchSearch
from tipcal.dynamics.threshold_problem import ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.records.forced import Fate, ScenarioOutcome
from tipcal.simulation.python import PythonSimulator
from tipcal.tipping.runs.critical_scale import collapse_times
from tipcal.tipping.runs.fate import Ending, follow_on
from tipcal.tipping.runs.final import FRESH_RUNS, STORED_SAMPLES, FinalRuns
from tipcal.tipping.runs.forced import ForcedRun
from tipcal.tipping.runs.probit import Guess
from tipcal.tipping.scenario.noise import noisy_runs
from tipcal.tipping.scenario.pathway import NOTICEABLE_SHARE, Pathway

_SHOWN_BEYOND_COLLAPSE = 1.15
"""A run is stored for figures up to this many times the time of its last collapse."""


def run_scenario(runs: FinalRuns, pathway: Pathway, wait: int | None) -> ScenarioOutcome:
    """Return one model's outcome, in arrays whose `version` axis has one entry.

    After the scenario, its last forcing is held for at most `wait` steps.
    """
    run = runs.maker()
    count = FRESH_RUNS if runs.by_chance else 1
    made = [run(1.0, to_end=True) for _ in range(count)]
    made.sort(key=lambda each: each.collapse_time or math.inf)
    fate = _fate(runs, made, pathway.last_values, wait)
    times = runs.dated(collapse_times(made))
    typical = made[(count - 1) // 2]
    critical = runs.critical_scale(run, Guess(1.0, 0.3) if count > 1 else None)
    interval = np.full(2, math.nan)
    if count > 1:  # These order statistics enclose the median with a probability of 95 %.
        rank = np.searchsorted(special.bdtr(np.arange(count), count, 0.5), 0.025)
        interval = times[[rank - 1, -rank]]
    sample_times, responses = runs.thinned(typical)
    forcings = runs.problem.forcing(1.0).series
    is_back = typical.state is not None and not runs.detector.is_beyond_level(typical.series[:, -1])
    outcome = ScenarioOutcome(
        tipping_time=_finite_or_nan([np.median(times)]),
        tipping_time_interval=interval[None],
        collapsed_runs=np.array([np.isfinite(times).sum()]),
        runs=np.array([count]),
        recovers=np.array([typical.collapsed and is_back]),
        critical_scale=np.array([critical.estimate.value if critical.is_found else math.nan]),
        critical_scale_interval=np.array([critical.interval]),
        max_scale=np.array([run.max_scale]),
        time=sample_times,
        forcing=forcings[0, runs.sampled_steps],
        peak_forcing=np.array([forcings[0].min(), forcings[0].max()]),
        response=responses[:1],
        forcings=forcings[:, runs.sampled_steps] if len(forcings) > 1 else None,
        fate=fate,
        noise=noisy_runs(runs, typical),
    )
    return _with_stair_errors(runs, outcome) if runs.stairs else outcome


def _fate(runs: FinalRuns, made: Sequence[ForcedRun], last: Array, wait: int | None) -> Fate:
    """Return what follows the runs that were `made`, which are in the order of their collapses.

    Where chance decides, the times are medians, and the runs must agree on a fate after the end.
    """
    afters = [follow_on(runs, run, last, wait, until_all=True) for run in made]
    times = np.array([after.collapse_times for after in afters])
    typical = afters[int(times.min(axis=1).argsort()[(len(made) - 1) // 2])]
    medians, ending = np.median(times, axis=0), typical.ending
    collapses = np.isfinite(times).any(axis=1)
    if not made[len(made) // 2].collapsed and collapses.any() != collapses.all():
        medians, ending = np.full(len(medians), math.inf), Ending.DIVIDED
    elif not collapses.any():
        ending = max(after.ending for after in afters)  # One run that did not settle is enough.
    length = typical.series.shape[1]
    last_collapse = medians[np.isfinite(medians)].max(initial=0)
    shown = min(max(runs.problem.steps, _SHOWN_BEYOND_COLLAPSE * last_collapse), length)
    steps = np.linspace(0, shown - 1, STORED_SAMPLES).round().astype(int)
    return Fate(
        ending=np.array([ending], float),
        last_outputs=typical.series[None, :, -1],
        followed_until=runs.dated(np.array([length])),
        collapse_times=_finite_or_nan(runs.dated(medians))[None],
        time=runs.dated(runs.time_at(steps))[None],
        response=typical.series[None, :, steps],
    )


def with_recovery(fate: Fate, runs: FinalRuns, problem: ThresholdProblem, last: float) -> Fate:
    """Return `fate`, with whether the model has settled on the branch on which it began.

    A model may jump to another branch without passing the level of `collapse`. `problem` is that of
    the bifurcation in the scenario's only forcing, whose `last` value is held.
    """
    simulator, on_branch = runs.simulator, runs.start.outputs
    if last != runs.start.values[problem.forcing_index]:
        on_branch = np.full(len(on_branch), math.nan)
        if isinstance(simulator, PythonSimulator) and runs.climate is None:
            with contextlib.suppress(ModelFailure):
                search = BranchSearch(
                    simulator, replace(problem, limit=last, collapse=()), runs.start
                )
                branch = search.find()
                if branch.end is None:
                    on_branch[runs.columns] = [branch.output_at(last, i) for i in runs.columns]
    misses = np.abs(fate.last_outputs[0] - on_branch[runs.columns])
    is_near = misses <= NOTICEABLE_SHARE * np.ptp(fate.response[0], axis=1)
    return fate.replace(is_on_branch=np.array([is_near.all()], float))


def _with_stair_errors(final: FinalRuns, outcome: ScenarioOutcome) -> ScenarioOutcome:
    """Return `outcome` with how its figures change under a staircase of half as many stairs.

    Where chance decides, such a comparison would show only the weather, and is left as NaN.
    """
    time_error = scale_error = np.full(1, math.nan)
    if not final.by_chance:
        run = FinalRuns(final.subject, final.problem.with_half_the_stairs()).maker()
        time = final.dated(collapse_times([run(1.0)]))
        time_error = _finite_or_nan(np.abs(time - outcome.tipping_time))
        if np.isfinite(scale := outcome.critical_scale[0]):
            coarse = final.critical_scale(run, Guess(scale, 0))
            scale_error = np.array([abs(coarse.estimate.value - scale)])
    return outcome.replace(stair_time_error=time_error, stair_scale_error=scale_error)


def _finite_or_nan(values: Any) -> Array:
    return np.where(np.isfinite(values), values, math.nan)
