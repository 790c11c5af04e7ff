"""The two sets of rules for a search: the paper's as published, and those with safeguards."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.errors import Cause
from tipcal.records.iteration import Move, Point, Progress
from tipcal.records.rejections import Rejection
from tipcal.search.goal import Goal
from tipcal.search.holds import Holds
from tipcal.search.parameter_space import ParameterSpace

_NOISE_CAN_TIP = Rejection(
    Cause.NOISE_CAN_TIP,
    "the model would be so near its tipping point that its own noise could tip it",
)
_HIDDEN_MODE = Rejection(
    Cause.HIDDEN_MODE, "a mode that the autocorrelation does not show would be all but unstable"
)

_HIDDEN_SLOWDOWN = 1e3  # Such a mode may slow down this much: settling takes as much longer.
_UNSEEN = 10  # times slower than the objective, a mode is another than the one being tuned
_LEAST_GAINED = 0.01  # At the start nothing has been gained, and any step would be worth taking.
_TIGHT = 0.85  # of a tolerance: nearer its limit than this, a hold is in the way


@dataclass(frozen=True)
class SearchPolicy:
    """As published: every step stands, holds only steer, and the search does not converge."""

    study: Study
    progress: Progress

    @cached_property
    def holds(self) -> Holds:
        return Holds.of(self.study, self.progress)

    @cached_property
    def enforced(self) -> Holds:
        """Those holds that every accepted point must meet."""
        return Holds.of(self.study, self.progress, {})

    @cached_property
    def goal(self) -> Goal:
        return Goal.of(self.study, self.progress, self.study.settings.update.max_slowdown)

    @property
    def least_gain(self) -> float:
        """What a step must promise to be worth an iteration."""
        return -math.inf

    def reach(self, limits: Array, last_step: Array) -> tuple[Array, Array]:
        """How far each parameter may step, down and up."""
        return -limits, limits

    def rejection(self, move: Move, point: Point, change: float) -> Rejection | None:
        """Return why the move to `point`, which changed the objective by `change`, cannot stand."""
        return None

    def least_rate(self, point: Point) -> float:
        """The slowest that a mode may decay which the objective does not show."""
        start = self.progress.start_mode
        own = point.mode.rate if self.study.tunes_mode and point.mode else 1 - point.eigenvalue
        return min(start.rate / _HIDDEN_SLOWDOWN, own / _UNSEEN) if start else 0.0

    def obstacles(self, said: Cause | None = None) -> str:
        """Which bounds, edges, holds and modes are in the way, but for what was `said`."""
        study, progress, sentences = self.study, self.progress, []
        names, values, failure_bounds = (
            study.parameters,
            progress.point.equilibrium.values,
            progress.failure_bounds,
        )
        bound = ParameterSpace.during(study, progress).bounds_met(values)
        if bound:
            listed = ", ".join(f"{names[i]} ({side})" for i, side in bound.items())
            sentences.append(f"On their bounds: {listed}.")
        edge = (
            ParameterSpace.during(study, progress, failure_bounds).bounds_met(values).keys()
            - bound.keys()
        )
        if edge and failure_bounds is not None:
            listed = ", ".join(f"{names[i]} = {values[study.free[i]]:.5g}" for i in sorted(edge))
            sentences.append(f"Beyond {listed}, {failure_bounds.cause}.")
        tight = np.flatnonzero(np.abs(self.enforced.residual_at(progress.point)) > _TIGHT)
        if tight.size:
            listed = ", ".join(self.enforced.names[i] for i in tight)
            sentences.append(f"At the limit of their tolerance: {listed}.")
        mode = progress.point.mode
        if (
            mode
            and said is not Cause.HIDDEN_MODE
            and mode.rate < 3 * self.least_rate(progress.point)
        ):
            sentences.append(f"A little further, {_HIDDEN_MODE.explanation}.")
        return " ".join(sentences)


class SafeguardedPolicy(SearchPolicy):
    """A step stands only if it meets the holds, gains, and keeps clear of the brink."""

    @cached_property
    def enforced(self) -> Holds:
        return self.holds

    @cached_property
    def goal(self) -> Goal:
        lower, upper = self.study.bounds
        confined = (np.isfinite(upper - lower) & ((lower > 0) | (upper < 0))).all()
        slowdown = self.study.settings.update.max_slowdown or (1e4 if confined else 1e3)
        return Goal.of(self.study, self.progress, slowdown)

    @property
    def least_gain(self) -> float:
        gained = abs(self.goal.value(self.progress.point) - self.goal.start)
        return self.study.settings.update.tolerance * max(gained, _LEAST_GAINED)

    def rejection(self, move: Move, point: Point, change: float) -> Rejection | None:
        base, holds = self.progress.point, self.holds
        if move is Move.REMEASURE:
            return None
        if not holds.met_at(point):
            misses = holds.describe_misses(holds.residual_at(point))
            return Rejection(Cause.HOLDS_NOT_MET, f"a hold was missed: {misses}")
        if move is Move.MEET_HOLDS:
            return None
        if point.noise_can_tip and not base.noise_can_tip and self.goal.target is None:
            return _NOISE_CAN_TIP
        least_rate = min(self.least_rate(point), base.mode.rate if base.mode else 0)
        if point.mode and point.mode.rate < least_rate:
            return _HIDDEN_MODE
        objective = "threshold" if point.tipping else "eigenvalue"
        no_gain = Rejection(Cause.NO_GAIN, f"the {objective} did not improve")
        if move is Move.REVERSE:  # Such a step only tests the slopes, so it never stands.
            return no_gain
        if move is Move.SCATTER or (point.equilibrium.values == base.equilibrium.values).all():
            return None
        return None if self.goal.is_gain(base, change) else no_gain
