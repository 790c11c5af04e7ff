"""Checking a threshold that `run_search` has found, with fresh and longer runs.

The bracket is the interval of forcing that should contain the threshold. A kick is a temporary
random change of the parameters, which disturbs a model whose state cannot be set. The model must
recover from a kick at a few forcings before the threshold, and just short of the bracket. Just
beyond the bracket, it must tip.
"""

import math

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.confirmation import Budget, Confirmed, Contradicted, Undecided
from tipcal.dynamics.settling.run_lengths import LONG_RUN_TIMESCALES
from tipcal.dynamics.stepped.losses import (
    MIN_RELATIVE_BRACKET_WIDTH,
    StabilityLoss,
    clearest_series,
    with_known_rates,
)
from tipcal.dynamics.stepped.run_outcome import ConstantRun, Outcome
from tipcal.dynamics.stepped.run_search import RunSearch
from tipcal.errors import ModelFailure

_INTERMEDIATE_CHECKS = 2
"""Recovery is checked at this many forcings between the start and the threshold. More would more
surely catch an instability that the search passed over, but each launches a program twice."""
_RETURN_TOLERANCE = 0.1
"""A kicked run has returned if it ends within this fraction of the whole response to the forcing
from its earlier level. A smaller fraction takes drift for tipping; a larger misses small jumps."""


class RunConfirmation:
    """The check of one search, within a budget of model steps.

    `kick` is a change of the parameters that is known to move the model a little. It may be zero,
    as the forcing is always kicked too.
    """

    def __init__(self, search: RunSearch, budget: Budget, kick: Array) -> None:
        self._search = search
        self._runs = search.runs
        self._budget = budget
        self._kick = kick

    def confirm(self) -> Confirmed:
        """Return what fresh runs show. Raise `NotConfirmed` if they disagree, or cannot tell."""
        self._require_recovery_before_threshold()
        if self._search.loss is None:
            return Confirmed()
        return self._check_both_sides(self._search.loss)

    def _require_recovery_before_threshold(self) -> None:
        """Raise `NotConfirmed` unless a sample of the stable runs return after a kick."""
        stable_runs = self._search.stable_runs
        tolerance = _RETURN_TOLERANCE * np.ptp([run.settled_mean for run in stable_runs], axis=0)
        kick_size = MIN_RELATIVE_BRACKET_WIDTH * abs(
            stable_runs[-1].forcing - self._search.start_forcing
        )
        for run in self._sample_stable_runs():
            repeat = self._settle_after_kick(run, run.forcing, kick_size)
            allowed = run.uncertainty + repeat.uncertainty + tolerance
            if (np.abs(repeat.settled_mean - run.settled_mean) > allowed).any():
                raise _contradiction(run.forcing, "did not return after a small disturbance")

    def _sample_stable_runs(self) -> list[ConstantRun]:
        """Return a stratified random sample of the stable runs, with the last if none tipped."""
        stable_runs = self._search.stable_runs
        distances = np.array([abs(run.forcing - self._search.start_forcing) for run in stable_runs])
        count = _INTERMEDIATE_CHECKS
        fractions = (np.arange(count) + self._runs.generator.uniform(size=count)) / count
        # The last fifth is left out, as even a small kick may tip a model so near its threshold.
        targets = 0.8 * distances[-1] * fractions
        indices = {int(np.abs(distances - target).argmin()) for target in targets}
        if self._search.loss is None:
            indices.add(len(stable_runs) - 1)
        return [stable_runs[index] for index in sorted(indices)]

    def _check_both_sides(self, loss: StabilityLoss) -> Confirmed:
        """Return what runs show half a bracket's width outside each end, if they agree with it."""
        near_end, far_end = loss.bracket
        margin = (far_end - near_end) / 2
        forcing_index = self._search.problem.forcing_index
        forcing_before = self._runs.simulator.as_read(forcing_index, near_end - margin)
        forcing_beyond = self._runs.simulator.as_read(forcing_index, far_end + margin)
        # Without a jump, the evidence is a slow recovery, which only a large kick lifts above the
        # model's internal variability.
        kick_size = (
            abs(near_end - self._search.start_forcing) / 5 if loss.is_continuous else abs(margin)
        )

        run_before = self._settle_after_kick(loss.before, forcing_before, kick_size)
        if _has_jumped(run_before, loss):
            raise _contradiction(forcing_before, "had already tipped")
        run_beyond = self._decided_run(run_before, forcing_beyond)
        if loss.is_continuous:
            agrees = run_beyond.outcome is Outcome.SETTLED and self._recovers_slowly(run_before)
        else:
            agrees = run_beyond.outcome is not Outcome.SETTLED or _has_jumped(run_beyond, loss)
        if not agrees:
            raise _contradiction(forcing_beyond, "did not lose stability as it had in the search")
        return Confirmed((forcing_before, forcing_beyond), _is_abrupt(run_beyond, loss))

    def _recovers_slowly(self, run: ConstantRun) -> bool:
        """Return whether a run's recovery rate is below a quarter of the fastest in the search."""
        if math.isnan(run.rate):
            raise Undecided(f"its variability hid the recovery from a kick at {run.forcing:.5g}")
        fastest_rate = max(other.rate for other in with_known_rates(self._search.stable_runs))
        return run.rate < fastest_rate / 4

    def _settle_after_kick(
        self, previous: ConstantRun, forcing: float, kick_size: float
    ) -> ConstantRun:
        """Return a settled run at `forcing` that follows a kick, or raise `NotConfirmed`.

        The kick starts from the end of `previous`. It moves the forcing by up to `kick_size`
        towards the start, unless that would pass the start, where the model may not be defined.
        """
        problem = self._search.problem
        towards_start = math.copysign(kick_size, self._search.start_forcing - problem.limit)
        has_room = abs(forcing - self._search.start_forcing) > kick_size
        changes = self._kick.copy()
        changes[problem.forcing_index] = towards_start if has_room else -towards_start
        changes *= self._runs.generator.uniform(0.5, 1, len(changes))
        changes[problem.forcing_index] += forcing - previous.forcing
        try:
            run = self._decided_run(self._runs.kicked(previous, changes), forcing)
        except ModelFailure as failure:
            raise Undecided(f"at {forcing:.5g} {failure}") from None
        if run.outcome is not Outcome.SETTLED:
            raise _contradiction(forcing, "did not recover from a small disturbance")
        return run

    def _decided_run(self, previous: ConstantRun, forcing: float) -> ConstantRun:
        """Return a long run that has settled, oscillates or fails, or raise `NotConfirmed`."""
        min_steps = LONG_RUN_TIMESCALES * self._runs.timescale
        affordable_steps = self._budget.remaining_steps
        if min_steps > affordable_steps:
            raise self._budget.exhaustion_error()
        run = self._runs.run(previous, forcing, min_steps, affordable_steps)
        if run.outcome is not Outcome.UNDECIDED:
            return run
        if affordable_steps < self._runs.max_steps:
            raise self._budget.exhaustion_error()
        raise Undecided(f"a run at {forcing:.5g} neither settled nor plainly tipped")


