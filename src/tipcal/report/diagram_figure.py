"""The bifurcation diagrams of the starting and the calibrated model.

Each shows the first observable at equilibrium against one parameter, the forcing. A study with
`goal: range` has two calibrated models, which tip at the earliest and at the latest possible
forcing.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tipcal.arrays import Array
from tipcal.dynamics.continuation.arclength import MAX_BACKWARD_RANGE
from tipcal.dynamics.threshold_problem import KIND_NAMES
from tipcal.report.style import GREY, MODEL_STYLES, Models, axis_label, figure, legend_above
from tipcal.study.study import Study


class _Diagram:
    """One model's curves of equilibria. NaN in the arrays separates one curve from the next."""

    def __init__(self, model: xr.Dataset) -> None:
        """`model` is one version in a threshold.nc."""
        self.forcing: Array = model.branch_forcing.values
        self.response: Array = model.branch_response.values
        """The first observable at each equilibrium."""
        self.stable: Array = model.branch_stable.values
        """1 for a stable equilibrium, and 0 for an unstable one."""
        first_not_stable = int(np.argmin(np.append(self.stable == 1, False)))
        self.last_stable = max(first_not_stable - 1, 0)
        """The index at which the stable branch from the starting equilibrium ends."""
        self.threshold = float(model.threshold)
        last_response = self.response[self.last_stable]
        # Files of version 0.1 lack this variable.
        self.threshold_response = float(model.get("threshold_response", last_response))
        self.kind: str = model.attrs[f"{model.version.item()}_kind"]
        """The kind of bifurcation at the threshold, or "none" or "unknown"."""

    def describe_threshold(self) -> str:
        if not np.isnan(self.threshold):
            return f"{self.threshold:.3g} ({KIND_NAMES[self.kind].removeprefix('a ')})"
        return "unknown" if self.kind == "unknown" else "no threshold"

    def open_ends(self) -> Array:
        """Return the last point of each curve as (curve, 2), unless that is the threshold."""
        is_point = np.isfinite(self.forcing)
        is_last = is_point & ~np.append(is_point[1:], False)
        is_last[self.last_stable] &= math.isnan(self.threshold)
        return np.column_stack([self.forcing[is_last], self.response[is_last]])

    def landmarks(self) -> list[tuple[float, float]]:
        """Return what a close-up must show: the first stable branch's ends, and the threshold."""
        branch_ends = [(self.forcing[i], self.response[i]) for i in (0, self.last_stable)]
        return [*branch_ends, (self.threshold, self.threshold_response)]


def draw_diagrams(study: Study, models: Models, folder: Path) -> None:
    """Draw the diagrams in close-up and in full."""
    for name, is_close_up in (("threshold", True), ("equilibria", False)):
        with figure(folder, name, 1, height=3.7) as (panel,):
            draw_on(panel, study, models, is_close_up)
            legend_above(panel, columns=2, fontsize="small")


def draw_on(panel: Any, study: Study, models: Models, is_close_up: bool) -> None:
    """Draw each model's diagram on one panel, with labels for a legend."""
    assert study.threshold is not None
    forcing_name, observable = study.threshold.parameter, study.observables[0]
    diagrams = {label: _Diagram(model) for label, model in models.items()}
    for (label, diagram), (colour, _, marker) in zip(diagrams.items(), MODEL_STYLES, strict=False):
        _draw_diagram(panel, diagram, label if study.parameters else "threshold", colour, marker)
    panel.set(
        xlabel=axis_label(forcing_name, study.model.unit(forcing_name)),
        ylabel=axis_label(observable, study.model.unit(observable)),
    )
    if is_close_up:
        _zoom_to(panel, [point for each in diagrams.values() for point in each.landmarks()])
    _explain_ends(panel, study, list(diagrams.values()))


def _explain_ends(panel: Any, study: Study, diagrams: list[_Diagram]) -> None:
    """Mark why each curve that is in view stops: at a limit of the search, or sooner."""
    assert study.threshold is not None
    start = study.values[study.forcing_index]
    reach = study.threshold.limit - start
    (left, right), (bottom, top) = panel.get_xlim(), panel.get_ylim()
    ends = np.concatenate([diagram.open_ends() for diagram in diagrams])
    forcings, responses = ends[((ends >= (left, bottom)) & (ends <= (right, top))).all(axis=1)].T
    places = (forcings - start) / reach
    # The last step may pass a limit, or stop a little short of it.
    at_limit, at_backward_limit = places > 0.99, places < -0.99 * MAX_BACKWARD_RANGE
    label = "limit of the search"
    for reached, place in ((at_limit, 1), (at_backward_limit, -MAX_BACKWARD_RANGE)):
        if reached.any():
            panel.axvline(start + place * reach, color=GREY, linestyle=":", lw=1, label=label)
            label = ""
    if (sooner := ~(at_limit | at_backward_limit)).any():
        label = "not followed further"
        panel.plot(forcings[sooner], responses[sooner], "x", color=GREY, label=label)


def _draw_diagram(panel: Any, diagram: _Diagram, label: str, colour: str, marker: str) -> None:
    """Draw stable equilibria as a solid line and unstable ones dashed, and mark the threshold."""
    is_unstable = diagram.stable == 0
    # A dashed line extends to the stable point at each of its ends, so that the lines meet.
    is_dashed = is_unstable.copy()
    is_dashed[1:] |= is_unstable[:-1]
    is_dashed[:-1] |= is_unstable[1:]
    solid = np.where(diagram.stable == 1, diagram.response, np.nan)
    dashed = np.where(is_dashed, diagram.response, np.nan)
    panel.plot(diagram.forcing, solid, color=colour)
    panel.plot(diagram.forcing, dashed, "--", color=colour, linewidth=1)
    legend = f"{label}: {diagram.describe_threshold()}"
    panel.plot(diagram.threshold, diagram.threshold_response, marker, color=colour, label=legend)


def _zoom_to(panel: Any, points: list[tuple[float, float]]) -> None:
    """Limit each axis to the points and a margin, unless they differ only by rounding on it."""
    for values, set_limits in zip(
        np.array(points).T, (panel.set_xlim, panel.set_ylim), strict=True
    ):
        lowest = np.nanmin(values)
        highest = np.nanmax(values)
        span = highest - lowest
        if span > 1e-9 * np.nanmax(np.abs(values)):
            set_limits(lowest - 0.25 * span, highest + 0.15 * span)
