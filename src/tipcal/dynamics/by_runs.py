"""The threshold of a program, or of a model that is not smooth, and its check by fresh runs."""

import contextlib
import itertools
import math

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.approach import JITTER
from tipcal.dynamics.confirmation import Budget, Finding, NotConfirmed, Verdict
from tipcal.dynamics.constant_runs import ConstantRun, ConstantRuns, Outcome
from tipcal.dynamics.continuation import WAY_BACK
from tipcal.dynamics.losses import Loss, with_known_rates
from tipcal.dynamics.question import (
    MAX_JUMPS,
    Diagram,
    Jump,
    Question,
    describe_gradual_collapse,
)
from tipcal.dynamics.stepping import SteppedContinuation, Stopped, Undecided
from tipcal.errors import ModelFailure
from tipcal.model.rest import Rest
from tipcal.simulation.simulator import Simulator

_WIDEST = 0.5  # of the distance from the start: a wider bracket says too little to be given
_BLIND = 0.25  # of the distance to the limit: so long a stretch must not hide the recovery
_POINTS_ON_THE_WAY = 2  # at which the answer is checked. Each takes two launches.
_CHECK_LENGTH = 100  # timescales, at least, of a run that checks


class RunSearch:
    def __init__(
        self, simulator: Simulator, question: Question, rest: Rest, timescale: float
    ) -> None:
        self.question, self.runs = question, ConstantRuns(simulator, question, rest, timescale)
        self.forward = SteppedContinuation(self.runs, self.runs.control, question.limit)
        self.diagram, self.origin = Diagram(), self.runs.control.forcing
        self.loss: Loss | None = None
        """The one that is the threshold."""
        self.stable: list[ConstantRun] = []
        """The settled runs before it."""

    def survey(self) -> Diagram:
        diagram, losses = self.diagram, self.forward.losses()
        try:
            self.loss = next(filter(self._counts, itertools.islice(losses, MAX_JUMPS)), None)
            stop = None
        except Stopped as stopped:
            stop = stopped
        end = self.loss.before.forcing if self.loss else self.question.limit
        runs = [run for branch in self.forward.branches for run in branch]
        self.stable = [
            run for run in runs if abs(run.forcing - self.origin) <= abs(end - self.origin)
        ]
        collapsed = next((run for run in self.stable if self._is_collapsed(run.level)), None)
        if collapsed is not None:
            self.loss, diagram.stable_to = None, collapsed.forcing
            diagram.cautions.append(describe_gradual_collapse(collapsed.forcing))
        elif self.loss is None:
            self._conclude_without_threshold(stop)
        else:
            self._conclude(self.loss)
        if self.loss is not None:
            self.forward.only_jumps = True
            with contextlib.suppress(Stopped):
                for loss in itertools.islice(losses, MAX_JUMPS - len(diagram.jumps)):
                    self._note(loss)
        self._draw(self.forward)
        if self.loss is not None and self.loss.has_landed:
            self._find_way_back(self.loss)
        return diagram

    def _note(self, loss: Loss) -> None:
        after = loss.after.level[0] if loss.after.outcome is Outcome.SETTLED else math.nan
        self.diagram.jumps.append(Jump(loss.forcing, loss.before.level[0], after))

    def _counts(self, loss: Loss) -> bool:
        """Note a loss of stability, and return whether it is the threshold."""
        self._note(loss)
        fails = loss.after.outcome is Outcome.FAILS
        return not self.question.collapse or fails or self._is_collapsed(*loss.after.extremes)

    def _is_collapsed(self, *levels: Array) -> bool:
        return self.question.is_collapsed(*map(self.runs.outputs, levels))

    def _conclude(self, loss: Loss) -> None:
        diagram, (near, far) = self.diagram, loss.bracket
        diagram.kind, diagram.bracket, diagram.response = (
            loss.kind,
            loss.bracket,
            loss.before.level[0],
        )
        diagram.angular_frequency = loss.angular_frequency
        if not loss.is_clear:
            reason = f"Its recovery slows towards {loss.forcing:.3g}, but its variability hides whether it stops."
        elif abs(far - near) > _WIDEST * abs(loss.forcing - self.origin):
            reason = (
                f"It leaves its state at about {loss.after.forcing:.3g}, but its variability or its "
                "rounding is too large to tell where that state ends."
            )
        else:
            if loss.is_standstill:
                diagram.cautions.append(
                    f"At {loss.forcing:.4g} its recovery all but stops, but it does not jump."
                )
            return
        self.loss, diagram.stable_to = None, loss.before.forcing
        diagram.give_up(reason)

    def _conclude_without_threshold(self, stop: Stopped | None) -> None:
        diagram = self.diagram
        diagram.stable_to = self.stable[-1].forcing
        if isinstance(stop, Undecided):
            diagram.give_up(str(stop))
        elif stop is None and diagram.stable_to != self.question.limit:
            diagram.give_up(f"None of its first {MAX_JUMPS} jumps brings the collapse.")
        elif blind := self._blind_stretch():
            diagram.give_up(
                f"No jump was seen. But from {blind[0]:.3g} to {blind[1]:.3g} its variability hides "
                "how quickly it recovers, so it may lose stability there without one."
            )
        elif stop is not None:
            diagram.cautions.append(str(stop))

    def _blind_stretch(self) -> tuple[float, float] | None:
        """Return the longest stretch over which weather hid the recovery, if that is long."""
        control = self.runs.control
        if (control.variability <= JITTER * np.abs(control.level)).all():
            return None
        seen = [run.forcing for run in (control, *with_known_rates(self.stable), self.stable[-1])]
        longest = int(np.abs(np.diff(seen)).argmax())
        first, last = seen[longest : longest + 2]
        is_long = abs(last - first) > _BLIND * abs(self.question.limit - self.origin)
        return (first, last) if is_long else None

    def _find_way_back(self, loss: Loss) -> None:
        far = self.origin - WAY_BACK * (self.question.limit - self.origin)
        step = abs(loss.after.forcing - loss.before.forcing)
        jump = np.abs(loss.after.level - loss.before.level)
        back = SteppedContinuation(self.runs, loss.after, far, step, jump)
        with contextlib.suppress(Stopped):
            found = next(back.losses(), None)
            self.diagram.way_back = found.forcing if found and found.has_landed else math.nan
        self._draw(back)

    def _draw(self, search: SteppedContinuation) -> None:
        for branch in search.branches:
            self.diagram.points += [(run.forcing, run.level[0], 1.0) for run in branch]
            self.diagram.end_curve()