def _has_jumped(run: ConstantRun, loss: StabilityLoss) -> bool:
    """Return whether a run has ended nearer to the equilibrium after a jump than to that before."""
    series = clearest_series(
        np.abs(loss.after.settled_mean - loss.before.settled_mean), loss.before
    )
    distance_to_before = abs(run.settled_mean[series] - loss.before.settled_mean[series])
    distance_to_after = abs(run.settled_mean[series] - loss.after.settled_mean[series])
    return loss.reaches_new_equilibrium and bool(distance_to_after < distance_to_before)


def _is_abrupt(beyond: ConstantRun, loss: StabilityLoss) -> bool | None:
    """Return whether a loss is abrupt, from two runs past it, or None if they do not show that."""
    if loss.is_continuous or loss.reaches_new_equilibrium:
        return loss.reaches_new_equilibrium
    if not (beyond.outcome is loss.after.outcome is Outcome.OSCILLATES):
        return True if loss.kind == "fold" else None
    # `beyond` is at least 1.7 times as far past the threshold. An amplitude that grows gradually,
    # as the root of that distance, is then 1.3 times as large. Both bounds leave room for errors.
    series = clearest_series(loss.after.variability, loss.before)
    growth = beyond.variability[series] / loss.after.variability[series]
    return bool(growth < 1.1) if not 1.1 <= growth <= 1.25 else None


def _contradiction(forcing: float, behaviour: str) -> Contradicted:
    """Return the exception for a run whose `behaviour` contradicts the search."""
    return Contradicted(f"in a fresh run at {forcing:.5g}, the model {behaviour}")
