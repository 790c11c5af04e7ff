"""One trial of a plan for kicking a model: the quality of its response, and a better plan.

A kick is a small, sustained change of one parameter. A trial is a set of runs from one state, each
with another multiple of the kick. Its response gives λ. Too small a kick is lost in noise, which
here means rounding and internal variability. Too large a kick gets a nonlinear response. The size
is chosen to balance the two errors.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.settling.approach import MIN_RUN_STEPS, SettlingRun
from tipcal.methods.pulse.kicks import Kicker, KickPlan, secant_response
from tipcal.methods.pulse.response import StepResponse
from tipcal.study.study import Study

NONLINEARITY_AMPLIFICATION = 3
"""The relative error of 1 − λ is taken to be this many times the response's nonlinearity. A larger
value favours smaller kicks, and widens the reported errors."""
_NOISE_AMPLIFICATION = 500
"""The relative noise counts this many times in a trial's error. It weighs far more than
nonlinearity, which largely cancels in derivatives by the parameters while noise does not. A larger
value favours larger kicks."""
_NEGLIGIBLE_ERROR = 1e-3
"""A trial with a smaller error keeps its size of kick. A lower value would cost more trials."""
MAX_RESIZING = 30
"""A kick is scaled by at most this factor between trials, unless it had no visible effect. A larger
factor can jump over the usable sizes, and a smaller one takes more trials to reach them."""

_DECAY_TIMES_PER_RUN = 3.0
"""A kicked run lasts this many decay times of the response. The fit would need fewer, but the
length also sets the lead-in, in which the transient from a change of parameters must fade."""
_MAX_LENGTH_RATIO = 8
"""The length of the runs changes by at most this factor between trials. A larger factor would trust
a fit far beyond the run that it came from, and a smaller one would take more trials."""
_LEAD_IN_DECAY_TIMES = 4
"""The lead-in lasts this many decay times of the slowest mode, which a change of parameters may
excite more than a kick does. Fewer would leave more of that transient, and more cost steps."""
_LEAD_IN_LIMITS = (1.5, 3)
"""The lead-in is kept between these multiples of a kicked run. The lower limit guards against a
slow mode that was missed, and the upper one bounds the cost."""

_GRID_POINTS = 61
"""Sizes and lengths are chosen from geometric grids of this many points. The number is odd, so that
a grid includes the present value."""


@dataclass(frozen=True)
class Trial:
    """The runs that were made for one plan."""

    kicker: Kicker
    plan: KickPlan
    initial_state: Array
    """The state from which the lead-in started."""
    lead_in_series: Array
    """The unkicked run that came before the others, as (observable, step)."""
    kicks: Array
    """The change of the forcing in each run, as the model received it. One of them is zero."""
    kicked_series: Array
    """The runs, as (kick, observable, step). Observables whose stability is tuned come first."""

    @property
    def study(self) -> Study:
        return self.kicker.study

    @cached_property
    def response(self) -> StepResponse:
        return secant_response(self.study, self.kicked_series)

    @cached_property
    def control_run(self) -> SettlingRun:
        """The lead-in joined to the run with a kick of zero. Its limit is the equilibrium."""
        unkicked = self.kicked_series[np.abs(self.kicks).argmin()]
        series = np.hstack([self.lead_in_series, unkicked])
        return SettlingRun(self.initial_state, series, series[:, -1])

    @property
    def relative_noise(self) -> float:
        """The fit's residual over the size of the response, in the observable where it is worst."""
        recovery = self.response.recovery
        if not recovery.response_size.all():
            return math.inf
        return float(divide_or_zero(recovery.fit.noise, recovery.response_size).max())

    @property
    def is_above_noise(self) -> bool:
        """Whether every tuned observable's response is larger than its noise."""
        return self.relative_noise < 1

    @cached_property
    def nonlinearity(self) -> float:
        """The relative difference between the secant response and the tangent at zero kick.

        The tangent is that of the polynomial through all the runs. What noise explains is left out.
        """
        scaled_kicks = 2 * self.kicks / (self.kicks[-1] - self.kicks[0])
        derivative_weights = np.linalg.inv(np.vander(scaled_kicks, increasing=True))[1]
        series = self.kicked_series[:, : len(self.study.observables)]
        tangent = np.tensordot(derivative_weights, series - series[0], 1)
        secant = self.response.series
        noise = 2 * self.response.recovery.fit.noise * np.linalg.norm(derivative_weights)
        beyond_noise = (_root_mean_square(tangent - secant) - noise).clip(0)
        return float(divide_or_zero(beyond_noise, _root_mean_square(secant)).max())

    @property
    def error(self) -> float:
        """A rough relative error of the results, by which trials are compared."""
        return (
            NONLINEARITY_AMPLIFICATION * self.nonlinearity
            + _NOISE_AMPLIFICATION * self.relative_noise
        )

    @cached_property
    def improved_plan(self) -> KickPlan:
        """The plan that this trial suggests for the next one."""
        if not self.is_above_noise:
            # The kick is far too small, and the runs say nothing about their proper length.
            return replace(self.plan, size=self.plan.size * MAX_RESIZING**2)
        size = self.plan.size * self._best_resizing()
        run_steps = self.study.settings.fixed_run.steps or max(
            MIN_RUN_STEPS, round(self._steps_needed())
        )
        # The rate is NaN if no mode is significant, which gives the shortest lead-in.
        slowest_rate = self.response.recovery.slowest_rate
        lead_in_ratio = np.nan_to_num(_LEAD_IN_DECAY_TIMES / slowest_rate / run_steps)
        lead_in_steps = round(run_steps * np.clip(lead_in_ratio, *_LEAD_IN_LIMITS))
        return KickPlan(size, self.plan.side, run_steps, lead_in_steps)

    def _best_resizing(self) -> float:
        """Return the factor on the kick, nearest to 1, that about minimises the predicted error.

        Nonlinearity grows as the kick, or as its square if opposite kicks cancel the quadratic
        term. Relative noise falls as the inverse of the kick.
        """
        if not self.error > _NEGLIGIBLE_ERROR:
            return 1.0
        factors = np.geomspace(1 / MAX_RESIZING, MAX_RESIZING, _GRID_POINTS)
        power = 1 if self.plan.side else 2
        # A nonlinearity of a tenth of the noise would have gone undetected.
        nonlinearity = max(self.nonlinearity, self.relative_noise / 10)
        predicted_errors = (
            NONLINEARITY_AMPLIFICATION * nonlinearity * factors**power
            + _NOISE_AMPLIFICATION * self.relative_noise / factors
        )
        # Any error will do that is safely negligible, or within a fifth of the minimum.
        acceptable_error = max(_NEGLIGIBLE_ERROR / 2, 1.2 * predicted_errors.min())
        candidates = factors[predicted_errors <= acceptable_error]
        return candidates[np.abs(np.log(candidates)).argmin()]

    def _steps_needed(self) -> float:
        """Return the steps after which the fitted response has nearly reached its limit."""
        recovery = self.response.recovery
        tolerance = math.exp(-_DECAY_TIMES_PER_RUN) * recovery.response_size
        ratios = np.geomspace(1 / _MAX_LENGTH_RATIO, _MAX_LENGTH_RATIO, _GRID_POINTS)
        lengths = self.plan.run_steps * ratios
        sufficient = (
            steps
            for steps in lengths
            if (recovery.fit.remaining_distance(steps) <= tolerance).all()
        )
        needed = next(sufficient, lengths[-1])
        if self.kicker.resolves_slowest_mode and recovery.slowest_rate > 0:
            # The rate of a weak, slow mode is uncertain, so it may at most triple the length.
            for_mode = min(_DECAY_TIMES_PER_RUN / recovery.slowest_rate, 3 * self.plan.run_steps)
            return max(needed, for_mode)
        return needed


def _root_mean_square(series: Array) -> Array:
    """Return the root mean square over time of (observable, step)."""
    return np.sqrt(np.mean(series**2, axis=1))
