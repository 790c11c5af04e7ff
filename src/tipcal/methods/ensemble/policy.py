"""When the search accepts a step and when it stops, if all that it measures has sampling errors.

A gain is a change of log(distance to the collapse) towards the goal.

Under noise the search has two phases. First it takes long strides, with short control runs and wide
margins on the holds. When their gains are lost in the noise, it takes its *last steps*. These are
short and reuse the slopes, and their control runs are long, so that they can use nearly all of a
tolerance.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import Cause
from tipcal.methods.ensemble.offsets import takes_strides
from tipcal.records.forced import Climate
from tipcal.records.points import Point
from tipcal.records.proposals import Move
from tipcal.records.rejections import Rejection
from tipcal.search.holds import Holds
from tipcal.search.policy import SafeguardedPolicy
from tipcal.tipping.runs.climate import for_last_steps

_AIMING_MARGIN, _ACCEPTING_MARGIN = 2, 1
"""A step aims this many standard errors inside each tolerance, so that the true mean meets it too.
It is accepted with the smaller margin, or else chance alone would reject half of all steps."""
_SIGNIFICANT_LOSS = 2
"""A step is rejected if it loses more than this many standard errors."""
_DRIFT_MARGIN = 0.005
"""Each tolerance is also narrowed by this share, for the drift that a control run may have left."""
_MIN_GAIN_IN_ERRORS = 0.7
"""A stride must promise this many standard errors of the starting model's distance. With less, the
search would go on to follow the noise. With more, it would stop short of the ends of the range."""
_MIN_LAST_GAIN_IN_ERRORS = 0.45
"""The same for one of the last steps, which costs far less since it has no offset members."""
_USABLE_FRACTION, _LAST_USABLE_FRACTION = 0.97, 0.99
"""A stride plans to use the first share of what is left, and a last step the second. The rest
allows for the curvature over the step, since each correction of a hold takes a control run."""
_LAST_RADIUS = 0.25
"""The longest of the last steps, in e-foldings. Further away, the old slopes would be wrong."""


class PolicyUnderNoise(SafeguardedPolicy):
    """Holds are kept with a margin, and only a significant loss rejects a step."""

    @property
    def _climate(self) -> Climate:
        climate = self.progress.point.climate
        assert climate is not None
        return climate

    @cached_property
    def holds(self) -> Holds:
        """The study's holds, narrowed by the errors of the measured means."""
        holds = Holds.of(self.study, self.progress)
        climate = self._climate
        is_centred_on_start = [hold.value is None for hold in self.study.holds.values()]
        centre_error = np.where(is_centred_on_start, climate.start_error[holds.output_indices], 0)
        mean_error = climate.mean_error[holds.output_indices]
        error = np.hypot(mean_error, centre_error)
        whole = (1 - _DRIFT_MARGIN) * holds.tolerance
        accepted = whole - _ACCEPTING_MARGIN * error
        share = _LAST_USABLE_FRACTION if not self.wants_last_steps else _USABLE_FRACTION
        aim = share * (whole - _AIMING_MARGIN * error)
        return replace(holds, tolerance=accepted, usable_fraction=aim / accepted, error=mean_error)

    @property
    def min_gain(self) -> float:
        """The gain that a step must promise. One within the measurement's error cannot be seen."""
        is_last = self._climate.is_for_last_steps
        errors = _MIN_LAST_GAIN_IN_ERRORS if is_last else _MIN_GAIN_IN_ERRORS
        return max(super().min_gain, errors * self._climate.distance_error)

    @property
    def wants_last_steps(self) -> bool:
        climate = self._climate
        has_rough_means = (
            for_last_steps(self.study.control_plan, climate).averaging > climate.averaging
        )
        is_rough = has_rough_means or takes_strides(self.progress.point)
        return is_rough and not climate.is_for_last_steps

    def trust_region_bounds(self, radii: Array, last_step: Array) -> tuple[Array, Array]:
        if self._climate.is_for_last_steps:
            radii = np.minimum(radii, _LAST_RADIUS)
        return -radii, radii

    def describe_obstacles(self, already_reported: Cause | None = None) -> str:
        """Return sentences on what limits the search, beginning with its errors of measurement."""
        noise = (
            f"Gains of less than {100 * self.min_gain:.1g} % are lost in the errors of the runs."
        )
        obstacles = super().describe_obstacles(already_reported)
        return f"{noise} {obstacles}".rstrip() if self._climate.distance_error else obstacles

    def rejection(self, move: Move, point: Point, change: float) -> Rejection | None:
        """Return why the move is rejected. A loss that is within the errors is no reason.

        The slopes that proposed the step rest on many more runs than this one comparison does.
        """
        rejection = super().rejection(move, point, change)
        if rejection is None or rejection.cause is not Cause.NO_GAIN or move is not Move.STEP:
            return rejection
        error = np.hypot(self.goal.error(point), self.goal.error(self.progress.point))
        return rejection if abs(change) > _SIGNIFICANT_LOSS * error else None
