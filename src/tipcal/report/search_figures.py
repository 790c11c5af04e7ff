"""Figures of how a search for parameters went, iteration by iteration.

They are drawn from history.nc (`history`), check.nc (`check`) and calibrated.yaml (`summary`).
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tipcal.arrays import Array
from tipcal.report.style import (
    BLUE,
    END_STYLE,
    GREEN,
    GREY,
    ORANGE,
    axis_label,
    curve_style,
    escape_dollars,
    figure,
    label_iteration_axes,
    legend_above,
    log_scale_if_wide,
)
from tipcal.study.study import Study

_MAX_PANELS = 9
"""A figure has at most three rows of three panels, so that it fits on a page."""

_ERROR_BAND: dict[str, Any] = {"alpha": 0.25, "linewidth": 0}


Searches = dict[str, xr.Dataset]
"""The history of each search by its label: those of a range's two ends, or the only one by ""."""


def draw_search(
    study: Study, summary: Mapping[str, Any], results: Mapping[str, xr.Dataset], folder: Path
) -> None:
    """Draw the tuned quantity, the means and the parameters, and where each start ended."""
    history, check = results["history"], results["check"]
    searches = {"": history}
    if "latest_history" in results:
        searches = {"earliest": history, "latest": results["latest_history"]}
    if study.tunes_threshold:
        _draw_threshold(study, searches, folder)
    elif np.isfinite(history.eigenvalue).any():
        _draw_stability(study, history, folder)
    _draw_means(study, summary, searches, folder)
    _draw_parameters(study, summary, searches, folder)
    if len(study.parameters) > _MAX_PANELS:
        _draw_all_parameters(history, folder)
    if check.sizes["start"] > 1 and np.isfinite(check.final_eigenvalue).any():
        _draw_starts(study, summary, check, folder)


def _draw_stability(study: Study, history: xr.Dataset, folder: Path) -> None:
    """Draw λ and the timescales."""
    eigenvalue = history.eigenvalue
    half_width = 2 * history.eigenvalue_error
    # The band stays inside (0, 1), where it corresponds to a finite, positive timescale.
    lower = (eigenvalue - half_width).clip(1e-12, None)
    upper = (eigenvalue + half_width).clip(None, 1 - (1 - eigenvalue) / 20)
    with figure(folder, "stability", 2) as panels:
        _draw_eigenvalue(panels[0], study, history, lower, upper)
        _draw_timescales(panels[1], study, history, lower, upper)


def _draw_each(
    panel: Any, searches: Searches, variable: str, label: str = "", **place: str
) -> None:
    """Draw one variable of each search against the iteration. A lone search gets `label`."""
    for end, history in searches.items():
        style = END_STYLE[end or "earliest"] | curve_style(len(history.iteration))
        panel.plot(history.iteration, history[variable].sel(place), label=end or label, **style)


def _draw_threshold(study: Study, searches: Searches, folder: Path) -> None:
    """Draw what the search has measured of tipping at each iteration."""
    with figure(folder, "stability", 1) as (panel,):
        _draw_each(panel, searches, "search_threshold")
        label_iteration_axes(panel, axis_label(*study.question.search_axis))
        if len(searches) > 1:
            legend_above(panel, columns=2)


def _draw_eigenvalue(
    panel: Any, study: Study, history: xr.Dataset, lower: xr.DataArray, upper: xr.DataArray
) -> None:
    """Draw λ within its error band from `lower` to `upper`, with rejected steps and any target."""
    iterations = history.iteration
    eigenvalue = history.eigenvalue
    label = "± 2 standard errors"
    panel.fill_between(iterations, lower, upper, color=BLUE, label=label, **_ERROR_BAND)
    panel.plot(iterations, eigenvalue, color=BLUE, **curve_style(len(iterations)))
    rejected = ~history.accepted.values
    if rejected.any():
        label = "step rejected"
        panel.plot(iterations[rejected], eigenvalue[rejected], "x", color=ORANGE, label=label)
    if study.target is not None and not study.tunes_slowest_mode:
        panel.axhline(study.target, color=GREEN, linestyle=":", label="target")
    panel.legend(frameon=False, fontsize="small")
    label_iteration_axes(panel, "eigenvalue λ")


