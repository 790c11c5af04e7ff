"""The question when a forcing through time brings the collapse.

The pattern of forcing is the user's own, which is a scale of 1. The distance that a search moves is
the time of the collapse as a share of the scenario's length, if there is a collapse, and otherwise
the critical scale, which is then above 1. So it orders all models, although it can jump at 1.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tipcal.arrays import Array, finite_or_none, nan_to_none
from tipcal.dynamics.threshold_problem import FORCED
from tipcal.model.executable import Executable
from tipcal.notices import Code, Notice
from tipcal.records.forced import ForcedRecord, ScenarioOutcome
from tipcal.records.points import ThresholdPoint
from tipcal.text import at_time
from tipcal.tipping.assessment import Answers
from tipcal.tipping.bifurcation import Bifurcation
from tipcal.tipping.forced import ForcedQuestion, as_point
from tipcal.tipping.question import Quantity, Records
from tipcal.tipping.runs.critical_scale import RunMaker, Search, collapse_times
from tipcal.tipping.runs.final import FRESH_RUNS, FinalRuns
from tipcal.tipping.runs.probit import Guess
from tipcal.tipping.scenario.sentences import MAX_SCALE, ScenarioAssessment, describe_scenario


@dataclass(frozen=True, kw_only=True)
class Scenario(ForcedQuestion):
    """When does the model tip under this pathway, if at all?"""

    assessment = ScenarioAssessment
    table = "scenario"
    stored_as = "scenario"
    typical_runs: ClassVar = {False: 15, True: 24}

    name: str = "scenario"
    bifurcation: Bifurcation | None
    """The question of the bifurcation in the same forcing, if that is asked."""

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
        """Return one model's outcome, in arrays whose `version` axis has one entry."""
        problem = runs.problem
        run = runs.maker()
        count = FRESH_RUNS if runs.by_chance else 1
        made = [run(1.0, to_end=True) for _ in range(count)]
        made.sort(key=lambda each: each.collapse_time or math.inf)
        times = problem.start_time + runs.simulator.model.dt * collapse_times(made)
        typical = made[(count - 1) // 2]
        critical = runs.critical_scale(run, Guess(1.0, 0.3) if count > 1 else None)
        interval = np.full(2, math.nan)
        if count > 1:  # These order statistics enclose the median with a probability of 95 %.
            rank = np.searchsorted(special.bdtr(np.arange(count), count, 0.5), 0.025)
            interval = times[[rank - 1, -rank]]
        sample_times, response = runs.thinned(typical)
        (forcing,) = problem.forcing(1.0).series
        outcome = ScenarioOutcome(
            tipping_time=_finite_or_nan([np.median(times)]),
            tipping_time_interval=interval[None],
            collapsed_runs=np.array([np.isfinite(times).sum()]),
            runs=np.array([count]),
            recovers=np.array(
                [typical.collapsed and not runs.detector.is_beyond_level(typical.series[:, -1])]
            ),
            critical_scale=np.array([critical.estimate.value if critical.is_found else math.nan]),
            critical_scale_interval=np.array([critical.interval]),
            max_scale=np.array([run.max_scale]),
            time=sample_times,
            forcing=forcing[runs.sampled_steps],
            peak_forcing=np.array([forcing.min(), forcing.max()]),
            response=response[None],
        )
        return _with_stair_errors(runs, outcome) if runs.stairs else outcome

    def read(self, records: Records, version: int) -> ScenarioAssessment | None:
        outcome: ScenarioOutcome | None = self.outcome_in(records)
        if outcome is None:
            return None
        scale = nan_to_none(outcome.critical_scale[version])
        known: dict[str, Any] = {}
        max_scale = math.nan if outcome.max_scale is None else outcome.max_scale[version]
        if scale is None and max_scale < MAX_SCALE:
            known["critical_scale_sought_to"] = max_scale
        if records[self.stage].by_chance[version]:
            known["tipping_time_interval"] = finite_or_none(outcome.tipping_time_interval[version])
            known["critical_scale_interval"] = finite_or_none(
                outcome.critical_scale_interval[version]
            )
            known["collapsed_runs"] = [outcome.collapsed_runs[version], outcome.runs[version]]
        if outcome.stair_time_error is not None and outcome.stair_scale_error is not None:
            known["tipping_time_stair_error"] = nan_to_none(outcome.stair_time_error[version])
            known["critical_scale_stair_error"] = nan_to_none(outcome.stair_scale_error[version])
        bifurcation = self.bifurcation.read(records, version) if self.bifurcation else None
        if note := self._note(outcome, version, bifurcation.value if bifurcation else None):
            known["scenario_note"] = note
        time = nan_to_none(outcome.tipping_time[version])
        return ScenarioAssessment(tipping_time=time, critical_scale=scale, **known)

    def _note(self, outcome: ScenarioOutcome, version: int, bifurcation: float | None) -> str:
        """Return sentences on how the outcome differs from what the bifurcation suggests."""
        time = outcome.tipping_time[version]
        sentences = []
        if bifurcation is not None:
            (start,) = self.problem.own_values
            until_collapse = outcome.forcing[~(outcome.time > time)]
            extremes = (
                outcome.peak_forcing if math.isnan(time) else np.append(until_collapse, start)
            )
            passes = ((extremes - bifurcation) * (bifurcation - start) > 0).any()
            place = f"its bifurcation at {self.parameter} = {bifurcation:.3g}"
            if not passes and not math.isnan(time):
                sentences.append(f"It collapses although the forcing has stayed short of {place}.")
            elif passes and math.isnan(time):
                has_returned = (outcome.forcing[-1] - bifurcation) * (bifurcation - start) < 0
                ending = (
                    "and it recovers" if has_returned else "but it has not collapsed by the end"
                )
                sentences.append(f"The forcing passes {place}, {ending}.")
        if outcome.recovers[version]:
            sentences.append("By the scenario's end it is back on the safe side of the level.")
        return " ".join(sentences)

    def cautions(self, record: ForcedRecord, names: Sequence[str]) -> Iterator[Notice]:
        outcome = record.scenario
        if (
            outcome is not None
            and isinstance(self.model, Executable)
            and self.model.is_told_the_time
        ):
            yield Code.PROGRAM_TIMES.notice(
                "The times that the program is told run on from its spin-up, and are not the "
                "scenario's. The results are wrong if it takes more than the season from them."
            )
        if outcome is None or outcome.stair_time_error is None or outcome.stair_scale_error is None:
            return
        stairs = self.problem.pattern.stairs
        deviation = np.abs(np.diff(outcome.forcing)).sum() / stairs / 2
        text = (
            f"The program has no forcing file, so the scenario is a staircase of about {stairs} "
            f"launches, on which {self.parameter} is off by up to about {deviation:.2g}."
        )
        errors = {
            "tipping time": outcome.stair_time_error,
            "critical scale": outcome.stair_scale_error,
        }
        for name, values in errors.items():
            if np.isfinite(values).any():
                text += f" Half as many stairs change the {name} by up to {np.nanmax(values):.2g}."
        advice = "Raise `scenario.stairs`, or give the program a `forcing_file`."
        yield Code.STAIRCASE.notice(f"{text} {advice}")

    def describe(self, answers: Answers) -> list[str]:
        outputs = [self.model.outputs[rule.column] for rule in self.problem.rules]
        return describe_scenario(answers, " or ".join(outputs), self.model.time_unit)

    def describe_best_fit(self, best_fit: Mapping[str, Any]) -> str:
        time = best_fit.get("tipping_time")
        return (
            "" if time is None else f"The best fit collapses {at_time(time, self.model.time_unit)}."
        )

    def describe_confirmation(self, answers: Answers) -> str:
        return "The times come from plain runs of the model under the scenario."

    def curves(self, model: Any) -> tuple[tuple[Array, Array], float]:
        return (model.scenario_time, model.scenario_forcing), float(model.scenario_tipping_time)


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
