"""Finding a threshold by the quickest route that suits the model, and confirming it.

For a smooth Python model the threshold is found by continuation. It is then confirmed by *plain
runs*, which only step the model in time from disturbed states.

If continuation fails, or plain runs contradict it, the threshold is sought by runs at a series of
constant forcings. That is the only route for a model that is an external program. If fresh runs
contradict that search too, the threshold is reported as unknown.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import Threshold
from tipcal.dynamics.confirmation import Budget, Confirmed, Contradicted, Undecided
from tipcal.dynamics.continuation.branch_confirmation import BranchConfirmation
from tipcal.dynamics.continuation.survey import BranchSurvey
from tipcal.dynamics.linear.linearisation import MAX_EXHAUSTIVE_SIZE, Linearisation
from tipcal.dynamics.stepped.run_confirmation import RunConfirmation
from tipcal.dynamics.stepped.run_search import RunSearch
from tipcal.dynamics.threshold_problem import NONE, UNKNOWN, Announce, Diagram, ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Code
from tipcal.records.points import DifferenceSettings
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.random import seed_sequence
from tipcal.simulation.simulator import Simulator

_ASK_FOR_SCALE = (
    " tipcal may have misjudged how large a change of some variable matters. You can say so with "
    "`Model(scale=...)`."
)


class ThresholdFinder:
    """Finds and confirms the thresholds of one model, and counts the cost of confirming them."""

    def __init__(
        self, simulator: Simulator, problem: ThresholdProblem, settings: Threshold, kick: Array
    ) -> None:
        """`kick` is a change of all the parameters that disturbs the model a little, or zeros."""
        self.simulator = simulator
        self.problem = problem
        self.settings = settings
        self.kick = kick
        self.confirmation_steps = 0
        """The model's time steps that were spent on confirming."""
        self.confirmation_launches = 0
        """The launches of an external program that were spent on confirming."""

    def find(self, equilibrium: Equilibrium, timescale: float, announce: Announce) -> Diagram:
        """Return the diagram from an equilibrium whose slowest recovery takes `timescale` steps."""
        if self.problem.is_collapsed(equilibrium.outputs):
            return self._unknown(equilibrium, "It is past the level of `collapse` from the start.")
        objection = ""
        if isinstance(self.simulator, PythonSimulator):
            # If the model is not smooth, or fails on the way, the search by runs will tell which.
            with contextlib.suppress(ModelFailure):
                diagram, objection = self._by_continuation(self.simulator, equilibrium, announce)
                if not objection:
                    return diagram
        try:
            diagram = self._by_runs(equilibrium, timescale, announce)
        except ModelFailure as failure:
            diagram = self._unknown(equilibrium, f"At its start {failure}.")
        if isinstance(self.simulator, PythonSimulator):
            _doubt_runs_alone(diagram, self.simulator, bool(objection))
        if objection:
            diagram.cautions.append(
                Code.SOUGHT_AGAIN.notice(f"{objection} So it was sought again, by runs alone.")
            )
        return diagram

    def _unknown(self, equilibrium: Equilibrium, reason: str) -> Diagram:
        """Return the empty diagram of a search that could not leave `equilibrium`."""
        start_forcing = equilibrium.values[self.problem.forcing_index]
        return Diagram(kind=UNKNOWN, reason=reason, last_stable_forcing=start_forcing)

    def _by_continuation(
        self,
        simulator: PythonSimulator,
        equilibrium: Equilibrium,
        announce: Announce,
        settings: DifferenceSettings | None = None,
    ) -> tuple[Diagram, str]:
        """Return the diagram from continuation, and a sentence if plain runs contradict it.

        It is repeated with any finer scales, unless it finds a threshold in variables whose scales
        suit them, and plain runs agree. If a repeat fails, what was found before it stands.
        """
        survey = BranchSurvey(simulator, self.problem, equilibrium, settings=settings)
        try:
            last_stable = survey.find().points[-1].linearisation
        except ModelFailure:
            if survey.path and (finer := survey.finer_settings()):
                return self._by_continuation(simulator, equilibrium, announce, finer)
            raise
        if _has_missed_unstable_mode(last_stable):
            survey = BranchSurvey(
                simulator, self.problem, equilibrium, exhaustive=True, settings=settings
            )
            survey.find()
        if finer := survey.finer_settings(share=0.5):
            with contextlib.suppress(ModelFailure):
                return self._by_continuation(simulator, equilibrium, announce, finer)
        announce(survey.diagram)
        diagram = survey.complete_diagram()
        points = (point for branch in survey.path for point in branch.points)
        is_certain = all(point.linearisation.is_stability_certain for point in points)
        if not is_certain and last_stable.size > MAX_EXHAUSTIVE_SIZE:
            diagram.cautions.append(
                Code.SEARCH_INCOMPLETE.notice(
                    f"Beyond {MAX_EXHAUSTIVE_SIZE} variables only the least stable modes are "
                    "searched for, so its stability on the way is not certain."
                )
            )
        generator = np.random.default_rng(seed_sequence(self.problem.seed, "confirmation"))
        contradiction = self._confirm(
            diagram, lambda budget: BranchConfirmation(survey.path, budget, generator).confirm()
        )
        if not contradiction:
            return diagram, ""
        if finer := survey.finer_settings():
            with contextlib.suppress(ModelFailure):
                again, objection = self._by_continuation(simulator, equilibrium, announce, finer)
                if objection or again.kind != NONE:
                    return again, objection
        return diagram, f"Continuation found {_describe_threshold(diagram)}, but {contradiction}."

    def _by_runs(self, equilibrium: Equilibrium, timescale: float, announce: Announce) -> Diagram:
        """Return the diagram from runs, without its threshold if fresh runs contradict that."""
        search = RunSearch(self.simulator, self.problem, equilibrium, timescale)
        diagram = search.find_diagram(announce)
        contradiction = self._confirm(
            diagram, lambda budget: RunConfirmation(search, budget, self.kick).confirm()
        )
        if contradiction:
            claim = _describe_threshold(diagram)
            diagram.withdraw_threshold(f"The search found {claim}, but {contradiction}.")
            diagram.cautions = []
            diagram.last_stable_forcing = search.start_forcing
        return diagram

    def _confirm(self, diagram: Diagram, check: Callable[[Budget], Confirmed]) -> str:
        """Enter the result of `check` in the diagram, and return any clause that contradicts it.

        Nothing is checked if the settings ask for no confirmation, or if the threshold is unknown.
        """
        if not self.settings.confirm or diagram.kind == UNKNOWN:
            return ""
        simulator = self.simulator
        steps_before = simulator.steps
        launches_before = simulator.launches or 0
        contradiction = ""
        diagram.confirmed = False
        try:
            budget = Budget(simulator, self.settings.confirm_steps)
            diagram.confirmed_between, diagram.is_abrupt = check(budget)
            diagram.confirmed = True
        except Contradicted as reason:
            contradiction = str(reason)
        except Undecided as reason:
            diagram.cautions.append(
                Code.NOT_CONFIRMED.notice(f"This could not be confirmed, because {reason}.")
            )
        self.confirmation_steps += simulator.steps - steps_before
        self.confirmation_launches += (simulator.launches or 0) - launches_before
        return contradiction