def _draw_timescales(
    panel: Any, study: Study, history: xr.Dataset, lower: xr.DataArray, upper: xr.DataArray
) -> None:
    """Draw the autocorrelation time, −dt / ln λ, and the decay time of the slowest mode.

    `lower` and `upper` are the ends of the error band of λ.
    """
    iterations = history.iteration
    dt = study.model.dt
    style = curve_style(len(iterations))
    shortest = -dt / np.log(lower)
    longest = -dt / np.log(upper)
    panel.fill_between(iterations, shortest, longest, color=BLUE, **_ERROR_BAND)
    panel.plot(iterations, history.timescale, color=BLUE, label="autocorrelation", **style)
    times = history.timescale.values
    if "decay_time" in history:
        panel.plot(iterations, history.decay_time, "--", color=GREY, label="slowest mode", **style)
        panel.legend(frameon=False, fontsize="small")
        times = np.append(times, history.decay_time)
    if study.target is not None:
        panel.axhline(-dt / np.log(study.target), color=GREEN, linestyle=":")
    log_scale_if_wide(panel, np.nanmin(times), np.nanmax(times))
    label_iteration_axes(panel, axis_label("time", study.model.time_unit))


def _draw_means(study: Study, summary: Mapping[str, Any], searches: Searches, folder: Path) -> None:
    """Draw each tuned or held observable's equilibrium, its mean with noise, and its tolerance."""
    names = study.tracked[:_MAX_PANELS]
    history = next(iter(searches.values()))
    with figure(folder, "means", len(names), height=2.6) as panels:
        for panel, name in zip(panels, names, strict=True):
            if hold := summary.get("holds", {}).get(name):
                dotted = {"color": GREEN, "linestyle": ":"}
                panel.axhline(hold["wanted"] - hold["tolerance"], label="tolerance", **dotted)
                panel.axhline(hold["wanted"] + hold["tolerance"], **dotted)
            observable = history.sel(observable=name)
            with_noise = observable.dropna("iteration", subset=["run_mean"])
            panel.fill_between(
                with_noise.iteration,
                with_noise.run_mean - 2 * with_noise.run_mean_error,
                with_noise.run_mean + 2 * with_noise.run_mean_error,
                color=GREY,
                label="with noise, ± 2 standard errors" if with_noise.iteration.size else None,
                **_ERROR_BAND,
            )
            _draw_each(panel, searches, "observable_mean", "equilibrium", observable=name)
            label_iteration_axes(panel, axis_label(f"mean of {name}", study.model.unit(name)))
        legend_above(panels[0], columns=3)


def _most_influential(study: Study, summary: Mapping[str, Any], count: int) -> list[str]:
    """Return up to `count` names of parameters, first those that changed the stability most."""
    return list(summary.get("influence", study.parameters))[:count]


def _draw_parameters(
    study: Study, summary: Mapping[str, Any], searches: Searches, folder: Path
) -> None:
    """Draw a panel for each parameter, or for the most influential if there are too many."""
    names = study.parameters
    notes = []
    if len(names) > _MAX_PANELS:
        names = _most_influential(study, summary, _MAX_PANELS)
        notes.append(f"The {len(names)} most influential of {len(study.parameters)} parameters")
    best_start = summary.get("starts", {}).get("best", 1)
    if best_start > 1:
        notes.append(f"Iteration 1 moves to the initial values of start {best_start}")
    with figure(folder, "parameters", len(names), height=2.4) as panels:
        for panel, name in zip(panels, names, strict=True):
            _draw_parameter(panel, searches, name)
            label_iteration_axes(panel, axis_label(name, study.model.unit(name)))
        if len(searches) > 1:
            panels[0].figure.legend(
                handles=panels[0].lines[:2], loc="outside lower center", ncols=2, frameon=False
            )
        if notes:
            panels[0].figure.suptitle(". ".join(notes))


