"""Finding a model's threshold from runs at constant forcings, without any derivatives.

This serves programs and models that are not smooth. The forcing moves from its starting value to a
limit. `stepped_continuation` finds the losses of stability on the way. The threshold is the first
of them or, if the user has set levels of `collapse`, the first that takes an output past such a
level. The forcing is then reversed, to find the return threshold, at which the model jumps back.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.continuation.arclength import MAX_BACKWARD_RANGE
from tipcal.dynamics.settling.approach import RELATIVE_NOISE_FLOOR
from tipcal.dynamics.stepped.constant_runs import ConstantRuns
from tipcal.dynamics.stepped.losses import StabilityLoss, with_known_rates
from tipcal.dynamics.stepped.run_outcome import ConstantRun, Outcome
from tipcal.dynamics.stepped.stepped_continuation import (
    SearchStopped,
    StabilityUnknown,
    SteppedContinuation,
)
from tipcal.dynamics.threshold_problem import (
    MAX_JUMPS,
    Announce,
    Diagram,
    Jump,
    ThresholdProblem,
    describe_gradual_collapse,
)
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Code
from tipcal.simulation.simulator import Simulator

_MAX_BRACKET_WIDTH = 0.5
"""A threshold is reported as unknown if its bracket is wider than this fraction of its distance
from the start. A larger fraction reports more thresholds of noisy models, but vaguer ones."""
_MAX_UNMEASURED_STRETCH = 0.25
"""A model is not called stable if variability hid its recovery over more than this fraction of the
interval of forcing. A larger fraction risks missing a loss of stability that makes no jump, and a
smaller one leaves more noisy models without an answer."""


class RunSearch:
    """One search for a threshold, from an equilibrium whose slowest recovery takes `timescale`."""

    def __init__(
        self,
        simulator: Simulator,
        problem: ThresholdProblem,
        equilibrium: Equilibrium,
        timescale: float,
    ) -> None:
        self.problem = problem
        self.runs = ConstantRuns(simulator, problem, equilibrium, timescale)
        self.start_forcing = self.runs.control.forcing
        """The starting forcing."""
        self.loss: StabilityLoss | None = None
        """The loss of stability that is the threshold, once it is found."""
        self.stable_runs: list[ConstantRun] = []
        """The settled runs before the threshold, or all of them if there is none."""
        self._forward = SteppedContinuation(self.runs, self.runs.control, problem.limit)
        self._diagram = Diagram()

    def find_diagram(self, announce: Announce) -> Diagram:
        """Return the diagram of the stable branches, the threshold, and the jumps beyond it."""
        losses = self._forward.losses()
        interruption = None
        try:
            self.loss = self._find_threshold(losses)
        except SearchStopped as stopped:
            interruption = stopped
        self.stable_runs = self._runs_up_to(
            self.loss.before.forcing if self.loss else self.problem.limit
        )

        collapsed_runs = [run for run in self.stable_runs if self._is_collapsed(run.settled_mean)]
        if collapsed_runs:
            self.loss = None
            self._diagram.last_stable_forcing = collapsed_runs[0].forcing
            self._diagram.cautions.append(describe_gradual_collapse(collapsed_runs[0].forcing))
        elif self.loss is None:
            self._conclude_without_threshold(interruption)
        else:
            self._conclude(self.loss)

        announce(self._diagram)
        if self.loss is not None and self.problem.way_back:
            self._record_later_jumps(losses)
        self._record_branches(self._forward)
        if self.loss is not None and self.problem.way_back and self.loss.reaches_new_equilibrium:
            self._find_return_threshold(self.loss)
        return self._diagram

    def _find_threshold(self, losses: Iterator[StabilityLoss]) -> StabilityLoss | None:
        """Return the first loss that counts as the threshold, and record all up to it."""
        for loss in itertools.islice(losses, MAX_JUMPS):
            self._record_jump(loss)
            if (
                not self.problem.collapse
                or loss.after.outcome is Outcome.FAILS
                or self._is_collapsed(*loss.after.extremes)
            ):
                return loss
        return None

    def _runs_up_to(self, forcing: float) -> list[ConstantRun]:
        """Return the accepted runs from the start up to `forcing`."""
        distance = abs(forcing - self.start_forcing)
        runs = itertools.chain.from_iterable(self._forward.branches)
        return [run for run in runs if abs(run.forcing - self.start_forcing) <= distance]

    def _is_collapsed(self, *levels: Array) -> bool:
        """Return whether any of these levels of a run's series is past a level of `collapse`."""
        return self.problem.is_collapsed(*map(self.runs.as_outputs, levels))

    def _conclude(self, loss: StabilityLoss) -> None:
        """Enter the threshold in the diagram, and withdraw it if it is too uncertain."""
        diagram = self._diagram
        diagram.kind = loss.kind
        diagram.bracket = loss.bracket
        diagram.response = loss.before.settled_mean[0]
        diagram.angular_frequency = loss.angular_frequency
        if reason := self._why_too_uncertain(loss):
            self.loss = None
            diagram.last_stable_forcing = loss.before.forcing
            diagram.withdraw_threshold(reason)
        elif loss.is_continuous:
            diagram.cautions.append(
                Code.NO_JUMP.notice(
                    f"At {loss.forcing:.4g} its recovery all but stops, but it does not jump."
                )
            )

    def _why_too_uncertain(self, loss: StabilityLoss) -> str | None:
        """Return the reason why a loss cannot be given as the threshold, or None if it can."""
        if not loss.is_certain:
            return (
                f"Its recovery slows towards {loss.forcing:.3g}, but its variability hides whether "
                "it stops."
            )
        near_end, far_end = loss.bracket
        if abs(far_end - near_end) > _MAX_BRACKET_WIDTH * abs(loss.forcing - self.start_forcing):
            return (
                f"It leaves its state at about {loss.after.forcing:.3g}, but its variability or "
                "its rounding is too large to tell where that state ends."
            )
        return None

    def _conclude_without_threshold(self, interruption: SearchStopped | None) -> None:
        """Enter how far the model stayed stable, and any reason why a threshold may be missed."""
        diagram = self._diagram
        diagram.last_stable_forcing = self.stable_runs[-1].forcing
        if isinstance(interruption, StabilityUnknown):
            diagram.withdraw_threshold(str(interruption))
        elif interruption is None and diagram.last_stable_forcing != self.problem.limit:
            diagram.withdraw_threshold(f"None of its first {MAX_JUMPS} jumps brings the collapse.")
        elif stretch := self._long_unmeasured_stretch():
            diagram.withdraw_threshold(
                f"No jump was seen. But from {stretch[0]:.3g} to {stretch[1]:.3g} its variability "
                "hides how quickly it recovers, so it may lose stability there without one."
            )
        elif interruption is not None:
            diagram.cautions.append(Code.SEARCH_INCOMPLETE.notice(str(interruption)))

    def _long_unmeasured_stretch(self) -> tuple[float, float] | None:
        """Return the ends of a long stretch in which variability hid the recovery, or None."""
        control = self.runs.control
        if (control.variability <= RELATIVE_NOISE_FLOOR * np.abs(control.settled_mean)).all():
            return None
        runs = [control, *with_known_rates(self.stable_runs), self.stable_runs[-1]]
        stretches = itertools.pairwise(run.forcing for run in runs)
        first, last = max(stretches, key=lambda ends: abs(ends[1] - ends[0]))
        max_length = _MAX_UNMEASURED_STRETCH * abs(self.problem.limit - self.start_forcing)
        return (first, last) if abs(last - first) > max_length else None

    def _record_later_jumps(self, losses: Iterator[StabilityLoss]) -> None:
        """Go on from the threshold towards the limit, and record the jumps on the way."""
        self._forward.jumps_only = True
        with contextlib.suppress(SearchStopped):
            for loss in itertools.islice(losses, MAX_JUMPS - len(self._diagram.jumps)):
                self._record_jump(loss)

    def _find_return_threshold(self, loss: StabilityLoss) -> None:
        """Follow the state after the threshold backwards, and record where it jumps."""
        backward = SteppedContinuation(
            self.runs,
            start=loss.after,
            end=self.start_forcing - MAX_BACKWARD_RANGE * (self.problem.limit - self.start_forcing),
            min_increment=abs(loss.after.forcing - loss.before.forcing),
            known_range=np.abs(loss.after.settled_mean - loss.before.settled_mean),
        )
        with contextlib.suppress(SearchStopped):
            losses = itertools.islice(backward.losses(), MAX_JUMPS)
            first_loss = next((each for each in losses if not self._stays_collapsed(each)), None)
            if first_loss is not None and first_loss.reaches_new_equilibrium:
                self._diagram.return_threshold = first_loss.forcing
        self._record_branches(backward)

    def _stays_collapsed(self, loss: StabilityLoss) -> bool:
        return loss.reaches_new_equilibrium and self._is_collapsed(loss.after.settled_mean)

    def _record_jump(self, loss: StabilityLoss) -> None:
        level_after = (
            loss.after.settled_mean[0] if loss.after.outcome is Outcome.SETTLED else math.nan
        )
        self._diagram.jumps.append(Jump(loss.forcing, loss.before.settled_mean[0], level_after))

    def _record_branches(self, continuation: SteppedContinuation) -> None:
        """Add each branch to the diagram as a curve. Runs find only stable points, marked by 1."""
        for branch in continuation.branches:
            self._diagram.points += [(run.forcing, run.settled_mean[0], 1.0) for run in branch]
            self._diagram.end_curve()
