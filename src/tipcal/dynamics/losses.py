"""The bracket and the kind of a loss of stability that runs have shown.

A bracket is a step between two runs, widened for what can mislead them. Just past a fold a model
lingers as if it were stable; just short of one, the step itself or the model's weather can tip it.
"""

import math
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.constant_runs import ConstantRun, Outcome

_WIDENED = 0.1  # of the step, on each side
_EXCURSION = 6  # standard deviations that weather may reach in a long run
_LEAST_RESPONSE = 0.05  # of a jump: what an output is taken to move on the way to it, at least
_SLOW, _STANDSTILL = 0.4, 0.1  # of the quickest recovery on the branch
_CLEAR_FALL = 1.3  # the least factor between two rates from which a zero is extrapolated
_OFF, _LEAST_ERROR = (
    0.4,
    0.005,
)  # that zero's error: of the extrapolation, and of its whole distance
_SURELY_BEFORE = 0.65  # of the distance to it
_STEEP = 2.5  # times the branch's mean slope; 4 % short of a fold, the response is that steep


@dataclass(frozen=True)
class Loss:
    bracket: tuple[float, float]
    """The end nearer to the start first."""
    kind: str
    angular_frequency: float
    before: ConstantRun
    after: ConstantRun
    is_standstill: bool = False
    """Whether the recovery all but stopped, and the model then went on without a jump."""
    is_clear: bool = True
    """False if weather hid the recovery where it was heading for zero."""

    @property
    def forcing(self) -> float:
        return sum(self.bracket) / 2

    @property
    def has_landed(self) -> bool:
        """Whether the model jumped to another equilibrium."""
        return self.after.outcome is Outcome.SETTLED and not self.is_standstill


def clearest_series(change: Array, run: ConstantRun) -> int:
    """Return the series in which a `change` stands highest above a run's uncertainty."""
    return int(np.argmax(divide_or_zero(change, run.uncertainty + 1e-9 * np.abs(change))))


def with_known_rates(branch: list[ConstantRun]) -> list[ConstantRun]:
    """The first run of a branch did not come from nearby, so its rate does not count."""
    return [run for run in branch[1:] if run.rate > 0]


def distance_to_zero_rate(branch: list[ConstantRun], may_fold: bool = False) -> float:
    """Return how far past the branch's last forcing its rate is heading for zero; inf if it is not.

    The rate is extrapolated linearly. If the branch `may_fold`, the rate's square is, unless the
    model rings or the last three rates fit a line better.
    """
    known = with_known_rates(branch)[-3:]
    if len(known) < 2:
        return math.inf
    power = 2 if may_fold and not known[-1].angular_frequency else 1
    if power == 2 and len(known) == 3:
        forcings, rates = np.transpose([(run.forcing, run.rate) for run in known])
        linear, squared = (np.diff(rates**each) / np.diff(forcings) for each in (1, 2))
        if np.ptp(linear) * abs(squared.sum()) < np.ptp(squared) * abs(linear.sum()) / 2:
            power = 1
    past = abs(branch[-1].forcing - known[-1].forcing)
    return _distance_to_zero(known[-2], known[-1], power) - past


def _distance_to_zero(first: ConstantRun, second: ConstantRun, power: int = 1) -> float:
    fall = (first.rate / second.rate) ** power - 1
    return abs(second.forcing - first.forcing) / fall if fall > 0 else math.inf


def loss_between(branch: list[ConstantRun], right: ConstantRun, origin: float) -> Loss:
    """Return the loss that lies between the branch's last run and `right`."""
    left, known = branch[-1], with_known_rates(branch)
    size = np.abs(right.level - left.level) + right.variability - left.variability
    if right.outcome is Outcome.FAILS:
        size = np.abs(left.level - branch[0].level)
    clearest = clearest_series(size, left)
    step, distance = right.forcing - left.forcing, abs(right.forcing - origin)
    margin = _weather_margin(branch, left, distance, size[clearest], clearest)
    margin = _WIDENED * step + math.copysign(margin, step)
    bracket = (
        left.forcing - margin,
        right.forcing + margin + math.copysign(right.unseen_decay * distance, step),
    )
    is_slow = bool(known) and known[-1].rate < _SLOW * max(run.rate for run in known)
    is_slow = is_slow and distance_to_zero_rate(branch) < 6 * abs(bracket[1] - bracket[0])
    frequency = known[-1].angular_frequency if is_slow else 0.0
    if right.outcome is Outcome.OSCILLATES:
        surrounds = right.extremes[0, clearest] < left.level[clearest] < right.extremes[1, clearest]
        if frequency or (surrounds and not _is_steep(branch, clearest)):
            frequency = frequency or right.angular_frequency
    if frequency:
        return Loss(bracket, "flip" if frequency == math.pi else "hopf", frequency, left, right)
    is_fold = (is_slow and known[-1] is left) or _is_steep(branch, clearest)
    return Loss(bracket, "fold" if is_fold else "jump", 0.0, left, right)


