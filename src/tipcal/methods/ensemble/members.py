"""Measuring the members of the ensemble method. A member is one set of parameter values.

It takes a control run for its means, and a few forced runs that bisect for its *distance* to the
collapse (`tipping/forced.py`). The *central* member is at the search's present parameters,
and an *offset* member has one of them changed.
"""

import math
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.ensemble.records import OffsetMembers
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.fits import VarFit
from tipcal.records.forced import Climate
from tipcal.records.points import Point, StoredEquilibrium, ThresholdPoint
from tipcal.records.proposals import Update
from tipcal.records.runs import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.statistics.finite_differences import one_sided_difference
from tipcal.tipping.runs.climate import (
    brief_control_run,
    control_run,
    for_last_steps,
    relative_variability,
    survey_climate,
)
from tipcal.tipping.runs.control import ControlRun, ControlRuns
from tipcal.tipping.runs.critical_scale import (
    RunMaker,
    by_probit,
    is_left_to_chance,
    typical_scatter,
)
from tipcal.tipping.runs.forced import ForcedRuns
from tipcal.tipping.runs.probit import Guess

NEEDS_GOAL = (
    "the ensemble method measures collapses and no timescale, so its goal must be `earliest`, "
    "`latest` or `range`. To measure the model as it is, leave out `parameters`"
)

_CENTRAL_PRECISION, CENTRAL_RUNS = 0.012, 5
"""The relative error at which the central member's bisection ends, and its most runs.
Any bisection goes on until it has seen a run that collapses and one that does not."""
_OFFSET_PRECISION, _OFFSET_RUNS = 0.025, 2
"""The same for an offset member, whose error affects only one slope."""
_FIRST_GUESS_ERROR, _LATER_GUESS_ERROR = 0.12, 0.03
"""The relative error of a predicted distance, before any slopes are known and after. A wrong guess
costs a run or two, and does not bias the result."""


def first_member(context: Context) -> Point:
    """Return the starting model's point, with the lengths of run that suit the model.

    It has no eigenvalue, since none is measured.
    """
    study = context.study
    controls = control_runs_of(context)
    other_end: VarFit | None = context.records.get("latest")
    if other_end is not None and (known := other_end.progress.best) is not None:
        # The search for a range's other end has measured it, but keeps its restarts to itself.
        state = next(controls.later_states(context.equilibrium, _climate_at(known).spin_up))
        return known.replace(
            stored_equilibrium=StoredEquilibrium.of(replace(known.equilibrium, state=state))
        )
    climate, control = survey_climate(controls, context.equilibrium)
    tipping = None
    if study.tunes_threshold:
        tipping = measure_threshold(context, climate, control.mean_state, None, central=True)
        climate = climate.replace(distance_error=tipping.error)
    return Point(
        stored_equilibrium=StoredEquilibrium.of(control.mean_state),
        eigenvalue=math.nan,
        eigenvalue_error=math.nan,
        std=control.statistics.std[: len(study.tracked)],
        lengths=np.zeros(1),
        noise_factors=np.ones(1),
        member_eigenvalue=math.nan,
        noise_can_tip=False,
        tipping=tipping,
        climate=climate,
    )


def central_member(context: Context) -> Point:
    """Return the point to which a step has led. Its control run was a part of that step."""
    origin = context.progress.point
    arrival = context.equilibrium
    space = context.study.space(context.progress.scale)
    guess = predicted_distance(
        context, space.step_between(origin.equilibrium.values, arrival.values)
    )
    climate = climate_of(context)
    # After one of the last steps no slopes are fitted anew, so a rough distance is enough.
    tipping = measure_threshold(
        context, climate, arrival, guess, central=not climate.is_for_last_steps
    )
    return origin.replace(stored_equilibrium=StoredEquilibrium.of(arrival), tipping=tipping)


def remeasured_member(context: Context) -> Point:
    """Return the accepted point, with its means from one of the long runs that end a search."""
    point = context.progress.point
    climate = for_last_steps(context.study.control_plan, climate_of(context))
    start = point.equilibrium
    if climate.averaging > climate_of(context).averaging:
        controls = control_runs_of(context)
        start = control_run(
            controls, climate, start.state, start.values, is_spun_up=True
        ).mean_state
    return point.replace(stored_equilibrium=StoredEquilibrium.of(start), climate=climate)


