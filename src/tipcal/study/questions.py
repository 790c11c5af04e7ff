"""Turning a study's settings into the questions that it asks of each model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tipcal.config.forcing import MAX_FORCED_STEPS, ForcingCourse
from tipcal.config.settings import StudySettings, Threshold
from tipcal.dynamics.threshold_problem import CollapseRule, ThresholdProblem
from tipcal.errors import FormatError
from tipcal.series.scenario import ReadCourse, read_course
from tipcal.simulation.forcing import Forcing, steps_in
from tipcal.study.experiment import Experiment
from tipcal.text import as_sentence
from tipcal.tipping.bifurcation import Bifurcation
from tipcal.tipping.question import Question
from tipcal.tipping.runs.problem import ForcedProblem
from tipcal.tipping.scenario import Scenario
from tipcal.tipping.scenario.assessment import MAX_SCALE
from tipcal.tipping.scenario.pathway import NOTICEABLE_SHARE, Pathway
from tipcal.tipping.sudden import SuddenForcing

FORCED_KEYS = ("scenario",)
"""The keys, other than `threshold`, that ask a question which forced runs answer."""
COLLAPSE_IS_MISSING = "say what counts as tipped, as in `collapse: {q: {below: 0}}`."

_MAX_STATE_FOR_DEFAULT_THRESHOLD = 500
"""Up to this many state variables, a study with a sweep or a scenario also finds the threshold
unasked. For a larger model, its eigenvalues could cost more than the runs themselves."""
_REACH_BEYOND_SCENARIO = 3
"""That threshold is sought up to this many times a scenario's largest departure from the forcing's
own value. A bifurcation further away says little about the scenario."""

Courses = Mapping[str, ReadCourse]
"""The forcings of a scenario, by their names. A study without one has none."""


def questions_of(
    study: Experiment[StudySettings], threshold: Threshold | None, courses: Courses
) -> list[Question]:
    """Return the study's questions, given its `threshold_settings` and its scenario's points.

    The last is the goal. A sudden forcing whose time is left open stands in for the bifurcation, in
    a model that does not come to rest, so then both are.
    """
    settings = study.settings
    questions: list[Question] = []
    bifurcation = None
    pathway = _pathway(study, courses)
    if threshold is not None:
        # For a program the bifurcation is costly, so it is not sought merely for comparison.
        if study.model.state or not threshold.within:
            bifurcation = _bifurcation(study, threshold)
            if pathway and not settings.threshold and len(courses) == 1:
                bifurcation = _on_both_sides(bifurcation, pathway)
            questions.append(bifurcation)
        if threshold.within or (settings.collapse and (settings.threshold or not pathway)):
            questions.append(_sudden_forcing(study, threshold))
    if pathway is not None:
        questions = [replace(question, is_goal=False) for question in questions]
        questions.append(_scenario(study, courses, pathway, bifurcation))
    return questions


def _threshold_problem(study: Experiment[StudySettings], threshold: Threshold) -> ThresholdProblem:
    rules = _collapse_rules(study)
    columns = [*study.columns, *(rule.column for rule in rules)]
    return ThresholdProblem(
        study.model.index_of(threshold.parameter),
        limit=threshold.limit,
        columns=np.array(list(dict.fromkeys(columns))),  # This drops repeats, in order.
        equilibration=study.settings.equilibration,
        collapse=rules,
        seed=study.settings.seed,
        way_back=threshold.way_back,
    )


def _bifurcation(study: Experiment[StudySettings], threshold: Threshold) -> Bifurcation:
    """Return the question of a bifurcation. Beside a sudden forcing, it serves as a comparison."""
    problem = _threshold_problem(study, threshold)
    return Bifurcation(
        name="bifurcation" if threshold.within else "threshold",
        is_goal=not threshold.within,
        is_stated=not threshold.within,
        model=study.model,
        parameter=threshold.parameter,
        start=study.values[problem.forcing_index],
        limit=threshold.limit,
        observable=study.observables[0],
        problem=problem,
        settings=threshold,
    )


def _on_both_sides(bifurcation: Bifurcation, pathway: Pathway) -> Bifurcation:
    """Return the question for a forcing that may also go the other way from its own value."""
    (values,), (departure,) = pathway.points[1], pathway.departures
    shares = (values - bifurcation.start) / departure
    if shares.min() > -NOTICEABLE_SHARE:
        return bifurcation
    other_limit = float(values[shares.argmin()])
    return replace(bifurcation, other_limit=other_limit, passing_time=pathway.first_time_beyond)


def _sudden_forcing(study: Experiment[StudySettings], threshold: Threshold) -> SuddenForcing:
    indices = np.array([study.model.index_of(threshold.parameter)])
    (start,) = study.values[indices]
    problem = ForcedProblem(
        pattern=Forcing(indices, np.array([[threshold.limit]])),
        own_values=study.values[indices],
        steps=steps_in(threshold.within, study.model.dt) if threshold.within else 0,
        max_scale=1.0,
        rules=_collapse_rules(study, needed_by="threshold.within"),
        name="the sudden forcing",
        value_at=lambda scale: float(start + scale * (threshold.limit - start)),
    )
    return SuddenForcing(
        model=study.model,
        parameter=threshold.parameter,
        start=start,
        limit=threshold.limit,
        observable=study.observables[0],
        problem=problem,
        confirms=threshold.confirm,
    )


def _scenario(
    study: Experiment[StudySettings],
    courses: Courses,
    pathway: Pathway,
    bifurcation: Bifurcation | None,
) -> Scenario:
    model, settings = study.model, study.settings.scenario
    assert settings is not None
    first, *others = courses
    problem = ForcedProblem(
        pattern=pathway.forcing(pathway.steps),
        own_values=pathway.own_values,
        steps=pathway.steps,
        max_scale=MAX_SCALE,
        rules=_collapse_rules(study, needed_by="scenario"),
        name="the scenario's scale",
        start_time=pathway.start,
        deadline=(pathway.end - pathway.start) / model.dt,
    )
    if bifurcation and (others or bifurcation.parameter != first):
        bifurcation = None
    along_path = None
    if others and _gets_threshold_unasked(study):  # Each leg of the path has a limit of its own.
        along_path = _threshold_problem(study, Threshold(parameter=first, limit=0))
    return Scenario(
        model=model,
        parameter=first,
        problem=problem,
        pathway=pathway,
        settings=settings,
        bifurcation=bifurcation,
        along_path=along_path,
        readings=[read.describe(name, model) for name, read in courses.items()],
        reading_cautions=tuple(each for read in courses.values() for each in read.cautions),
    )


def _pathway(study: Experiment[StudySettings], courses: Courses) -> Pathway | None:
    scenario = study.settings.scenario
    return pathway_of(study, courses, scenario.stairs) if scenario else None


def pathway_of(run: Experiment[Any], courses: Courses, stairs: int) -> Pathway:
    """Return the pathway that these forcings make together."""
    points = {name: read.course for name, read in courses.items()}
    return Pathway(run.model, run.values, points, stairs)


def _gets_threshold_unasked(study: Experiment[StudySettings]) -> bool:
    return 0 < len(study.state) <= _MAX_STATE_FOR_DEFAULT_THRESHOLD


def _collapse_rules(
    study: Experiment[StudySettings], needed_by: str = ""
) -> tuple[CollapseRule, ...]:
    """Return the study's `collapse`. It is an error to lack one that is `needed_by` some key."""
    if needed_by and not study.settings.collapse:
        raise study.error(needed_by, COLLAPSE_IS_MISSING)
    return tuple(
        CollapseRule(study.model.outputs.index(name), levels.lowest, levels.highest)
        for name, levels in study.settings.collapse.items()
    )


