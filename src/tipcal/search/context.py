"""What a stage of an iteration is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.config.study import Study
from tipcal.observations.counterpart import figures_of
from tipcal.records.iteration import Equilibrium, Progress, Proposal, Update, VarFit
from tipcal.records.observed import Covariance
from tipcal.search.space import Space
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator

if TYPE_CHECKING:
    from tipcal.methods.protocol import Method


@dataclass(frozen=True)
class Context:
    study: Study
    method: "Method"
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
            simulator.known_good = self.progress.point.rest
        elif "equilibrium" in self.records:
            simulator.known_good = self.equilibrium.rest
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
    def equilibrium(self) -> Equilibrium:
        return self.records["equilibrium"]

    @property
    def var_fit(self) -> VarFit:
        return self.records["var_fit"]

    @property
    def progress(self) -> Progress:
        """The latest that this stage knows of."""
        return self.records["var_fit" if "var_fit" in self.records else "update"].progress

    @property
    def space(self) -> Space:
        return Space.of(self.study, self.records["noise"].scale, self.progress.edges)

    def observed_slope(
        self, before: Covariance | None, after: Covariance | None, offset: float
    ) -> Array | None:
        """As one part of a varied run stores it. Zero if there is no `offset`."""
        evidence, dt = self.progress.evidence, self.study.model.dt
        first, second = (figures_of(each, evidence, dt) for each in (before, after))
        return (
            None
            if first is None or second is None
            else ratio(second - first, np.array(offset))[None]
        )

    def stream(self, stage: str) -> Stream:
        """Noise that is this job's alone."""
        return Stream(self.study.settings.seed, self.start, self.number, stage, self.part)