class RunConfirmation:
    """Longer runs than the search's, at other forcings, each after a random kick."""

    def __init__(self, search: RunSearch, budget: Budget, kick: Array) -> None:
        """`kick` is a change of the parameters that is known to move the model a little."""
        self.search, self.runs, self.budget, self.kick = search, search.runs, budget, kick

    def confirm(self) -> Verdict:
        stable, loss, generator = self.search.stable, self.search.loss, self.runs.generator
        distances = np.array([abs(run.forcing - self.search.origin) for run in stable])
        shares = np.arange(_POINTS_ON_THE_WAY) + generator.uniform(size=_POINTS_ON_THE_WAY)
        wanted = shares / _POINTS_ON_THE_WAY * 0.8 * distances[-1]
        chosen = {
            *np.abs(distances - wanted[:, None]).argmin(axis=1),
            *[len(stable) - 1] * (not loss),
        }
        try:
            for run in (stable[i] for i in sorted(chosen)):
                again = self._settled(run, run.forcing, distances[-1] / 100)
                allowed = (
                    run.uncertainty + again.uncertainty + np.ptp([r.level for r in stable], 0) / 10
                )
                if (np.abs(again.level - run.level) > allowed).any():
                    raise _contradicted(run.forcing, "did not return after a small disturbance")
            return Verdict(
                Finding.CONFIRMED, "", self._both_sides(loss) if loss else (math.nan,) * 2
            )
        except NotConfirmed as stop:
            return stop.verdict

    def _both_sides(self, loss: Loss) -> tuple[float, float]:
        near, far = loss.bracket
        width = far - near
        short, beyond = self._readable(near - width / 2), self._readable(far + width / 2)
        # Only a long kick shows the rate of a recovery above the weather.
        kick = abs(near - self.search.origin) / 5 if loss.is_standstill else abs(width) / 2
        recovered = self._settled(loss.before, short, kick)
        jump = np.abs(loss.after.level - loss.before.level) - loss.before.uncertainty
        clearest = int(np.argmax(jump / (loss.before.uncertainty + 1e-9 * np.abs(jump) + 1e-300)))

        def has_jumped(run: ConstantRun) -> bool:
            from_before, from_after = (
                abs(run.level - end.level)[clearest] for end in (loss.before, loss.after)
            )
            return bool(from_after < from_before)

        if loss.has_landed and has_jumped(recovered):
            raise _contradicted(short, "tipped already")
        tipped = self._run(recovered, beyond)
        if loss.is_standstill:
            if math.isnan(recovered.rate):
                reason = f"its variability hid the recovery from a kick at {short:.5g}"
                raise NotConfirmed(Finding.UNDECIDED, reason)
            quickest = max(run.rate for run in with_known_rates(self.search.stable))
            agrees = tipped.outcome is Outcome.SETTLED and recovered.rate < quickest / 4
        elif tipped.outcome is Outcome.SETTLED:
            agrees = has_jumped(tipped) if loss.has_landed else False
        else:
            agrees = True
        if not agrees:
            raise _contradicted(beyond, "did not do what the search had seen")
        return short, beyond

    def _readable(self, forcing: float) -> float:
        return self.runs.simulator.as_read(self.search.question.which, forcing)

    def _settled(self, origin: ConstantRun, forcing: float, kick_size: float) -> ConstantRun:
        """Return a run at `forcing` after a kick, which takes the forcing back towards its start."""
        question, changes = self.search.question, self.kick.copy()
        back = math.copysign(kick_size, self.search.origin - question.limit)
        room = abs(forcing - self.search.origin)  # The model may not be defined before its start.
        changes[question.which] = back if room > kick_size else -back
        changes *= self.runs.generator.uniform(0.5, 1, len(changes))
        changes[question.which] += forcing - origin.forcing
        try:
            run = self._run(self.runs.kicked(origin, changes), forcing)
        except ModelFailure as failure:
            raise NotConfirmed(Finding.UNDECIDED, f"at {forcing:.5g} {failure}") from None
        if run.outcome is not Outcome.SETTLED:
            raise _contradicted(forcing, "did not recover from a small disturbance")
        return run

    def _run(self, origin: ConstantRun, forcing: float) -> ConstantRun:
        least = _CHECK_LENGTH * self.runs.timescale
        if least > self.budget.left:
            raise self.budget.exhausted()
        run = self.runs.run(origin, forcing, least, most := self.budget.left)
        if run.outcome is Outcome.UNDECIDED and most < self.runs.longest:
            raise self.budget.exhausted()
        if run.outcome is Outcome.UNDECIDED:
            raise NotConfirmed(
                Finding.UNDECIDED, f"a run at {forcing:.5g} neither settled nor plainly tipped"
            )
        return run


def _contradicted(forcing: float, what: str) -> NotConfirmed:
    return NotConfirmed(Finding.CONTRADICTED, f"in a fresh run at {forcing:.5g}, the model {what}")
