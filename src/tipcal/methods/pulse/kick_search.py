"""The search for a kick whose response is linear, above the noise, and followed for long enough.

A kick is a small, sustained change of one parameter, the forcing. A plan gives its size and the
length of the runs, and a trial is the set of runs for one plan. Each trial either ends the search
or shows how the plan is to change. Noise here means rounding errors and internal variability.

The kicked runs follow an unkicked lead-in run, because the runs with offset parameters, with which
they are later compared, need one to settle. The unkicked run of one trial is the next's lead-in.
"""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.settling.run_lengths import step_limit
from tipcal.errors import ModelFailure, NotSettled
from tipcal.methods.pulse.kicks import Kicker, KickPlan, kick_settings
from tipcal.methods.pulse.trial import MAX_RESIZING, Trial
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import RunSegment

_MAX_TRIALS = 14
"""The search gives up after this many plans. More would allow a worse first guess, but each trial
of a hopeless model costs up to five runs."""
_MIN_LENGTH_SHARE = 0.5
"""A run is repeated if it has less than this share of the length that it needs. A larger share
repeats more runs, and a smaller one relies more on extrapolation."""

# Higher limits would accept trials with misleading fits. Lower ones would refuse more models.
_MAX_NONLINEARITY = 0.1
"""A trial is unusable if its response departs from linearity by more than this share."""
_MAX_RELATIVE_NOISE = 0.03
"""A trial is unusable if its noise is this share of its response, or more."""

_POOR_ERROR = 0.1
"""A trial with a larger error is repeated even for a modest change of the kick. A lower value buys
precision with more trials."""


def find_usable_trial(kicker: Kicker, equilibrium: Equilibrium, plan: KickPlan | None) -> Trial:
    """Return a trial whose kick and length suit the model, starting the search from `plan`.

    Without a plan that has worked nearby it starts from a first guess, which it revises more
    readily. Raise a ModelFailure, which says what was wrong, if no plan works.
    """
    return _KickSearch(kicker, equilibrium, plan).run()


