"""A model's threshold in one call, for notebooks and scripts.

The threshold is the value of one parameter, the forcing, at which the model tips. The answer is
that of a study without `parameters`. But such a study also measures how the model fluctuates under
noise, which a threshold does not need. So a smooth Python model is taken straight from its
equilibrium to its threshold, and only other models go through the whole study.
"""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
import yaml
from threadpoolctl import threadpool_limits

from tipcal.api import make_study, run_study, speaker
from tipcal.config.settings import Threshold
from tipcal.config.study import Study
from tipcal.dynamics.diagram import ThresholdFinder
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.settle import settle_start
from tipcal.dynamics.threshold_problem import UNKNOWN, ThresholdProblem
from tipcal.errors import ConfigError, ModelFailure, TipcalError, UnreliableJacobian, Unstable
from tipcal.methods.registry import method_of
from tipcal.model.base import BaseModel
from tipcal.model.python import Model
from tipcal.outcome.threshold import announcement, as_record, with_costs
from tipcal.outcome.threshold_summary import describe_threshold
from tipcal.outcome.versions import INITIAL
from tipcal.records.labels import label
from tipcal.report.sentences import describe_confirmation, describe_tipping
from tipcal.simulation.python import PythonSimulator

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class FoundThreshold:
    """Where a model tips. Printing it gives the answer in sentences."""

    threshold: float | None
    """The forcing at which the model tips, or None if the kind is "none" or "unknown"."""
    kind: str
    """How it tips: "fold", "hopf", "flip", "branch", "jump" or "forced"; or "none" or "unknown"."""
    confirmed: bool | None
    """Whether plain runs agree, or None if that was not checked."""
    return_threshold: float | None
    """The forcing at which the tipped state ends on the way back, if one was found."""
    mode: dict[str, float]
    """The variables with the largest shares in the mode that loses stability, if that is known."""
    details: dict[str, Any]
    """All the entries that the section `before` of calibrated.yaml has on the threshold."""
    warnings: list[str]
    model_steps: int
    """The model's steps and other calls, apart from `confirmation_steps`."""
    confirmation_steps: int
    dataset: xr.Dataset
    """The variables of threshold.nc, such as the curves of equilibria."""
    _study: Study = field(compare=False)

    def __repr__(self) -> str:
        models = {"before": self.details, "after": self.details}
        sentences = (
            describe_tipping(self._study, **models),
            describe_confirmation(self._study, models),
        )
        return " ".join(filter(None, sentences))

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the bifurcation diagram on matplotlib's axes `ax` or new ones. Return the figure."""
        import matplotlib.pyplot as plt  # This is slow to import.

        from tipcal.report.diagram_figure import draw_on

        if "branch_response" not in self.dataset:
            raise TipcalError(f"there are no equilibria to draw. {self}")
        panel: Any = plt.subplots(layout="constrained")[1] if ax is None else ax
        draw_on(panel, self._study, self.dataset, latest=None, is_close_up=False)
        panel.legend(frameon=False)
        return panel.figure


def find_threshold(
    model: BaseModel | str | Path,
    parameter: str,
    limit: float,
    *,
    progress: bool = True,
    **settings: Any,
) -> FoundThreshold:
    """Return where a model tips, as one parameter goes from its own value towards `limit`.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        parameter: the name of the forcing.
        limit: the value of the forcing at which to stop looking.
        progress: whether to print the threshold as soon as it is found.
        **settings: the other keys of `threshold` in config.yaml, such as `way_back`, `confirm` or
            `within`; or keys of a study, such as `collapse`, `set` or `observables`.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    for key in ("parameters", "threshold", "scenario"):
        if key in settings:
            raise ConfigError(f"find_threshold takes no `{key}`. For that, use `calibrate`.")
    own = {key: settings.pop(key) for key in Threshold.model_fields if key in settings}
    threshold = {"parameter": parameter, "limit": limit, **own}
    study = make_study(model, (), threshold=threshold, **settings)
    with threadpool_limits(1), study.source.local_imports():
        found = _by_continuation(study, progress) or _by_whole_study(study, progress)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found


def _by_continuation(study: Study, progress: bool) -> FoundThreshold | None:
    """Return the threshold of a Python model with a smooth equilibrium, or None for any other."""
    assert study.threshold is not None
    is_forced = study.asks_for_sudden_forcing or method_of(study).measures_threshold
    if not isinstance(study.model, Model) or is_forced:
        return None
    simulator = PythonSimulator(study)
    try:
        equilibrium = settle_start(study, simulator)
        linearisation = Linearisation.with_selected_steps(simulator, equilibrium)
        if linearisation.decay_rate <= 0:
            raise Unstable("the equilibrium is unstable")
    except UnreliableJacobian:
        return None
    except ModelFailure as failure:
        if study.settings.collapse:  # The study can then do without an equilibrium.
            return None
        return _unknown(study, f"At its starting parameters {failure}.", simulator.steps)
    no_kick = 0 * study.values
    finder = ThresholdFinder(simulator, ThresholdProblem.of(study), study.threshold, no_kick)
    announce = announcement(study, INITIAL, speaker(progress))
    diagram = finder.find(equilibrium, 1 + 1 / linearisation.decay_rate, announce, linearisation)
    record = with_costs(as_record(study, diagram, diagram), finder)
    return _result(
        study,
        describe_threshold(study, record, INITIAL),
        warnings=record.problems.splitlines(),
        model_steps=record.threshold_steps,
        confirmation_steps=finder.confirmation_steps,
        dataset=label(record, study, "threshold", 0, {}),
    )


def _by_whole_study(study: Study, progress: bool) -> FoundThreshold:
    dataset = run_study(study, progress)
    summary = yaml.safe_load(dataset.attrs["summary"])
    details = summary["before"]
    if "threshold_kind" not in details:
        reasons = [summary["reason"]] if summary["status"] == "failed" else summary["warnings"]
        return _unknown(study, " ".join(reasons), summary["model_steps"])
    kind = details.get("bifurcation_kind", details["threshold_kind"])
    return _result(
        study,
        details,
        warnings=summary["warnings"],
        model_steps=summary["model_steps"],
        confirmation_steps=summary["confirmation_steps"],
        dataset=dataset.assign_attrs(initial_kind=kind),
    )


def _unknown(study: Study, reason: str, model_steps: int) -> FoundThreshold:
    """Return the result for a model that has no stable state from which to search."""
    return _result(
        study,
        {"threshold": None, "threshold_kind": UNKNOWN, "threshold_reason": reason},
        warnings=[f"The model's threshold is unknown. {reason}"],
        model_steps=model_steps,
        confirmation_steps=0,
        dataset=xr.Dataset(),
    )


def _result(study: Study, details: dict[str, Any], **others: Any) -> FoundThreshold:
    return FoundThreshold(
        threshold=details["threshold"],
        kind=details["threshold_kind"],
        confirmed=details.get("threshold_confirmed"),
        return_threshold=details.get("return_threshold"),
        mode=details.get("threshold_mode", {}),
        details=details,
        _study=study,
        **others,
    )