def _draw_parameter(panel: Any, searches: Searches, name: str) -> None:
    """Draw one parameter's values, and those of its bounds that fall within the panel."""
    _draw_each(panel, searches, "parameter_value", parameter=name)
    parameter, *others = (history.sel(parameter=name) for history in searches.values())
    values = np.concatenate([each.parameter_value.values for each in (parameter, *others)])
    if parameter.lower_bound > 0:
        log_scale_if_wide(panel, values.min(), values.max())
    bottom, top = panel.get_ylim()
    for bound in (float(parameter.lower_bound), float(parameter.upper_bound)):
        if bottom <= bound <= top:
            panel.axhline(bound, color=GREY, linestyle=":")


def _draw_all_parameters(history: xr.Dataset, folder: Path) -> None:
    """Draw a heat map of how far each parameter has moved at each iteration."""
    changes = _relative_changes(history.parameter_value.values.T)
    largest = max(np.abs(changes).max(), 1e-9)
    names = history.parameter.values
    label_spacing = math.ceil(len(names) / 100)  # At most 100 rows are labelled.
    height = 1 + 0.15 * len(names) / label_spacing
    with figure(folder, "all_parameters", 1, height=height) as (panel,):
        image = panel.imshow(changes, cmap="PuOr_r", vmin=-largest, vmax=largest, aspect="auto")
        labels = [escape_dollars(name) for name in names[::label_spacing]]
        panel.set_yticks(range(0, len(names), label_spacing), labels, fontsize=8)
        label_iteration_axes(panel, "")
        panel.figure.colorbar(image, label="change since the start (e-foldings)", shrink=0.6)


def _relative_changes(values: Array) -> Array:
    """Return the changes since iteration 0 of `values`, which has shape (parameter, iteration).

    For a parameter that keeps its sign, this is the logarithm of the ratio. For any other it is the
    difference, divided by the initial size, or by the largest size if the initial one is zero.
    """
    initial = values[:, :1]
    sizes = np.where(initial != 0, np.abs(initial), np.abs(values).max(axis=1, keepdims=True))
    changes = (values - initial) / np.where(sizes > 0, sizes, 1)
    keeps_sign = (values * initial > 0).all(axis=1)
    changes[keeps_sign] = np.log(values[keeps_sign] / initial[keeps_sign])
    return changes


def _draw_starts(study: Study, summary: Mapping[str, Any], check: xr.Dataset, folder: Path) -> None:
    """Draw the eigenvalue and the parameters at which the search from each start ended."""
    names = _most_influential(study, summary, _MAX_PANELS - 1)
    # The starting eigenvalue and the bounds set the scale, so that starts which agree look alike.
    with figure(folder, "starts", 1 + len(names), height=2.3) as (first_panel, *panels):
        _draw_by_start(first_panel, check, check.final_eigenvalue.values, "final eigenvalue")
        starting_eigenvalue = float(check.start_eigenvalue)
        first_panel.axhline(starting_eigenvalue, color=ORANGE, linestyle="--", label="before")
        for panel, name in zip(panels, names, strict=True):
            values = check.final_parameters.sel(parameter=name).values
            _draw_by_start(panel, check, values, axis_label(name, study.model.unit(name)))
            bounds = study.settings.parameters[name]
            for bound in (bounds.lower, bounds.upper):
                panel.axhline(bound, color=GREY, linestyle=":")
            log_scale_if_wide(panel, bounds.lower, bounds.upper)
        legend_above(first_panel, columns=3)


def _draw_by_start(panel: Any, check: xr.Dataset, values: Array, ylabel: str) -> None:
    """Draw one value for each start, marking the best start and those that miss a hold."""
    numbers = np.arange(check.sizes["start"]) + 1
    meets_holds = check.final_feasible.values
    is_best = numbers == int(check.best_start)
    for members, marker, colour, label in (
        (meets_holds & ~is_best, "o", GREY, "others"),
        (~meets_holds, "x", ORANGE, "holds missed"),
        (is_best, "D", BLUE, "best"),
    ):
        if members.any():
            panel.plot(numbers[members], values[members], marker, color=colour, label=label)
    label_iteration_axes(panel, ylabel)
    panel.set_xlabel("start")