class _KickSearch:
    """The state that the search carries from one trial to the next."""

    def __init__(self, kicker: Kicker, equilibrium: Equilibrium, plan: KickPlan | None) -> None:
        self.kicker = kicker
        self.study = kicker.study
        self.forcing_name = kick_settings(kicker.study).parameter
        self.parameter_values = equilibrium.values
        self.is_first_guess = plan is None
        self.plan = plan or KickPlan.first_guess(kicker.study, equilibrium.values)
        """The plan to try next."""
        self.lead_in_start = equilibrium.state
        self.lead_in = kicker.run(equilibrium.state, equilibrium.values, self.plan.lead_in_steps)
        """The latest unkicked run, from whose end the next kicks start."""
        self.best: Trial | None = None
        """The best usable trial so far."""
        self.problem = ""
        """What to tell the user if no trial is usable."""
        self.last_gains: dict[int, float] = {}
        """The response per unit of kick, by the kick's sign, when it was last too large."""

    def run(self) -> Trial:
        """Return the trial with which the search ends."""
        for _ in range(_MAX_TRIALS):
            kicks = self.kicker.rounded_kicks(self.parameter_values, self.plan.kicks)
            if len(set(kicks)) < len(kicks):
                self._enlarge_rounded_kick()
                continue
            trial = self._run_plan(kicks)
            if trial is None:
                continue
            if trial.is_above_noise and trial.nonlinearity > _MAX_NONLINEARITY:
                series_by_kick = dict(zip(kicks, trial.kicked_series, strict=True))
                self._restrict_kick(series_by_kick, "the response is not proportional to the kick")
            elif trial.plan.run_steps < _MIN_LENGTH_SHARE * trial.improved_plan.run_steps:
                self._lengthen_runs(trial)
            elif self.best is not None and trial.error > 0.8 * self.best.error:
                # A trial must cut the error by a fifth to justify another.
                return min(trial, self.best, key=attrgetter("error"))
            elif not trial.relative_noise < _MAX_RELATIVE_NOISE:
                self._adopt_improved_plan(trial)  # This trial is too noisy to be used.
            elif self._is_near_best_size(trial):
                return trial
            else:
                self.best = trial
                self._adopt_improved_plan(trial)
        if self.best is None:
            raise ModelFailure(
                f"no kick in {self.forcing_name} gave a usable response: {self.problem}"
            )
        return self.best

    def _run_plan(self, kicks: Array) -> Trial | None:
        """Return the trial of these kicks, or None after a failure, which restricts the kick.

        Either way, the unkicked run becomes the next lead-in.
        """
        if self.lead_in.series.shape[1] < _MIN_LENGTH_SHARE * self.plan.lead_in_steps:
            self._advance_lead_in(self._run_after_lead_in(self.plan.lead_in_steps))
        unkicked = self._run_after_lead_in(self.plan.run_steps)
        series_by_kick = {0.0: unkicked.series}
        failure = ""
        for kick in sorted(kicks[kicks != 0], key=abs, reverse=True):
            # After a failure only the full kicks are of use. Rounding may make their sizes differ.
            is_half_kick = abs(kick) < 0.75 * np.abs(kicks).max()
            if failure and is_half_kick:
                continue
            try:
                series_by_kick[kick] = self._run_after_lead_in(self.plan.run_steps, kick).series
            except ModelFailure as error:
                failure = str(error)
        trial = None
        if failure:
            self._restrict_kick(series_by_kick, failure)
        else:
            trial = Trial(
                kicker=self.kicker,
                plan=self.plan,
                initial_state=self.lead_in_start,
                lead_in_series=self.lead_in.series,
                kicks=kicks,
                kicked_series=np.array([series_by_kick[kick] for kick in kicks]),
            )
        self._advance_lead_in(unkicked)
        return trial

    def _run_after_lead_in(self, steps: int, kick: float = 0.0) -> RunSegment:
        return self.kicker.run(self.lead_in.state, self.parameter_values, steps, kick)

    def _advance_lead_in(self, unkicked_run: RunSegment) -> None:
        """Replace the lead-in by a run that has continued from its end."""
        self.lead_in_start = self.lead_in.state
        self.lead_in = unkicked_run

    def _is_near_best_size(self, trial: Trial) -> bool:
        """Return whether a kick is so near its best size that it need not be tried again.

        Another trial is most worthwhile if this one is poor, and least if a search has already
        refined the plan at parameters nearby.
        """
        tolerated_factor: float = 3 if self.is_first_guess else 10
        if trial.error > _POOR_ERROR:
            tolerated_factor = 1.5
        return 1 / tolerated_factor < trial.improved_plan.size / trial.plan.size < tolerated_factor

    def _enlarge_rounded_kick(self) -> None:
        """Move the kick up one decimal place, because a program's input file rounds it away."""
        self.plan = replace(self.plan, size=10 * self.plan.size)
        self.problem = (
            f"the format of ${{{self.forcing_name}}} in the template rounds small kicks away; "
            "give it more digits"
        )

    def _restrict_kick(self, series_by_kick: dict[float, Array], problem: str) -> None:
        """Kick in one direction only if the response is linear in that, and otherwise less hard.

        A forcing may be unable to turn negative, or may act in one direction only. Then attempts of
        two sizes both go wrong, although on one side their responses per unit of kick agree.
        """
        gains = _gains_by_side(series_by_kick, len(self.study.observables))
        # The kicks differ by a large factor, so gains within 30 % are a sign of linearity.
        linear_sides = [
            side
            for side, gain in gains.items()
            if abs(gain - self.last_gains.get(side, math.inf)) < 0.3 * gain
        ]
        if linear_sides:
            self.plan = replace(self.plan, side=max(linear_sides, key=lambda side: gains[side]))
        else:
            self.plan = replace(self.plan, size=self.plan.size / MAX_RESIZING)
        self.last_gains = gains
        self.problem = problem

    def _adopt_improved_plan(self, trial: Trial) -> None:
        """Go on with the plan that `trial` suggests. Unless more is known, noise gets the blame."""
        self.plan = trial.improved_plan
        self.problem = self.problem or _describe_weak_response(trial)

    def _lengthen_runs(self, trial: Trial) -> None:
        """Go on with longer runs, or raise `NotSettled` if they are as long as is allowed."""
        settings = self.study.settings
        # A trial consists of several runs, so each gets a tenth of the steps allowed for settling.
        max_steps = min(settings.fixed_run.max_steps, step_limit(settings.equilibration, None) / 10)
        if trial.plan.run_steps >= max_steps:
            raise NotSettled(
                f"the model does not reach a new equilibrium within {trial.plan.run_steps:.3g} "
                f"steps of a kick in {self.forcing_name}. The kick may be changing a quantity "
                "that the model otherwise conserves"
            )
        self._adopt_improved_plan(trial)
        self.plan = replace(self.plan, run_steps=int(min(self.plan.run_steps, max_steps)))


def _gains_by_side(series_by_kick: dict[float, Array], tuned_count: int) -> dict[int, float]:
    """Return the peak response per unit of kick, for the largest kick of each sign that ran.

    Only the first `tuned_count` observables count, which are those whose stability is tuned.
    """
    gains = {}
    for kick in (max(series_by_kick), min(series_by_kick)):
        if kick != 0:
            response = (series_by_kick[kick] - series_by_kick[0.0])[:tuned_count]
            gains[int(np.sign(kick))] = np.abs(response).max() / abs(kick)
    return gains


def _describe_weak_response(trial: Trial) -> str:
    """Return a message that names the observable with the lowest ratio of signal to noise."""
    recovery = trial.response.recovery
    signal_to_noise = divide_or_zero(recovery.response_size, recovery.fit.noise + 1e-300)
    name = trial.study.observables[int(np.argmin(signal_to_noise))]
    return (
        f"{name}'s response to the kick is too small to tell from its rounding error or its "
        "internal variability. Choose another `pulse.parameter`, or write more digits"
    )
