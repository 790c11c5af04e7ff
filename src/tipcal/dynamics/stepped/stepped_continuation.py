"""Following a stable state along one parameter by runs alone (natural-parameter continuation).

The forcing moves in increments, and the model settles after each. An increment is accepted if the
new level of the outputs is what the last few predict. Otherwise it is halved, so the increments
close in on whatever is sudden. They also shrink where the rate of recovery heads for zero. A large
increment can throw a model out of a basin of attraction that still exists, so only a minimal
increment counts as tipping it. A branch is a sequence of accepted runs without a jump.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.settling.approach import RETURN_FRACTION
from tipcal.dynamics.stepped.constant_runs import ConstantRuns
from tipcal.dynamics.stepped.continuous_transition import (
    EXTRAPOLATION_ERROR,
    find_continuous_transition,
)
from tipcal.dynamics.stepped.level_prediction import MAX_STEEPENING, LevelPredictor
from tipcal.dynamics.stepped.losses import (
    MIN_RELATIVE_BRACKET_WIDTH,
    StabilityLoss,
    distance_to_zero_rate,
    loss_between,
)
from tipcal.dynamics.stepped.run_outcome import ConstantRun, Outcome

_FIRST_INCREMENT = 1 / 32
"""The first increment is this fraction of the whole interval of forcing. A smaller one takes more
runs to grow, and a larger one must be halved more often if the threshold is near."""
_MAX_INCREMENT = 0.1
"""No increment exceeds this fraction of the whole interval. A larger one saves runs, but a stretch
of instability that is shorter than an increment can be missed."""
_INCREMENT_FLOOR = 1e-5
"""The minimal increment is at least this fraction of the whole interval. Without a floor it would
be zero at the start; a higher one blurs a threshold that lies very near the start."""
_MAX_GROWTH = 3
"""An increment is at most this many times the one before. Faster growth saves runs on a straight
branch, but extrapolates the levels further, so that larger jumps pass unnoticed."""
_UNMEASURABLE_RATE = 0.005
"""Below this fraction of the starting rate of recovery, the increments stop closing in on the
rate's zero and cross it. A smaller fraction gives a narrower bracket, from much longer runs."""
_REFINEMENT = 8
"""A change that is undone by going back may only be steep, so it is examined with increments this
many times smaller, at most twice over. More refinement resolves steeper responses, in more runs."""
_MAX_WIDENING = 16
"""Where runs stay undecided, the minimal increment is doubled, up to this factor. A larger factor
can cross a wider undecided zone, but gives a wider bracket."""
_MAX_UNDECIDED_RUNS = 8
"""The search gives up beyond this many undecided runs on a branch. Each has the greatest length."""
_MAX_RUNS = 300
"""The search gives up beyond this many runs on a branch, which bounds the cost of a rough one."""


class SearchStopped(Exception):
    """The search can go no further. The message says why."""


class StabilityUnknown(SearchStopped):
    """The search has stopped where it is not known whether the model is still stable."""


@dataclass
class _Branch:
    """The accepted runs since the last jump, and the state of the search along them."""

    runs: list[ConstantRun]
    runs_ahead: list[ConstantRun] = field(default_factory=list)
    """Runs at further forcings that were not as predicted, nearest first."""
    increment_factor: float = 1.0
    """The factor on the minimal increment: below 1 while refined, and above 1 while widened."""
    recent_from: int = 0
    """The index of the run at which the last loss without a jump was reported, or else 0."""
    run_count: int = 0
    undecided_count: int = 0

    @property
    def recent_runs(self) -> list[ConstantRun]:
        """The accepted runs since the last loss of stability of any kind."""
        return self.runs[self.recent_from :]

    @property
    def is_widened(self) -> bool:
        """Whether the minimal increment is enlarged, to cross forcings at which nothing settles."""
        return self.increment_factor > 1

    def widen(self) -> None:
        self.increment_factor = 2 * max(self.increment_factor, 1)

    def refine(self) -> None:
        self.increment_factor = min(self.increment_factor, 1) / _REFINEMENT


