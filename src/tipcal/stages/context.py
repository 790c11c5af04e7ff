"""What a stage of an iteration is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tipcal.methods.space import Space
from tipcal.records.iteration import (
    Equilibrium,
    FixedRunRecord,
    NoiseRecord,
    Progress,
    Proposal,
    Update,
    VarFit,
)
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.study import Study


@dataclass(frozen=True)
class Context:
    study: Study
    number: int
    """The iteration, from 1."""
    start: int
    """Which of the study's starts, from 1."""
    part: int
    """Which job of a stage that fans out, from 0."""
    records: dict[str, Any]
    """By stage: the records that this stage needs and that were not skipped. `update` is the
    last iteration's."""
    new_simulator: Callable[[], Simulator]

    @cached_property
    def simulator(self) -> Simulator:
        return self.new_simulator()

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
    def fixed_run(self) -> FixedRunRecord:
        return self.records["fixed_run"]

    @property
    def var_fit(self) -> VarFit:
        return self.records["var_fit"]

    @property
    def noise(self) -> NoiseRecord:
        return self.records["noise"]

    @property
    def progress(self) -> Progress:
        return self.var_fit.progress

    @property
    def space(self) -> Space:
        return Space.of(self.study, self.noise.scale, self.progress.edges)

    def stream(self, stage: str) -> Stream:
        """Noise that is this job's alone."""
        return Stream(self.study.settings.seed, self.start, self.number, stage, self.part)
