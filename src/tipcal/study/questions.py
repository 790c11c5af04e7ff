"""Turning a study's settings into the questions that it asks of each model."""

from dataclasses import replace

import numpy as np

from tipcal.config.forcing import MAX_FORCED_STEPS
from tipcal.config.settings import StudySettings, Threshold
from tipcal.dynamics.threshold_problem import CollapseRule, ThresholdProblem
from tipcal.errors import FormatError
from tipcal.series.scenario import read_course
from tipcal.series.series import Course
from tipcal.simulation.forcing import Forcing, steps_in
from tipcal.study.experiment import Experiment
from tipcal.text import as_sentence
from tipcal.tipping.bifurcation import Bifurcation
from tipcal.tipping.question import Question
from tipcal.tipping.runs.problem import ForcedProblem
from tipcal.tipping.scenario import Scenario
from tipcal.tipping.scenario.sentences import MAX_SCALE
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


def questions_of(
    study: Experiment[StudySettings], threshold: Threshold | None, course: Course | None
) -> list[Question]:
    """Return the study's questions, given its `threshold_settings` and its scenario's points.

    The last is the goal. A sudden forcing whose time is left open stands in for the bifurcation, in
    a model that does not come to rest, so then both are.
    """
    settings = study.settings
    questions: list[Question] = []
    bifurcation = None
    if threshold is not None:
        # For a program the bifurcation is costly, so it is not sought merely for comparison.
        if study.model.state or not threshold.within:
            bifurcation = _bifurcation(study, threshold)
            questions.append(bifurcation)
        if threshold.within or (settings.collapse and (settings.threshold or course is None)):
            questions.append(_sudden_forcing(study, threshold))
    if course is not None:
        questions = [replace(question, is_goal=False) for question in questions]
        questions.append(_scenario(study, course, bifurcation))
    return questions


def _bifurcation(study: Experiment[StudySettings], threshold: Threshold) -> Bifurcation:
    """Return the question of a bifurcation. Beside a sudden forcing, it serves as a comparison."""
    index = study.model.index_of(threshold.parameter)
    rules = _collapse_rules(study)
    columns = [*study.columns, *(rule.column for rule in rules)]
    problem = ThresholdProblem(
        index,
        limit=threshold.limit,
        columns=np.array(list(dict.fromkeys(columns))),  # This drops repeats, in order.
        equilibration=study.settings.equilibration,
        collapse=rules,
        seed=study.settings.seed,
        way_back=threshold.way_back,
    )
    return Bifurcation(
        name="bifurcation" if threshold.within else "threshold",
        is_goal=not threshold.within,
        is_stated=not threshold.within,
        model=study.model,
        parameter=threshold.parameter,
        start=study.values[index],
        limit=threshold.limit,
        observable=study.observables[0],
        problem=problem,
        settings=threshold,
    )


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
    study: Experiment[StudySettings], course: Course, bifurcation: Bifurcation | None
) -> Scenario:
    model, settings = study.model, study.settings.scenario
    assert settings is not None
    indices = np.array([model.index_of(settings.parameter)])
    steps = steps_in(np.ptp(course.times), model.dt)
    pattern = Forcing.along([course], indices, study.values, course.times[0], model.dt, steps)
    problem = ForcedProblem(
        pattern=replace(pattern, stairs=settings.stairs),
        own_values=study.values[indices],
        steps=steps,
        max_scale=MAX_SCALE,
        rules=_collapse_rules(study, needed_by="scenario"),
        name="the scenario's scale",
        start_time=course.times[0],
    )
    if bifurcation and bifurcation.parameter != settings.parameter:
        bifurcation = None
    return Scenario(
        model=model, parameter=settings.parameter, problem=problem, bifurcation=bifurcation
    )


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


def read_scenario(study: Experiment[StudySettings]) -> Course | None:
    """Return the points of the study's scenario if it has one, or raise a `ConfigError`."""
    scenario = study.settings.scenario
    if scenario is None:
        return None
    if scenario.parameter in study.parameters:
        raise study.error("scenario.parameter", "it cannot be one of `parameters` as well.")
    try:
        course = read_course(study.model, scenario)
    except FormatError as error:
        raise study.error("scenario", as_sentence(str(error))) from None
    own_value = study.values[study.model.index_of(scenario.parameter)]
    if (course.values == own_value).all():
        problem = f"it never moves {scenario.parameter} from its own value, {own_value:g}."
        raise study.error("scenario", problem)
    return course


def threshold_settings(study: Experiment[StudySettings], course: Course | None) -> Threshold | None:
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
    if not 0 < len(study.state) <= _MAX_STATE_FOR_DEFAULT_THRESHOLD:
        return None
    if settings.scenario and course:
        start = own_value(settings.scenario.parameter)
        limit = float(start + _REACH_BEYOND_SCENARIO * max(course.values - start, key=abs))
        return Threshold(parameter=settings.scenario.parameter, limit=limit)
    if sweep := settings.sweep:
        first_turn = next(turn for turn in sweep.turns if turn != own_value(sweep.parameter))
        return Threshold(parameter=sweep.parameter, limit=first_turn)
    return None