class SteppedContinuation:
    """Follows the stable state from the run `start` to the forcing `end`, across any jumps.

    An earlier search may supply `min_increment`, which is then also the first increment, and
    `known_range`, the distance that it saw each series move.
    """

    def __init__(
        self,
        runs: ConstantRuns,
        start: ConstantRun,
        end: float,
        min_increment: float = 0.0,
        known_range: Array | float = 0.0,
    ) -> None:
        self.jumps_only = False
        """Whether only jumps to other equilibria are sought, which takes fewer runs. It may be
        changed between two losses."""
        self._runner = runs
        self._start_forcing = start.forcing
        self._end_forcing = end
        self._interval = abs(end - start.forcing)
        self._given_min_increment = min_increment
        self._known_range = known_range
        self._current = _Branch([start])
        self.branches = [self._current.runs]
        """The accepted runs, with a new list after each jump."""

    @property
    def branch(self) -> list[ConstantRun]:
        """The accepted runs since the last jump."""
        return self._current.runs

    def losses(self) -> Iterator[StabilityLoss]:
        """Yield each loss of stability in turn. Raises `SearchStopped` if the end cannot be
        reached."""
        while self.branch[-1].forcing != self._end_forcing:
            yield from self._try_increment()

    def _try_increment(self) -> Iterator[StabilityLoss]:
        """Make the next run, and yield any loss that it shows. An earlier run is reused if it fits.

        A run that is not as predicted is kept for later, unless its increment was minimal.
        """
        current = self._current
        if current.runs_ahead and self._is_predicted(current.runs_ahead[0], self.branch):
            return self._continue_branch(current.runs_ahead.pop(0))

        min_increment = self._min_increment()
        increment = self._next_increment(min_increment)
        forcing = self._forcing_after(increment)
        is_minimal = increment <= min_increment or forcing == self._forcing_after(min_increment)
        direction = self._end_forcing - self._start_forcing
        current.runs_ahead = [
            run for run in current.runs_ahead if (run.forcing - forcing) * direction > 0
        ]
        run = self._run(self.branch[-1], forcing)
        if self.jumps_only and run.outcome is not Outcome.SETTLED:
            raise SearchStopped(f"At {forcing:.4g} it reaches no equilibrium.")
        if self._fits_branch(run) or (
            is_minimal and self._predictor().matches_steep_response(run, self.branch)
        ):
            return self._continue_branch(run)
        if is_minimal:
            return self._examine_suspected_loss(run)
        current.runs_ahead.insert(0, run)
        return iter(())

    def _accept(self, run: ConstantRun) -> None:
        """Add a run to the branch. That ends a widening, and a refinement that is outgrown."""
        increment = abs(run.forcing - self.branch[-1].forcing)
        if self._current.is_widened or increment > 1.5 * self._min_increment():
            self._current.increment_factor = 1.0
        self.branch.append(run)

    def _continue_branch(self, run: ConstantRun) -> Iterator[StabilityLoss]:
        """Accept a run, and yield any loss without a jump that the branch now shows."""
        self._accept(run)
        if self.jumps_only:
            return
        is_complete = self.branch[-1].forcing == self._end_forcing
        recent_runs = self._current.recent_runs
        loss = find_continuous_transition(recent_runs, self._start_forcing, is_complete)
        if loss is not None:
            self._current.recent_from = len(self.branch) - 1
            yield loss

    def _examine_suspected_loss(self, run: ConstantRun) -> Iterator[StabilityLoss]:
        """Yield the loss of stability before `run`, unless the search should look again."""
        current = self._current
        if run.outcome is Outcome.UNDECIDED:
            # Very near a threshold nothing settles, so the next run is made further on.
            if current.increment_factor >= _MAX_WIDENING or run.forcing == self._end_forcing:
                raise self._cannot_settle_error()
            current.widen()
            return
        if run.outcome is Outcome.SETTLED and self._is_reversible(run):
            if current.increment_factor > 1 / _REFINEMENT**2:
                current.refine()
                current.runs_ahead.insert(0, run)
                return
            if not self._is_discontinuous(run):
                self._accept(run)
                return

        loss = loss_between(current.recent_runs, run, self._start_forcing)
        if run.outcome is Outcome.FAILS and loss.kind == "jump":
            # A failure without the precursors of a bifurcation is no sign of tipping.
            raise SearchStopped(f"At {run.forcing:.4g} {run.failure}.")
        yield loss
        if run.outcome is not Outcome.SETTLED:
            raise StabilityUnknown(
                f"Beyond {loss.before.forcing:.4g} it reaches no equilibrium to go on from."
            )
        self._current = _Branch([run])
        self.branches.append(self._current.runs)

    def _run(self, previous: ConstantRun, forcing: float) -> ConstantRun:
        """Return a new run, or raise `StabilityUnknown` if this branch has taken too many."""
        run = self._runner.run(previous, forcing)
        self._current.run_count += 1
        if run.outcome is Outcome.UNDECIDED:
            self._current.undecided_count += 1
        if self._current.undecided_count > _MAX_UNDECIDED_RUNS:
            raise self._cannot_settle_error()
        if self._current.run_count > _MAX_RUNS:
            raise StabilityUnknown(
                f"Near {forcing:.4g} the response is so irregular that {_MAX_RUNS} runs could not "
                "follow it."
            )
        return run

    def _cannot_settle_error(self) -> StabilityUnknown:
        return StabilityUnknown(
            f"Beyond {self.branch[-1].forcing:.4g}, runs of {self._runner.max_steps:.3g} steps "
            "neither settle nor plainly tip. The model may drift, or its variability may grow. If "
            "it is merely slow, raise equilibration.max_steps."
        )

    def _min_increment(self) -> float:
        """Return the size of a minimal increment from the branch's last run."""
        last = self.branch[-1]
        distance = abs(last.forcing - self._start_forcing)
        increment = MIN_RELATIVE_BRACKET_WIDTH * distance
        if self._runner.simulator.has_visible_state:
            # A Python model's runs are cheap, so its threshold is located to one more digit.
            increment = MIN_RELATIVE_BRACKET_WIDTH / 10 * distance
        if last.rate * self._runner.timescale < _UNMEASURABLE_RATE:
            across_zero = 2 * distance_to_zero_rate(self._current.recent_runs)
            increment = max(increment, min(across_zero, MIN_RELATIVE_BRACKET_WIDTH * distance))
        floor = self._given_min_increment or _INCREMENT_FLOOR * self._interval
        return self._current.increment_factor * max(increment, floor)

    def _next_increment(self, min_increment: float) -> float:
        """Return the size of the increment to try next."""
        if self._current.is_widened:
            return min_increment
        to_zero = distance_to_zero_rate(self._current.recent_runs, may_fold=True)
        if self.jumps_only or to_zero <= -2 * min_increment:
            to_zero = math.inf  # The zero of the rate is of no interest, or is well behind.
        # Stay short of the zero by its error. The last two runs should lie well to either side of
        # it, as recovery is slowest in between.
        increment = min(
            self._largest_increment(min_increment),
            (1 - EXTRAPOLATION_ERROR) * to_zero,
            to_zero - min_increment / 2,
        )
        if self._current.runs_ahead:
            to_rejected = abs(self._current.runs_ahead[0].forcing - self.branch[-1].forcing)
            if to_zero < to_rejected:
                increment = min(increment, to_rejected - min_increment / 2)
            else:
                increment = min(increment, to_rejected / 2)
        # Only the last run before the zero may follow a somewhat smaller increment than minimal.
        smallest = min_increment if to_zero > 2 * min_increment else 0.3 * min_increment
        return min_increment if increment < smallest else increment

    def _largest_increment(self, min_increment: float) -> float:
        """Return the increment to take if nothing suggests that a loss of stability is near."""
        if len(self.branch) > 1:
            increment = _MAX_GROWTH * abs(self.branch[-1].forcing - self.branch[-2].forcing)
        elif len(self.branches) > 1 or self._given_min_increment:
            increment = min_increment
        else:
            increment = _FIRST_INCREMENT * self._interval
        cap = _MAX_INCREMENT * self._interval
        if self.jumps_only:
            cap *= 3  # A lasting jump shows even after a larger increment.
        return min(increment, cap)

    def _forcing_after(self, increment: float) -> float:
        """Return the forcing an increment further on, as the model reads it, or else the end.

        A program may read the forcing with few digits, so the increment grows until it registers.
        """
        last_forcing = self.branch[-1].forcing
        remaining = self._end_forcing - last_forcing
        while increment < abs(remaining):
            wanted = last_forcing + math.copysign(increment, remaining)
            forcing = self._runner.simulator.as_read(self._runner.problem.forcing_index, wanted)
            if abs(forcing - last_forcing) >= abs(remaining):
                break
            if forcing != last_forcing:
                return forcing
            increment *= 1.5
        return self._end_forcing

    def _predictor(self) -> LevelPredictor:
        levels = [run.settled_mean for branch in self.branches for run in branch]
        return LevelPredictor(levels, self._known_range)

    def _fits_branch(self, run: ConstantRun) -> bool:
        """Return whether a new run continues the branch.

        A branch's second run cannot be predicted, so it must itself predict the next run ahead.
        """
        if len(self.branch) > 1:
            return self._is_predicted(run, self.branch)
        if run.outcome is not Outcome.SETTLED or not self._current.runs_ahead:
            return False
        return self._is_predicted(self._current.runs_ahead[0], [*self.branch, run])

    def _is_predicted(self, run: ConstantRun, branch: list[ConstantRun]) -> bool:
        """Return whether a run is near enough to `branch` to be predicted, and is as predicted."""
        if run.outcome is not Outcome.SETTLED or len(branch) < 2:
            return False
        last_increment = abs(branch[-1].forcing - branch[-2].forcing)
        max_increment = max(_MAX_GROWTH * last_increment, self._min_increment())
        # One per cent is allowed for the rounding of the forcing.
        if abs(run.forcing - branch[-1].forcing) > 1.01 * max_increment:
            return False
        return self._predictor().matches(run, branch)

    def _is_reversible(self, run: ConstantRun) -> bool:
        """Return whether a further run at the branch's last forcing returns to the branch."""
        last = self.branch[-1]
        reversed_run = self._run(run, last.forcing)
        allowed = (
            RETURN_FRACTION * np.abs(run.settled_mean - last.settled_mean)
            + last.uncertainty
            + reversed_run.uncertainty
        )
        has_returned = (np.abs(reversed_run.settled_mean - last.settled_mean) <= allowed).all()
        return reversed_run.outcome is Outcome.SETTLED and bool(has_returned)

    def _is_discontinuous(self, run: ConstantRun) -> bool:
        """Return whether a further, equal increment changes the level far less than `run` did."""
        if run.forcing == self._end_forcing:
            return False
        last = self.branch[-1]
        next_run = self._run(run, 2 * run.forcing - last.forcing)
        next_change = np.abs(next_run.settled_mean - run.settled_mean)
        allowed = MAX_STEEPENING * next_change + last.uncertainty + run.uncertainty
        return bool((np.abs(run.settled_mean - last.settled_mean) > allowed).any())
