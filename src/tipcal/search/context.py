"""What a stage of an iteration is given: the study, earlier records, and the method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.study import Study
from tipcal.dynamics.settle import settle
from tipcal.model.equilibrium import Equilibrium, slowness
from tipcal.observations.counterpart import record_statistics_of
from tipcal.records.iteration import EquilibriumRecord, Point, Progress, Proposal, Update, VarFit
from tipcal.records.observed import Autocovariance
from tipcal.search.guards import require_same_basin
from tipcal.search.linear_programme import Slopes, Step
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.policy import SafeguardedPolicy, SearchPolicy
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator


@dataclass(frozen=True)
class Context:
    study: Study
    method: "SearchMethod"
    start: int
    """Which of the study's starts, from 1."""
    number: int
    """The iteration, from 1."""
    part: int
    """Which job of a stage that fans out, from 0."""
    records: dict[str, Any]
    """By stage, those that this one needs. `update` is the last iteration's."""
    new_simulator: Callable[[], Simulator]
    kept: dict[str, Any] = field(default_factory=dict)
    """What the method wants to keep from one call to the next."""

    @cached_property
    def simulator(self) -> Simulator:
        simulator = self.new_simulator()
        if "var_fit" in self.records or self.previous is not None:
            simulator.known_equilibrium = self.progress.point.equilibrium
        elif "equilibrium" in self.records:
            simulator.known_equilibrium = self.equilibrium_record.equilibrium
        return simulator

    @property
    def costs(self) -> dict[str, int | None]:
        """The model steps that this job has taken, and its launches."""
        if "simulator" not in vars(self):
            return {"steps": 0}
        return {"steps": self.simulator.steps, "launches": self.simulator.launches}

    @property
    def previous(self) -> Update | None:
        return self.records.get("update")

    @property
    def last_proposal(self) -> Proposal | None:
        return self.previous.proposal if self.previous else None

    @property
    def equilibrium_record(self) -> EquilibriumRecord:
        return self.records["equilibrium"]

    @property
    def equilibrium(self) -> Equilibrium:
        """The equilibrium that this iteration measures."""
        return self.equilibrium_record.equilibrium

    @property
    def var_fit(self) -> VarFit:
        return self.records["var_fit"]

    @property
    def progress(self) -> Progress:
        """The latest that this stage knows of."""
        return self.records["var_fit" if "var_fit" in self.records else "update"].progress

    @property
    def space(self) -> ParameterSpace:
        return ParameterSpace.of(
            self.study, self.records["noise"].scale, self.progress.failure_bounds
        )

    def observed_slope(
        self, before: Autocovariance | None, after: Autocovariance | None, offset: float
    ) -> Array | None:
        """As one part of a varied run stores it. Zero if there is no `offset`."""
        evidence, dt = self.progress.evidence, self.study.model.dt
        first, second = (record_statistics_of(each, evidence, dt) for each in (before, after))
        return (
            None
            if first is None or second is None
            else divide_or_zero(second - first, np.array(offset))[None]
        )

    def stream(self, stage: str) -> Stream:
        """Noise that is this job's alone."""
        return Stream(self.study.settings.seed, self.start, self.number, stage, self.part)


class SearchMethod(ABC):
    """What the search needs of a method. `methods.protocol.Method` adds what the stages need."""

    overpromises = False
    """Whether its slopes give only the direction, and may overstate the gain."""

    def policy(self, study: Study, progress: Progress) -> SearchPolicy:
        """Return the conditions under which a step stands, and the search stops."""
        return SafeguardedPolicy(study, progress)

    def can_refine(self, study: Study) -> bool:
        """Return whether a measurement can be made more precise on request."""
        return False

    def settle(self, context: Context, start: Equilibrium, values: Array) -> Equilibrium:
        """Return the equilibrium that the model reaches from `start` at the parameters `values`."""
        settings, timescale = context.study.settings.equilibration, context.progress.point.timescale
        return settle(context.simulator, start.state, values, settings, timescale)

    def require_same_basin(self, context: Context, old: Point, new: Equilibrium) -> None:
        """Raise `LeftBasin` if the model tipped as it settled from `old` to `new`."""
        require_same_basin(context.study, context.simulator, old, new)

    @abstractmethod
    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        """Return the tracked observables' standard deviations, and the observed ones' covariance.

        They must be measured as at the accepted point, so that the two can be compared.
        """

    def change(self, context: Context, base: Point, point: Point) -> float:
        """Return the change of −log(1 − λ) from `base` to `point`, which was just measured."""
        return slowness(point.eigenvalue) - slowness(base.eigenvalue)

    @abstractmethod
    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        """Return the slopes of the objective and the holds, from this iteration's records."""

    def step(self, context: Context, policy: SearchPolicy, limits: Array) -> Step | None:
        """Return a step by the method's own rule, or None to leave it to the linear programme."""
        return None
