"""The threshold of a program, or of a model that is not smooth, from runs at constant forcings."""

import contextlib
import itertools
import math

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.approach import JITTER
from tipcal.dynamics.constant_runs import ConstantRun, ConstantRuns, Outcome
from tipcal.dynamics.continuation import WAY_BACK
from tipcal.dynamics.losses import Loss, with_known_rates
from tipcal.dynamics.stepping import SteppedContinuation, Stopped, Undecided
from tipcal.dynamics.threshold_problem import (
    MAX_JUMPS,
    Diagram,
    Jump,
    ThresholdProblem,
    describe_gradual_collapse,
)
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator

_WIDEST = 0.5  # of the distance from the start: a wider bracket says too little to be given
_BLIND = 0.25  # of the distance to the limit: so long a stretch must not hide the recovery


class RunSearch:
    """Picks the threshold among the losses of stability, and looks for the way back."""

    def __init__(
        self,
        simulator: Simulator,
        question: ThresholdProblem,
        equilibrium: Equilibrium,
        timescale: float,
    ) -> None:
        self.question, self.runs = (
            question,
            ConstantRuns(simulator, question, equilibrium, timescale),
        )
        self.forward = SteppedContinuation(self.runs, self.runs.control, question.limit)
        self.diagram, self.origin = Diagram(), self.runs.control.forcing
        self.loss: Loss | None = None
        """The one that is the threshold."""
        self.stable: list[ConstantRun] = []
        """The settled runs before it."""

    def survey(self) -> Diagram:
        """Return the stable branches, the threshold, and the jumps beyond it."""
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
        """Enter the threshold in the diagram, unless weather leaves it too uncertain."""
        diagram, (near, far) = self.diagram, loss.bracket
        diagram.kind, diagram.bracket = loss.kind, loss.bracket
        diagram.response, diagram.angular_frequency = loss.before.level[0], loss.angular_frequency
        if not loss.is_clear:
            reason = (
                f"Its recovery slows towards {loss.forcing:.3g}, but its variability hides whether "
                "it stops."
            )
        elif abs(far - near) > _WIDEST * abs(loss.forcing - self.origin):
            reason = (
                f"It leaves its state at about {loss.after.forcing:.3g}, but its variability or "
                "its rounding is too large to tell where that state ends."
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
                f"No jump was seen. But from {blind[0]:.3g} to {blind[1]:.3g} its variability "
                "hides how quickly it recovers, so it may lose stability there without one."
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
