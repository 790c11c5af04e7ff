"""Checking what a search by runs found, with longer runs that each follow a random kick."""

import math

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.by_runs import RunSearch
from tipcal.dynamics.confirmation import Budget, Finding, NotConfirmed, Verdict
from tipcal.dynamics.constant_runs import ConstantRun, Outcome
from tipcal.dynamics.losses import Loss, clearest_series, with_known_rates
from tipcal.errors import ModelFailure

_POINTS_ON_THE_WAY = 2  # at which the model must recover. Each takes two launches.
_SHORTEST_RUN = 100  # timescales
_RETURNED = 0.1  # of the whole response: a run that ends this near its old level has come back


class RunConfirmation:
    def __init__(self, search: RunSearch, budget: Budget, kick: Array) -> None:
        """`kick` is a change of the parameters that is known to move the model a little."""
        self.search, self.runs, self.budget, self.kick = search, search.runs, budget, kick

    def confirm(self) -> Verdict:
        """Return what fresh runs say of the way to the threshold or the limit, and of its end."""
        try:
            self._require_recovery_on_the_way()
            if self.search.loss is None:
                return Verdict(Finding.CONFIRMED)
            return Verdict(Finding.CONFIRMED, "", self._both_sides(self.search.loss))
        except NotConfirmed as stop:
            return stop.verdict

    def _require_recovery_on_the_way(self) -> None:
        stable, count = self.search.stable, _POINTS_ON_THE_WAY
        distances = np.array([abs(run.forcing - self.search.origin) for run in stable])
        shares = (np.arange(count) + self.runs.generator.uniform(size=count)) / count
        chosen = set(np.abs(distances - 0.8 * distances[-1] * shares[:, None]).argmin(axis=1))
        if self.search.loss is None:
            chosen.add(len(stable) - 1)
        allowed = _RETURNED * np.ptp([run.level for run in stable], axis=0)
        for run in (stable[i] for i in sorted(chosen)):
            again = self._settled_after_kick(run, run.forcing, distances[-1] / 100)
            if (
                np.abs(again.level - run.level) > run.uncertainty + again.uncertainty + allowed
            ).any():
                raise _contradicted(run.forcing, "did not return after a small disturbance")

    def _both_sides(self, loss: Loss) -> tuple[float, float]:
        """Return the forcings, half a bracket's width to either side, at which runs have agreed."""
        (near, far), which = loss.bracket, self.search.question.which
        margin, as_read = (far - near) / 2, self.runs.simulator.as_read
        short, beyond = as_read(which, near - margin), as_read(which, far + margin)
        # Only a long kick shows the rate of a recovery above the weather.
        kick_size = abs(near - self.search.origin) / 5 if loss.is_standstill else abs(margin)
        recovered = self._settled_after_kick(loss.before, short, kick_size)
        if _has_jumped(recovered, loss):
            raise _contradicted(short, "tipped already")
        tipped = self._run(recovered, beyond)
        if loss.is_standstill:
            agrees = tipped.outcome is Outcome.SETTLED and self._is_slow(recovered)
        else:
            agrees = tipped.outcome is not Outcome.SETTLED or _has_jumped(tipped, loss)
        if not agrees:
            raise _contradicted(beyond, "did not do what the search had seen")
        return short, beyond

    def _is_slow(self, run: ConstantRun) -> bool:
        if math.isnan(run.rate):
            reason = f"its variability hid the recovery from a kick at {run.forcing:.5g}"
            raise NotConfirmed(Finding.UNDECIDED, reason)
        return run.rate < max(other.rate for other in with_known_rates(self.search.stable)) / 4

    def _settled_after_kick(self, origin: ConstantRun, forcing: float, size: float) -> ConstantRun:
        """Return a run at `forcing`, after that was moved by up to `size` towards its start."""
        question, changes = self.search.question, self.kick.copy()
        back = math.copysign(size, self.search.origin - question.limit)
        room = abs(forcing - self.search.origin)  # The model may not be defined before its start.
        changes[question.which] = back if room > size else -back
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
        """Return a run that has shown something, or end the confirmation."""
        least, most = _SHORTEST_RUN * self.runs.timescale, self.budget.left
        if least > most:
            raise self.budget.exhausted()
        run = self.runs.run(origin, forcing, least, most)
        if run.outcome is not Outcome.UNDECIDED:
            return run
        if most < self.runs.longest:
            raise self.budget.exhausted()
        reason = f"a run at {forcing:.5g} neither settled nor plainly tipped"
        raise NotConfirmed(Finding.UNDECIDED, reason)


def _has_jumped(run: ConstantRun, loss: Loss) -> bool:
    """Return whether a run has ended nearer to where the model landed than to where it had been."""
    series = clearest_series(np.abs(loss.after.level - loss.before.level), loss.before)
    to_before, to_after = (abs(run.level - end.level)[series] for end in (loss.before, loss.after))
    return loss.has_landed and bool(to_after < to_before)


def _contradicted(forcing: float, what: str) -> NotConfirmed:
    return NotConfirmed(Finding.CONTRADICTED, f"in a fresh run at {forcing:.5g}, the model {what}")
