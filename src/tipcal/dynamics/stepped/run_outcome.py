"""Deciding whether a run at a constant forcing has settled, oscillates, or is still undecided.

A run is judged by the second half of its series, split into a linear trend and residuals. Every
test allows for rounding, and for the internal variability measured in a control run at the starting
forcing. Timescales are those of the starting model, as `settling/run_lengths.py` defines them.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.settling.run_lengths import (
    LONG_RUN_TIMESCALES,
    MAX_TIMESCALES,
    OSCILLATION_TIMESCALES,
)
from tipcal.dynamics.stepped.run_statistics import (
    angular_frequency_of,
    crossing_times,
    periodicity,
    recovery_rate,
)
from tipcal.statistics.time_means import linear_trend

SIGNIFICANT_SIGMAS = 3
"""A mean or a trend is significant beyond this many standard deviations: the three-sigma rule."""
EXTREME_SIGMAS = 6
"""Internal variability is taken never to exceed this many standard deviations, even in a long run.
A larger number widens the brackets of thresholds, and hides more recoveries."""
NEAR_THRESHOLD = 0.04
"""A forcing is near a threshold within this fraction of the threshold's distance from the start.
It sets how much amplification of noise, and of the response's slope, is expected there. A smaller
fraction accepts more noise as settled, and demands a steeper response of a fold."""

_NOISE_AMPLIFICATION = 1 / math.sqrt(NEAR_THRESHOLD)
"""Variability may grow by this factor in a settled run. Towards a Hopf point, its standard
deviation grows as the inverse square root of the distance."""
_LIMIT_CYCLE_AMPLIFICATION = 10 * _NOISE_AMPLIFICATION
"""An oscillation is self-sustained if it is this many times the control run's variability. Noise
would have to be a hundred times nearer still to a Hopf point to grow as large. Between the two
factors, amplified noise cannot be told from a small limit cycle, and the run is undecided."""
_SETTLED_FRACTION = 0.03
"""A settled run's second half moves by at most this fraction of the whole run's range. A smaller
fraction needs longer runs, and a larger one takes a slow passage past a fold for an equilibrium."""
_SUSTAINED_AMPLITUDE = 0.97
"""An oscillation is sustained if the run's last quarter has this fraction of the amplitude of the
quarter before. A lower value accepts damped oscillations, and a higher one rejects uneven ones."""
_MIN_CYCLES = 16
"""The second half of a run must have this many cycles for their amplitude to be judged. With fewer,
a part of a cycle would sway the comparison; more need longer runs."""


class Outcome(Enum):
    """How a run at a constant forcing has ended."""

    SETTLED = auto()
    OSCILLATES = auto()
    FAILS = auto()
    UNDECIDED = auto()


@dataclass(frozen=True)
class ConstantRun:
    """The summary of a run at a constant forcing. Statistics have one entry for each series."""

    forcing: float
    outcome: Outcome
    state: Array
    """The model's state at the end of the run."""
    steps_since_control: int
    """The steps that have led from the end of the control run to this state."""
    settled_mean: Array
    """The mean of the run's last quarter, after the model's steady drift is subtracted."""
    variability: Array
    """The standard deviation about that level, or that of the control run if it is larger."""
    resolution: Array
    """The smallest change that rounding cannot account for."""
    trend: Array
    """The change over the run's second half, by which the level may still be in error."""
    extremes: Array
    """The lowest and the highest values of the run's second half, as (2, series)."""
    rate: float = math.nan
    """The exponential rate of recovery, per step. It is NaN if it could not be measured."""
    angular_frequency: float = 0.0
    """The frequency of a sustained or damped oscillation, in radians per step; 0 without one."""
    undetectable_decay: float = 0.0
    """A seemingly sustained oscillation may decay at this fraction of the control run's rate."""
    failure: str = ""
    """The model's error message, if it failed."""

    @property
    def uncertainty(self) -> Array:
        """The largest plausible distance between the level and the true equilibrium."""
        return SIGNIFICANT_SIGMAS * self.variability + 2 * np.abs(self.trend) + self.resolution


