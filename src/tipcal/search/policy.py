"""The rules by which a search accepts a step, and by which it stops.

`SearchPolicy` follows the published algorithm (Pals et al., "Targeted Calibration to Adjust
Stability Biases in Complex Dynamical System Models"), and `SafeguardedPolicy` adds checks to it.

A gain is a change of the objective towards the goal. A hidden mode is an eigenmode of the model
that the objective does not measure.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import Cause
from tipcal.observations.likelihood import CHI_SQUARED_95
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.proposals import Move
from tipcal.records.rejections import Rejection
from tipcal.search.goal import THRESHOLD_TOLERANCE, Goal
from tipcal.search.holds import Holds
from tipcal.search.responses import describe_miss
from tipcal.study.study import Study

_NOISE_CAN_TIP = Rejection(
    Cause.NOISE_CAN_TIP,
    "the model would be so near its tipping point that its own noise could tip it",
)
_HIDDEN_MODE = Rejection(
    Cause.HIDDEN_MODE, "a mode that the autocorrelation does not show would be almost unstable"
)

_MAX_SLOWDOWN = 1e3
"""A hidden mode may become this many times as slow as the starting model's slowest mode, and by
default so may the objective. Runs to equilibrium lengthen in proportion, while a smaller value
cuts off more searches that have a real optimum."""
_HIDDEN_MODE_RATIO = 10
"""A mode counts as hidden if it is this many times as slow as the recovery that is being tuned. If
this is smaller, the tuned mode itself can be mistaken for a hidden one; if it is larger, a hidden
mode comes nearer to instability before it is noticed."""
_MIN_REFERENCE_GAIN = 0.01
"""A step has to gain a fraction of the total gain so far, or of this if that is less. Without it
any first step would be worth taking; with a larger one, a search on weak slopes never begins."""
_ACTIVE_RESIDUAL = 0.9
"""A hold is reported as limiting the search if it has used this fraction of what a step may plan
to use. The rest allows for what the last correction has left."""


@dataclass(frozen=True)
class SearchPolicy:
    """The published rules: every step is accepted, holds only steer it, and nothing converges."""

    study: Study
    progress: Progress

    @cached_property
    def holds(self) -> Holds:
        """All the study's holds."""
        return Holds.of(self.study, self.progress)

    @cached_property
    def enforced_holds(self) -> Holds:
        """The holds that every accepted point must meet."""
        return Holds.of(self.study, self.progress, chosen={})

    @cached_property
    def goal(self) -> Goal:
        """The objective, and what is to be done with it."""
        return Goal.of(self.study, self.progress, self.study.settings.update.max_slowdown)

    @property
    def min_gain(self) -> float:
        """The predicted gain below which a step is not worth an iteration."""
        return -math.inf

    @property
    def wants_last_steps(self) -> bool:
        """Whether to measure again and go on under finer rules, once no step promises a gain."""
        return False

    def trust_region_bounds(self, radii: Array, last_step: Array) -> tuple[Array, Array]:
        """Return the lower and upper step bounds that the trust region's radii give."""
        return -radii, radii

    def rejection(self, move: Move, point: Point, change: float) -> Rejection | None:
        """Return why the move to `point` is rejected, or None. `change` is the objective's."""
        return None

    def min_hidden_mode_rate(self, point: Point) -> float:
        """Return the lowest decay rate, per model step, that a hidden mode may have at `point`."""
        start_mode = self.progress.start_mode
        if start_mode is None:
            return 0.0
        if self.study.tunes_slowest_mode and point.mode:
            tuned_rate = point.mode.rate
        else:
            tuned_rate = 1 - point.eigenvalue
        return min(start_mode.rate / _MAX_SLOWDOWN, tuned_rate / _HIDDEN_MODE_RATIO)

    def describe_obstacles(self, already_reported: Cause | None = None) -> str:
        """Return sentences on the bounds, holds and hidden modes that limit the search."""
        point = self.progress.point
        sentences = self._describe_active_bounds()
        if binding := self.binding_holds():
            sentences.append(f"At the limit of their tolerance: {', '.join(binding)}.")
        # The direct method plans to stop at twice the lowest rate, so three times counts as near.
        is_mode_near_limit = point.mode and point.mode.rate < 3 * self.min_hidden_mode_rate(point)
        if is_mode_near_limit and already_reported is not Cause.HIDDEN_MODE:
            sentences.append(f"A little further, {_HIDDEN_MODE.explanation}.")
        return " ".join(sentences)

    def binding_holds(self) -> list[str]:
        """Return the names of the holds that are at the edge of what the search may use."""
        point = self.progress.point
        holds = self.enforced_holds
        # A tolerance that the user did not choose is used only in part, and so binds sooner.
        is_binding = np.abs(holds.residual_at(point)) > _ACTIVE_RESIDUAL * holds.usable_fraction
        names = [holds.names[i] for i in np.flatnonzero(is_binding)]
        if point.response and point.response.excess > _ACTIVE_RESIDUAL**2 * CHI_SQUARED_95:
            names += [f"response({name})" for name in self.study.fitted]
        return names

    def _describe_active_bounds(self) -> list[str]:
        """Return sentences on parameters that lie on a bound, or where the model begins to fail."""
        study = self.study
        values = self.progress.point.equilibrium.values
        sentences = []
        on_bounds = study.space(self.progress.scale).active_bounds(values)
        if on_bounds:
            listing = ", ".join(f"{study.parameters[i]} ({side})" for i, side in on_bounds.items())
            sentences.append(f"On their bounds: {listing}.")
        failure_bounds = self.progress.failure_bounds
        working_space = study.space(self.progress.scale, failure_bounds)
        on_failure_bounds = [i for i in working_space.active_bounds(values) if i not in on_bounds]
        if on_failure_bounds and failure_bounds is not None:
            listing = ", ".join(
                f"{study.parameters[i]} = {values[study.free_indices[i]]:.5g}"
                for i in on_failure_bounds
            )
            sentences.append(f"Beyond {listing}, {failure_bounds.cause}.")
        return sentences


