"""What the parameters that a study leaves fixed have to do with its result.

A range is only as wide as its free parameters let it be, and holds may be out of their reach. So at
the end of a search, each fixed parameter is set free in turn, in the linear programme of the last
point. Steps are in e-foldings.

This is done for Python models only, since for a program each parameter would take many launches.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import HoldsNotMet, ModelFailure, SolverFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.records.progress import Nearest
from tipcal.records.results import FixedParameterEffects
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.narrowing import best_step
from tipcal.search.restoration_problem import RestorationProblem, Trial
from tipcal.search.restore import restore_from_afar
from tipcal.study.study import Study

MAX_FIXED_PARAMETERS = 100
"""More fixed parameters than this are not tried. Each costs about as much as one slope."""
_FREEDOM = 1.1
"""For its effect on a range, a fixed parameter may change by this factor. The results are
documented as being for this amount."""
_FREEDOM_TO_HELP = 2.0
"""To help an infeasible study, it may change by this factor. A value that is off by more is
hardly a lead."""
_LEADS_TRIED = 3
"""So many of the most promising parameters are really tried, each by a search of its own."""


def changeable_parameters(study: Study) -> list[int]:
    """Return the indices of the parameters that the study leaves fixed, and could have freed.

    Forcings are left out. So are integers, which may be counts or switches, and zeros, which no
    factor changes.
    """
    is_left_out = np.isin(list(study.model.parameters), study.setup.varied)
    is_left_out[list(study.setup.integer_indices)] = True
    return np.flatnonzero(~is_left_out & (study.values != 0)).tolist()


def fixed_parameters(study: Study) -> list[int]:
    """Return the indices of the fixed parameters to try, which for a program are none."""
    indices = changeable_parameters(study)
    return indices if study.model.state and len(indices) <= MAX_FIXED_PARAMETERS else []


def _freed(
    study: Study, problem: RestorationProblem, indices: list[int], factor: float
) -> RestorationProblem:
    """Return the problem in which the parameters `indices` may change too, by up to `factor`."""
    space, values = problem.space, study.values[indices]
    ends = np.sort([values / factor, values * factor], axis=0)
    all_names = list(study.model.parameters)
    wider = ParameterSpace(
        names=[*space.names, *(all_names[i] for i in indices)],
        free_indices=np.append(space.free_indices, indices),
        scale=np.append(space.scale, np.abs(values)),
        is_logarithmic=np.append(space.is_logarithmic, np.ones(len(indices), bool)),
        lower=np.append(space.lower, ends[0]),
        upper=np.append(space.upper, ends[1]),
    )
    return replace(problem, space=wider)


def effects_on_threshold(context: Context, problem: RestorationProblem) -> FixedParameterEffects:
    """Return how far an extreme threshold would move on, if each fixed parameter were free."""
    study, progress = context.study, context.progress
    indices = fixed_parameters(study)
    free_count = len(study.free_indices)
    problem = _freed(study, problem, indices, _FREEDOM)
    space, names = problem.space, problem.space.names
    modes, unknown = study.question.slopes(context.simulator, progress, space, problem.settle)
    gain = Slopes.of_modes(modes).linear_gain(study.goal_sign)
    equilibrium = progress.point.equilibrium
    constraints = problem.constraints_at(equilibrium)
    bounds = space.step_bounds(equilibrium.values)

    def step_with(freed_column: int | None) -> Array:
        columns = np.arange(len(names))
        may_move = (columns < free_count) | (columns == freed_column)
        return best_step(gain, constraints, type(bounds)(*(may_move * side for side in bounds)))

    present_gain = gain.of_step(step_with(None))
    shifts, values = np.full((2, len(study.values)), math.nan)
    assert progress.point.tipping is not None
    distance = study.question.signed_distance(progress.point.tipping)
    for column, index in enumerate(indices, free_count):
        if names[column] not in unknown | problem.unknown_slopes:
            step = step_with(column)
            further_gain = max(gain.of_step(step) - present_gain, 0)
            shifts[index] = distance * math.expm1(-study.goal_sign * further_gain)
            values[index] = space.moved(equilibrium.values, step)[index]
    return FixedParameterEffects(shift=shifts, value=values)


def nearest_and_lead(
    context: Context, problem: RestorationProblem, equilibrium: Equilibrium
) -> Nearest:
    """Return the point that came nearest to the holds, and the fixed parameter that helps most."""
    study = context.study
    nearest = Nearest(parameters=equilibrium.values, held_value=problem.held_values(equilibrium))
    start = problem.trial_at(equilibrium)
    least_violation = problem.violation(start.residual) / 2  # A lead must at least halve it.
    with suppress(ModelFailure, SolverFailure):
        for index in _by_promise(study, problem, start)[:_LEADS_TRIED]:
            freed = _freed(study, problem, [index], _FREEDOM_TO_HELP)
            try:
                reached, is_enough = restore_from_afar(freed, equilibrium), True
            except HoldsNotMet as misses:
                reached, is_enough = misses.nearest, False
            violation = problem.violation(problem.trial_at(reached).residual)
            if is_enough or violation < least_violation:
                least_violation = violation
                nearest = nearest.replace(
                    helpful_parameter=freed.space.names[-1],
                    helpful_value=reached.values[index],
                    is_enough=is_enough,
                )
            if is_enough:
                break
    return nearest


def _by_promise(study: Study, problem: RestorationProblem, start: Trial) -> list[int]:
    """Return the fixed parameters by how much of the violation each removes if it is linear.

    Among those that remove all of it, the one that has to change least comes first.
    """
    indices = fixed_parameters(study)
    if not indices:
        return []
    free_count = len(study.free_indices)
    slopes = _freed(study, problem, indices, _FREEDOM_TO_HELP).measure_slopes(start)
    promises = {}
    for column, index in enumerate(indices, free_count):
        own_slopes = slopes[:, [*range(free_count), column]]
        freed = _freed(study, problem, [index], _FREEDOM_TO_HELP)
        step = freed.least_correction(start, own_slopes, math.log(_FREEDOM_TO_HELP))
        promises[index] = problem.violation(start.residual + own_slopes @ step), abs(step[-1])
    return sorted(indices, key=lambda index: promises[index])


def describe_lead(study: Study, nearest: Nearest) -> str:
    """Return a sentence on the fixed parameter that would help an infeasible study most."""
    name = nearest.helpful_parameter
    if not name:
        if not fixed_parameters(study):
            return "Widen the bounds or the tolerances, or free more parameters."
        return f"No one fixed parameter helps much within a factor of {_FREEDOM_TO_HELP:g}."
    outcome = "they are all met" if nearest.is_enough else "they come much nearer"
    own_value = study.values[study.model.index_of(name)]
    return (
        f"Of the fixed parameters, {name} would help most: if it goes from {own_value:.4g} to "
        f"{nearest.helpful_value:.4g}, {outcome}. Add it to `parameters`, if that is plausible."
    )
