"""What `find_threshold`, `find_tipping_time` and `find_range` return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import xarray as xr

from tipcal.errors import TipcalError
from tipcal.notices import Notice
from tipcal.study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, kw_only=True)
class Result:
    """The answer to a question. Printing it gives that answer in sentences."""

    details: dict[str, Any]
    """Its entries of calibrated.yaml."""
    warnings: list[Notice]
    """The study's warnings. Each is a string that also has a `code`."""
    model_steps: int
    """The model's steps and other calls in the whole study, apart from `confirmation_steps`."""
    confirmation_steps: int
    """The steps of the plain runs that confirm bifurcations."""
    dataset: xr.Dataset
    """The variables of threshold.nc and forced.nc, such as curves of equilibria and forced runs."""
    _answer: str = field(compare=False)
    _study: Study = field(compare=False)
    _models: dict[str, xr.Dataset] = field(compare=False)
    """One version of those variables for each model that `plot` shows, by its label."""

    def __repr__(self) -> str:
        return self._answer

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the answer on matplotlib's axes `ax` or on new ones, and return the figure.

        That is the bifurcation diagram of a threshold, if there is one, and else the forced runs.
        """
        import matplotlib.pyplot as plt  # This is slow to import.

        from tipcal.report.figures import painter_of_answer

        paint = painter_of_answer(self._study, self._models)
        if paint is None:
            raise TipcalError(f"there is nothing to draw. {self}")
        panel: Any = plt.subplots(layout="constrained")[1] if ax is None else ax
        paint(panel)
        panel.legend(frameon=False)
        return panel.figure


@dataclass(frozen=True, repr=False, kw_only=True)
class FoundThreshold(Result):
    """Where a model tips."""

    threshold: float | None
    """The forcing at which the model tips, or None if the kind is "none" or "unknown"."""
    kind: str
    """How it tips: "fold", "hopf", "flip", "branch", "jump" or "forced"; or "none" or "unknown"."""
    confirmed: bool | None
    """Whether plain runs agree, or None if that was not checked."""
    abrupt: bool | None
    """Whether the model leaves for a distant state just beyond, or None if that was not seen."""
    return_threshold: float | None
    """The forcing at which the tipped state ends on the way back, if one was found."""
    mode: dict[str, float]
    """The variables with the largest shares in the mode that loses stability, if that is known."""
    parameters: dict[str, float]
    """The values of the free parameters, for a model of a range."""


@dataclass(frozen=True, repr=False, kw_only=True)
class FoundTippingTime(Result):
    """When a model tips under a scenario."""

    is_known: bool
    """Whether the runs gave an answer. If not, the figures are None and the warnings say why."""
    tipping_time: float | None
    """The time of the collapse, or None if there is none within the scenario."""
    critical_scale: float | None
    """The least factor on the forcing that brings the collapse, or None if none was found."""
    fate: str = "unknown"
    """It is "collapsed" within the scenario; "committed", if it collapses later with the last
    forcing held; "safe", if it then settles without; or "unknown"."""
    committed_time: float | None = None
    """The time of that later collapse."""
    collapse_times: dict[str, float | None] = field(default_factory=dict)
    """When each output of `collapse` passes its level, within the scenario or after it."""
    last_safe_time: float | None = None
    """With `rescue`, the last time at which turning back saves the model, if it needs that."""
    safe_limits: list[dict[str, Any]] = field(default_factory=list)
    """With `stretch`, the `critical_scale` at each, where a committed collapse counts too."""
    parameters: dict[str, float]
    """The values of the free parameters, for a model of a range."""


@dataclass(frozen=True, repr=False, kw_only=True)
class FoundRange(Result):
    """How early and how late a model can tip, within bounds and holds.

    Its `dataset` has the three models' parameters and answers, along the dimension `model`.
    """

    given: FoundThreshold | FoundTippingTime
    """The model as it was given."""
    earliest: FoundThreshold | FoundTippingTime
    """The model that tips soonest. Its answer is unknown if it does not meet the holds."""
    latest: FoundThreshold | FoundTippingTime
    """The same for the model that tips latest."""
