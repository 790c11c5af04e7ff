"""Finding a bifurcation that makes no jump, such as a transcritical one, from recovery rates.

A branch is a list of settled runs, in order of the forcing. At such a bifurcation the branch goes
on, but its rate of recovery falls to zero. The zero cannot be measured: at it, recovery is not
exponential, and past it there may be nothing left to recover, as when a population has died out. So
it is extrapolated linearly from the runs before it.
"""

import math
from dataclasses import dataclass

import numpy as np

from tipcal.dynamics.stepped.losses import (
    MIN_RELATIVE_BRACKET_WIDTH,
    SLOWED_RATE,
    StabilityLoss,
    extrapolate_rate_to_zero,
    margin_for_internal_variability,
    with_known_rates,
)
from tipcal.dynamics.stepped.run_outcome import ConstantRun

EXTRAPOLATION_ERROR = 0.4
"""The zero of the rate is uncertain by this fraction of the distance over which it is extrapolated.
A larger fraction gives wider brackets and a slower approach; a smaller one may miss the zero."""

_MIN_RATE_RATIO = 1.3
"""A zero is extrapolated only from two rates that differ by this factor. A smaller factor amplifies
their errors, and a larger one reaches back to where the rate was not yet linear."""
_VANISHED_RATE = 0.1
"""The rate has certainly vanished if one below this fraction of the fastest was measured. A larger
fraction takes a mere dip for a zero, and a smaller one leaves more noisy models undecided."""


@dataclass(frozen=True)
class _RateZero:
    """A forcing at which the recovery rate is predicted to vanish."""

    run: ConstantRun
    """The last run from which the zero is extrapolated."""
    extrapolated_distance: float
    """The distance in forcing from that run to the zero."""
    fastest_rate: float
    """The fastest recovery rate before that run."""
    later_runs: list[ConstantRun]
    """The runs after it whose rates are known."""

    def later_rates(self, within: float) -> list[float]:
        """Return the rates of the later runs, up to `within` times the distance to the zero."""
        return [
            later.rate
            for later in self.later_runs
            if abs(later.forcing - self.run.forcing) / self.extrapolated_distance < within
        ]

    @property
    def is_superseded(self) -> bool:
        """Whether a later run gives a better estimate, or shows that the rate stopped falling."""
        # A run at under two thirds of the distance is still before the zero, and nearer to it.
        has_nearer_run = bool(self.later_rates(within=0.65))
        # Around the predicted zero, the rate should have fallen clearly.
        has_stayed_high = any(rate > 0.7 * self.run.rate for rate in self.later_rates(within=1.2))
        return has_nearer_run or has_stayed_high

    @property
    def is_certain(self) -> bool:
        """Whether a rate close to zero was measured before the zero, or not far beyond it."""
        slowest_rate = min([self.run.rate, *self.later_rates(within=1.5)])
        return slowest_rate <= _VANISHED_RATE * self.fastest_rate


def find_continuous_transition(
    branch: list[ConstantRun], start_forcing: float, is_complete: bool
) -> StabilityLoss | None:
    """Return the first place where the recovery rate vanished but the branch went on, or None.

    Two runs must lie beyond it, as a jump or an oscillation may be yet to come. One is enough if
    the branch `is_complete`, which means that no more runs will be added.
    """
    measured = with_known_rates(branch)
    for index in range(1, len(measured)):
        zero = _predict_zero(measured, index)
        if zero is None:
            continue
        run_distance = abs(zero.run.forcing - start_forcing)
        min_error = MIN_RELATIVE_BRACKET_WIDTH / 2 * run_distance
        error = max(EXTRAPOLATION_ERROR * zero.extrapolated_distance, min_error)
        if zero.is_superseded and error > min_error:
            continue
        far_end = run_distance + zero.extrapolated_distance + error
        runs_beyond = [run for run in branch if abs(run.forcing - start_forcing) > far_end]
        if len(runs_beyond) < (1 if is_complete else 2):
            return None
        return StabilityLoss(
            bracket=_bracket(branch, zero, error, start_forcing),
            kind="jump",  # This is the kind that is reported whenever runs cannot tell which it is.
            angular_frequency=0.0,
            before=zero.run,
            after=runs_beyond[0],
            is_continuous=True,
            is_certain=zero.is_certain,
        )
    return None


def _predict_zero(measured: list[ConstantRun], index: int) -> _RateZero | None:
    """Return the zero to which the rates up to the run at `index` point, or None if to none."""
    run = measured[index]
    earlier_runs = measured[:index]
    fastest_rate = max(earlier.rate for earlier in earlier_runs)
    faster_runs = [earlier for earlier in earlier_runs if earlier.rate > _MIN_RATE_RATIO * run.rate]
    if run.rate > SLOWED_RATE * fastest_rate or not faster_runs:
        return None
    distance = extrapolate_rate_to_zero(faster_runs[-1], run)
    # The rate levels off when a slower mode comes to dominate. That shows as a much more distant
    # zero from the last two runs, provided that they are far enough apart to be compared.
    previous = earlier_runs[-1]
    are_far_apart = abs(run.forcing - previous.forcing) > distance / 4
    if are_far_apart and extrapolate_rate_to_zero(previous, run) > 2 * distance:
        return None
    return _RateZero(run, distance, fastest_rate, later_runs=measured[index + 1 :])


def _bracket(
    branch: list[ConstantRun], zero: _RateZero, error: float, start_forcing: float
) -> tuple[float, float]:
    """Return the forcings on either side of a zero, allowing for `error` and internal
    variability."""
    run = zero.run
    response = np.abs(run.settled_mean - branch[0].settled_mean)
    error += margin_for_internal_variability(
        branch, run, abs(run.forcing - start_forcing), response
    )
    direction = math.copysign(1, run.forcing - start_forcing)
    return (
        run.forcing + direction * (zero.extrapolated_distance - error),
        run.forcing + direction * (zero.extrapolated_distance + error),
    )
