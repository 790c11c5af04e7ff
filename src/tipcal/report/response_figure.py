"""The figure of each forced record, with the runs of the best fit and of a range's two ends.

check.nc holds each run as its *residuals*: its block means less those of the record.
"""

from pathlib import Path
from typing import Any

import xarray as xr

from tipcal.report.style import (
    END_STYLE,
    GREY,
    MAX_ROWS,
    VERSION_STYLE,
    axis_label,
    figure,
    legend_above,
)
from tipcal.study.study import Study


def draw_responses(
    study: Study, check: xr.Dataset, latest: xr.Dataset | None, folder: Path
) -> None:
    """Draw a panel for each series. `latest` is the check.nc of a range's second search."""
    runs: dict[str, tuple[Any, dict[str, Any]]] = {
        "as given": (check.accepted_response_start_residual, VERSION_STYLE["initial"])
    }
    if "accepted_response_best_residual" in check:
        if study.tunes_threshold:
            end = "latest" if study.goal_sign < 0 else "earliest"
            label = end if study.settings.target is None or latest else "calibrated"
            runs[label] = check.accepted_response_residual, END_STYLE[end]
        if latest is not None and "accepted_response_residual" in latest:
            runs["latest"] = latest.accepted_response_residual, END_STYLE["latest"]
        runs["best fit"] = check.accepted_response_best_residual, {"color": "black", "lw": 1}
    shown = study.forced_records.all[:MAX_ROWS]
    height = 3.4 if len(shown) == 1 else 2.3
    with figure(folder, "response", len(shown), columns=1, height=height) as panels:
        for panel, forced in zip(panels, shown, strict=True):
            series, observed = forced.series, forced.blocks.values
            times = series.start_time + forced.blocks.times
            panel.plot(times, observed, ".", color=GREY, markersize=3, label="record")
            for label, (residual, style) in runs.items():
                panel.plot(times, observed + residual.values[forced.rows], label=label, **style)
            panel.set(
                xlabel=axis_label("time", study.model.time_unit),
                ylabel=axis_label(series.name, study.model.unit(series.name)),
            )
        legend_above(panels[0], columns=3)
