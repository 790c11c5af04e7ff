"""The forcing through time, and the runs of the starting and the calibrated models under it."""

from pathlib import Path

import numpy as np
import xarray as xr

from tipcal.config.study import Study
from tipcal.report.style import BLUE, GREEN, GREY, ORANGE, axis_label, figure, legend_above


def draw_forced_runs(
    study: Study, forced: xr.Dataset, latest: xr.Dataset | None, folder: Path
) -> None:
    """Draw the scenario, or else the sudden forcing. `latest` is from a range's second search."""
    kind = "scenario" if "scenario_response" in forced else "sudden"
    if f"{kind}_response" not in forced:
        return
    models = {"as given": (forced.sel(version="initial"), ORANGE, "--")}
    if latest is not None and f"{kind}_response" in latest:
        models["earliest"] = forced.sel(version="calibrated"), BLUE, "-"
        models["latest"] = latest.sel(version="calibrated"), GREEN, "-."
    elif study.settings.iterations:
        models["calibrated"] = forced.sel(version="calibrated"), BLUE, "-"
    along = study.settings.scenario if kind == "scenario" else study.threshold
    assert along is not None
    name, levels = next(iter(study.settings.collapse.items()))
    start = study.values[list(study.model.parameters).index(along.parameter)]
    time = forced[f"{kind}_time"].values
    with figure(folder, "forced", 2, columns=1, height=2.3) as (forcing_panel, response_panel):
        if kind == "scenario":
            forcing_panel.plot(time, forced.scenario_forcing, color=GREY)
        for label, (model, colour, line) in models.items():
            style = {"color": colour, "linestyle": line}
            response_panel.plot(time, model[f"{kind}_response"], label=label, **style)
            if kind == "scenario":
                response_panel.axvline(float(model.scenario_tipping_time), color=colour, lw=0.6)
            else:
                threshold = float(model.sudden_threshold)
                forcing_panel.plot([0, 0, time[-1]], [start, threshold, threshold], **style)
        for level in (levels.lowest, levels.highest):
            if np.isfinite(level):
                response_panel.axhline(level, color=GREY, linestyle=":", label="collapse")
        forcing_panel.set(ylabel=axis_label(along.parameter, study.unit(along.parameter)))
        response_panel.sharex(forcing_panel)
        response_panel.set(
            xlabel=axis_label("time", study.model.time_unit),
            ylabel=axis_label(name, study.unit(name)),
        )
        legend_above(response_panel, columns=4)