class SafeguardedPolicy(SearchPolicy):
    """Rules that accept a step only if it meets the holds, gains, and leaves the model stable."""

    @cached_property
    def enforced_holds(self) -> Holds:
        """All the holds, since every accepted point must meet them."""
        return self.holds

    @cached_property
    def goal(self) -> Goal:
        """The goal, with a default cut-off for a search that has no target."""
        lower, upper = self.study.bounds
        excludes_zero = (lower > 0) | (upper < 0)
        # If no parameter can go to zero or to infinity, the bounds are likely to end the search,
        # so it may go ten times as far.
        is_confined = (np.isfinite(upper - lower) & excludes_zero).all()
        default = 10 * _MAX_SLOWDOWN if is_confined else _MAX_SLOWDOWN
        max_slowdown = self.study.settings.update.max_slowdown or default
        return Goal.of(self.study, self.progress, max_slowdown)

    @property
    def min_gain(self) -> float:
        """The fraction `update.tolerance` of the total gain so far."""
        total_gain = abs(self.goal.value(self.progress.point) - self.goal.start)
        least = self.study.settings.update.tolerance * max(total_gain, _MIN_REFERENCE_GAIN)
        # The end of a confidence interval is itself uncertain by far more than this.
        return max(least, THRESHOLD_TOLERANCE) if self.study.fitted else least

    def rejection(self, move: Move, point: Point, change: float) -> Rejection | None:
        """Return why the move to `point` is rejected, or None. `change` is the objective's."""
        if move is Move.REMEASURE:
            return None
        if not self.holds.met_at(point):
            misses = self.holds.describe_misses(self.holds.residual_at(point))
            if not misses and point.response is not None:
                misses = describe_miss(self.study, point.response.excess)
            return Rejection(Cause.HOLDS_NOT_MET, f"a hold was missed: {misses}")
        if move is Move.MEET_HOLDS:
            return None
        return self._rejection_for_instability(point) or self._rejection_for_no_gain(
            move, point, change
        )

    def _rejection_for_instability(self, point: Point) -> Rejection | None:
        """Return a rejection if the step has brought the model dangerously near to tipping."""
        origin = self.progress.point
        if point.noise_can_tip and not origin.noise_can_tip and self.goal.target is None:
            return _NOISE_CAN_TIP
        # A mode that was too slow before the step may stay so, but must not become slower.
        least_rate = min(self.min_hidden_mode_rate(point), origin.mode.rate if origin.mode else 0)
        if point.mode and point.mode.rate < least_rate:
            return _HIDDEN_MODE
        return None

    def _rejection_for_no_gain(self, move: Move, point: Point, change: float) -> Rejection | None:
        """Return a rejection if the move had to improve the objective, and did not."""
        origin = self.progress.point
        objective = "threshold" if point.tipping else "eigenvalue"
        no_gain = Rejection(Cause.NO_GAIN, f"the {objective} did not improve")
        if move is Move.REVERSE:  # Such a step only tests the slopes, so it is never accepted.
            return no_gain
        has_moved = (point.equilibrium.values != origin.equilibrium.values).any()
        if move is Move.SCATTER or not has_moved or self.goal.is_improvement(origin, change):
            return None
        return no_gain