def standstill_in(branch: list[ConstantRun], origin: float, is_complete: bool) -> Loss | None:
    """Return where the rate fell to zero although the branch went on, as at a branch point.

    The zero is extrapolated from the runs before it. At it, recovery is not exponential, and past
    it there may be nothing left to recover, as when a population has died out.
    """
    known = with_known_rates(branch)
    for i, last in enumerate(known[1:], 1):
        quickest = max(run.rate for run in known[:i])
        quicker = [run for run in known[:i] if run.rate > _CLEAR_FALL * last.rate]
        if last.rate > _SLOW * quickest or not quicker:
            continue
        ahead, distance = _distance_to_zero(quicker[-1], last), abs(last.forcing - origin)
        is_far = abs(last.forcing - known[i - 1].forcing) > ahead / 4
        if is_far and _distance_to_zero(known[i - 1], last) > 2 * ahead:
            continue  # It has levelled off, as when a slower mode has come into view.
        error = max(_OFF * ahead, least_error := _LEAST_ERROR * distance)
        later = [(abs(run.forcing - last.forcing) / ahead, run.rate) for run in known[i + 1 :]]
        is_outdated = any(
            way < _SURELY_BEFORE or (way < 1.2 and rate > 0.7 * last.rate) for way, rate in later
        )
        if is_outdated and error > least_error:
            continue  # A later run is nearer, or shows that the rate did not go on falling.
        passed = [run for run in branch if abs(run.forcing - origin) > distance + ahead + error]
        if len(passed) < (1 if is_complete else 2):  # An oscillation or a jump may be yet to come.
            return None
        size = np.abs(last.level - branch[0].level)
        clearest = clearest_series(size, last)
        error += _weather_margin(branch, last, distance, size[clearest], clearest)
        near, far = last.forcing + np.sign(last.forcing - origin) * (
            ahead + np.array([-error, error])
        )
        is_clear = (
            min([last.rate, *(rate for way, rate in later if way < 1.5)]) <= _STANDSTILL * quickest
        )
        return Loss((near, far), "jump", 0.0, last, passed[0], True, is_clear)
    return None


def _weather_margin(
    branch: list[ConstantRun], run: ConstantRun, distance: float, size: float, series: int
) -> float:
    """Return the change of the forcing that would move a series as far as its weather does.

    `distance` is that of the loss from the start, and `size` is how far the loss moves the series.
    """
    before = branch[: next(i for i, other in enumerate(branch) if other is run)]
    earlier = [other for other in before if abs(run.forcing - other.forcing) > distance / 20]
    slopes = [_slope(other, run)[series] for other in earlier[:1] + earlier[-1:]]
    slope = max(min(slopes, default=0), _LEAST_RESPONSE * size / distance, 1e-300)
    return float(_EXCURSION * run.variability[series] + run.resolution[series]) / slope


def _slope(first: ConstantRun, second: ConstantRun) -> Array:
    return np.abs((second.level - first.level) / (second.forcing - first.forcing))


def _is_steep(branch: list[ConstantRun], series: int) -> bool:
    """Return whether the response has steepened at the branch's end, beyond what noise explains."""
    if len(branch) < 3:
        return False
    before, last = branch[-2:]
    noise = np.hypot(before.uncertainty, last.uncertainty) / abs(last.forcing - before.forcing)
    return bool((_slope(before, last) - noise > _STEEP * _slope(branch[0], last))[series])
