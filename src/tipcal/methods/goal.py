"""Where a study is heading, in terms of the slowness −log(1 − λ)."""

import math
from dataclasses import dataclass

import numpy as np

from tipcal.records.iteration import Point, Progress, Status
from tipcal.simulation.rest import slowness
from tipcal.study import Study

CLOSE = 0.02
"""A search stops this near its target, having measured as precisely."""
NO_GAIN = "the eigenvalue did not improve"


@dataclass(frozen=True)
class Goal:
    sign: float
    """1 to destabilize, -1 to stabilize."""
    start: float
    target: float | None
    ceiling: float
    """The slowness at which a search without a target is cut off."""
    adaptive: bool
    """Whether runs can be lengthened for the sake of the target."""

    @staticmethod
    def of(study: Study, progress: Progress) -> "Goal":
        settings, (lower, upper) = study.settings, study.bounds
        start, sign = (
            slowness(progress.start_eigenvalue),
            1 if settings.goal == "destabilize" else -1,
        )
        confined = (np.isfinite(upper - lower) & ((lower > 0) | (upper < 0))).all()
        factor = settings.update.max_slowdown or (1e4 if confined else 1e3)
        ceiling = min(start + math.log(factor), math.log(settings.fixed_run.max_steps / 4))
        if study.target is not None or not (study.safeguarded or settings.update.max_slowdown):
            ceiling = math.inf
        target = None if study.target is None else slowness(study.target)
        adaptive = settings.fixed_run.steps is None or (
            settings.method == "paper" and study.safeguarded
        )
        return Goal(sign, start, target, ceiling, adaptive)

    @property
    def starts_beyond(self) -> bool:
        return self.target is not None and self.sign * (self.target - self.start) < -CLOSE

    def remaining(self, eigenvalue: float) -> float:
        """The change of slowness that is still wanted."""
        if self.target is not None:
            return self.target - slowness(eigenvalue)
        return (self.ceiling if self.sign > 0 else -math.inf) - slowness(eigenvalue)

    def is_gain(self, eigenvalue: float, change: float) -> bool:
        if self.target is None:
            return self.sign * change > 0
        remaining = self.remaining(eigenvalue)
        return abs(remaining - change) < abs(remaining)

    def needs_precision(self, point: Point, gain: float) -> bool:
        """Whether the next measurement may have to decide that the target is reached."""
        near = abs(self.remaining(point.eigenvalue)) - gain < 0.1 + 2 * point.precision
        return self.target is not None and near

    def stop_if_reached(self, progress: Progress) -> Progress:
        point = progress.point
        remaining = self.remaining(point.eigenvalue)
        if self.target is None:
            if self.sign > 0 and remaining < 0.05:
                factor = math.exp(slowness(point.eigenvalue) - self.start)
                return progress.stop(
                    Status.CONVERGED,
                    f"Recovery is {factor:.0f} times as slow as at the start. To go on, raise "
                    "update.max_slowdown (and fixed_run.max_steps), or set a target.",
                )
        elif self.starts_beyond and self.sign * remaining <= 0:
            return progress.stop(Status.TARGET_REACHED, "The model starts beyond the target.")
        elif abs(remaining) <= max(CLOSE, min(point.precision, 0.05)) and (
            point.precision <= 1.5 * CLOSE or not self.adaptive
        ):
            return progress.stop(Status.TARGET_REACHED, "The target was reached.")
        return progress
