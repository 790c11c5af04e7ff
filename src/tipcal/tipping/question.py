"""The interface of every question that can be asked of one model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from tipcal.arrays import Array
from tipcal.model.base import BaseModel
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.notices import Notice
from tipcal.records.forced import Climate
from tipcal.records.points import Point, ThresholdPoint, TippingSlopes
from tipcal.records.progress import Progress
from tipcal.simulation.simulator import Simulator
from tipcal.tipping.assessment import Answers, Assessment
from tipcal.tipping.runs.climate import survey_climate
from tipcal.tipping.runs.control import ControlRuns

Records = Mapping[str, Any]
"""The records in which a study's assessments are stored, by the names of their stages."""
Settle = Callable[[Equilibrium, Array], Equilibrium]
"""A function that returns the equilibrium which is reached from another, at new parameters."""


class Quantity(NamedTuple):
    """What a search has measured, as the user knows it."""

    name: str
    value: float
    unit: str
    per_distance: float = 1.0
    """The factor that turns a stored shift of the search's measure into one of this quantity."""

    @property
    def key(self) -> str:
        """The name as a key of calibrated.yaml."""
        return self.name.replace(" ", "_")


@dataclass(frozen=True)
class Subject:
    """One model to assess: its unforced state, and what is known of it already."""

    simulator: Simulator
    equilibrium: Equilibrium
    name: str
    """The words by which warnings refer to it, such as "calibrated model"."""
    announce: Callable[[str, str], None]
    """This is given a finding and any caveat, as soon as there is one."""
    recovery_steps: float = math.nan
    kick: Array | float = 0.0
    """A change of all the parameters that disturbs the model a little."""
    controls: ControlRuns | None = None
    """The maker of its unforced runs, which forced runs need."""
    measured: Point | None = None
    """What a search has measured of it."""

    @cached_property
    def unforced(self) -> tuple[Equilibrium, Climate | None]:
        """The state from which forced runs start, and the model's variability.

        A Python model that comes to rest has none. A program's is measured, if it is not known.
        """
        climate = self.measured.climate if self.measured else None
        if climate is not None or self.simulator.has_visible_state:
            return self.equilibrium, climate
        assert self.controls is not None
        climate, control = survey_climate(self.controls, self.equilibrium)
        return control.mean_state, climate


@dataclass(frozen=True, kw_only=True)
class Question(ABC):
    """One way to ask whether a model tips.

    A search moves the question's *distance*, a positive number that falls as the model becomes
    easier to tip. It calls `measure` and `slopes`. Afterwards `assess` answers the question in
    full, and the remaining functions tell that answer.
    """

    stage: ClassVar[str]
    """The stage of a study that calls `assess`, and stores its record."""
    assessment: ClassVar[type[Assessment]]
    table: ClassVar[str] = "entries"
    """The macro in the report's `answers.html` that tabulates the assessments."""

    name: str
    """The name of its assessments. It is also that of the axis which has its forcing's unit."""
    model: BaseModel
    parameter: str
    """The name of the forcing, or of the first."""
    is_goal: bool = True
    """Whether the goals `earliest`, `latest` and `range` refer to this question."""
    is_stated: bool = True
    """Whether its answer is told by itself, and not only beside that of another question."""

    @property
    def parameters(self) -> list[str]:
        """The names of all its forcings."""
        return [self.parameter]

    def describe_inputs(self) -> Sequence[str]:
        """Return lines on any series that were read for it, for the user to check."""
        return ()

    def input_cautions(self) -> Iterable[Notice]:
        """Return those of its warnings that are known before any run."""
        return ()

    def suits(self, at_rest: bool, by_time_means: bool) -> bool:
        """Return whether it is asked of a model that may be measured in one of these ways."""
        return True

    @abstractmethod
    def measure(self, simulator: Simulator, start: Equilibrium) -> ThresholdPoint:
        """Return the distance of a Python model at rest.

        `ModelFailure` is raised if the model tips in a way that gives a search no slopes.
        """

    @abstractmethod
    def slopes(
        self, simulator: Simulator, progress: Progress, space: ParameterSpace, settle: Settle
    ) -> tuple[TippingSlopes, dict[str, str]]:
        """Return the slopes of log(distance) at the accepted point, and why any are unknown."""

    @abstractmethod
    def in_user_units(self, measured: float) -> Quantity:
        """Return what the `forcing` of a `ThresholdPoint` stands for."""

    @abstractmethod
    def quantity_of(self, assessment: Any) -> tuple[str, str]:
        """Return the name and the unit of what a search moves in a model with this assessment."""

    @property
    @abstractmethod
    def search_axis(self) -> tuple[str, str]:
        """The label and the unit of the `forcing` of its `ThresholdPoint`s."""

    def signed_distance(self, point: ThresholdPoint) -> float:
        """Return the distance, with the sign of the way in which the point's `forcing` grows."""
        return point.distance

    @abstractmethod
    def assess(self, subject: Subject, record: Any) -> Any:
        """Return the stage's record for one model, with this question's confirmed answer.

        `record` has the answers to the stage's earlier questions, or is None.
        """

    @abstractmethod
    def read(self, records: Records, version: int) -> Assessment | None:
        """Return one model's assessment, or None if the question was not put to it."""

    def cautions(self, record: Any, names: Sequence[str]) -> Iterable[Notice]:
        """Return the warnings about its answers. `names` has the words for each version."""
        return ()

    @abstractmethod
    def describe(self, answers: Answers) -> list[str]:
        """Return the answer in sentences, of which the first can stand alone."""

    def describe_briefly(self, assessment: Any) -> str:
        """Return one model's answer in a few words, for a table."""
        value = getattr(assessment, assessment.ranged[0])
        return "none" if value is None else f"{value:.4g}"

    def describe_best_fit(self, best_fit: Mapping[str, Any]) -> str:
        """Return a sentence on what the section `best_fit` of calibrated.yaml has on it, or ""."""
        return ""

    @abstractmethod
    def describe_confirmation(self, answers: Answers) -> str:
        """Return a sentence on how the answer was checked, or "" if there is none to check."""
