"""What a stage of an iteration is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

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
        simulator = self.new_simulator()
        if "var_fit" in self.records:
            simulator.known_good = self.progress.point.rest
        elif self.previous is not None:
            simulator.known_good = self.previous.progress.point.rest
        elif "equilibrium" in self.records:
            simulator.known_good = self.equilibrium.rest
        return simulator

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

    @property
    def paper_noise(self) -> float:
        """The factor on the state noise of the paper's varied runs.

        With safeguards it is as low as the fixed run needed. It is raised where fluctuations are
        so faint beside the mean that second-order terms would drown in rounding.
        """
        point, size = self.progress.point, len(self.study.observables)
        if not self.study.safeguarded or self.study.settings.noise.max_variance:
            return 1.0
        faintness = (np.abs(point.rest.outputs[self.study.columns]) / point.std.clip(1e-300))[
            :size
        ].min()
        factor = float(point.noise_factors.min())
        return 3e-5 * faintness if factor == 1 and faintness > 1e6 else factor

    def stream(self, stage: str) -> Stream:
        """Noise that is this job's alone."""
        return Stream(self.study.settings.seed, self.start, self.number, stage, self.part)
