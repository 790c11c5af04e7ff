"""The figures that compare the model with records (observed time series), forced or not.

The data come from check.nc, the result of the final check, whose variables begin with `checked_`.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tipcal.report.style import (
    END_STYLE,
    GREY,
    MAX_ROWS,
    VERSION_STYLE,
    axis_label,
    escape_dollars,
    figure,
    legend_above,
)
from tipcal.study.study import Study


def draw_records(study: Study, check: xr.Dataset, folder: Path) -> None:
    """Draw a row for each record, with the series on the left and autocorrelations on the right."""
    names = study.observed[:MAX_ROWS]
    time_unit = study.model.time_unit
    model_labels = {"initial": "model as given"}
    if (check.checked_initial_parameters != check.accepted_parameters).any():
        model_labels["calibrated"] = "earliest" if study.latest_study else "calibrated"
    with figure(folder, "observed", 2 * len(names), columns=2, height=2.7) as panels:
        for name, (left, right) in zip(names, panels.reshape(-1, 2), strict=True):
            record = check.sel(observed=name)
            _draw_series(left, record)
            left.set(
                xlabel=axis_label("time since the record began", time_unit),
                ylabel=axis_label(name, study.model.unit(name)),
            )
            _draw_autocorrelations(right, record, model_labels)
            right.set(
                xlabel=axis_label("lag", time_unit),
                ylabel=escape_dollars(f"autocorrelation of {name}"),
            )
        legend_above(panels[1], columns=3, fontsize="small")


def _draw_series(panel: Any, record: xr.Dataset) -> None:
    """Draw a record as a line, broken at each gap of more than three times the usual spacing."""
    times = record.checked_record_time.values
    values = record.checked_record_value.values
    spacings = record.checked_record_time.diff("record_sample")
    follows_gap = np.append(False, (spacings > 3 * spacings.median()).values)
    panel.plot(times[follows_gap], values[follows_gap], ".", color="black", markersize=1.5)
    panel.plot(times, np.where(follows_gap, np.nan, values), color="black", linewidth=0.7)


def _draw_autocorrelations(panel: Any, record: xr.Dataset, model_labels: dict[str, str]) -> None:
    """Draw a record's autocorrelation, over the 95 % bands of like records from the models."""
    lags = record.checked_record_lag
    panel.axhline(0, color=GREY, linewidth=0.7)
    for version, label in model_labels.items():
        low, median, high = record.checked_record_band.sel(version=version).values
        style = VERSION_STYLE[version]
        panel.fill_between(lags, low, high, color=style["color"], alpha=0.18, linewidth=0)
        panel.plot(lags, median, label=f"{label}, with 95 % band", **style)
    panel.plot(lags, record.checked_record_autocorrelation, color="black", label="record")


def draw_responses(
    study: Study, check: xr.Dataset, latest: xr.Dataset | None, folder: Path
) -> None:
    """Draw a panel for each forced series, with the runs of the best fit and of a range's ends.

    check.nc holds each run as its *residuals*: its block means less those of the record. `latest`
    is the check.nc of a range's second search.
    """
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
