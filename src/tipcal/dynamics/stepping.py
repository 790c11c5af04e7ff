"""Following a stable state along one parameter by runs alone (natural-parameter continuation).

The forcing moves in steps, and the model settles after each. A step is accepted if the new level
is what the last few predict. Otherwise it is halved, so the steps close in on whatever is sudden.
They also shrink where the rate of recovery heads for zero. A long step can throw a model out of a
basin that is still there, so only a shortest step counts as tipping it.
"""

import math
from collections.abc import Iterator

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.approach import BACK
from tipcal.dynamics.constant_runs import ConstantRun, ConstantRuns, Outcome
from tipcal.dynamics.losses import Loss, distance_to_zero_rate, loss_between, standstill_in

SMALLEST_JUMP = 0.02
"""Of an output's whole change so far. A smaller departure from the prediction is not pursued."""

_RESOLUTION = 0.01, 0.001
"""The shortest step, as a share of the distance from the start: for a program, whose every run is
a launch, and for a Python model."""
_FIRST, _LEAST = 1 / 32, 1e-5  # steps, as shares of the distance to the limit
_LONGEST = 0.1  # likewise. A shorter stretch of instability can be missed.
_GROWTH = 3  # of a step over the last, at most
_APPROACH = 0.6  # of the distance to where recovery is expected to stop: the longest step
_TOO_SLOW = 0.005  # of the starting rate: nearer to its zero nothing settles, so steps go across
_FINEST, _WIDEST = 1 / 64, 16  # factors on the shortest step: for a steep response, a slow one
_MAX_UNDECIDED, _MAX_RUNS = 8, 300  # between two losses of stability


class Stopped(Exception):
    """The search can go no further. The message says why."""


class Undecided(Stopped):
    """It is not known whether the model is still stable."""


