"""The question which forcing, applied at once and held, brings the collapse within a given time.

The pattern of forcing is a jump to the study's limit. The forcing at the least scale that brings
the collapse in time is the threshold, and a search moves its distance from the forcing's own value.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tipcal.arrays import nan_to_none, stored_flag
from tipcal.dynamics.threshold_problem import FORCED, NONE, UNKNOWN
from tipcal.notices import Code, Notice
from tipcal.records.forced import ForcedRecord, SuddenOutcome
from tipcal.records.points import ThresholdPoint
from tipcal.tipping.forced import Curve, ForcedQuestion
from tipcal.tipping.question import Records
from tipcal.tipping.runs.critical_scale import CriticalScale, RunMaker, Search
from tipcal.tipping.runs.final import FinalRuns
from tipcal.tipping.runs.probit import Guess
from tipcal.tipping.threshold import ThresholdAssessment, ThresholdQuestion

_CONFIRMATION_MARGIN = 0.01
"""Runs that confirm a threshold lie this share of its distance to either side of it."""
_MARGIN_IN_ERRORS = 8
"""Where chance decides, they lie this many of its standard errors away. That is about three times
the scatter between runs, so that chance alone seldom contradicts a right threshold."""
_SMALLER_FORCINGS = 12
"""A Python model must also withstand this many random forcings below its threshold."""
_CHANCE_NOTE = (
    "Chance decides whether a run near this forcing collapses. It is the forcing that tips half of "
    "the runs, and its interval covers that forcing with a probability of 95 %."
)


@dataclass(frozen=True, kw_only=True)
class SuddenForcing(ThresholdQuestion, ForcedQuestion):
    """Where does the model tip, if its forcing jumps?

    A model that is known only by its time means has no bifurcation to give. It is asked this in
    any case, for the horizon of its search if the problem leaves the time open.
    """

    stored_as = "sudden"

    confirms: bool

    def suits(self, at_rest: bool, by_time_means: bool) -> bool:
        return by_time_means or self.problem.steps > 0

    def typical_runs(self, by_chance: bool) -> float:
        return 14 if by_chance else 8

    def distance(
        self, run: RunMaker, search: Search, guess: Guess | None, repeats: int = 1
    ) -> ThresholdPoint:
        """Return the critical scale, converted to the forcing's own unit."""
        point = super().distance(run, search, guess)
        return point.replace(
            forcing=self.problem.value_at(min(point.distance, 1)),
            distance=point.distance * abs(self.limit - self.start),
        )

    def guess_from(self, point: ThresholdPoint, change: float, error: float) -> Guess:
        scale = point.distance / abs(self.limit - self.start)
        return Guess(scale * math.exp(change), error)

    def run(self, runs: FinalRuns) -> SuddenOutcome:
        measured = runs.subject.measured
        guess = None
        if self.is_goal and measured and measured.tipping:
            guess = self.guess_from(measured.tipping, change=0, error=0)
        critical = runs.critical_scale(runs.maker(), guess)
        threshold = self.problem.value_at(critical.estimate.value)
        collapsing = [run for run in critical.runs if run.collapsed]
        shown = min(collapsing, key=lambda run: run.scale, default=critical.runs[-1])
        times, response = runs.thinned(shown)
        return SuddenOutcome(
            threshold=np.array([threshold if critical.is_found else math.nan]),
            interval=np.sort([[self.problem.value_at(scale) for scale in critical.interval]]),
            confirmed=np.array([_confirm(runs, critical) if self.confirms else None], float),
            within=runs.problem.steps * self.model.dt,
            time=times,
            response=response[:1],
        )

    def read(self, records: Records, version: int) -> ThresholdAssessment | None:
        outcome: SuddenOutcome | None = self.outcome_in(records)
        if outcome is None:
            failure = records[self.stage].forced_failure if self.problem.steps else ""
            return (
                ThresholdAssessment(value=None, kind=UNKNOWN, reason=failure) if failure else None
            )
        threshold = nan_to_none(outcome.threshold[version])
        known: dict[str, Any] = {"bracket": outcome.interval[version]}
        if threshold is None:
            known = {"sought_to": self.limit}
        elif records[self.stage].by_chance[version]:
            known = {"interval": outcome.interval[version], "note": _CHANCE_NOTE}
        return ThresholdAssessment(
            value=threshold,
            kind=NONE if threshold is None else FORCED,
            confirmed=stored_flag(outcome.confirmed[version]),
            within=outcome.within,
            **known,
        )

    def cautions(self, record: ForcedRecord, names: Sequence[str]) -> Iterator[Notice]:
        if record.sudden is not None:
            for version in np.flatnonzero(record.sudden.confirmed == 0).tolist():
                yield Code.NOT_CONFIRMED.notice(
                    f"Runs from another state do not confirm the {names[version]}'s threshold. A "
                    "smaller forcing may collapse it too, or chance may decide more than its "
                    "control run shows."
                )

    def forcing_curves(self, model: Any) -> list[Curve]:
        threshold = float(model.sudden_threshold)
        times = np.array([0, 0, model.sudden_time[-1]])
        return [Curve(times, np.array([self.start, threshold, threshold]))]


def _confirm(runs: FinalRuns, critical: CriticalScale) -> bool:
    """Return whether runs from another state collapse above the threshold, and not below it."""
    state = next(runs.other_states())
    safe = runs.problem.max_scale
    if critical.is_found:
        factor = 1 + max(_CONFIRMATION_MARGIN, _MARGIN_IN_ERRORS * critical.estimate.error)
        safe = critical.estimate.value / factor
        if not runs.run(critical.estimate.value * factor, state).collapsed:
            return False
    count = _SMALLER_FORCINGS if runs.climate is None else 1
    shares = (np.arange(count) + runs.generator("smaller").uniform(0.25, 0.75, count)) / count
    return not any(runs.run(share * safe, state).collapsed for share in (1, *shares))
