"""What a method is. docs/development.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from tipcal.arrays import Array
from tipcal.config.settings import StudySettings
from tipcal.config.study import Study
from tipcal.dynamics.settle import settle, settle_start
from tipcal.model.rest import Rest, slowness
from tipcal.records.iteration import (
    FixedRunRecord,
    Mode,
    NoiseRecord,
    Point,
    Progress,
    RunRecord,
    Sensitivities,
    VarFit,
    VarModel,
)
from tipcal.records.observed import Covariance
from tipcal.search.context import Context
from tipcal.search.guards import require_same_basin
from tipcal.search.programme import Slopes, Step
from tipcal.search.rules import Rules, Safeguarded
from tipcal.search.space import Space
from tipcal.simulation.simulator import Simulator

TYPICAL_ITERATIONS, TYPICAL_SLOWDOWN = 8, 3  # for estimates


@dataclass(frozen=True)
class Figures:
    """A point's stability."""

    eigenvalue: float
    error: float
    matrix: Array
    """Of the observables' VAR(1) model."""
    stds: Array
    near_brink: bool
    mode: Mode | None = None
    """The slowest that the observables show, if the method measures that."""
    notice: str = ""
    covariance: Covariance | None = None
    """Of the observables that have records."""


@dataclass(frozen=True)
class Checked:
    """A point, measured in a way that the search did not use."""

    figures: Figures
    means: Array
    """Under noise, as (replicate, observable)."""
    series: Array
    """The first observable, as (run, step)."""
    noise_factor: float
    mean_error: Array | None = None
    """Of the point's means, if they were extrapolated."""


@dataclass(frozen=True)
class Cost:
    steps: float = 0.0
    launches: float = 0.0

    @staticmethod
    def of(simulator: Simulator) -> "Cost":
        return Cost(simulator.steps, simulator.launches or 0)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.steps + other.steps, self.launches + other.launches)

    def __sub__(self, other: "Cost") -> "Cost":
        return self + other * -1

    def __mul__(self, times: float) -> "Cost":
        return Cost(times * self.steps, times * self.launches)


@dataclass(frozen=True)
class Preview:
    """A brief look at the starting model."""

    figures: Figures
    whole: Cost
    """What the study will take from here, roughly."""
    each: Cost = Cost()
    """And one of its iterations."""
    note: str = ""
    disturbance: Array | float = 0.0
    """As `Method.disturbance` gives it."""


def one_for_each_parameter(study: Study) -> list[str]:
    """Names of jobs. They are numbered, because `k` and `K` would be one file on some systems."""
    return [f"{i + 1:03d}_{name}" for i, name in enumerate(study.parameters)]


class Method(ABC):
    """Gives values and slopes. The search calls only the functions down to `step`."""

    settings: ClassVar[type[StudySettings]] = StudySettings
    keys: ClassVar[dict[str, str]] = {}
    """The keys that `settings` adds to a study, each with the first stage that depends on it."""
    overpromises = False
    """Its slopes give the direction, but may overstate the gain."""
    finds_modes = False
    """It finds the slowest mode from the observables alone."""

    def chosen_for(self, study: Study) -> "Method":
        """The method that does the work."""
        return self

    def rules(self, study: Study, progress: Progress) -> Rules:
        return Safeguarded(study, progress)

    def can_refine(self, study: Study) -> bool:
        """Whether a measurement can be made more precise on request."""
        return False

    def start(self, study: Study, simulator: Simulator) -> Rest:
        """Try the model, and run it from its own starting state to its equilibrium."""
        return settle_start(study, simulator)

    def settle(self, context: Context, start: Rest, values: Array) -> Rest:
        """The equilibrium that the model reaches from `start` at other parameters."""
        settings, timescale = context.study.settings.equilibration, context.progress.point.timescale
        return settle(context.simulator, start.state, values, settings, timescale)

    def require_same_basin(self, context: Context, old: Point, new: Rest) -> None:
        """Raise `Escaped` if the model tipped as it settled."""
        require_same_basin(context.study, context.simulator, old, new)

    @abstractmethod
    def variability(self, context: Context, rest: Rest) -> tuple[Array, Covariance | None]:
        """As a `Point` has them, and comparable to the accepted one's."""

    def change(self, context: Context, base: Point, point: Point) -> float:
        """Of the eigenvalue's slowness, from `base` to `point`, which was just measured."""
        return slowness(point.eigenvalue) - slowness(base.eigenvalue)

    @abstractmethod
    def slopes(self, context: Context, rules: Rules) -> Slopes:
        """Of the objective and the holds, from this iteration's records."""

    def step(self, context: Context, rules: Rules, limits: Array) -> Step | None:
        """A step by a rule of the method's own, in place of the linear programme's."""
        return None

    @abstractmethod
    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Stage 2: all the model steps that `measure` needs."""

    @abstractmethod
    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        """Stage 3: the stability at this iteration's equilibrium."""

    @abstractmethod
    def calibrate(self, context: Context, space: Space) -> NoiseRecord:
        """Stage 4: how far to vary each parameter."""

    @abstractmethod
    def run_varied(self, context: Context) -> RunRecord:
        """Stage 5: all the model steps that `fit` needs, or one part of them."""

    @abstractmethod
    def fit(self, context: Context) -> Sensitivities:
        """Stage 6: how stability and the means depend on the parameters."""

    @abstractmethod
    def check(self, study: Study, simulator: Simulator, point: Point) -> Checked:
        """For the final check."""

    @abstractmethod
    def preview(self, study: Study, simulator: Simulator, rest: Rest) -> Preview:
        """For `tipcal check`."""

    def disturbance(self, study: Study, point: Point) -> Array:
        """Return a change of all parameters that is known to move the model a little; or zeros."""
        return 0 * point.rest.values

    def typical_iterations(self, study: Study) -> int:
        """Of all its starts."""
        return study.settings.starts * min(study.settings.iterations, TYPICAL_ITERATIONS)

    def vet(self, study: Study) -> None:  # noqa: B027 (most take any study)
        """Raise a ConfigError if the study is not one for this method."""

    def parts(self, stage: str, study: Study) -> list[str]:
        """The names of the jobs into which a run fans out; none if it is one job."""
        return []

    def simulating(self, study: Study) -> set[str]:
        """The stages that run the model. Only these are sent to a cluster."""
        return {"equilibrium", "fixed_run", "varied_run"}

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterable[str]:
        return ()
