"""Choosing how far to average an observed record, so that its verdicts are steady.

A record alone cannot tell which of its fluctuations belong to the slow signal that a model
describes, and which are fast internal variability or measurement error. So whatever is far quicker
than the model's correlation time (in which its autocorrelation falls to 1/e) counts as noise. It is
mostly removed by averaging over blocks, and the fit allows for the rest.

Each *resolution* treats twice as slow a variability as noise as the one before, and so suits models
that are twice as slow. Resolutions do not depend on the model, which only chooses among them:

- None is finer than the record's own slowest signal needs. All models that are not much slower than
  that signal are therefore judged by one and the same interval.
- A slower model needs a coarser resolution, at which the record's signal begins to pass for noise.
  Once an interval has widened so far as to admit a model that the finer one excluded, the record
  cannot judge that model or any slower one.

So as a model gets slower it is too stable, consistent, too unstable and unconstrained, in turn.
"""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from tipcal.observations.blocks import Blocks, block_covariances
from tipcal.observations.likelihood import CHI_SQUARED_95, Likelihood
from tipcal.series.series import Series

_NOISE_SPEED_RATIO = 20
"""Variability at least this many times as quick as the model counts as noise. A lower ratio would
let the noise absorb some of the signal, and a higher one would take more noise for signal."""

_MIN_BLOCKS_PER_RECOVERY_TIME = 6
"""Blocks are made no shorter once the least recovery time that they allow spans this many. Fewer
would blur the signal, and more would leave more noise."""

_MIN_BLOCKS = 32
"""A record is averaged into no fewer blocks than this. Fewer would leave the fit too few degrees of
freedom, and more would leave more noise in a short record."""

_FINEST_LEVEL = -2
"""At this level the noise's memory is a quarter of the record's spacing, so it is nearly white."""

_MAX_NOISE_CORRELATION = 0.45
"""Noise that only adjacent blocks share cannot have a correlation above 0.5, at which its spectrum
touches zero. This bound keeps clear of that."""

_MEAN_RECOVERY_FACTOR = 5
"""The mean's tolerance allows for a recovery this many times as slow as the model's, or as slow as
the record is long. A larger factor is safer, but widens the tolerance of a short record."""


class Resolution:
    """A record's fit, if variability with a memory of up to 2**`level` of its spacings is noise."""

    def __init__(self, series: Series, level: int) -> None:
        self._noise_memory = series.spacing * 2.0**level
        self.slowest_model = _NOISE_SPEED_RATIO * self._noise_memory
        """The longest correlation time of a model that this resolution suits."""
        self._series, self._block_size = series, 2 ** max(level, 0)

    @cached_property
    def likelihood(self) -> Likelihood:
        blocks = Blocks.of(self._series, self._block_size)
        rate = np.array(1 / self._noise_memory)
        variance, next_covariance = block_covariances(rate, blocks.width, blocks.spacing)
        return Likelihood(blocks, min(float(next_covariance / variance), _MAX_NOISE_CORRELATION))

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The 95 % confidence interval of the recovery time."""
        return self.likelihood.recovery_time_interval(CHI_SQUARED_95)

    def mean_tolerance(self, max_recovery_time: float) -> float:
        """Return the half-width of the 95 % interval of the record's mean."""
        blocks = self.likelihood.blocks
        mean = np.average(blocks.values, weights=blocks.counts)
        # Only the start of a very long record is fitted, but its mean is taken over all of it.
        fitted_share = blocks.counts.sum() / len(self._series.times)
        return self.likelihood.mean_tolerance(mean, max_recovery_time) * math.sqrt(fitted_share)


class Resolutions:
    """The resolutions of one record, from the one that its own signal needs to the coarsest."""

    def __init__(self, series: Series) -> None:
        self._span = series.span
        coarsest_level = int(np.log2(max(len(series.times) / _MIN_BLOCKS, 1)))
        self._all: list[Resolution] = []
        for level in range(coarsest_level, _FINEST_LEVEL - 1, -1):
            self._all.insert(0, finest := Resolution(series, level))
            if finest.interval[0] >= _MIN_BLOCKS_PER_RECOVERY_TIME * series.spacing * 2.0**level:
                break

    def _up_to(self, correlation_time: float) -> list[Resolution]:
        """Return the resolutions from the finest to the one that suits a model."""
        too_fine = sum(each.slowest_model < correlation_time for each in self._all)
        return self._all[: too_fine + 1]

    def for_model(self, correlation_time: float) -> Resolution:
        """Return the resolution that suits a model."""
        return self._up_to(correlation_time)[-1]

    def can_judge(self, correlation_time: float) -> bool:
        """Return whether the record can say anything about the recovery of so slow a model."""
        if self._span < correlation_time:
            return False  # All that the record shows may be noise, on a signal that barely moved.
        return not any(
            finer.interval[1] < finer.slowest_model < coarser.interval[1]
            for finer, coarser in pairwise(self._up_to(correlation_time))
        )

    def own_recovery_time(self) -> float:
        """Return the recovery time of the record's slowest signal, or NaN if it is not bounded."""
        finest = self._all[0]
        is_bounded = finest.interval[1] < math.inf
        return finest.likelihood.best_fit().recovery_time if is_bounded else math.nan

    def mean_tolerance(self, correlation_time: float) -> float:
        """Return the half-width of the mean's 95 % interval, which is continuous in the model.

        It passes from that of the model's resolution to that of the next, as the model gets slower.
        """
        position = np.log2(2 * correlation_time / self._all[0].slowest_model)
        position = np.clip(position, 0, len(self._all) - 1)
        max_recovery_time = max(self._span, _MEAN_RECOVERY_FACTOR * correlation_time)
        finer, coarser = (
            self._all[index].mean_tolerance(max_recovery_time)
            for index in (math.floor(position), math.ceil(position))
        )
        return float(finer * (coarser / finer) ** (position % 1))
