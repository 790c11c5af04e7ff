"""When the search accepts a step and when it stops, if all that it measures has sampling errors.

A hold is a mean that must stay within a tolerance. A gain is a change of log(distance to the
collapse) towards the goal.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tipcal.errors import Cause
from tipcal.records.points import Point
from tipcal.records.proposals import Move
from tipcal.records.rejections import Rejection
from tipcal.search.holds import Holds
from tipcal.search.policy import SafeguardedPolicy

_MARGIN_IN_ERRORS = 2
"""Each tolerance is narrowed by this many standard errors, so that the true mean meets it too."""
_DRIFT_MARGIN = 0.005
"""It is also narrowed by this share, for the drift that a control run may have left."""
_MIN_GAIN_IN_ERRORS = 0.7
"""A step must promise this many standard errors of the distance. With less, the search would go on
to follow the noise. With more, it would stop short of the ends of the range."""
_USABLE_FRACTION = 0.97
"""A step plans to use this share of what is left. The rest allows for the curvature over a long
step, since each correction of a hold takes another control run."""


class PolicyUnderNoise(SafeguardedPolicy):
    """Holds are kept with a margin, and only a significant loss rejects a step."""

    @cached_property
    def holds(self) -> Holds:
        """The study's holds, narrowed by the errors of the measured means."""
        holds = Holds.of(self.study, self.progress)
        climate = self.progress.point.climate
        assert climate is not None
        variance = climate.mean_error[holds.output_indices] ** 2
        is_centred_on_start = [hold.value is None for hold in self.study.holds.values()]
        variance += np.where(is_centred_on_start, climate.start_error[holds.output_indices] ** 2, 0)
        tolerance = (1 - _DRIFT_MARGIN) * holds.tolerance - _MARGIN_IN_ERRORS * np.sqrt(variance)
        usable_fraction = np.full(len(tolerance), _USABLE_FRACTION)
        return replace(holds, tolerance=tolerance, usable_fraction=usable_fraction)

    @property
    def min_gain(self) -> float:
        """The gain that a step must promise. One within the measurement's error cannot be seen."""
        return max(super().min_gain, _MIN_GAIN_IN_ERRORS * self.goal.error(self.progress.point))

    def describe_obstacles(self, already_reported: Cause | None = None) -> str:
        """Return sentences on what limits the search, beginning with its errors of measurement."""
        noise = f"Gains of less than {self.min_gain:.1%} are lost in the errors of the runs."
        return f"{noise} {super().describe_obstacles(already_reported)}".rstrip()

    def rejection(self, move: Move, point: Point, change: float) -> Rejection | None:
        """Return why the move is rejected. A loss that is within the errors is no reason.

        The slopes that proposed the step rest on many more runs than this one comparison does.
        """
        rejection = super().rejection(move, point, change)
        if rejection is None or rejection.cause is not Cause.NO_GAIN or move is not Move.STEP:
            return rejection
        error = np.hypot(self.goal.error(point), self.goal.error(self.progress.point))
        return rejection if abs(change) > _MARGIN_IN_ERRORS * error else None
