"""Bracketing and classifying a loss of stability, from runs at a sequence of constant forcings.

A branch is a list of settled runs, in order of forcing, with no jump between them. The bracket is
the interval between the last stable run and the next, widened for what can mislead them: just past
a fold a model lingers as if it were stable, and just short of one, the change of forcing or the
model's internal variability can tip it.

The kind is told from the precursors of a bifurcation. The recovery rate falls to zero (critical
slowing down), with an oscillation before a Hopf or a flip bifurcation, and with a steepening
response before a fold. A loss without precursors has the kind "jump".
"""

import math
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.stepped.run_outcome import EXTREME_SIGMAS, NEAR_THRESHOLD, ConstantRun, Outcome

MIN_RELATIVE_BRACKET_WIDTH = 0.01
"""An external program's threshold is located to this fraction of its distance from the start. A
finer resolution takes more runs, and longer ones, as recovery is slow near a threshold."""
SLOWED_RATE = 0.4
"""Recovery has slowed down if its rate is below this fraction of the fastest on the branch. A
larger fraction takes ordinary changes for a precursor, and a smaller one misses true precursors."""

_BRACKET_PADDING = 0.1
"""The bracket is widened on each side by this fraction of the interval between its two runs. More
makes it surer to contain the threshold, and less informative."""
_MIN_RESPONSE = 0.05
"""On the way to a jump, a series is taken to move by at least this fraction of the jump. Otherwise
a flat response would turn any variability into an endless bracket. A larger fraction narrows such
brackets, at the risk of missing the threshold."""
_FOLD_STEEPENING = 1 / (2 * math.sqrt(NEAR_THRESHOLD))
"""A response this many times as steep as the branch's mean slope indicates a fold. The response
goes as √d at a fraction d of the distance from a fold, so its relative slope is 1 / (2 √d)."""


@dataclass(frozen=True)
class StabilityLoss:
    """A loss of stability, with the runs on either side of it."""

    bracket: tuple[float, float]
    """The forcings between which it lies, with that nearer to the start first."""
    kind: str
    """One of "fold", "hopf", "flip" (period doubling) and "jump" (any other)."""
    angular_frequency: float
    """The frequency of the oscillation that sets in, in radians per step; 0 without one."""
    before: ConstantRun
    after: ConstantRun
    is_continuous: bool = False
    """Whether the recovery rate fell to about zero, and the model then went on without a jump."""
    is_certain: bool = True
    """False if internal variability hid the recovery where its rate was heading for zero."""

    @property
    def forcing(self) -> float:
        """The middle of the bracket."""
        return sum(self.bracket) / 2

    @property
    def reaches_new_equilibrium(self) -> bool:
        """Whether the model jumped to another equilibrium."""
        return self.after.outcome is Outcome.SETTLED and not self.is_continuous


def clearest_series(change: Array, run: ConstantRun) -> int:
    """Return the index of the series whose `change` is largest relative to a run's uncertainty."""
    # The small term keeps a series without any uncertainty from scoring zero.
    return int(np.argmax(divide_or_zero(change, run.uncertainty + 1e-9 * np.abs(change))))


def with_known_rates(branch: list[ConstantRun]) -> list[ConstantRun]:
    """Return the runs whose recovery rate was measured.

    The first run of a branch is left out, as it did not recover from a nearby state.
    """
    return [run for run in branch[1:] if run.rate > 0]


def distance_to_zero_rate(branch: list[ConstantRun], may_fold: bool = False) -> float:
    """Return how far past the branch's last forcing its recovery rate extrapolates to zero.

    The result is infinite if the rate is not falling, and negative if the zero is already passed.
    The rate is extrapolated linearly. Before a fold it is the rate's square that falls linearly, so
    if `may_fold`, that is used, unless the recovery oscillates or the rates plainly lie on a line.
    """
    measured = with_known_rates(branch)[-3:]
    if len(measured) < 2:
        return math.inf
    is_fold_like = may_fold and not measured[-1].angular_frequency and not _rate_is_linear(measured)
    distance = extrapolate_rate_to_zero(measured[-2], measured[-1], power=2 if is_fold_like else 1)
    return distance - abs(branch[-1].forcing - measured[-1].forcing)


def extrapolate_rate_to_zero(first: ConstantRun, second: ConstantRun, power: int = 1) -> float:
    """Return how far past `second` a line through two runs' rate**power is zero; inf if never."""
    relative_fall = (first.rate / second.rate) ** power - 1
    return abs(second.forcing - first.forcing) / relative_fall if relative_fall > 0 else math.inf


