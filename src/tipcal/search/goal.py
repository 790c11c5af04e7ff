"""Where a study is heading. Each objective rises as the model comes nearer to tipping.

For an eigenvalue λ it is the slowness, −log(1 − λ); for a threshold, −log of the distance to it;
and for a record, the logarithm of the recovery time that it would show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tipcal.config.study import Study
from tipcal.model.equilibrium import slowness
from tipcal.observations.counterpart import record_statistics_of
from tipcal.records.iteration import Point, Progress, Status

CLOSE = 0.02
"""A search stops this near its target eigenvalue, having measured as precisely."""
_CLOSE_THRESHOLD = 1e-3  # which has no sampling error
_NEAR = 0.05  # as near as an imprecise measurement may count as there


def _of_observables(point: Point, progress: Progress) -> tuple[float, float]:
    return slowness(point.eigenvalue), point.precision


def _of_mode(point: Point, progress: Progress) -> tuple[float, float]:
    assert point.mode is not None
    return slowness(point.mode.factor), point.mode.rate_error / point.mode.rate


def of_threshold(point: Point, progress: Progress) -> tuple[float, float]:
    """If there is none before the limit, the decay that is left there tells how far it is."""
    assert point.tipping is not None and progress.start_mode is not None
    beyond = math.log1p(point.tipping.rate_at_limit / progress.start_mode.rate)
    return -math.log(point.tipping.distance) - beyond, 0.0


@dataclass(frozen=True)
class Goal:
    objective: Callable[[Point], tuple[float, float]]
    """Its value and its error."""
    sign: float
    """1 to raise it, -1 to lower it."""
    start: float
    target: float | None
    ceiling: float
    """The value at which a search without a target is cut off."""
    close: float = CLOSE

    @staticmethod
    def of(study: Study, progress: Progress, max_slowdown: float | None) -> "Goal":
        settings, sign, close, longest = study.settings, study.goal_sign, CLOSE, math.inf
        measure, start = _of_observables, slowness(progress.start_eigenvalue)
        target = None if study.target is None else slowness(study.target)
        if progress.start_objective is not None:
            measure, start, close = of_threshold, progress.start_objective, _CLOSE_THRESHOLD
            if settings.target is not None and settings.target.threshold is not None:
                target = -math.log(
                    abs(settings.target.threshold - study.values[study.forcing_index])
                )
                sign = 1 if target > start else -1
        elif study.tunes_record:
            return _towards_record(study, progress)
        elif study.tunes_mode and progress.start_mode is not None:
            measure, start = _of_mode, slowness(progress.start_mode.factor)
        elif progress.point.is_sampled:  # A run must still span four timescales.
            longest = settings.fixed_run.max_steps / 4
        ceiling = math.inf
        if target is None and max_slowdown:
            ceiling = min(start + math.log(max_slowdown), math.log(longest))
        return Goal(lambda point: measure(point, progress), sign, start, target, ceiling, close)

    def value(self, point: Point) -> float:
        return self.objective(point)[0]

    def error(self, point: Point) -> float:
        return self.objective(point)[1]

    @property
    def starts_beyond(self) -> bool:
        return self.target is not None and self.sign * (self.target - self.start) < -self.close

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
        near = max(self.close, min(self.error(point), _NEAR))
        return self.target is not None and abs(self.remaining(point)) <= near

    def needs_precision(self, point: Point, gain: float) -> bool:
        """Whether the next measurement may have to decide that the target is reached."""
        near = abs(self.remaining(point)) - gain < 2 * (_NEAR + self.error(point))
        return self.target is not None and near and point.tipping is None

    def stop_if_reached(self, progress: Progress, can_refine: bool) -> Progress:
        point = progress.point
        if self.target is None and self.sign > 0 and self.remaining(point) < _NEAR:
            what = (
                "The threshold is {} times as near"
                if point.tipping
                else "Recovery is {} times as slow"
            )
            return progress.stop(
                Status.CONVERGED,
                f"{what.format(round(math.exp(self.value(point) - self.start)))} as at the start. "
                "To go on, raise update.max_slowdown (and fixed_run.max_steps), or set a target.",
            )
        if self.target is None and self.sign < 0 and point.tipping and point.tipping.kind == "none":
            return progress.stop(Status.CONVERGED, "There is no threshold up to the limit.")
        if self.starts_beyond and self.sign * self.remaining(point) <= 0:
            return progress.stop(Status.TARGET_REACHED, "The model starts beyond the target.")
        if self.is_at_target(point) and (self.error(point) <= 1.5 * CLOSE or not can_refine):
            return progress.stop(Status.TARGET_REACHED, "The target was reached.")
        return progress


def _towards_record(study: Study, progress: Progress) -> Goal:
    """The logarithm of a recovery time. If the record leaves it open, the model moves no further
    than it must."""
    evidence, i = progress.evidence, study.matched_record
    assert evidence is not None
    start, (low, high) = evidence.start[0, i], evidence.recovery_time_interval[i]
    wanted = evidence.recovery_time[i]
    if math.isnan(wanted):
        wanted = min(max(math.exp(start), low * (1 + _NEAR)), high / (1 + _NEAR))

    def objective(point: Point) -> tuple[float, float]:
        record_statistics = record_statistics_of(point.covariance, evidence, study.model.dt)
        assert record_statistics is not None
        return record_statistics[0, i], point.precision

    target = math.log(wanted)
    return Goal(objective, 1 if target > start else -1, start, target, math.inf)
