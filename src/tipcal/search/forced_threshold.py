"""The collapse under a sudden forcing or a scenario, as the objective of a search.

The search moves the *distance* that `forced/critical_scale.py` defines. Here it is measured for a
Python model that comes to rest, from runs without noise. Its slopes are one-sided differences. A
slope is a derivative per e-folding, which is a change of a parameter by about a factor of e.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from tipcal.config.study import Study
from tipcal.dynamics.threshold_problem import NONE
from tipcal.forced.critical_scale import Distance, RunMaker, by_bisection, distance_to_collapse
from tipcal.forced.probit import Guess
from tipcal.forced.problem import FORCED, ForcedProblem, problem_of_goal
from tipcal.forced.runs import ForcedRuns
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import ThresholdPoint, TippingSlopes
from tipcal.search.context import Context
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.simulator import Simulator

_OFFSET = 0.004
"""The offset of a parameter, in e-foldings. The relative bias of a slope is about half of this."""
_TOLERANCE = _OFFSET**2 / 4
"""The relative tolerance of bisection, at which it adds less error to a slope than the offset
does."""


def forced_threshold_point(
    study: Study, simulator: Simulator, equilibrium: Equilibrium, guess: Guess | None = None
) -> ThresholdPoint:
    """Return how near an equilibrium is to collapsing, given a `guess` of its distance."""
    problem = problem_of_goal(study)
    run = RunMaker(ForcedRuns(simulator, problem, equilibrium))
    return as_threshold_point(problem, distance_to_collapse(run, by_bisection(_TOLERANCE), guess))


def as_threshold_point(problem: ForcedProblem, distance: Distance) -> ThresholdPoint:
    """Return a distance in the form that the search stores.

    Under a sudden forcing, it is converted from a scale to the forcing's own unit.
    """
    scale = distance.estimate.value
    return ThresholdPoint(
        kind=FORCED if distance.collapses else NONE,
        forcing=scale if problem.is_scenario else problem.sudden_forcing(min(scale, 1)),
        distance=scale * _distance_per_scale(problem),
        rate_at_limit=0.0,
        error=distance.estimate.error,
    )


def guess_from(problem: ForcedProblem, point: ThresholdPoint, change: float, error: float) -> Guess:
    """Return a guess of the distance, whose logarithm is expected to `change` from `point`."""
    return Guess(point.distance / _distance_per_scale(problem) * math.exp(change), error)


def _distance_per_scale(problem: ForcedProblem) -> float:
    return 1.0 if problem.is_scenario else abs(problem.departures[0])


def forced_slopes(
    context: Context, space: ParameterSpace, names: Sequence[str]
) -> tuple[TippingSlopes, dict[str, str]]:
    """Return the slopes of log(distance), and the reason for any parameter's being unknown."""
    study = context.study
    point = context.progress.point
    base = point.tipping
    assert base is not None
    values = point.equilibrium.values
    guess = guess_from(problem_of_goal(study), base, change=0, error=_OFFSET / 4)

    def log_distance_change(index: int, offset: float) -> float:
        moved_values = space.with_offset(values, index, offset)
        moved = context.method.settle(context, point.equilibrium, moved_values)
        distance = forced_threshold_point(study, context.simulator, moved, guess).distance
        return math.log(distance / base.distance)

    slopes = np.zeros(len(names))
    unknown_slopes = {}
    offsets = space.offsets_within_bounds(values, np.full(len(slopes), _OFFSET))
    for i, name in enumerate(names):
        # A change of over 10 times the offset is no longer linear, or is the distance's jump at 1.
        difference = one_sided_difference(
            partial(log_distance_change, i),
            offsets[i],
            space.offset_bounds(values, i),
            relative_effect=lambda change: abs(change) / _OFFSET,
            max_effect=10,
        )
        if difference.result is None:
            unknown_slopes[name] = difference.failure
        else:
            slopes[i] = difference.result / difference.offset
    return TippingSlopes(separation=np.zeros(1), slope=slopes[None]), unknown_slopes