def offset_member(context: Context, index: int) -> OffsetMembers:
    """Return the member whose free parameter `index` is offset."""
    study = context.study
    central = context.progress.point
    values = central.equilibrium.values
    climate = climate_of(context)

    def measure(offset: float) -> tuple[ControlRun, ThresholdPoint]:
        moved = context.space.with_offset(values, index, offset)
        control = brief_control_run(
            control_runs_of(context), climate, central.equilibrium.state, moved
        )
        guess = predicted_distance(context, context.space.single_step(index, offset))
        return control, measure_threshold(
            context, climate, control.mean_state, guess, central=False
        )

    not_measured = np.full((1, len(study.tracked)), np.nan)
    member = OffsetMembers(
        steps=0,
        offset=np.zeros(1),
        mean=not_measured,
        mean_error=not_measured,
        log_distance=np.full(1, np.nan),
        log_distance_error=np.full(1, np.nan),
    )
    if central.tipping is None:
        return member.replace(failure=f"The model does not come to rest, and {NEEDS_GOAL}.")
    offset = context.records["noise"].offset[index]
    if offset == 0:
        return member
    if known := _known_member(context, context.space.with_offset(values, index, offset), offset):
        return known
    difference = one_sided_difference(measure, offset, context.space.offset_bounds(values, index))
    if difference.result is None:
        problem = describe_unknown_slope(study.parameters[index], difference.failure)
        return member.replace(problems=problem)
    control, tipping = difference.result
    statistics = control.statistics
    tracked = slice(len(study.tracked))
    return member.replace(
        offset=np.array([difference.offset]),
        mean=statistics.mean[None, tracked],
        mean_error=np.hypot(statistics.error, statistics.drift)[None, tracked],
        log_distance=np.log([tipping.distance]),
        log_distance_error=np.array([tipping.error]),
    )


def _known_member(context: Context, values: Array, offset: float) -> OffsetMembers | None:
    """Return the member at `values`, if the search for a range's other end has measured it."""
    update: Update | None = context.records.get("latest")
    if update is None or update.proposal is None or update.proposal.members is None:
        return None
    members = update.proposal.members
    matches = np.flatnonzero((members.parameters == values).all(axis=1))[:1]
    if matches.size == 0:
        return None
    return OffsetMembers(
        steps=0,
        offset=np.array([offset]),
        mean=members.mean[matches],
        mean_error=members.mean_error[matches],
        log_distance=members.log_distance[matches],
        log_distance_error=members.log_distance_error[matches],
    )


def control_runs_of(context: Context) -> ControlRuns:
    """Return the maker of this job's runs, whose noise no other job has."""
    if "controls" not in context.cache:
        # The records that a job is given tell its stage from the others of its iteration.
        purpose = context.start, context.number, " ".join(sorted(context.records)), context.part
        context.cache["controls"] = ControlRuns(
            context.study.control_plan, context.simulator, *purpose
        )
    return context.cache["controls"]


def climate_of(context: Context) -> Climate:
    """Return the starting model's variability, and the lengths of run that follow from it."""
    return _climate_at(context.progress.point)


def _climate_at(point: Point) -> Climate:
    """Return the climate of a point that this method has measured."""
    assert point.climate is not None
    return point.climate


def predicted_distance(context: Context, step: Array) -> Guess | None:
    """Return the distance that the last slopes predict, one `step` from the accepted point."""
    tipping = context.progress.point.tipping
    if tipping is None:
        return None
    question = context.study.forced_question
    if context.last_proposal is None:
        return question.guess_from(tipping, change=0, error=_FIRST_GUESS_ERROR)
    change = float(context.last_proposal.slope @ step)
    return question.guess_from(tipping, change, _LATER_GUESS_ERROR + abs(change) / 3)


def measure_threshold(
    context: Context, climate: Climate, mean_state: Equilibrium, guess: Guess | None, central: bool
) -> ThresholdPoint:
    """Return a member's distance to the collapse, from forced runs."""
    question = context.study.forced_question
    problem = question.problem_of_search(climate.horizon)
    new_stream = control_runs_of(context).new_stream
    runs = ForcedRuns(context.simulator, problem, mean_state, climate.excursion, new_stream)
    variability = relative_variability(runs, climate)
    precision = _CENTRAL_PRECISION if central else _OFFSET_PRECISION
    max_runs = CENTRAL_RUNS if central else _OFFSET_RUNS
    search = by_probit(variability, precision, max_runs if guess else 2 * max_runs)
    repeats = max_runs if is_left_to_chance(variability, precision) else 1
    point = question.distance(RunMaker(runs), search, guess, repeats)
    # A single time of collapse is still uncertain by the weather.
    return point.replace(error=point.error or typical_scatter(variability))
