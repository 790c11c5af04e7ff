"""Figures that compare the starting and the calibrated model, which are its two versions.

`check` is the contents of check.nc, in which the variables of the final check begin with `checked_`
and those of the search's last accepted point with `accepted_`. `sweep` is the contents of sweep.nc:
the response to a slow ramp of one parameter, whose value at the first transition is the collapse.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tipcal.report.style import GREY, VERSION_STYLE, axis_label, figure, legend_above
from tipcal.study.study import Study


def _versions(study: Study) -> dict[str, dict[str, Any]]:
    """Return the style of each version to draw. Without a search the two are one model."""
    return VERSION_STYLE if study.settings.iterations else {"initial": VERSION_STYLE["initial"]}


def _name(study: Study, version: str) -> str:
    """Return the label of a version. A range's calibrated model is its earliest end."""
    return "as given" if version == "initial" else "earliest" if study.latest_study else version


def draw_series(study: Study, check: xr.Dataset, folder: Path) -> None:
    """Draw the first observable in runs of each version.

    One run with noise is enough if it is long. Otherwise all stored runs are drawn. The versions
    share a panel if each has one run, and these are equally long.
    """
    name = study.observables[0]
    durations = check.checked_series_time.max("sample")
    is_short = durations < 20 * check.checked_timescale  # It would not show the whole variability.
    is_noise_free = check.checked_noise_factor == 0
    shows_all_runs = bool((is_short | is_noise_free).any())
    shares_panel = not shows_all_runs and bool(durations[0] == durations[1])
    equilibrium_values = {
        "initial": float(check.checked_initial_outputs.sel(output=name)),
        "calibrated": float(check.accepted_outputs.sel(output=name)),
    }
    with figure(folder, "series", 1 if shares_panel else len(_versions(study)), height=3) as panels:
        for i, (version, version_style) in enumerate(_versions(study).items()):
            panel = panels[0 if shares_panel else i]
            model = check.sel(version=version)
            runs = _at_full_noise(model, equilibrium_values[version])
            shown = runs if shows_all_runs else runs[:, 0]
            style = (
                version_style if shares_panel else {"color": version_style["color"], "alpha": 0.7}
            )
            lines = panel.plot(model.checked_series_time, shown, linewidth=0.7, **style)
            label = _series_label(_name(study, version), float(model.checked_noise_factor))
            lines[0].set_label(label)
            panel.axhline(equilibrium_values[version], color=GREY, linestyle=":")
            panel.set_xlabel(axis_label("time", study.model.time_unit))
            if not shares_panel:
                panel.set_title(label, fontsize="medium")
        panels[0].set_ylabel(axis_label(name, study.model.unit(name)))
        if shares_panel:
            legend_above(panels[0], columns=2)
        else:
            # The panels share a scale but not a level, as the means may differ by far more.
            span = max(np.ptp(panel.get_ylim()) for panel in panels)
            for panel in panels:
                panel.set_ylim(np.mean(panel.get_ylim()) + span * np.array([-0.5, 0.5]))


def _at_full_noise(model: xr.Dataset, equilibrium_value: float) -> xr.DataArray:
    """Return one version's runs as (sample, run), scaled up if they were made with weaker noise."""
    noise_factor = float(model.checked_noise_factor) or 1  # Runs without noise are left unscaled.
    anomalies = (model.checked_series - equilibrium_value) / noise_factor
    return (equilibrium_value + anomalies).transpose("sample", "run")


def _series_label(version: str, noise_factor: float) -> str:
    """Return the label of runs whose noise was `noise_factor` times the model's own."""
    if noise_factor == 0:
        return f"{version}: response to disturbances"
    if noise_factor == 1:
        return version
    return f"{version} (scaled from {noise_factor:.1g} times the noise)"


def draw_tendency(study: Study, check: xr.Dataset, folder: Path) -> None:
    """Draw dx/dt against x, for a model with the one state variable x."""
    name = next(iter(study.model.state))
    with figure(folder, "tendency", 1, height=3.4) as (panel,):
        panel.axhline(0, color=GREY, linewidth=0.7)
        starting_state = float(check.checked_initial_state[0])
        panel.axvline(starting_state, color=GREY, linestyle=":", label="starting equilibrium")
        for version, style in _versions(study).items():
            tendency = check.checked_tendency.sel(version=version)
            panel.plot(check.checked_position, tendency, label=_name(study, version), **style)
        # The steep ends of the curves are cut off, or they would flatten the part with the zeros.
        cutoff = 2.5 * float(np.abs(check.checked_tendency).median("point").max())
        if cutoff > 0:
            bottom, top = panel.get_ylim()
            panel.set_ylim(max(bottom, -cutoff), min(top, cutoff))
        panel.set(
            xlabel=axis_label(name, study.model.unit(name)),
            ylabel=axis_label(f"d{name}/dt", study.rate_unit(name)),
        )
        legend_above(panel, columns=3)


def draw_sweep(study: Study, sweep: xr.Dataset, folder: Path) -> None:
    """Draw the first observable against the ramped parameter, with a close-up of any collapse."""
    assert study.settings.sweep is not None
    forcing_name = study.settings.sweep.parameter
    observable = study.observables[0]
    collapses = bool(np.isfinite(sweep.collapse).any())
    with figure(folder, "sweep", 2 if collapses else 1, height=3.2) as panels:
        for panel in panels:
            for version, style in _versions(study).items():
                ramp = sweep.sel(version=version)
                panel.plot(ramp.forcing, ramp.response, label=_name(study, version), **style)
            panel.set(
                xlabel=axis_label(forcing_name, study.model.unit(forcing_name)),
                ylabel=axis_label(observable, study.model.unit(observable)),
            )
        panels[-1].set_title("whole ramp", fontsize="medium")
        if collapses:
            _zoom_to_collapse(panels[0], sweep, _versions(study))
        legend_above(panels[0], columns=2)


def _zoom_to_collapse(panel: Any, sweep: xr.Dataset, versions: dict[str, dict[str, Any]]) -> None:
    """Limit a panel to the forcings from the ramp's start to the collapses, and mark those."""
    forcings = [*sweep.forcing.values[:, 0], *sweep.collapse.dropna("version").values]
    x_margin = 0.3 * np.ptp(forcings) or 1.0
    left = min(forcings) - x_margin / 3
    right = max(forcings) + x_margin
    visible = sweep.response.where((sweep.forcing >= left) & (sweep.forcing <= right))
    y_margin = 0.05 * float(visible.max() - visible.min()) or 1.0
    panel.set_xlim(left, right)
    panel.set_ylim(float(visible.min()) - y_margin, float(visible.max()) + y_margin)
    labels = []
    for version, style in versions.items():
        collapse = float(sweep.collapse.sel(version=version))
        panel.axvline(collapse, color=style["color"], linestyle=":", linewidth=0.9)
        labels.append("none" if np.isnan(collapse) else f"{collapse:.3g}")
    panel.set_title(f"the ramp's collapse: {' → '.join(labels)}", fontsize="medium")
