"""The bifurcation diagrams: before and after, or as given and at both ends of a range."""

from pathlib import Path

import numpy as np
import xarray as xr

from tipcal.config.study import Study
from tipcal.report.style import BLUE, GREEN, ORANGE, figure, with_unit


def draw_diagrams(study: Study, own: xr.Dataset, latest: xr.Dataset | None, folder: Path) -> None:
    assert study.threshold is not None
    forcing, name = study.threshold.parameter, study.observables[0]
    labels = ("initial", "calibrated") if latest is None else ("as given", "earliest")
    shown = [(labels[0], own, "initial", ORANGE, "o"), (labels[1], own, "calibrated", BLUE, "s")]
    shown += [("latest", latest, "calibrated", GREEN, "^")] if latest is not None else []
    with figure(folder, "threshold", 2, height=3.5) as (near, whole):
        ends = []
        for label, dataset, version, colour, marker in shown:
            one, kind = dataset.sel(version=version), dataset.attrs[f"{version}_kind"]
            x, y = one.branch_forcing.values, one.branch_response.values
            stable = one.branch_stable.values
            # The points at which stability changes are stable ones, and end both kinds of line.
            dashed = np.convolve(np.append(stable == 0, [0, 0]), [1, 1, 1], "same")[:-2] > 0
            last = max(int(np.argmin(np.append(stable == 1, False))) - 1, 0)
            at, height = float(one.threshold), float(one.get("threshold_response", y[last]))
            missing = "unknown" if kind == "unknown" else "no threshold"
            text = f"{label}: " + (missing if np.isnan(at) else f"{at:.3g} ({kind})")
            for panel in (near, whole):
                panel.plot(x, np.where(stable == 1, y, np.nan), color=colour)
                panel.plot(x, np.where(dashed, y, np.nan), "--", color=colour, linewidth=1)
                panel.plot(at, height, marker, color=colour, label=text)
            ends += [(x[0], y[0]), (x[last], y[last]), (at, height)]
        for panel, title in ((near, "up to the thresholds"), (whole, "all equilibria found")):
            panel.set(
                xlabel=with_unit(forcing, study.unit(forcing)),
                ylabel=with_unit(name, study.unit(name)),
            )
            panel.set_title(title, fontsize="medium")
        for values, limit in zip(np.array(ends).T, (near.set_xlim, near.set_ylim), strict=True):
            if (span := np.nanmax(values) - np.nanmin(values)) > 1e-9 * np.nanmax(np.abs(values)):
                limit(np.nanmin(values) - 0.25 * span, np.nanmax(values) + 0.15 * span)
        near.figure.legend(
            *near.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
