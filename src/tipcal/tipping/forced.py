"""What the questions share that are answered by forced runs.

A search measures a Python model that comes to rest by runs without noise, and takes its slopes by
one-sided differences. The ensemble method makes its own runs, and passes them to `distance`.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.threshold_problem import FORCED, NONE
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.records.forced import ForcedRecord
from tipcal.records.points import ThresholdPoint, TippingSlopes
from tipcal.records.progress import Progress
from tipcal.records.versions import ByVersion
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.finite_differences import slopes_by_parameter
from tipcal.tipping.question import Question, Settle, Subject
from tipcal.tipping.runs.critical_scale import RunMaker, Search, by_bisection
from tipcal.tipping.runs.final import FinalRuns
from tipcal.tipping.runs.forced import ForcedRuns
from tipcal.tipping.runs.probit import Guess
from tipcal.tipping.runs.problem import ForcedProblem

_OFFSET = 0.004
"""The offset of a parameter, in e-foldings. The relative bias of a slope is about half of this."""
_TOLERANCE = _OFFSET**2 / 4
"""The relative tolerance of bisection, at which it adds less error to a slope than the offset
does."""


class Curve(NamedTuple):
    """A series to draw."""

    times: Array
    values: Array
    mark: float = math.nan
    """The time of any collapse."""


@dataclass(frozen=True, kw_only=True)
class ForcedQuestion(Question):
    """A question about a family of forcings. By default its distance is the critical scale."""

    stage = "forced"
    stored_as: ClassVar[str]
    """The field of `ForcedRecord` that holds what `run` returns."""

    problem: ForcedProblem

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs that `collapse` gives levels for."""
        return [self.model.outputs[rule.column] for rule in self.problem.rules]

    @abstractmethod
    def typical_runs(self, by_chance: bool) -> float:
        """Return about how many times the length of one forced run `assess` takes."""

    def problem_of_search(self, horizon: int = 0) -> ForcedProblem:
        """Return the problem for a search, with runs of `horizon` steps if their length is open.

        It has the coarser of two staircases, since a search needs only the direction to go in.
        """
        return self.problem.lasting(horizon).with_half_the_stairs()

    def distance(
        self, run: RunMaker, search: Search, guess: Guess | None, repeats: int = 1
    ) -> ThresholdPoint:
        """Return the distance, given a `guess` of it.

        Where chance decides, a run at any one scale is to be made so many times.
        """
        found = run.find(search, guess)
        return as_point(found.estimate, FORCED if found.is_found else NONE)

    def guess_from(self, point: ThresholdPoint, change: float, error: float) -> Guess:
        """Return a guess for `distance`, whose logarithm is expected to `change` from `point`."""
        return Guess(point.distance * math.exp(change), error)

    def is_across_jump(self, point: ThresholdPoint, log_distances: Array) -> Array:
        """Return whether the distance jumps between `point` and each of some other models."""
        return np.zeros(len(log_distances), bool)

    def measure(self, simulator: Simulator, start: Equilibrium) -> ThresholdPoint:
        return self._measure_exactly(simulator, start, guess=None)

    def _measure_exactly(
        self, simulator: Simulator, start: Equilibrium, guess: Guess | None
    ) -> ThresholdPoint:
        run = RunMaker(ForcedRuns(simulator, self.problem_of_search(), start))
        return self.distance(run, by_bisection(_TOLERANCE), guess)

    def slopes(
        self, simulator: Simulator, progress: Progress, space: ParameterSpace, settle: Settle
    ) -> tuple[TippingSlopes, dict[str, str]]:
        start, base = progress.point.equilibrium, progress.point.tipping
        assert base is not None
        guess = self.guess_from(base, change=0, error=_OFFSET / 4)

        def log_distance_change(values: Array) -> Array:
            moved = self._measure_exactly(simulator, settle(start, values), guess)
            return np.array([math.log(moved.distance / base.distance)])

        # A change of over 10 times the offset is no longer linear, or is a jump of the distance.
        slopes, unknown = slopes_by_parameter(
            space, start.values, log_distance_change, 1, _OFFSET, max_slope=10
        )
        return TippingSlopes(separation=np.zeros(1), slope=slopes), unknown

    def assess(self, subject: Subject, record: ForcedRecord | None) -> ForcedRecord:
        record = record or ForcedRecord(forced_steps=0)
        climate = subject.measured.climate if subject.measured else None
        problem = self.problem.lasting(climate.horizon if climate else 0)
        if not problem.steps:
            return record
        try:
            runs = FinalRuns(subject, problem)
            outcome = {self.stored_as: self.run(runs)}
        except ModelFailure as failure:
            return record.replace(forced_failure=f"In a forced run, {failure}.")
        return record.replace(**outcome, by_chance=np.array([runs.by_chance]))

    @abstractmethod
    def run(self, runs: FinalRuns) -> ByVersion:
        """Return the answer for one model, from runs that no search has seen."""

    def outcome_in(self, records: Mapping[str, Any]) -> Any:
        """Return what `run` gave for both models, or None if they have no answer."""
        return getattr(records.get(self.stage), self.stored_as, None)

    @abstractmethod
    def forcing_curves(self, model: Any) -> list[Curve]:
        """Return each of its `parameters` through time. `model` is one version in forced.nc."""

    def response_curves(self, model: Any) -> list[Curve]:
        """Return the first of its `outputs` through time, and any others that were stored."""
        return [Curve(model[f"{self.stored_as}_time"], model[f"{self.stored_as}_response"])]


def as_point(distance: Guess, kind: str) -> ThresholdPoint:
    """Return a distance that has no unit, in the form that a search stores."""
    return ThresholdPoint(
        kind=kind,
        forcing=distance.value,
        distance=distance.value,
        rate_at_limit=0.0,
        error=distance.error,
    )
