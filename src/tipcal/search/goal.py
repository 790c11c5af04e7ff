"""The objective of a search, the direction in which it is to change, and when to stop.

Each objective is a logarithm that rises as the model comes nearer to tipping:

- for a leading eigenvalue λ (of the observables' autoregressive model, or of the model's slowest
  mode) it is the slowness, −log(1 − λ);
- for a threshold it is −log of the distance to it;
- for a record (an observed time series) it is the log of the recovery time that the same analysis
  would find in the model.

So a small difference in the objective is a relative difference in a recovery time or a distance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from tipcal.dynamics.threshold_problem import NONE
from tipcal.model.equilibrium import slowness
from tipcal.observations.counterpart import log_recovery_times_and_stds
from tipcal.records.points import Point
from tipcal.records.progress import Progress, Status
from tipcal.study.study import Study

TARGET_TOLERANCE = 0.02
"""A search stops when the objective is this near its target, and is measured about as precisely.
The length of a noisy run grows as the inverse square of this; a larger value misses the target."""
THRESHOLD_TOLERANCE = 1e-3
"""Distances to a threshold that differ by less than this fraction count as equal. It can be small
because a threshold has no sampling error, but a smaller one costs more iterations."""
_COARSE_TOLERANCE = 0.05
"""The objective counts as near a value within this distance, where `TARGET_TOLERANCE` would ask too
much: of an imprecise measurement, or at a cut-off. A smaller one costs iterations that chase noise,
and a larger one stops the search early."""


@dataclass(frozen=True)
class Goal:
    """An objective, and what the search is to do with it."""

    value: Callable[[Point], float]
    """This returns the objective at a point."""
    error: Callable[[Point], float]
    """This returns the objective's standard error at a point."""
    sign: float
    """It is 1 if the objective is to be raised, and −1 if it is to be lowered."""
    start: float
    """The objective of the starting model."""
    target: float | None
    """The objective to reach, or None to go as far as possible."""
    ceiling: float = math.inf
    """The objective at which a search without a target is cut off."""
    tolerance: float = TARGET_TOLERANCE
    """How near to the target the objective must come."""

    @staticmethod
    def of(study: Study, progress: Progress, max_slowdown: float | None) -> "Goal":
        """Return the study's goal.

        Without a target, the search ends once recovery is `max_slowdown` times as slow as at the
        start, or the threshold that many times as near.
        """
        longest_timescale = math.inf
        if progress.start_objective is not None:
            goal = _threshold_goal(study, progress, progress.start_objective)
        elif study.tunes_record:
            return _record_goal(study, progress)
        elif study.tunes_slowest_mode and progress.start_mode is not None:
            start = slowness(progress.start_mode.modulus)
            goal = Goal(_mode_slowness, _mode_error, study.goal_sign, start, _target_of(study))
        else:
            start = slowness(progress.start_eigenvalue)
            goal = Goal(_slowness, _slowness_error, study.goal_sign, start, _target_of(study))
            if (
                progress.point.is_from_noisy_runs
            ):  # The longest run must still span four timescales.
                longest_timescale = study.settings.fixed_run.max_steps / 4
        if goal.target is not None or not max_slowdown:
            return goal
        ceiling = min(goal.start + math.log(max_slowdown), math.log(longest_timescale))
        return replace(goal, ceiling=ceiling)

    @property
    def starts_beyond(self) -> bool:
        """Whether the starting model is already past the target, in the direction of the goal."""
        return self.target is not None and self.sign * (self.target - self.start) < -self.tolerance

    def remaining(self, point: Point) -> float:
        """Return the signed change of the objective that is still wanted. It may be infinite."""
        if self.target is not None:
            return self.target - self.value(point)
        return (self.ceiling if self.sign > 0 else -math.inf) - self.value(point)

    def is_improvement(self, origin: Point, change: float) -> bool:
        """Return whether this change of the objective from `origin` comes nearer to the goal."""
        if self.target is None:
            return self.sign * change > 0
        return abs(self.remaining(origin) - change) < abs(self.remaining(origin))

    def is_at_target(self, point: Point) -> bool:
        """Return whether `point` is at the target, within the tolerance or a moderate error."""
        tolerance = max(self.tolerance, min(self.error(point), _COARSE_TOLERANCE))
        return self.target is not None and abs(self.remaining(point)) <= tolerance

    def needs_precision(self, point: Point, gain: float) -> bool:
        """Return whether a step of this gain may end so near the target that errors matter."""
        if self.target is None or point.tipping is not None:  # Its precision cannot be chosen.
            return False
        return abs(self.remaining(point)) - gain < 2 * (_COARSE_TOLERANCE + self.error(point))

    def stop_if_reached(self, progress: Progress, can_refine: bool) -> Progress:
        """Return `progress`, marked as stopped if its accepted point has reached the goal.

        If the method `can_refine` its measurement, only a precise one can reach a target.
        """
        if self.target is None:
            return self._stop_if_at_extreme(progress)
        point = progress.point
        if self.starts_beyond and self.sign * self.remaining(point) <= 0:
            return progress.stop(Status.TARGET_REACHED, "The model starts beyond the target.")
        # An error is itself an estimate, so it may exceed by half the one that was asked for.
        is_precise = self.error(point) <= 1.5 * TARGET_TOLERANCE
        if self.is_at_target(point) and (is_precise or not can_refine):
            return progress.stop(Status.TARGET_REACHED, "The target was reached.")
        return progress

    def _stop_if_at_extreme(self, progress: Progress) -> Progress:
        """Return `progress`, marked as converged if a search without a target need not go on."""
        point = progress.point
        if self.sign > 0 and self.remaining(point) < _COARSE_TOLERANCE:
            factor = round(math.exp(self.value(point) - self.start))
            if point.tipping:
                achieved = f"The threshold is {factor} times as near as at the start."
            else:
                achieved = f"Recovery is {factor} times as slow as at the start."
            advice = (
                "To go on, raise update.max_slowdown (and fixed_run.max_steps), or set a target."
            )
            return progress.stop(Status.CONVERGED, f"{achieved} {advice}")
        if self.sign < 0 and point.tipping and point.tipping.kind == NONE:
            return progress.stop(Status.CONVERGED, "There is no threshold up to the limit.")
        return progress


