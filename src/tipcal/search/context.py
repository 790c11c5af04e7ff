"""What a stage of an iteration is given: the study, the earlier stages' results and the method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.settling.settle import settle
from tipcal.model.equilibrium import Equilibrium, slowness
from tipcal.model.parameter_space import ParameterSpace
from tipcal.observations.counterpart import log_recovery_times_and_stds
from tipcal.records.fits import VarFit
from tipcal.records.observed import Autocovariance
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.proposals import Proposal, Update
from tipcal.records.runs import EquilibriumRecord
from tipcal.search.guards import require_same_basin
from tipcal.search.linear_programme import Slopes, Step
from tipcal.search.policy import SafeguardedPolicy, SearchPolicy
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study


@dataclass(frozen=True)
class Context:
    """The inputs of one job, which does one stage of one iteration, or a part of that stage."""

    study: Study
    method: "SearchMethod"
    start: int
    """The number of the start, from 1. A study may search from several starting points."""
    number: int
    """The number of the iteration, from 1."""
    part: int
    """The number of the job, from 0, if the stage is split into parallel jobs."""
    records: dict[str, Any]
    """The records that this stage needs, by stage. `update` is the previous iteration's."""
    new_simulator: Callable[[], Simulator]
    cache: dict[str, Any] = field(default_factory=dict)
    """A cache in which the method may keep objects for the duration of the job."""

    @cached_property
    def simulator(self) -> Simulator:
        """The job's simulator, which runs the model. It is made when it is first needed."""
        simulator = self.new_simulator()
        if "var_fit" in self.records or self.previous_update is not None:
            simulator.known_equilibrium = self.progress.point.equilibrium
        elif "equilibrium" in self.records:
            simulator.known_equilibrium = self.equilibrium_record.equilibrium
        return simulator

    @property
    def costs(self) -> dict[str, int | None]:
        """The model steps that this job has taken, and how often it has launched a program."""
        has_made_simulator = "simulator" in vars(self)
        if not has_made_simulator:
            return {"steps": 0}
        return {"steps": self.simulator.steps, "launches": self.simulator.launches}

    @property
    def previous_update(self) -> Update | None:
        """The update that ended the previous iteration, or None in the first iteration."""
        return self.records.get("update")

    @property
    def last_proposal(self) -> Proposal | None:
        """The proposal that this iteration carries out, or None in the first iteration."""
        return self.previous_update.proposal if self.previous_update else None

    @property
    def equilibrium_record(self) -> EquilibriumRecord:
        """The result of this iteration's first stage, which went to the proposed parameters."""
        return self.records["equilibrium"]

    @property
    def equilibrium(self) -> Equilibrium:
        """The equilibrium that this iteration measures."""
        return self.equilibrium_record.equilibrium

    @property
    def var_fit(self) -> VarFit:
        """The result of the stage that measured the stability, and accepted or rejected it."""
        return self.records["var_fit"]

    @property
    def progress(self) -> Progress:
        """The latest state of the search that is available to this stage."""
        return self.records["var_fit" if "var_fit" in self.records else "update"].progress

    @cached_property
    def policy(self) -> SearchPolicy:
        """The method's rules for accepting a step and for stopping, at that state."""
        return self.method.policy(self.study, self.progress)

    @property
    def space(self) -> ParameterSpace:
        """The coordinates and bounds of the parameters, for the stages that follow `noise`."""
        scale = self.records["noise"].scale
        return self.study.space(scale, self.progress.failure_bounds)

    def record_statistic_slope(
        self, before: Autocovariance | None, after: Autocovariance | None, offset: float
    ) -> Array | None:
        """Return the slopes of the statistics that are compared with observed series, if any are.

        The statistics are the log recovery time and the log std, and the shape is (1, 2, series).
        They come from the model's autocovariance before and after one parameter was moved by
        `offset` e-foldings, and are zero if `offset` is.
        """
        record_estimates = self.progress.record_estimates
        statistics_before = log_recovery_times_and_stds(
            before, record_estimates, self.study.model.dt
        )
        statistics_after = log_recovery_times_and_stds(after, record_estimates, self.study.model.dt)
        if statistics_before is None or statistics_after is None:
            return None
        return divide_or_zero(statistics_after - statistics_before, np.array(offset))[None]

    def stream(self, stage: str) -> Stream:
        """Return a reproducible stream of random numbers that no other job shares."""
        return Stream(self.study.settings.seed, self.start, self.number, stage, self.part)


class SearchMethod(ABC):
    """What the search needs of a method. `methods.protocol.Method` adds what the stages need."""

    measures_threshold = False
    """Whether its own runs give the threshold and its slopes, which otherwise the search finds."""
    overstates_gain = False
    """Whether the method's slopes give only a direction, and may overstate a step's gain."""

    def policy(self, study: Study, progress: Progress) -> SearchPolicy:
        """Return the conditions under which a step is accepted, and the search stops."""
        return SafeguardedPolicy(study, progress)

    def can_refine(self, study: Study) -> bool:
        """Return whether a measurement can be made more precise on request."""
        return False

    def restoring_offset(self, point: Point) -> float | None:
        """Return the offset for differences of the means, if they are too inexact for the usual."""
        return None

    def settle(self, context: Context, start: Equilibrium, values: Array) -> Equilibrium:
        """Return the equilibrium that the model reaches from `start` at the parameters `values`."""
        settings = context.study.settings.equilibration
        timescale = context.progress.point.timescale
        return settle(context.simulator, start.state, values, settings, timescale)

    def require_same_basin(self, context: Context, old: Point, new: Equilibrium) -> None:
        """Raise `LeftBasin` if the model tipped as it settled from `old` to `new`."""
        require_same_basin(context.study, context.simulator, old, new)

    @abstractmethod
    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        """Return the standard deviations and the autocovariance at `equilibrium`.

        The first are those of all tuned and held observables. The second is that of the observables
        with an observed series, or None. Both must be measured in the same way as at the accepted
        point, so that they can be compared with it.
        """

    def change(self, context: Context, base: Point, point: Point) -> float:
        """Return the change of −log(1 − eigenvalue) from the accepted point `base` to `point`."""
        return slowness(point.eigenvalue) - slowness(base.eigenvalue)

    @abstractmethod
    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        """Return the slopes of the objective and the holds, from this iteration's records."""

    def step(self, context: Context, policy: SearchPolicy, radii: Array) -> Step | None:
        """Return a step by the method's own rule, or None to leave it to the linear programme.

        `radii` are those of the trust region, in e-foldings.
        """
        return None
