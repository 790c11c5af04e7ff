"""The critical scale of a forcing.

The critical scale is the least factor on a pattern of forcing that brings the collapse. A model
without internal variability gives the same answer in every run, so bisection finds it to any
precision. For any other model it is the factor that collapses half of the runs (`probit.py`).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import LeftBasin, ModelFailure
from tipcal.tipping.runs.forced import ForcedRun, ForcedRuns
from tipcal.tipping.runs.probit import Guess, ProbitPosterior

COSTLY_TOLERANCE = 4e-3
"""The relative width of a final bracket, where runs are costly. Each halving takes one more."""
_SCAN_POINTS = 8
"""Without a guess, an exact search first tries this many evenly spaced scales, from the smallest
up. More would find a narrower window of forcings that collapse the model, and cost more runs."""
_MIN_RELATIVE_SCALE = 1e-5
"""A search gives up on a model that collapses at this share of the largest scale."""
_CHANCE_WIDTHS = np.geomspace(1.5, 20, 8)
"""The probit's width σ is taken to be one of these multiples of the model's relative variability.
Variability is amplified on the way to a collapse, by about 5 in the five-box model."""


@dataclass(frozen=True)
class CriticalScale:
    """What some forced runs have shown of the critical scale."""

    estimate: Guess
    """If no run collapsed, this is extrapolated beyond the largest scale, from the nearest miss."""
    interval: tuple[float, float]
    """A bracket, or where chance decides, a 95 % interval. It is NaN if no run collapsed."""
    runs: list[ForcedRun] = field(repr=False)

    @property
    def is_found(self) -> bool:
        """Whether the model collapses at a scale that may be tried."""
        return not math.isnan(self.interval[0])


class RunMaker:
    """Makes one forced run at a scale, and keeps those that it has made."""

    def __init__(self, runs: ForcedRuns, states: Iterator[Array] | None = None) -> None:
        """Each run starts from the next of `states`, or else from the one state of `runs`."""
        if runs.detector.starts_collapsed:
            raise LeftBasin("the model is past the level of `collapse` without any forcing")
        self.problem = runs.problem
        self.max_scale = runs.problem.max_scale
        """The largest scale that may be tried."""
        self.made: list[ForcedRun] = []
        self._last_scale = 0.0
        self._runs = runs
        self._states = states

    def __call__(self, scale: float, to_end: bool = False) -> ForcedRun:
        self._last_scale = scale
        run = self._runs.run(scale, next(self._states) if self._states else None, to_end)
        self.made.append(replace(run, state=None))  # A program's restart may be large.
        self._runs.simulator.report(_describe_runs(self))
        if run.collapsed and scale < _MIN_RELATIVE_SCALE * self.problem.max_scale:
            raise LeftBasin(
                f"the model collapses even at {self.problem.value_at(scale):.3g}, in "
                f"{self.problem.name}. Unless it does so by itself, the forcing or its limit is "
                "far too large"
            )
        return run

    def find(self, search: "Search", guess: Guess | None) -> CriticalScale:
        """Return the critical scale, among the scales at which the model can be run.

        A scale above 1 goes beyond the forcing that the user gave, and may leave the range in which
        the model is defined. A failure there only lowers `max_scale`.
        """
        while True:
            try:
                return search(self, guess)
            except ModelFailure:
                if self._last_scale <= 1:
                    raise
                self.max_scale = self._working_scale_below(self._last_scale)

    def _working_scale_below(self, failing: float) -> float:
        """Return a scale that collapses the model, or else the largest at which it can be run."""
        working = max([1.0, *(run.scale for run in self.made if run.scale < failing)])
        while failing - working > COSTLY_TOLERANCE * working:
            middle = (working + failing) / 2
            try:
                if self(middle).collapsed:
                    return middle
                working = middle
            except ModelFailure:
                failing = middle
        return working


Search = Callable[[RunMaker, Guess | None], CriticalScale]
"""A way to find the critical scale, from a guess of it if there is one."""


def by_bisection(tolerance: float) -> Search:
    """Return the search for a model without variability, to a relative `tolerance`."""

    def search(run: RunMaker, guess: Guess | None) -> CriticalScale:
        safe, collapsing = _bracket_near(run, guess) if guess else _bracket_by_scan(run)
        if collapsing is None:
            return _beyond_largest_scale(run)
        while collapsing - safe > tolerance * collapsing:
            middle = (safe + collapsing) / 2
            if run(middle).collapsed:
                collapsing = middle
            else:
                safe = middle
        return CriticalScale(Guess((safe + collapsing) / 2, 0.0), (safe, collapsing), run.made)

    return search


def _bracket_by_scan(run: RunMaker) -> tuple[float, float | None]:
    """Return the last scale without a collapse and the first with one, in an even scan."""
    safe = 0.0
    for scale in np.linspace(0, run.max_scale, _SCAN_POINTS + 1)[1:].tolist():
        if run(scale).collapsed:
            return safe, scale
        safe = scale
    return safe, None


def _bracket_near(run: RunMaker, guess: Guess) -> tuple[float, float | None]:
    """Return a scale without a collapse and one with it, by steps from a guess that double."""
    largest = run.max_scale
    scale = min(guess.value, largest)
    collapses_at_guess = run(scale).collapsed
    log_step = -guess.error if collapses_at_guess else guess.error
    while collapses_at_guess or scale < largest:
        last_scale = scale
        scale = min(scale * math.exp(log_step), largest)
        if run(scale).collapsed != collapses_at_guess:
            return min(scale, last_scale), max(scale, last_scale)
        log_step *= 2
    return largest, None


def by_probit(relative_variability: float, precision: float, max_runs: int) -> Search:
    """Return the search for a model with variability, or one whose runs are expensive.

    `relative_variability` is the standard deviation of the unforced model's mean over the length
    of a forced run, divided by its distance from the collapse. The search ends at a relative error
    of `precision`. Once both outcomes have been seen, it also ends after `max_runs` runs. The guess
    only places the runs. The result rests on them alone, so it is independent of earlier ones.
    """

    def search(run: RunMaker, guess: Guess | None) -> CriticalScale:
        largest = run.max_scale
        posterior = ProbitPosterior(largest, relative_variability * _CHANCE_WIDTHS, guess)
        for earlier in run.made:
            posterior.add(earlier.scale, earlier.collapsed)
        runs_before = len(run.made)
        while True:
            scale = min(posterior.quantile(0.5), largest)
            posterior.add(scale, run(scale).collapsed)
            outcomes = {each.collapsed for each in run.made}
            is_spent = len(run.made) - runs_before >= max_runs
            if posterior.quantile(0.5) > largest and scale == largest:
                if is_spent or posterior.quantile(0.1) > largest:
                    return _beyond_largest_scale(run)
            elif len(outcomes) == 2 and (is_spent or posterior.estimate.error <= precision):
                posterior.forget_guess()
                return CriticalScale(posterior.estimate, posterior.interval, run.made)

    return search


def typical_scatter(relative_variability: float) -> float:
    """Return the relative scatter of a collapse from run to run that variability likely causes."""
    return float(relative_variability * np.median(_CHANCE_WIDTHS))


def is_left_to_chance(relative_variability: float, precision: float) -> bool:
    """Return whether variability is likely to move the critical scale by more than `precision`."""
    return typical_scatter(relative_variability) > precision


def _beyond_largest_scale(run: RunMaker) -> CriticalScale:
    """Return the scale at which the response would reach the collapse, if it grew in proportion."""
    largest = run.max_scale
    approaches = [each.nearest_approach for each in run.made if each.scale == largest]
    # A forcing that moves the model away from the collapse gives no approach at all.
    approach = float(np.clip(np.median(approaches), 1e-6, 1))
    return CriticalScale(Guess(largest / approach, 0.0), (math.nan, math.nan), run.made)


def collapse_times(runs: list[ForcedRun]) -> Array:
    """Return each run's time of collapse in steps, with infinity for those that had none."""
    return np.array([math.inf if run.collapse_time is None else run.collapse_time for run in runs])


def _describe_runs(run: RunMaker) -> str:
    """Return a clause on the forcings that have and have not brought the collapse so far."""
    clauses = []
    for collapsed, pick, outcome in ((False, max, "no collapse"), (True, min, "a collapse")):
        if scales := [each.scale for each in run.made if each.collapsed == collapsed]:
            clauses.append(f"{outcome} at {run.problem.value_at(pick(scales)):.4g}")
    return f"in {run.problem.name}, {' and '.join(clauses)}"