def _target_of(study: Study) -> float | None:
    """Return the slowness of the study's target eigenvalue, if it has one."""
    return None if study.target is None else slowness(study.target)


def _slowness(point: Point) -> float:
    return slowness(point.eigenvalue)


def _slowness_error(point: Point) -> float:
    return point.relative_error


def _mode_slowness(point: Point) -> float:
    assert point.mode is not None
    return slowness(point.mode.modulus)


def _mode_error(point: Point) -> float:
    assert point.mode is not None
    return point.mode.rate_error / point.mode.rate


def threshold_objective(point: Point, progress: Progress) -> float:
    """Return −log(distance to the threshold).

    A threshold is sought only up to a limit on the forcing. If there is none before that, the decay
    rate that remains at the limit stands in for the further distance. This keeps the objective
    continuous, and gives it a slope.
    """
    assert point.tipping is not None
    beyond_limit = 0.0
    if point.tipping.rate_at_limit:
        assert progress.start_mode is not None
        beyond_limit = math.log1p(point.tipping.rate_at_limit / progress.start_mode.rate)
    return -math.log(point.tipping.distance) - beyond_limit


def _threshold_goal(study: Study, progress: Progress, start: float) -> Goal:
    """Return the goal of moving the threshold, whose objective was `start` at first."""
    sign = study.goal_sign
    target = _target_of(study)
    setting = study.settings.target
    if setting is not None and setting.threshold is not None:
        target = -math.log(abs(setting.threshold - study.values[study.forcing_index]))
        sign = 1 if target > start else -1
    return Goal(
        value=partial(threshold_objective, progress=progress),
        error=lambda point: point.tipping.error if point.tipping else 0.0,
        sign=sign,
        start=start,
        target=target,
        tolerance=THRESHOLD_TOLERANCE,
    )


def _record_goal(study: Study, progress: Progress) -> Goal:
    """Return the goal of matching the recovery time of an observed record.

    If the record only bounds that time, the target is the value safely within the bounds that is
    nearest to the accepted point's.
    """
    record_estimates = progress.record_estimates
    assert record_estimates is not None
    record = study.matched_record_index
    start = record_estimates.start[0, record]  # Row 0 of the statistics is the log recovery time.

    def log_recovery_time(point: Point) -> float:
        statistics = log_recovery_times_and_stds(point.covariance, record_estimates, study.model.dt)
        assert statistics is not None
        return statistics[0, record]

    wanted_time = record_estimates.recovery_time[record]
    if math.isnan(wanted_time):
        shortest, longest = record_estimates.recovery_time_interval[record]
        margin = 1 + _COARSE_TOLERANCE
        present_time = math.exp(log_recovery_time(progress.point))
        wanted_time = min(max(present_time, shortest * margin), longest / margin)

    target = math.log(wanted_time)
    sign = 1 if target > start else -1
    return Goal(log_recovery_time, _slowness_error, sign, start, target)