class SteppedContinuation:
    def __init__(
        self,
        runs: ConstantRuns,
        start: ConstantRun,
        end: float,
        shortest: float = 0.0,
        known_change: Array | float = 0.0,
    ) -> None:
        """It goes from `start` to the forcing `end`.

        An earlier search may give the `shortest` step, and how far it saw each series change.
        """
        self.runs, self.origin, self.end = runs, start.forcing, end
        self._known_change = known_change
        self.branches = [[start]]
        """The accepted runs, with a new list after each jump."""
        self.only_jumps = False
        """Set this to spare runs: it then looks only for jumps to other equilibria."""
        self._given_shortest = shortest
        self._factor = 1.0
        """On the shortest step: below 1 at a steep response, above 1 where nothing settles."""
        self._pending: list[ConstantRun] = []
        """Runs further on that did not fit the prediction, nearest first."""
        self._searched_from = 0
        """Where in the last branch to look for a standstill."""
        self._count = self._undecided = 0

    @property
    def branch(self) -> list[ConstantRun]:
        return self.branches[-1]

    def losses(self) -> Iterator[Loss]:
        """Yield each loss of stability in turn. Raises `Stopped` if the end cannot be reached."""
        while (left := self.branch[-1]).forcing != self.end:
            if self._pending and self._is_predicted(self._pending[0], self.branch):
                right = self._pending.pop(0)
            else:
                forcing, is_shortest = self._next_forcing()
                self._pending = [run for run in self._pending if self._is_beyond(run, forcing)]
                right = self._run(left, forcing)
                if self.only_jumps and right.outcome is not Outcome.SETTLED:
                    raise Stopped(f"At {forcing:.4g} it reaches no equilibrium.")
                if not self._fits(right):
                    if not is_shortest:
                        self._pending.insert(0, right)
                        continue
                    if not self._is_settled_smoothly(right):
                        yield from self._examine(right)
                        continue
            self._accept(right)
            recent = self.branch[self._searched_from :]
            loss = standstill_in(recent, self.origin, right.forcing == self.end)
            if loss and not self.only_jumps:
                self._searched_from = len(self.branch) - 1
                yield loss

    def _accept(self, run: ConstantRun) -> None:
        if abs(run.forcing - self.branch[-1].forcing) > 1.5 * self._shortest or self._factor > 1:
            self._factor = 1.0
        self.branch.append(run)

    def _run(self, origin: ConstantRun, forcing: float) -> ConstantRun:
        run = self.runs.run(origin, forcing)
        self._count += 1
        self._undecided += run.outcome is Outcome.UNDECIDED
        if self._undecided > _MAX_UNDECIDED:
            raise self._cannot_settle()
        if self._count > _MAX_RUNS:
            raise Undecided(
                f"Near {forcing:.4g} the response is so irregular that {_MAX_RUNS} runs could not "
                "follow it."
            )
        return run

    def _cannot_settle(self) -> Undecided:
        return Undecided(
            f"Beyond {self.branch[-1].forcing:.4g}, runs of {self.runs.longest:.3g} steps neither "
            "settle nor plainly tip. The model may drift, or its variability may grow. If it is "
            "merely slow, raise equilibration.max_steps."
        )

    @property
    def _shortest(self) -> float:
        resolution = _RESOLUTION[self.runs.simulator.has_visible_state]
        own = resolution * abs(self.branch[-1].forcing - self.origin)
        least = self._given_shortest or _LEAST * abs(self.end - self.origin)
        if self.branch[-1].rate * self.runs.timescale < _TOO_SLOW:
            ahead = distance_to_zero_rate(self.branch[self._searched_from :])
            own = max(
                own, min(2 * ahead, _RESOLUTION[0] * abs(self.branch[-1].forcing - self.origin))
            )
        return self._factor * max(own, least)

    def _is_beyond(self, run: ConstantRun, forcing: float) -> bool:
        return (run.forcing - forcing) * (self.end - self.origin) > 0

    def _next_forcing(self) -> tuple[float, bool]:
        """Return the forcing to try, and whether it is a shortest step away."""
        branch, shortest = self.branch, self._shortest
        if len(branch) > 1:
            step = _GROWTH * abs(branch[-1].forcing - branch[-2].forcing)
        elif len(self.branches) > 1 or self._given_shortest:
            step = shortest
        else:
            step = _FIRST * abs(self.end - self.origin)
        ahead = distance_to_zero_rate(branch[self._searched_from :], may_fold=True)
        ahead = ahead if ahead > -2 * shortest and not self.only_jumps else math.inf
        longest = _LONGEST * abs(self.end - self.origin) * (3 if self.only_jumps else 1)
        # The last two runs should lie well on either side, as recovery is slowest in between.
        step = min(step, longest, _APPROACH * ahead, ahead - shortest / 2)
        if self._pending:
            gap = abs(self._pending[0].forcing - branch[-1].forcing)
            step = min(step, gap - shortest / 2 if ahead < gap else gap / 2)
        if self._factor > 1 or step < 0.3 * shortest or (step < shortest and ahead > 2 * shortest):
            step = shortest
        forcing = self._after(step)
        return forcing, self._after(shortest) == forcing or step <= shortest

    def _after(self, step: float) -> float:
        """Return the forcing a step further on, or as much further as its format needs."""
        here, simulator = self.branch[-1].forcing, self.runs.simulator
        while step < abs(self.end - here):
            forcing = here + math.copysign(step, self.end - here)
            forcing = simulator.as_read(self.runs.question.which, forcing)
            if forcing != here:
                return forcing if abs(forcing - here) < abs(self.end - here) else self.end
            step *= 1.5
        return self.end

    def _fits(self, run: ConstantRun) -> bool:
        """A branch's first step cannot be predicted, so it must predict the one after it."""
        if len(self.branch) > 1:
            return self._is_predicted(run, self.branch)
        is_settled = run.outcome is Outcome.SETTLED and bool(self._pending)
        return is_settled and self._is_predicted(self._pending[0], [*self.branch, run])

    def _is_predicted(self, run: ConstantRun, branch: list[ConstantRun]) -> bool:
        """Return whether a line or a parabola through the last levels comes near to the run's."""
        if run.outcome is not Outcome.SETTLED or len(branch) < 2:
            return False
        last, step = branch[-1].forcing - branch[-2].forcing, run.forcing - branch[-1].forcing
        if abs(step) > max(1.01 * _GROWTH * abs(last), 1.01 * self._shortest):
            return False
        line, noise = _extrapolate(branch[-2:], run)
        parabola, parabola_noise = _extrapolate(branch[-3:], run)
        allowed = noise + SMALLEST_JUMP * self._change_so_far(line)
        curvature = np.maximum(np.abs(parabola - line) - parabola_noise, 0)
        near_line = np.abs(run.level - line) <= allowed
        return bool((near_line | (np.abs(run.level - parabola) <= allowed + 2 * curvature)).all())

    def _change_so_far(self, *further: Array) -> Array:
        """Return the range of each series over the accepted runs, and any `further` levels."""
        levels = [*further, *(run.level for branch in self.branches for run in branch)]
        return np.maximum(np.ptp(levels, axis=0), self._known_change)

    def _is_settled_smoothly(self, run: ConstantRun) -> bool:
        """After a shortest step: just short of a fold, the response may be thrice the predicted."""
        line, noise = _extrapolate(self.branch[-2:], run)
        allowed = 3 * np.abs(line - self.branch[-1].level) + noise
        allowed += SMALLEST_JUMP / 2 * self._change_so_far(line)
        return run.outcome is Outcome.SETTLED and bool((np.abs(run.level - line) <= allowed).all())

    def _examine(self, right: ConstantRun) -> Iterator[Loss]:
        """Decide what a shortest step has done, if it did not lead to a level nearby."""
        left = self.branch[-1]
        if right.outcome is Outcome.UNDECIDED:  # Right at a threshold nothing settles: go further.
            if self._factor >= _WIDEST or right.forcing == self.end:
                raise self._cannot_settle()
            self._factor = max(2 * self._factor, 2)
            return
        if right.outcome is Outcome.SETTLED and self._comes_back(right):
            if self._factor > _FINEST:  # It may only be steep.
                self._factor = min(self._factor, 1) / 8
                self._pending.insert(0, right)
                return
            if not self._is_discontinuous(right):
                return self._accept(right)
        loss = loss_between(self.branch[self._searched_from :], right, self.origin)
        if right.outcome is Outcome.FAILS and loss.kind == "jump":
            raise Stopped(f"At {right.forcing:.4g} {right.problem}.")
        yield loss
        if right.outcome is not Outcome.SETTLED:
            raise Undecided(f"Beyond {left.forcing:.4g} it reaches no equilibrium to go on from.")
        self.branches.append([right])
        self._pending, self._factor, self._searched_from = [], 1.0, 0
        self._count = self._undecided = 0

    def _comes_back(self, right: ConstantRun) -> bool:
        left = self.branch[-1]
        back = self._run(right, left.forcing)
        gone, stayed = (np.abs(run.level - left.level) for run in (right, back))
        is_back = stayed <= BACK * gone + left.uncertainty + back.uncertainty
        return back.outcome is Outcome.SETTLED and bool(is_back.all())

    def _is_discontinuous(self, right: ConstantRun) -> bool:
        """Return whether the next step of the same length changes far less than this one did."""
        left = self.branch[-1]
        if right.forcing == self.end:
            return False
        further = self._run(right, 2 * right.forcing - left.forcing)
        allowed = 3 * np.abs(further.level - right.level) + left.uncertainty + right.uncertainty
        return bool((np.abs(right.level - left.level) > allowed).any())


def _extrapolate(runs: list[ConstantRun], to: ConstantRun) -> tuple[Array, Array]:
    """Return the level that a polynomial through `runs` predicts for `to`, and its noise."""
    forcings = np.array([run.forcing for run in runs])
    weights = np.ones(len(runs))  # Lagrange's
    for i, own in enumerate(forcings):
        others = np.delete(forcings, i)
        weights[i] = np.prod((to.forcing - others) / (own - others))
    errors = weights[:, None] * [run.uncertainty for run in runs]
    noise = np.linalg.norm([*errors, to.uncertainty], axis=0)
    return weights @ [run.level for run in runs], noise
