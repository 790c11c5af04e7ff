"""Finding a threshold by the quickest route that suits the model, and confirming it by plain runs.

A smooth Python model is followed by continuation. If that breaks off, or plain runs contradict it,
the search is repeated by runs, as it is for a program. If fresh runs contradict that too, the
threshold is unknown.
"""

from collections.abc import Callable

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import Threshold
from tipcal.dynamics.branches import BranchSearch
from tipcal.dynamics.by_runs import RunSearch
from tipcal.dynamics.confirmation import BranchConfirmation, Budget, Finding, Verdict
from tipcal.dynamics.linearisation import EXHAUSTIVE
from tipcal.dynamics.run_confirmation import RunConfirmation
from tipcal.dynamics.threshold_problem import UNKNOWN, Diagram, ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.random import seed_sequence
from tipcal.simulation.simulator import Simulator


class ThresholdFinder:
    def __init__(
        self, simulator: Simulator, question: ThresholdProblem, settings: Threshold, kick: Array
    ) -> None:
        """`kick` is a change of the parameters that disturbs a program a little; it may be zero."""
        self.simulator, self.question, self.settings, self.kick = (
            simulator,
            question,
            settings,
            kick,
        )
        self.confirmation_steps = self.confirmation_launches = 0
        """The share of the simulator's work that went into confirming."""

    def find(self, equilibrium: Equilibrium, timescale: float) -> Diagram:
        """Return the diagram from an equilibrium whose slowest recovery takes `timescale` steps."""
        if self.question.is_collapsed(equilibrium.outputs):
            return self._unknown(equilibrium, "It is past the level of `collapse` from the start.")
        objection = ""
        if isinstance(self.simulator, PythonSimulator):
            try:
                diagram, objection = self._by_continuation(self.simulator, equilibrium)
                if not objection:
                    return diagram
            except ModelFailure:
                pass  # The model is not smooth, or it fails on the way. Runs will tell which.
        try:
            diagram = self._by_runs(equilibrium, timescale)
        except ModelFailure as failure:
            diagram = self._unknown(equilibrium, f"At its start {failure}.")
        if objection:
            diagram.cautions.append(f"{objection} So it was sought again, by runs alone.")
        return diagram

    def _unknown(self, equilibrium: Equilibrium, reason: str) -> Diagram:
        return Diagram(
            kind=UNKNOWN, reason=reason, stable_to=equilibrium.values[self.question.which]
        )

    def _by_continuation(
        self, simulator: PythonSimulator, equilibrium: Equilibrium
    ) -> tuple[Diagram, str]:
        """Return the diagram, and what plain runs have against it."""
        search = BranchSearch(simulator, self.question, equilibrium)
        diagram = search.survey()
        last = search.path[-1].nodes[-1].linear
        if last.size > EXHAUSTIVE and not last.exhaustive:
            diagram.cautions.append(
                f"Beyond {EXHAUSTIVE} variables only the least stable modes are searched for, so "
                "its stability on the way is not certain."
            )
        elif not last.exhaustive and last.with_entries(last.entries, exhaustive=True).rate <= 0:
            search = BranchSearch(simulator, self.question, equilibrium, exhaustive=True)
            diagram = search.survey()
        generator = np.random.default_rng(seed_sequence(self.question.seed, "confirmation"))
        verdict = self._confirm(
            diagram, lambda budget: BranchConfirmation(budget, generator).confirm(search.path)
        )
        if verdict is None or verdict.finding is not Finding.CONTRADICTED:
            return diagram, ""
        return diagram, f"Continuation found {_claim(diagram)}, but {verdict.reason}."

    def _by_runs(self, equilibrium: Equilibrium, timescale: float) -> Diagram:
        search = RunSearch(self.simulator, self.question, equilibrium, timescale)
        diagram = search.survey()
        verdict = self._confirm(
            diagram, lambda budget: RunConfirmation(search, budget, self.kick).confirm()
        )
        if verdict is not None and verdict.finding is Finding.CONTRADICTED:
            diagram.give_up(f"The search found {_claim(diagram)}, but {verdict.reason}.")
            diagram.cautions, diagram.stable_to = [], search.origin
        return diagram

    def _confirm(self, diagram: Diagram, check: Callable[[Budget], Verdict]) -> Verdict | None:
        """Enter the verdict of `check` in the diagram, unless there is nothing to be checked."""
        simulator = self.simulator
        if not self.settings.confirm or diagram.kind == UNKNOWN:
            return None
        steps, launches = simulator.steps, simulator.launches or 0
        verdict = check(Budget(simulator, self.settings.confirm_steps))
        self.confirmation_steps += simulator.steps - steps
        self.confirmation_launches += (simulator.launches or 0) - launches
        diagram.confirmed = verdict.finding is Finding.CONFIRMED
        diagram.confirmed_between = verdict.between
        if verdict.finding is Finding.UNDECIDED:
            diagram.cautions.append(f"This could not be confirmed, because {verdict.reason}.")
        return verdict


def _claim(diagram: Diagram) -> str:
    threshold = np.mean(diagram.bracket)
    return "no threshold" if np.isnan(threshold) else f"a threshold at {threshold:.5g}"