def read_forcing(run: Experiment[Any], key: str, name: str, settings: ForcingCourse) -> ReadCourse:
    """Return the points of one forcing, or raise a `ConfigError` about its `key`."""
    try:
        return read_course(run.model, name, settings)
    except FormatError as error:
        raise run.error(key, as_sentence(str(error))) from None


def read_scenario(study: Experiment[StudySettings]) -> Courses:
    """Return the forcings of the study's scenario, or raise a `ConfigError`."""
    scenario = study.settings.scenario
    if scenario is None:
        return {}
    courses = {}
    for name, settings in scenario.courses.items():
        key = f"scenario{scenario.key_of(name)}"
        if name in study.parameters:
            key = key if scenario.forcings else f"{key}.parameter"
            raise study.error(key, "it cannot be one of `parameters` as well.")
        courses[name] = read_forcing(study, key, name, settings)
    pathway = pathway_of(study, courses, scenario.stairs)
    if not pathway.departures.any():
        own_values = ", ".join(f"{value:g}" for value in pathway.own_values)
        problem = f"it never moves {' or '.join(courses)} from its own value, {own_values}."
        raise study.error("scenario", problem)
    length = pathway.end - pathway.start
    lengths = {
        "scenario": length,
        "scenario.stretch": length * max(scenario.stretch, default=0),
        "scenario.wait": scenario.wait or 0,
        "scenario.rescue.over": scenario.rescue.over if scenario.rescue else 0,
    }
    for key, time in lengths.items():
        if (steps := time / study.model.dt) > MAX_FORCED_STEPS:
            raise study.error(
                key, f"that is {steps:.3g} steps; the limit is {MAX_FORCED_STEPS:.0e}."
            )
    return courses


def threshold_settings(study: Experiment[StudySettings], courses: Courses) -> Threshold | None:
    """Return the `threshold` section, or by default one along the scenario or the sweep."""

    def own_value(parameter: str) -> float:
        return study.values[study.model.index_of(parameter)]

    settings = study.settings
    if threshold := settings.threshold:
        if threshold.limit == own_value(threshold.parameter):
            raise study.error("threshold.limit", f"{threshold.parameter} starts there already.")
        steps = (threshold.within or 0) / study.model.dt
        if threshold.within and not 2 <= steps <= MAX_FORCED_STEPS:
            limits = f"the limits are 2 and {MAX_FORCED_STEPS:.0e}"
            raise study.error("threshold.within", f"that is {steps:.3g} steps; {limits}.")
        return threshold
    if not _gets_threshold_unasked(study):
        return None
    if len(courses) == 1 and (pathway := _pathway(study, courses)):
        (limit,) = pathway.own_values + _REACH_BEYOND_SCENARIO * pathway.departures
        return Threshold(parameter=next(iter(courses)), limit=limit)
    if sweep := settings.sweep:
        first_turn = next(turn for turn in sweep.turns if turn != own_value(sweep.parameter))
        return Threshold(parameter=sweep.parameter, limit=first_turn)
    return None