def loss_between(
    branch: list[ConstantRun], after: ConstantRun, start_forcing: float
) -> StabilityLoss:
    """Return the loss of stability that lies between the branch's last run and the run `after`."""
    before = branch[-1]
    if after.outcome is Outcome.FAILS:
        change = np.abs(before.settled_mean - branch[0].settled_mean)
    else:
        change = (
            np.abs(after.settled_mean - before.settled_mean)
            + after.variability
            - before.variability
        )
    series = clearest_series(change, before)

    interval = after.forcing - before.forcing
    distance = abs(after.forcing - start_forcing)
    noise_margin = margin_for_internal_variability(branch, before, distance, change)
    margin = _BRACKET_PADDING * interval + math.copysign(noise_margin, interval)
    # An oscillation that decays too slowly to be noticed puts the true threshold further on.
    decay_margin = math.copysign(after.undetectable_decay * distance, interval)
    bracket = (before.forcing - margin, after.forcing + margin + decay_margin)

    slowed_run = _critically_slowed_run(branch, bracket_width=abs(bracket[1] - bracket[0]))
    is_steep = _has_steepened(branch, series)
    frequency = slowed_run.angular_frequency if slowed_run else 0.0
    if not frequency and not is_steep and _oscillates_around(after, before, series):
        frequency = after.angular_frequency
    if frequency:
        kind = "flip" if frequency == math.pi else "hopf"
    else:
        kind = "fold" if slowed_run is before or is_steep else "jump"
    return StabilityLoss(bracket, kind, frequency, before, after)


def margin_for_internal_variability(
    branch: list[ConstantRun], run: ConstantRun, distance: float, change: Array
) -> float:
    """Return the change of forcing that would move `run` as far as its variability can.

    `distance` is that from the starting forcing to the loss of stability, and `change` is how far
    the loss moves each series. The series that shows it most clearly is used.
    """
    series = clearest_series(change, run)
    position = next(i for i, other in enumerate(branch) if other is run)
    # A slope to a very near run would be mostly noise, or the steep end of a fold.
    distant_runs = [
        other for other in branch[:position] if abs(run.forcing - other.forcing) > distance / 20
    ]
    slope = 0.0
    if distant_runs:
        slope = min(_slope(distant_runs[0], run)[series], _slope(distant_runs[-1], run)[series])
    slope = max(slope, _MIN_RESPONSE * change[series] / distance, 1e-300)
    return float(EXTREME_SIGMAS * run.variability[series] + run.resolution[series]) / slope


def _rate_is_linear(runs: list[ConstantRun]) -> bool:
    """Return whether three runs' rates fit a line at least twice as well as their squares do."""
    if len(runs) < 3:
        return False
    intervals = np.diff([run.forcing for run in runs])
    rates = np.array([run.rate for run in runs])
    slopes = np.diff(rates) / intervals
    slopes_of_square = np.diff(rates**2) / intervals
    # This compares the relative spreads of the two pairs of slopes, without dividing by zero.
    spread = np.ptp(slopes) * abs(slopes_of_square.sum())
    spread_of_square = np.ptp(slopes_of_square) * abs(slopes.sum())
    return bool(spread < spread_of_square / 2)


def _critically_slowed_run(branch: list[ConstantRun], bracket_width: float) -> ConstantRun | None:
    """Return the last run with a known rate, if that is low and heads for zero near the bracket."""
    measured = with_known_rates(branch)
    if not measured:
        return None
    has_slowed = measured[-1].rate < SLOWED_RATE * max(run.rate for run in measured)
    # A linear extrapolation overshoots a fold, so the zero may lie several widths away.
    if has_slowed and distance_to_zero_rate(branch) < 6 * bracket_width:
        return measured[-1]
    return None


def _oscillates_around(run: ConstantRun, settled: ConstantRun, series: int) -> bool:
    """Return whether one series of `run` oscillates around its level in the `settled` run."""
    lowest, highest = run.extremes[:, series]
    return run.outcome is Outcome.OSCILLATES and bool(
        lowest < settled.settled_mean[series] < highest
    )


def _slope(first: ConstantRun, second: ConstantRun) -> Array:
    """Return the absolute change of each series' level per unit of forcing, between two runs."""
    return np.abs((second.settled_mean - first.settled_mean) / (second.forcing - first.forcing))


def _has_steepened(branch: list[ConstantRun], series: int) -> bool:
    """Return whether the response has steepened at the branch's end, beyond what noise explains."""
    if len(branch) < 3:
        return False
    previous, last = branch[-2:]
    interval = abs(last.forcing - previous.forcing)
    slope_error = np.hypot(previous.uncertainty, last.uncertainty) / interval
    least_final_slope = _slope(previous, last) - slope_error
    return bool(least_final_slope[series] > _FOLD_STEEPENING * _slope(branch[0], last)[series])
