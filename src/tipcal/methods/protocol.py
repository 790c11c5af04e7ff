"""The interface that every method implements, and the types that it returns.

Each of an iteration's seven stages calls the method, and stores the result as a record.
docs/development.md lists the stages, and shows how to add a method.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import StudySettings
from tipcal.dynamics.settling.settle import settle_start
from tipcal.model.entries import array_name
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.notices import Notice, Notices
from tipcal.records.fits import Sensitivities, VarFit, VarModel
from tipcal.records.observed import Autocovariance
from tipcal.records.points import Mode, Point
from tipcal.records.runs import EquilibriumRecord, FixedRunRecord, NoiseRecord, RunRecord
from tipcal.search.context import Context, SearchMethod
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

# These two guesses enter only the estimate of a study's cost that `tipcal check` prints.
TYPICAL_ITERATIONS = 8
"""A search is assumed to end after this many iterations."""
TYPICAL_SLOWDOWN = 3
"""A model that is being destabilized is assumed to recover this many times more slowly than at
the start."""

Latest = Point | FixedRunRecord | EquilibriumRecord
"""The latest that is known of the model, when a stage begins."""


@dataclass(frozen=True)
class StabilityEstimate:
    """The measured stability of one equilibrium."""

    eigenvalue: float
    """λ, the largest modulus of an eigenvalue of `matrix`."""
    error: float
    """The standard error of λ."""
    var_matrix: Array
    """The matrix of the observables' VAR(1) model."""
    stds: Array
    """The standard deviations under noise of the tracked observables (those that are tuned or
    held). They are NaN if the method does not measure them."""
    noise_can_tip: bool
    """Whether a rare fluctuation of the model's noise would take it to another equilibrium."""
    mode: Mode | None = None
    """The slowest mode, if the method measures that."""
    notice: Notices = ()
    """Warnings for the user."""
    autocovariance: Autocovariance | None = None
    """The model's autocovariance of the observables for which there are observed time series."""


@dataclass(frozen=True)
class CheckResult:
    """The final check's measurement of an equilibrium, from runs that the search did not use."""

    stability: StabilityEstimate
    means: Array
    """The means under noise, as (replicate run, observable). They are NaN if no noise is used."""
    series: Array
    """Time series of the first observable for the report, as (run, step)."""
    noise_factor: float
    """The factor by which the model's noise was multiplied in these runs."""
    mean_error: Array | None = None
    """The error of each observable's equilibrium value, if that was extrapolated from a run."""

    @staticmethod
    def without_noise(
        stability: StabilityEstimate, series: Array, mean_error: Array | None = None
    ) -> "CheckResult":
        """Return the result of a check that made no noisy runs."""
        # Two replicates are the fewest of which a standard error can be taken.
        unknown_means = np.full((2, len(stability.stds)), np.nan)
        return CheckResult(stability, unknown_means, series, 0.0, mean_error)


@dataclass(frozen=True)
class Cost:
    """An amount of work: time steps of the model, and launches of an external program."""

    steps: float = 0.0
    launches: float = 0.0

    @staticmethod
    def of(simulator: Simulator) -> "Cost":
        """Return the work that `simulator` has done so far."""
        return Cost(simulator.steps, simulator.launches or 0)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.steps + other.steps, self.launches + other.launches)

    def __sub__(self, other: "Cost") -> "Cost":
        return Cost(self.steps - other.steps, self.launches - other.launches)

    def __mul__(self, factor: float) -> "Cost":
        return Cost(factor * self.steps, factor * self.launches)


@dataclass(frozen=True)
class Preview:
    """A quick measurement of the starting model, with a rough forecast of the study's cost."""

    stability: StabilityEstimate
    total_cost: Cost
    """The cost of the study, once the model has reached its first equilibrium."""
    iteration_cost: Cost = Cost()
    """The cost of one iteration."""
    note: str = ""
    """A remark on the method, such as which one `method: auto` has chosen and why."""
    disturbance: Array | float = 0.0
    """The change of the parameters that `Method.disturbance` returns for the starting model."""


