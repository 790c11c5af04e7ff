"""Where a study is heading. Its objective is the slowness −log(1 − λ) of an eigenvalue."""

import math
from dataclasses import dataclass

from tipcal.config.study import Study
from tipcal.model.rest import slowness
from tipcal.records.iteration import Point, Progress, Status

CLOSE = 0.02
"""A search stops this near its target, having measured as precisely."""
_NEAR = 0.05  # as near as an imprecise measurement may count as there


@dataclass(frozen=True)
class Goal:
    sign: float
    """1 to raise the objective, -1 to lower it."""
    start: float
    target: float | None
    ceiling: float
    """The value at which a search without a target is cut off."""
    of_mode: bool
    """Whether the eigenvalue is the slowest mode's, and not the observables'."""

    @staticmethod
    def of(study: Study, progress: Progress, max_slowdown: float | None) -> "Goal":
        settings, start, ceiling = study.settings, slowness(progress.start_eigenvalue), math.inf
        if study.tunes_mode and progress.start_mode is not None:
            start = slowness(progress.start_mode.factor)
        target = None if study.target is None else slowness(study.target)
        if target is None and max_slowdown:  # A run must still span four timescales.
            longest = settings.fixed_run.max_steps / 4 if progress.point.is_sampled else math.inf
            ceiling = min(start + math.log(max_slowdown), math.log(longest))
        return Goal(
            1 if settings.goal == "destabilize" else -1, start, target, ceiling, study.tunes_mode
        )

    def value(self, point: Point) -> float:
        return slowness(point.mode.factor if self.of_mode and point.mode else point.eigenvalue)

    def doubt(self, point: Point) -> float:
        """The error of `value`."""
        mode = point.mode
        return mode.rate_error / mode.rate if self.of_mode and mode else point.precision

    @property
    def starts_beyond(self) -> bool:
        return self.target is not None and self.sign * (self.target - self.start) < -CLOSE

    def remaining(self, point: Point) -> float:
        """The change of the objective that is still wanted."""
        if self.target is not None:
            return self.target - self.value(point)
        return (self.ceiling if self.sign > 0 else -math.inf) - self.value(point)

    def is_gain(self, base: Point, change: float) -> bool:
        if self.target is None:
            return self.sign * change > 0
        return abs(self.remaining(base) - change) < abs(self.remaining(base))

    def is_at_target(self, point: Point) -> bool:
        near = max(CLOSE, min(self.doubt(point), _NEAR))
        return self.target is not None and abs(self.remaining(point)) <= near

    def needs_precision(self, point: Point, gain: float) -> bool:
        """Whether the next measurement may have to decide that the target is reached."""
        near = abs(self.remaining(point)) - gain < 2 * (_NEAR + self.doubt(point))
        return self.target is not None and near

    def stop_if_reached(self, progress: Progress, can_refine: bool) -> Progress:
        point = progress.point
        if self.target is None and self.sign > 0 and self.remaining(point) < _NEAR:
            return progress.stop(
                Status.CONVERGED,
                f"Recovery is {math.exp(self.value(point) - self.start):.0f} times as slow as at "
                "the start. To go on, raise update.max_slowdown (and fixed_run.max_steps), or set "
                "a target.",
            )
        if self.starts_beyond and self.sign * self.remaining(point) <= 0:
            return progress.stop(Status.TARGET_REACHED, "The model starts beyond the target.")
        if self.is_at_target(point) and (self.doubt(point) <= 1.5 * CLOSE or not can_refine):
            return progress.stop(Status.TARGET_REACHED, "The target was reached.")
        return progress
