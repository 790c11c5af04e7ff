"""The question at which value of a forcing the equilibrium loses its stability.

The equilibrium is followed as the forcing moves towards a limit that the user gave. If it loses its
stability several times, the rules of `collapse` say which of those jumps counts as tipping. The
distance that a search moves is that from the forcing's own value to the threshold.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tipcal.config.settings import Threshold
from tipcal.dynamics.continuation.branches import BranchSearch
from tipcal.dynamics.diagram import ThresholdFinder
from tipcal.dynamics.threshold_problem import KIND_NAMES, NONE, UNKNOWN, Diagram, ThresholdProblem
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.notices import Code, Notice
from tipcal.records.points import StoredEquilibrium, ThresholdPoint, TippingSlopes
from tipcal.records.progress import Progress
from tipcal.records.threshold import ThresholdRecord
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator
from tipcal.text import format_quantity
from tipcal.tipping.bifurcation.slopes import tipping_slopes
from tipcal.tipping.bifurcation.stored import as_assessment, as_record
from tipcal.tipping.question import Records, Settle, Subject
from tipcal.tipping.threshold import ThresholdAssessment, ThresholdQuestion


@dataclass(frozen=True, kw_only=True)
class Bifurcation(ThresholdQuestion):
    """Where does the model tip, if its forcing changes infinitely slowly?"""

    stage = "threshold"

    problem: ThresholdProblem
    settings: Threshold
    other_limit: float | None = None
    """If a scenario also takes the forcing to the other side of its own value, how far."""
    passing_time: Callable[[float], float] = lambda forcing: math.inf
    """This returns when that scenario passes a forcing. The threshold that it passes first
    counts."""

    def suits(self, at_rest: bool, by_time_means: bool) -> bool:
        return at_rest

    def measure(self, simulator: Simulator, start: Equilibrium) -> ThresholdPoint:
        assert isinstance(simulator, PythonSimulator)
        search = BranchSearch(simulator, self.problem, start)
        if search.problem.is_collapsed(start.outputs):
            raise ModelFailure("the model is past the level of `collapse` from the start")
        try:
            branch = search.find()
        except UnreliableJacobian:
            if not search.path:
                raise
            branch = None
        if branch is None or (branch.end and branch.end.kind == "jump"):
            last_branch = search.path[-1]
            last_forcing = last_branch.curve.forcing(last_branch.points[-1].position)
            raise ModelFailure(
                f"the model fails or is not smooth at {self.parameter} = "
                f"{last_forcing:.4g}, which leaves no slopes to search by; try a nearer limit, "
                "or `goal: destabilize`"
            )
        if not math.isnan(search.diagram.last_stable_forcing):
            raise ModelFailure(
                "the model passes the level of `collapse` gradually, at no threshold"
            )
        bifurcation = branch.end
        last_point = branch.points[-1]
        forcing = bifurcation.forcing if bifurcation else self.limit
        return ThresholdPoint(
            kind=bifurcation.kind if bifurcation else NONE,
            forcing=forcing,
            distance=abs(forcing - search.start_forcing),
            rate_at_limit=0.0 if bifurcation else last_point.rate,
            last_equilibrium=StoredEquilibrium.of(branch.curve.equilibrium(last_point)),
            difference_settings=last_point.linearisation.difference_settings,
        )

    def slopes(
        self, simulator: Simulator, progress: Progress, space: ParameterSpace, settle: Settle
    ) -> tuple[TippingSlopes, dict[str, str]]:
        return tipping_slopes(simulator, progress, space, self.problem.forcing_index)

    def assess(self, subject: Subject, record: None) -> ThresholdRecord:
        def announce(diagram: Diagram) -> None:
            finding = "no threshold"
            if diagram.kind != NONE:
                place = format_quantity(sum(diagram.bracket) / 2, self.unit, 6)
                finding = f"a threshold at {self.parameter} = {place} ({KIND_NAMES[diagram.kind]})"
            if diagram.kind != UNKNOWN:
                subject.announce(finding, " This has yet to be confirmed." * self.settings.confirm)

        kick = subject.kick * np.ones(len(subject.equilibrium.values))
        finder = ThresholdFinder(subject.simulator, self.problem, self.settings, kick)
        diagram = finder.find(subject.equilibrium, subject.recovery_steps, announce)
        if self.other_limit is not None:
            finder.problem = replace(self.problem, limit=self.other_limit)
            other = finder.find(subject.equilibrium, subject.recovery_steps, lambda _: None)
            if self.passing_time(sum(other.bracket) / 2) < self.passing_time(
                sum(diagram.bracket) / 2
            ):
                announce(diagram := other)
        notices = tuple(self._warnings(diagram, subject.name))
        return as_record(diagram, self.limit, self.model.dt).replace(
            initial_cautions=notices,
            problems=notices,
            confirmation_steps=finder.confirmation_steps if self.settings.confirm else None,
            confirmation_launches=finder.confirmation_launches or None,
        )

    def unanswered(self) -> ThresholdRecord:
        """Return the record of a study that failed before there was an equilibrium to follow."""
        return as_record(Diagram(kind=UNKNOWN), self.limit, self.model.dt).joined(None)

    def read(self, records: Records, version: int) -> ThresholdAssessment | None:
        record = records.get(self.stage)
        return None if record is None else as_assessment(record, version, self.model)

    def cautions(self, record: ThresholdRecord, names: Sequence[str]) -> Iterable[Notice]:
        # Beside a forced threshold, these are about the bifurcation and not about that one.
        prefix = "" if self.is_stated else "Under slow forcing: "
        return [notice.after(prefix) for notice in record.problems]

    def _warnings(self, diagram: Diagram, name: str) -> Iterator[Notice]:
        """Yield the warnings about the diagram of the model that is called `name`."""
        subject = f"The {name}'s threshold in {self.parameter}"
        if diagram.reason:
            yield Code.THRESHOLD_UNKNOWN.notice(f"{subject} is unknown. {diagram.reason}")
        for caution in diagram.cautions:
            yield caution.code.notice(f"{subject}: {caution[0].lower()}{caution[1:]}")
        if diagram.kind == NONE and diagram.jumps:
            yield Code.OTHER_JUMPS.notice(
                f"{subject}: the equilibrium loses stability at {diagram.jumps[0].forcing:.5g}, "
                "but neither that nor any later jump meets the condition that `collapse` sets."
            )
        if self.problem.collapse or diagram.kind == UNKNOWN or len(diagram.jumps) < 2:
            return
        # Without `collapse` the first jump counts. The user may have meant a larger, later one.
        sizes = np.abs([jump.after - jump.before for jump in diagram.jumps])
        if (sizes > 2 * sizes[0]).any():
            largest = int(np.nanargmax(sizes))
            yield Code.OTHER_JUMPS.notice(
                f"{subject} is the first of {len(sizes)} jumps, and moves {self.observable} by "
                f"{sizes[0]:.3g}. The one at {diagram.jumps[largest].forcing:.5g} moves it by "
                f"{sizes[largest]:.3g}. Say which counts with `collapse`."
            )
