"""What a method is. docs/development.md shows how to add one."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from tipcal.arrays import Array
from tipcal.config.settings import StudySettings
from tipcal.config.study import Study
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.settle import settle_start
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import (
    FixedRunRecord,
    Mode,
    NoiseRecord,
    Point,
    RunRecord,
    Sensitivities,
    VarFit,
    VarModel,
)
from tipcal.records.observed import Autocovariance
from tipcal.search.context import Context, SearchMethod
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.simulator import Simulator

TYPICAL_ITERATIONS, TYPICAL_SLOWDOWN = 8, 3  # for estimates


@dataclass(frozen=True)
class StabilityEstimate:
    """A point's stability."""

    eigenvalue: float
    error: float
    matrix: Array
    """Of the observables' VAR(1) model."""
    stds: Array
    noise_can_tip: bool
    mode: Mode | None = None
    """The slowest mode, if the method measures that."""
    notice: str = ""
    covariance: Autocovariance | None = None
    """Of the observables that have records."""


@dataclass(frozen=True)
class CheckResult:
    """A point, measured in a way that the search did not use."""

    stability: StabilityEstimate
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

    stability: StabilityEstimate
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


class Method(SearchMethod):
    """A way to measure a model's stability, and how that depends on its parameters.

    The stages call the functions below. Those that the search calls are in `SearchMethod`.
    """

    settings: ClassVar[type[StudySettings]] = StudySettings
    keys: ClassVar[dict[str, str]] = {}
    """The keys that `settings` adds to a study, each with the first stage that depends on it."""
    finds_modes = False
    """It finds the slowest mode from the observables alone."""

    def chosen_for(self, study: Study, latest: Point | FixedRunRecord | None) -> "Method":
        """Return the method that does the work, given the `latest` measurement if there is one."""
        return self

    def start(self, study: Study, simulator: Simulator) -> Equilibrium:
        """Try the model, and return the equilibrium that it reaches from its own starting state."""
        return settle_start(study, simulator)

    def linearisation(self, context: Context) -> Linearisation | None:
        """Return the linearisation at this iteration's equilibrium, if `run_fixed` has taken it."""
        return None

    @abstractmethod
    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Stage 2: all the model steps that `measure` needs."""

    @abstractmethod
    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        """Stage 3: the stability at this iteration's equilibrium."""

    @abstractmethod
    def calibrate(self, context: Context, space: ParameterSpace) -> NoiseRecord:
        """Stage 4: how far to vary each parameter."""

    @abstractmethod
    def run_varied(self, context: Context) -> RunRecord:
        """Stage 5: all the model steps that `fit` needs, or one part of them."""

    @abstractmethod
    def fit(self, context: Context) -> Sensitivities:
        """Stage 6: how stability and the means depend on the parameters."""

    @abstractmethod
    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        """For the final check."""

    @abstractmethod
    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """For `tipcal check`."""

    def disturbance(self, study: Study, point: Point) -> Array:
        """Return a change of all parameters that is known to move the model a little; or zeros."""
        return 0 * point.equilibrium.values

    def typical_iterations(self, study: Study) -> int:
        """Of all its starts."""
        return study.settings.starts * min(study.settings.iterations, TYPICAL_ITERATIONS)

    def validate_study(self, study: Study) -> None:
        """Raise a ConfigError if the study is not one for this method."""

    def parts(self, stage: str, study: Study) -> list[str]:
        """The names of the jobs into which a run fans out; none if it is one job."""
        return []

    def simulating(self, study: Study) -> set[str]:
        """The stages that run the model. Only these are sent to a cluster."""
        return {"equilibrium", "fixed_run", "varied_run"}

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterable[str]:
        return ()
