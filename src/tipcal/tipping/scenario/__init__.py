"""The question when a forcing through time brings the collapse.

The pattern of forcing is the user's own, which is a scale of 1. The distance that a search moves is
the time of the collapse as a share of the scenario's length, if there is a collapse, and otherwise
the critical scale, which is then above 1. So it orders all models, although it can jump at 1.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.forcing import Scenario as ScenarioSettings
from tipcal.dynamics.threshold_problem import FORCED, ThresholdProblem
from tipcal.model.executable import Executable
from tipcal.notices import Notice, Notices
from tipcal.records.forced import ForcedRecord, RescueOutcome, ScenarioOutcome
from tipcal.records.points import ThresholdPoint
from tipcal.text import at_time
from tipcal.tipping.assessment import Answers
from tipcal.tipping.bifurcation import Bifurcation
from tipcal.tipping.forced import Curve, ForcedQuestion, as_point
from tipcal.tipping.question import Quantity, Records
from tipcal.tipping.runs.critical_scale import RunMaker, Search, collapse_times
from tipcal.tipping.runs.fate import Ending
from tipcal.tipping.runs.final import FinalRuns
from tipcal.tipping.runs.probit import Guess
from tipcal.tipping.scenario.assessment import ScenarioAssessment, as_assessment
from tipcal.tipping.scenario.cautions import cautions_about, cautions_about_program
from tipcal.tipping.scenario.limits import last_safe_time, safe_limits
from tipcal.tipping.scenario.outcome import run_scenario, with_recovery
from tipcal.tipping.scenario.path_threshold import path_threshold
from tipcal.tipping.scenario.pathway import Pathway
from tipcal.tipping.scenario.sentences import Narrator

_RUNS_PER_LIMIT = 14
"""Roughly how many runs bisect for a last safe time or a safe limit, to estimate the cost."""


@dataclass(frozen=True, kw_only=True)
class Scenario(ForcedQuestion):
    """When does the model tip under this pathway, if at all?"""

    assessment = ScenarioAssessment
    table = "scenario"
    stored_as = "scenario"

    name: str = "scenario"
    pathway: Pathway
    settings: ScenarioSettings
    bifurcation: Bifurcation | None
    """The question of the bifurcation in the scenario's only forcing, if that is asked."""
    along_path: ThresholdProblem | None
    """How to seek the bifurcation along the path of several forcings, if that is to be done."""
    readings: Sequence[str]
    """A line on what was read for each forcing."""
    reading_cautions: Notices

    @property
    def parameters(self) -> list[str]:
        return list(self.pathway.courses)

    def typical_runs(self, by_chance: bool) -> float:
        lengths = sum(self.settings.stretch) + bool(self.settings.rescue)
        # A run that is held afterwards lasts about three times as long.
        return (48 if by_chance else 18) + 3 * _RUNS_PER_LIMIT * lengths

    def describe_inputs(self) -> Sequence[str]:
        return self.readings

    def input_cautions(self) -> Iterator[Notice]:
        yield from self.reading_cautions
        yield from self.pathway.cautions()

    @property
    def search_axis(self) -> tuple[str, str]:
        return "tipping time / length,\nor critical scale if above 1", "1"

    def distance(
        self, run: RunMaker, search: Search, guess: Guess | None, repeats: int = 1
    ) -> ThresholdPoint:
        times = collapse_times([run(1.0) for _ in range(repeats)])
        if np.isfinite(np.median(times)):
            finite = np.log(times[np.isfinite(times)])
            error = finite.std(ddof=1) / math.sqrt(len(finite)) if len(finite) > 1 else 0.0
            return as_point(Guess(np.median(times) / self.problem.steps, error), FORCED)
        return super().distance(run, search, guess and Guess(max(guess.value, 1.0), guess.error))

    def is_across_jump(self, point: ThresholdPoint, log_distances: Array) -> Array:
        return (log_distances < 0) != (point.distance < 1)

    def in_user_units(self, measured: float) -> Quantity:
        if measured >= 1:
            return Quantity("critical scale", measured, "1")
        length = self.problem.steps * self.model.dt
        time = self.problem.start_time + measured * length
        return Quantity("tipping time", time, self.model.time_unit, per_distance=length)

    def quantity_of(self, assessment: ScenarioAssessment | None) -> tuple[str, str]:
        if assessment is None or assessment.tipping_time is None:
            return "critical scale", "1"
        return "tipping time", self.model.time_unit

    def run(self, runs: FinalRuns) -> ScenarioOutcome:
        settings, pathway = self.settings, self.pathway
        wait = None if settings.wait is None else math.ceil(settings.wait / self.model.dt)
        outcome = run_scenario(runs, pathway, wait)
        fate = outcome.fate
        assert fate is not None
        (last, *_), (extreme, *_) = pathway.last_values, pathway.own_values + pathway.departures
        is_safe = fate.ending[0] == Ending.SETTLED and np.isnan(fate.collapse_times).all()
        if self.bifurcation is not None and is_safe and not math.isclose(last, extreme):
            outcome = outcome.replace(
                fate=with_recovery(fate, runs, self.bifurcation.problem, last)
            )
        if settings.rescue is not None:
            rescue = RescueOutcome(time=np.full(1, math.nan), decided=np.full(1, math.nan))
            if np.isfinite(times := fate.collapse_times).any():
                rescue = last_safe_time(runs, pathway, np.nanmin(times), settings.rescue.over, wait)
            outcome = outcome.replace(rescue=rescue)
        if settings.stretch:
            outcome = outcome.replace(limits=safe_limits(runs, pathway, settings.stretch, wait))
        if self.along_path is not None and runs.climate is None:
            outcome = outcome.replace(path=path_threshold(runs, pathway, self.along_path))
        return outcome

    def read(self, records: Records, version: int) -> ScenarioAssessment | None:
        outcome: ScenarioOutcome | None = self.outcome_in(records)
        if outcome is None:
            return None
        by_chance = records[self.stage].by_chance[version]
        found = as_assessment(outcome, version, self.pathway, self.outputs, by_chance)
        bifurcation = self.bifurcation.read(records, version) if self.bifurcation else None
        threshold = bifurcation.value if bifurcation else None
        on_branch = outcome.fate.is_on_branch if outcome.fate else None
        has_recovered = on_branch is not None and on_branch[version] == 1
        note = self._narrator.note(found, threshold, has_recovered, outcome.recovers[version])
        return found.model_copy(update={"scenario_note": note} if note else {})

    def cautions(self, record: ForcedRecord, names: Sequence[str]) -> Iterator[Notice]:
        yield from self.input_cautions()
        if (outcome := record.scenario) is None:
            return
        for version, name in enumerate(dict.fromkeys(names)):
            yield from cautions_about(outcome, version, name, self.model)
        if isinstance(self.model, Executable):
            stairs = self.pathway.stairs
            yield from cautions_about_program(outcome, self.model, stairs, self.parameter)

    @property
    def _narrator(self) -> Narrator:
        rescue = self.settings.rescue
        return Narrator(self.pathway, self.outputs, rescue.over if rescue else None)

    def describe(self, answers: Answers) -> list[str]:
        return self._narrator.describe(answers)

    def describe_briefly(self, assessment: ScenarioAssessment) -> str:
        return self._narrator.briefly(assessment)

    def describe_best_fit(self, best_fit: Mapping[str, Any]) -> str:
        time = best_fit.get("tipping_time")
        return (
            "" if time is None else f"The best fit collapses {at_time(time, self.model.time_unit)}."
        )

    def describe_confirmation(self, answers: Answers) -> str:
        return "The times come from plain runs of the model under the scenario."

    def forcing_curves(self, model: Any) -> list[Curve]:
        times, rows = self.pathway.points
        last = float(model.scenario_fate_time[-1]) if "scenario_fate_time" in model else 0
        times = np.append(times, max(last, times[-1]))
        return [Curve(times, np.append(values, values[-1])) for values in rows]

    def response_curves(self, model: Any) -> list[Curve]:
        if "scenario_fate_time" not in model:  # Version 0.2 stored only the first output.
            time = float(model.scenario_tipping_time)
            return [super().response_curves(model)[0]._replace(mark=time)]
        pairs = zip(model.scenario_fate_response, model.scenario_fate_collapse_times, strict=True)
        return [Curve(model.scenario_fate_time, series, float(time)) for series, time in pairs]