@dataclass(frozen=True)
class RunClassifier:
    """Judges the runs of one model against its control run."""

    control: ConstantRun
    drift_error: Array
    """The error of the drift that was subtracted from each series, per step."""
    disturbance_effect: Array
    """How far the disturbance before a run moves each series. It is empty if there is none."""
    timescale: float
    max_steps: float
    """The length of the longest run."""
    steps_per_row: int

    def classify(self, run: ConstantRun, series: Array) -> ConstantRun:
        """Return `run` with the outcome and the statistics of `series`, of shape (series, row).

        On entry, `run` has its final state and resolution, but the level from which it started.
        """
        steps = series.shape[1] * self.steps_per_row
        tolerance = self._tolerance(run.settled_mean, series, steps)
        second_half = series[:, series.shape[1] // 2 :]
        last_quarter = second_half[:, second_half.shape[1] // 2 :]
        trend, residuals = linear_trend(second_half)
        run = replace(
            run,
            outcome=Outcome.UNDECIDED,
            settled_mean=last_quarter.mean(axis=1),
            variability=np.maximum(last_quarter.std(axis=1), self.control.variability),
            trend=trend,
            extremes=np.array([second_half.min(axis=1), second_half.max(axis=1)]),
            rate=math.nan,
            angular_frequency=0.0,
        )

        allowed = tolerance + run.resolution
        noise = self._noise(run, residuals, allowed)
        trend_error = SIGNIFICANT_SIGMAS * noise + self.drift_error * steps / 2
        has_no_trend = np.abs(trend) <= allowed + trend_error
        has_no_oscillation = residuals.std(axis=1) <= allowed / 2 + noise
        # Gaussian noise stays within five standard deviations in all but very long series.
        has_no_spike = np.abs(residuals).max(axis=1) <= allowed + 5 * noise
        has_settled = has_no_trend & has_no_oscillation & has_no_spike
        if not has_settled.all():
            return self._with_any_oscillation(run, residuals, ~has_settled, steps)

        # The recovery is measured above all else that moves a settled series. The trend of the
        # second half limits how much drift can have escaped subtraction.
        remaining_drift = np.minimum(self.drift_error * steps, 3 * np.abs(trend))
        noise_floor = EXTREME_SIGMAS * noise + run.resolution + tolerance / 3 + remaining_drift
        return self._with_recovery(replace(run, outcome=Outcome.SETTLED), series, noise_floor)

    def _tolerance(self, starting_level: Array, series: Array, steps: int) -> Array:
        """Return how far each series may still move in a settled run, noise and rounding aside."""
        tolerance = _SETTLED_FRACTION * np.ptp(np.column_stack([starting_level, series]), axis=1)
        effect = self.disturbance_effect
        if effect.any() and steps < LONG_RUN_TIMESCALES * self.timescale:
            # A short run shows stability only if the disturbance has decayed to one per cent.
            tolerance = np.minimum(tolerance, np.where(effect, effect / 100, np.inf))
        return tolerance

    def _noise(self, run: ConstantRun, residuals: Array, allowed: Array) -> Array:
        """Return the standard deviation of each series that counts as internal variability.

        It is that of the residuals, up to a limited amplification of the control run's. More counts
        only if it is steady, aperiodic, and an order of magnitude below the response to forcing.
        """
        scatter = residuals.std(axis=1)
        baseline = self.control.variability
        noise = np.clip(scatter, baseline, _NOISE_AMPLIFICATION * baseline)
        is_weak = scatter < np.abs(run.settled_mean - self.control.settled_mean) / 10
        could_prevent_settling = scatter > noise + allowed / 5
        for i in np.flatnonzero(is_weak & could_prevent_settling):
            is_steady = _is_sustained(residuals[i], min_growth=0.8, max_growth=1 / 0.8)
            if is_steady and periodicity(residuals[i]) < 0.5:
                noise[i] = scatter[i]
        return noise

    def _with_any_oscillation(
        self, run: ConstantRun, residuals: Array, is_unsettled: Array, steps: int
    ) -> ConstantRun:
        """Return `run` marked as oscillating if an unsettled series has a large sustained cycle."""
        if steps < self.max_steps * OSCILLATION_TIMESCALES / MAX_TIMESCALES:
            return run
        scatter = residuals.std(axis=1)
        # The oscillation must stand well clear of both amplified noise and rounding.
        min_scatter = _LIMIT_CYCLE_AMPLIFICATION * self.control.variability + 5 * run.resolution
        # One that is clearly growing may yet end in a jump, so it is followed while steps remain.
        max_growth = math.inf if steps >= self.max_steps else 1.2
        for i in np.flatnonzero(is_unsettled & (scatter > min_scatter)):
            if _is_sustained(residuals[i], _SUSTAINED_AMPLITUDE, max_growth):
                frequency = angular_frequency_of(residuals[i], _crossing_band(residuals[i]))
                # A decay at this rate would pass the test. It is doubled below, for safety.
                slowest_detected_rate = (1 - _SUSTAINED_AMPLITUDE) / (steps / 4)
                return replace(
                    run,
                    outcome=Outcome.OSCILLATES,
                    angular_frequency=frequency / self.steps_per_row,
                    undetectable_decay=2 * slowest_detected_rate * self.timescale,
                )
        return run

    def _with_recovery(self, run: ConstantRun, series: Array, noise_floor: Array) -> ConstantRun:
        """Return `run` with the rate and frequency of the slowest recovery that a series shows."""
        rates = np.array(list(map(recovery_rate, series, noise_floor)))
        if np.isnan(rates).all():
            return run
        slowest = int(np.nanargmin(rates))
        frequency = angular_frequency_of(
            series[slowest] - run.settled_mean[slowest], noise_floor[slowest]
        )
        return replace(
            run,
            rate=rates[slowest] / self.steps_per_row,
            angular_frequency=frequency / self.steps_per_row,
        )


def _crossing_band(residuals: Array) -> float:
    """Return how far a series must pass zero for a crossing to count, so that ripples do not."""
    return residuals.std() / 3


def _is_sustained(residuals: Array, min_growth: float, max_growth: float) -> bool:
    """Return whether a series has many cycles, and a steady amplitude.

    The amplitude of its second half must be `min_growth` to `max_growth` times that of its first.
    """
    if len(crossing_times(residuals, _crossing_band(residuals))) < 2 * _MIN_CYCLES:
        return False
    earlier_std, later_std = (half.std() for half in np.array_split(residuals, 2))
    return min_growth * earlier_std <= later_std <= max_growth * earlier_std
