"""Sequential stopping: a noisy run is lengthened until its estimate is precise enough.

The estimate is of λ. A *precision* is a standard error of λ, relative to 1 − λ. Runs are kept as
moments (sums over time of products of the outputs) in equal blocks, from which a jackknife gives
that error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.noisy.signals import JACKKNIFE_BLOCKS, Signals
from tipcal.model.equilibrium import steps_to_recover
from tipcal.records.points import Mode
from tipcal.simulation.runs import FixedRun
from tipcal.statistics.stability import HORIZON_IN_RUN_LENGTHS, Stability
from tipcal.statistics.var import DegenerateObservables

DECISIVE_STANDARD_ERRORS = 10
"""A model is declared unstable, or neutral, only with a margin of this many standard errors. Such a
verdict ends the measurement, and the errors of a short run are rough. A wider margin costs a longer
run before the verdict."""

_MAX_DEGENERATE_STEPS = 2**16
"""Observables that are still constant or collinear after this many steps are reported as such.
Fewer may not let the noise reach them through other variables, and more would delay the report."""
_MIN_TIMESCALES_IF_INEXACT = 50
"""A run lasts this many timescales, unless its linear fit is exact. Fewer would bias the estimate
towards quick recovery, and more would cost steps that the precision may not need."""
_LENGTH_SAFETY_FACTOR = 1.3
"""A program's run is made this much longer than a short run predicts to be necessary. With less the
run would more often fall short and be repeated, and more would waste steps."""

Estimate = TypeVar("Estimate")


@dataclass(frozen=True)
class FinishedRun(Generic[Estimate]):
    """A run that has become long enough, or has reached the greatest length that is allowed."""

    run: FixedRun
    blocks: Array
    """Its moments, as (block, term, term)."""
    estimates: list[Estimate]
    """The estimate at each length that was tried. The last is that of the whole run."""

    @property
    def estimate(self) -> Estimate:
        """The estimate from the whole run."""
        return self.estimates[-1]


@dataclass(frozen=True)
class StoppingRule(Generic[Estimate]):
    """How to estimate from a run, and when the run may stop."""

    first_steps: int
    max_steps: int
    estimate: Callable[[Array], Estimate]
    """This returns the estimate from a run's blocks, or raises `DegenerateObservables`."""
    is_enough: Callable[[Estimate], bool]

    def run_by_doubling(
        self, run: FixedRun, n_blocks: int = JACKKNIFE_BLOCKS
    ) -> FinishedRun[Estimate]:
        """Return the `run`, after doubling its length until its estimate is good enough."""
        blocks = run.extend(self.first_steps, n_blocks)
        estimates: list[Estimate] = []
        while True:
            estimate = self._try_to_estimate(blocks, run.length)
            if estimate is not None:
                estimates.append(estimate)
                if self._is_longest(run.length) or self.is_enough(estimate):
                    return FinishedRun(run, blocks, estimates)
            # Neighbouring blocks are merged, so that their number and equal lengths are kept.
            first_half = blocks[::2] + blocks[1::2]
            blocks = np.concatenate([first_half, run.extend(run.length, n_blocks // 2)])

    def run_by_relaunching(
        self, start_run: Callable[[], FixedRun], predict_steps: Callable[[Estimate], float]
    ) -> FinishedRun[Estimate]:
        """Return a run that was begun afresh, at ever greater lengths, until it was long enough.

        This is for a program, where each launch is costly. Going straight
        to the length of `predict_steps` takes fewer launches than doubling, and a single launch can
        later repeat the run with the same noise.
        """
        steps = self.first_steps
        estimates: list[Estimate] = []
        while True:
            run = start_run()
            blocks = run.extend(steps, JACKKNIFE_BLOCKS)
            estimate = self._try_to_estimate(blocks, steps)
            if estimate is None:
                next_steps = 16.0 * steps  # With nothing to go by, a large stride saves launches.
            else:
                estimates.append(estimate)
                if self._is_longest(steps) or self.is_enough(estimate):
                    return FinishedRun(run, blocks, estimates)
                next_steps = max(predict_steps(estimate), 2 * steps)
            steps = int(min(next_steps, self.max_steps))

    def _is_longest(self, steps: int) -> bool:
        return 2 * steps > self.max_steps

    def _try_to_estimate(self, blocks: Array, steps: int) -> Estimate | None:
        """Return the estimate, or None if the observables are degenerate but may not stay so."""
        try:
            return self.estimate(blocks)
        except DegenerateObservables:
            if self._is_longest(steps) or steps >= _MAX_DEGENERATE_STEPS:
                raise
            return None


def next_power_of_two(at_least: float) -> int:
    """Return the smallest of 1, 2, 4, ... that is no less than `at_least`."""
    return 2 ** max(0, math.ceil(math.log2(at_least)))


def shortest_run(signals: Signals) -> int:
    """Return a length with at least ten steps for each regressor, and 16 in each block."""
    n_regressors = signals.layout.n_signals + signals.layout.n_normals
    return next_power_of_two(max(16 * JACKKNIFE_BLOCKS, 10 * n_regressors))


def min_steps_for_mode(mode: Mode | None) -> int:
    """Return the shortest run in whose estimate a slow mode has its whole variance.

    The estimate sums the variance over a horizon that is a multiple of the run's length. That
    horizon must span ten decay times of the mode, after which all but exp(−20) has been summed.
    """
    return int(10 / HORIZON_IN_RUN_LENGTHS / mode.rate) if mode else 0


def is_precise_enough(signals: Signals, stability: Stability, precision: float) -> bool:
    """Return whether an estimate has the `precision`, or shows for certain that λ exceeds 1."""
    is_exact = signals.fit_is_exact(stability)
    if stability.eigenvalue >= 1:
        growth_rate = min(stability.eigenvalue, stability.spectral_radius) - 1
        return is_exact and growth_rate > DECISIVE_STANDARD_ERRORS * stability.error
    timescale = steps_to_recover(stability.eigenvalue)
    min_timescales = 1 if is_exact else _MIN_TIMESCALES_IF_INEXACT
    is_long_enough = stability.samples >= min_timescales * timescale
    return is_long_enough and stability.error * timescale <= precision


def predicted_steps(stability: Stability, precision: float) -> float:
    """Return the length at which a run whose fit is not exact should reach the `precision`.

    The error falls as the inverse square root of the length.
    """
    timescale = steps_to_recover(min(stability.eigenvalue, 1 - 1 / stability.samples))
    steps_for_precision = stability.samples * (stability.error * timescale / precision) ** 2
    return _LENGTH_SAFETY_FACTOR * max(_MIN_TIMESCALES_IF_INEXACT * timescale, steps_for_precision)