def job_name_for_each_parameter(study: Study) -> list[str]:
    """Return a job name for each parameter that the study tunes.

    The names are numbered, because `k` and `K` would be one file on some file systems. That
    also tells the entries of an array apart, whose brackets a shell would read as a pattern.
    """
    return [f"{i + 1:03d}_{array_name(name)}" for i, name in enumerate(study.parameters)]


class Method(SearchMethod):
    """A procedure that measures a model's stability, and how that depends on its parameters.

    Stages 2 to 6 call the functions below. Stages 1 and 7, which find the equilibrium and choose
    the next parameters, call those of `SearchMethod`.
    """

    settings: ClassVar[type[StudySettings]] = StudySettings
    """The class of the study's settings. A method with config keys of its own subclasses it."""
    first_stage_to_redo_by_key: ClassVar[dict[str, str]] = {}
    """The first stage that depends on a config key, for each key that this method adds or needs
    earlier than others do. A change of the key makes that stage and all later ones run again."""
    chosen_by: ClassVar[tuple[str, ...]] = ()
    """The config keys by which this method decides which other one is to do the work."""
    measures_slowest_mode = False
    """Whether the method finds the slowest mode from the observables, without the model's state."""

    def __init__(self, reason: str = "") -> None:
        self.reason = reason
        """Why `method: auto` chose this method. It is empty if the user chose it, or if an earlier
        stage has stored the reason already."""

    def chosen_for(self, study: Study, latest: Latest | None) -> "Method":
        """Return the method that does the work, given the `latest` measurement if there is one.

        Only `method: auto` returns another method than itself.
        """
        return self

    def start(self, study: Study, simulator: Simulator) -> Equilibrium:
        """Return the equilibrium that the model reaches from its initial state."""
        return settle_start(simulator, study.settings.equilibration, study.is_only_measured)

    def fallback_without_equilibrium(self, study: Study) -> "Method | None":
        """Return the method that takes over if the model does not come to rest, if there is one."""
        return None

    @abstractmethod
    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Return the runs at fixed parameters that `measure` needs (stage 2)."""

    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        """Return the equilibrium with its stability, and any fitted VAR(1) model (stage 3).

        By default there is no noisy run to fit, and the record of `run_fixed` has the `point`.
        """
        return context.records["fixed_run"].point, None

    @abstractmethod
    def choose_variations(self, context: Context, space: ParameterSpace) -> NoiseRecord:
        """Return how far `run_varied` is to vary each parameter (stage 4)."""

    @abstractmethod
    def run_varied(self, context: Context) -> RunRecord:
        """Return the runs with varied parameters that `fit` needs, or one job's share (stage 5)."""

    @abstractmethod
    def fit(self, context: Context) -> Sensitivities:
        """Return the derivatives of the stability and the means by the parameters (stage 6)."""

    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        """Return an independent measurement of `point`, for the check that ends a study.

        A method that `measures_threshold` has no stability to give, and need not define this.
        """
        raise NotImplementedError

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """Return the quick measurement and the forecast of costs that `tipcal check` prints.

        A method that `measures_threshold` has no stability to give, and need not define this.
        """
        raise NotImplementedError

    def disturbance(self, study: Study, point: Point) -> Array:
        """Return a change of the parameter vector that is known to move the model a little.

        It is zero if the method knows of none. It serves to test which parameters have any effect.
        """
        return 0 * point.equilibrium.values

    def typical_iterations(self, study: Study) -> int:
        """Return the number of iterations to expect, summed over the search's starting points."""
        return study.settings.starts * min(study.settings.iterations, TYPICAL_ITERATIONS)

    def validate_study(self, study: Study) -> None:
        """Raise a ConfigError if this method cannot do the study."""

    def parts(self, stage: str, study: Study) -> list[str]:
        """Return the names of the parallel jobs of `stage`, or none if it is a single job."""
        return []

    def stages_that_run_model(self, study: Study) -> set[str]:
        """Return the stages that run the model. Only these are sent to a cluster."""
        return {"equilibrium", "fixed_run", "varied_run"}

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterable[Notice]:
        """Return warnings about a finished search, from the stage 3 records of its iterations."""
        return ()