def _doubt_runs_alone(diagram: Diagram, simulator: PythonSimulator, is_disputed: bool) -> None:
    """Withdraw a finding of no threshold that runs may owe to their blindness, and ask for help."""
    if diagram.kind == NONE and not diagram.jumps and (is_disputed or simulator.has_guessed_scale):
        blindness = "a small jump" if is_disputed else "one if a variable starts at zero"
        diagram.withdraw_threshold(f"Runs alone find none, but they can miss {blindness}.")
        diagram.confirmed = False
    if diagram.kind == UNKNOWN and np.isnan(simulator.model.scale).any():
        diagram.reason += _ASK_FOR_SCALE


def _has_missed_unstable_mode(supposedly_stable: Linearisation) -> bool:
    """Return whether all eigenvalues show a growing mode, where only a few had been searched for.

    It is False for a model that is too large for all its eigenvalues to be computed.
    """
    if supposedly_stable.is_stability_certain or supposedly_stable.size > MAX_EXHAUSTIVE_SIZE:
        return False
    complete = supposedly_stable.with_entries(supposedly_stable.entries, exhaustive=True)
    return complete.decay_rate <= 0


def _describe_threshold(diagram: Diagram) -> str:
    threshold = np.mean(diagram.bracket)
    return "no threshold" if np.isnan(threshold) else f"a threshold at {threshold:.5g}"
