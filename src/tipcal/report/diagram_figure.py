"""The bifurcation diagrams of the starting and the calibrated model.

Each shows the first observable at equilibrium against one parameter, the forcing. The threshold is
the forcing at which the model tips. A study with `goal: range` has two calibrated models, which tip
at the earliest and at the latest possible forcing.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.report.style import BLUE, GREEN, ORANGE, axis_label, figure, legend_above


@dataclass(frozen=True)
class _Diagram:
    """One model's curves of equilibria. NaN in the arrays separates one curve from the next."""

    forcing: Array
    response: Array
    """The first observable at each equilibrium."""
    stable: Array
    """1 for a stable equilibrium, and 0 for an unstable one."""
    last_stable: int
    """The index at which the stable branch from the starting equilibrium ends."""
    threshold: float
    threshold_response: float
    kind: str
    """The kind of bifurcation at the threshold, or "none" or "unknown"."""

    @staticmethod
    def read(thresholds: xr.Dataset, version: str) -> "_Diagram":
        """Return the diagram of the "initial" or the "calibrated" model in a threshold.nc."""
        model = thresholds.sel(version=version)
        response = model.branch_response.values
        stable = model.branch_stable.values
        first_not_stable = int(np.argmin(np.append(stable == 1, False)))
        last_stable = max(first_not_stable - 1, 0)
        return _Diagram(
            forcing=model.branch_forcing.values,
            response=response,
            stable=stable,
            last_stable=last_stable,
            threshold=float(model.threshold),
            # Files of version 0.1 lack this variable.
            threshold_response=float(model.get("threshold_response", response[last_stable])),
            kind=thresholds.attrs[f"{version}_kind"],
        )

    def describe_threshold(self) -> str:
        if not np.isnan(self.threshold):
            return f"{self.threshold:.3g} ({self.kind})"
        return "unknown" if self.kind == "unknown" else "no threshold"

    def landmarks(self) -> list[tuple[float, float]]:
        """Return what a close-up must show: the first stable branch's ends, and the threshold."""
        branch_ends = [(self.forcing[i], self.response[i]) for i in (0, self.last_stable)]
        return [*branch_ends, (self.threshold, self.threshold_response)]


def draw_diagrams(
    study: Study, thresholds: xr.Dataset, latest: xr.Dataset | None, folder: Path
) -> None:
    """Draw the diagrams in close-up and in full. `latest` is from a range's second search."""
    assert study.threshold is not None
    forcing_name = study.threshold.parameter
    observable = study.observables[0]
    diagrams = {
        "initial" if latest is None else "as given": _Diagram.read(thresholds, "initial"),
        "calibrated" if latest is None else "earliest": _Diagram.read(thresholds, "calibrated"),
    }
    if latest is not None:
        diagrams["latest"] = _Diagram.read(latest, "calibrated")
    styles = [(ORANGE, "o"), (BLUE, "s"), (GREEN, "^")]
    with figure(folder, "threshold", 2, height=3.5) as (close_up, overview):
        for panel, title in (
            (close_up, "up to the thresholds"),
            (overview, "all equilibria found"),
        ):
            for (label, diagram), (colour, marker) in zip(diagrams.items(), styles, strict=False):
                _draw_diagram(panel, diagram, label, colour, marker)
            panel.set(
                xlabel=axis_label(forcing_name, study.unit(forcing_name)),
                ylabel=axis_label(observable, study.unit(observable)),
            )
            panel.set_title(title, fontsize="medium")
        _zoom_to(close_up, [point for each in diagrams.values() for point in each.landmarks()])
        legend_above(close_up, columns=3)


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
