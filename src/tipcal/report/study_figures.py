"""The figures of a study: the paper's panels for the double well and the five-box model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tipcal.config.study import Study
from tipcal.report.diagram_figure import draw_diagrams
from tipcal.report.record_figure import draw_records
from tipcal.report.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERSION_STYLE,
    by_iteration,
    figure,
    marker_for,
    plain,
    with_unit,
)

_MOST_PANELS = 9


def draw_study(
    study: Study, summary: Mapping[str, Any], results: Mapping[str, xr.Dataset], folder: Path
) -> None:
    history, check = results["history"], results["check"]
    folder.mkdir(parents=True, exist_ok=True)
    if np.isnan(history.eigenvalue).all():
        return
    _stability(study, history, folder)
    _means(study, summary, history, folder)
    _parameters(study, summary, history, folder)
    if len(study.parameters) > _MOST_PANELS:
        _all_parameters(history, folder)
    if "checked_series" in check:
        _series(study, check, folder)
    if "checked_record_band" in check:
        draw_records(study, check, folder)
    if "checked_tendency" in check:
        _tendency(study, check, folder)
    if "sweep" in results and np.isfinite(results["sweep"].response).any():
        _sweep(study, results["sweep"], folder)
    if "threshold" in results and np.isfinite(results["threshold"].branch_response).any():
        draw_diagrams(study, results["threshold"], results.get("latest"), folder)
    if check.sizes["start"] > 1:
        _starts(study, summary, check, folder)


def _stability(study: Study, history: xr.Dataset, folder: Path) -> None:
    rows, value, error = history.iteration, history.eigenvalue, 2 * history.eigenvalue_error
    band = [(value - error).clip(1e-12, None), (value + error).clip(None, 1 - (1 - value) / 20)]
    style, dt = marker_for(len(rows)), study.model.dt
    with figure(folder, "stability", 2 + study.tunes_threshold) as (left, right, *more):
        for panel in more:
            assert study.threshold is not None
            panel.plot(rows, history.search_threshold, color=BLUE, **style)
            by_iteration(panel, with_unit("threshold", study.unit(study.threshold.parameter)))
        left.fill_between(rows, *band, color=BLUE, alpha=0.25, lw=0, label="± 2 standard errors")
        left.plot(rows, value, color=BLUE, **style)
        right.fill_between(
            rows, *(-dt / np.log(side) for side in band), color=BLUE, alpha=0.25, lw=0
        )
        right.plot(rows, history.timescale, color=BLUE, label="autocorrelation", **style)
        times = history.timescale.values
        if "decay_time" in history:
            right.plot(rows, history.decay_time, "--", color=GREY, label="slowest mode", **style)
            right.legend(frameon=False, fontsize="small")
            times = np.append(times, history.decay_time)
        rejected = ~history.accepted.values
        if rejected.any():
            left.plot(rows[rejected], value[rejected], "x", color=ORANGE, label="step rejected")
        if study.target is not None:
            if not study.tunes_mode:
                left.axhline(study.target, color=GREEN, linestyle=":", label="target")
            right.axhline(-dt / np.log(study.target), color=GREEN, linestyle=":")
        if np.nanmax(times) > 20 * np.nanmin(times) > 0:
            right.set_yscale("log")
        left.legend(frameon=False, fontsize="small")
        by_iteration(left, "eigenvalue λ")
        by_iteration(right, with_unit("time", study.model.time_unit))


def _means(study: Study, summary: Mapping[str, Any], history: xr.Dataset, folder: Path) -> None:
    names, rows = study.tracked[:_MOST_PANELS], history.iteration
    with figure(folder, "means", len(names), height=2.6) as axes:
        for panel, name in zip(axes, names, strict=True):
            own, hold = history.sel(observable=name), summary.get("holds", {}).get(name)
            if hold:
                for side, label in ((-1, "tolerance"), (1, None)):
                    edge = hold["wanted"] + side * hold["tolerance"]
                    panel.axhline(edge, color=GREEN, linestyle=":", label=label)
            ran = own.dropna("iteration", subset=["run_mean"])
            band = (ran.run_mean + side * 2 * ran.run_mean_error for side in (-1, 1))
            label = "noisy run, ± 2 errors" if ran.iteration.size else None
            panel.fill_between(ran.iteration, *band, color=GREY, alpha=0.25, lw=0, label=label)
            panel.plot(
                rows, own.observable_mean, color=BLUE, label="equilibrium", **marker_for(len(rows))
            )
            by_iteration(panel, with_unit(f"mean of {name}", study.unit(name)))
        handles, labels = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)


def _parameters(
    study: Study, summary: Mapping[str, Any], history: xr.Dataset, folder: Path
) -> None:
    names = study.parameters
    if len(names) > _MOST_PANELS:
        names = list(summary.get("influence", names))[:_MOST_PANELS]
    with figure(folder, "parameters", len(names), height=2.4) as axes:
        for panel, name in zip(axes, names, strict=True):
            own = history.sel(parameter=name)
            values = own.parameter_value.values
            panel.plot(history.iteration, values, color=BLUE, **marker_for(len(values)))
            if own.lower_bound > 0 and values.max() > 20 * values.min():
                panel.set_yscale("log")
            shown = panel.get_ylim()
            for bound in (float(own.lower_bound), float(own.upper_bound)):
                if shown[0] <= bound <= shown[1]:
                    panel.axhline(bound, color=GREY, linestyle=":", label="bound")
                    panel.legend(frameon=False, fontsize="small", loc="center right")
            by_iteration(panel, with_unit(name, study.unit(name)))
        notes = []
        if len(names) < len(study.parameters):
            notes.append(f"The {len(names)} of {len(study.parameters)} parameters that did most")
        if summary.get("starts", {}).get("best", 1) > 1:
            notes.append(f"Iteration 1 is the jump to start {summary['starts']['best']}")
        if notes:
            axes[0].figure.suptitle(". ".join(notes))


def _all_parameters(history: xr.Dataset, folder: Path) -> None:
    values = history.parameter_value.values.T
    size = np.where(values[:, :1] != 0, np.abs(values[:, :1]), np.abs(values).max(axis=1)[:, None])
    change = (values - values[:, :1]) / np.where(size > 0, size, 1)
    keeps_sign = (values * values[:, :1] > 0).all(axis=1)
    change[keeps_sign] = np.log(values[keeps_sign] / values[keeps_sign, :1])
    names, reach = history.parameter.values, max(np.abs(change).max(), 1e-9)
    every = -(-len(names) // 100)
    with figure(folder, "all_parameters", 1, height=1 + 0.15 * len(names) / every) as (panel,):
        image = panel.imshow(change, cmap="PuOr_r", vmin=-reach, vmax=reach, aspect="auto")
        panel.set_yticks(
            range(0, len(names), every), [plain(n) for n in names[::every]], fontsize=8
        )
        by_iteration(panel, "")
        panel.figure.colorbar(image, label="change since the start (e-foldings)", shrink=0.6)


def _series(study: Study, check: xr.Dataset, folder: Path) -> None:
    """One run of each version; or several, if one is too short to show the range."""
    name, ends = study.observables[0], check.checked_series_time.max("sample")
    means = check.checked_initial_outputs.sel(output=name), check.accepted_outputs.sel(output=name)
    several = bool(
        ((ends < 20 * check.checked_timescale) | (check.checked_noise_factor == 0)).any()
    )
    apart = several or bool(ends[0] != ends[1])
    with figure(folder, "series", 1 + apart, height=3) as axes:
        for i, (version, style) in enumerate(VERSION_STYLE.items()):
            own, panel = check.sel(version=version), axes[i * apart]
            factor = float(own.checked_noise_factor)
            values = (means[i] + (own.checked_series - means[i]) / (factor or 1)).transpose(
                "sample", "run"
            )
            look = {"color": style["color"], "alpha": 0.7} if apart else style
            lines = panel.plot(
                own.checked_series_time, values if several else values[:, 0], lw=0.7, **look
            )
            lines[0].set_label(
                {0.0: f"{version}: response to two pushes", 1.0: version}.get(
                    factor, f"{version} (scaled from {factor:.1g} times the noise)"
                )
            )
            panel.axhline(float(means[i]), color=GREY, linestyle=":")
            panel.set_xlabel(with_unit("time", study.model.time_unit))
            if apart:
                panel.set_title(lines[0].get_label(), fontsize="medium")
        axes[0].set_ylabel(with_unit(name, study.unit(name)))
        if apart:
            limits = [limit for panel in axes for limit in panel.get_ylim()]
            for panel in axes:
                panel.set_ylim(min(limits), max(limits))
        else:
            axes[0].figure.legend(loc="outside upper center", ncols=2, frameon=False)


def _tendency(study: Study, check: xr.Dataset, folder: Path) -> None:
    name = next(iter(study.model.state))
    with figure(folder, "tendency", 1, height=3.4) as (panel,):
        panel.axhline(0, color=GREY, linewidth=0.7)
        start = float(check.checked_initial_state[0])
        panel.axvline(start, color=GREY, linestyle=":", label="starting equilibrium")
        for version, style in VERSION_STYLE.items():
            own = check.checked_tendency.sel(version=version)
            panel.plot(check.checked_position, own, label=version, **style)
        reach = 2.5 * float(np.abs(check.checked_tendency).median("point").max())
        if reach > 0:
            low, high = panel.get_ylim()
            panel.set_ylim(max(low, -reach), min(high, reach))
        panel.set(
            xlabel=with_unit(name, study.unit(name)),
            ylabel=with_unit(f"d{name}/dt", study.rate_unit(name)),
        )
        panel.figure.legend(loc="outside upper center", ncols=3, frameon=False)


def _sweep(study: Study, sweep: xr.Dataset, folder: Path) -> None:
    assert study.settings.sweep is not None
    forcing, name = study.settings.sweep.parameter, study.observables[0]
    tips = bool(np.isfinite(sweep.collapse).any())
    with figure(folder, "sweep", 1 + tips, height=3.2) as axes:
        for panel in axes:
            for version, style in VERSION_STYLE.items():
                own = sweep.sel(version=version)
                panel.plot(own.forcing, own.response, label=version, **style)
            panel.set(
                xlabel=with_unit(forcing, study.unit(forcing)),
                ylabel=with_unit(name, study.unit(name)),
            )
        axes[-1].set_title("whole ramp", fontsize="medium")
        if tips:
            _close_up(axes[0], sweep)
        handles, labels = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)


def _close_up(panel: Any, sweep: xr.Dataset) -> None:
    ends = [*sweep.forcing.values[:, 0], *sweep.collapse.dropna("version").values]
    margin = 0.3 * np.ptp(ends) or 1.0
    low, high = min(ends) - margin / 3, max(ends) + margin
    near = sweep.response.where((sweep.forcing >= low) & (sweep.forcing <= high))
    pad = 0.05 * float(near.max() - near.min()) or 1.0
    panel.set(xlim=(low, high), ylim=(float(near.min()) - pad, float(near.max()) + pad))
    for version, style in VERSION_STYLE.items():
        panel.axvline(
            float(sweep.collapse.sel(version=version)), color=style["color"], ls=":", lw=0.9
        )
    points = " → ".join("none" if np.isnan(v) else f"{v:.3g}" for v in sweep.collapse.values)
    panel.set_title(f"the ramp's collapse: {points}", fontsize="medium")


def _starts(study: Study, summary: Mapping[str, Any], check: xr.Dataset, folder: Path) -> None:
    names = list(summary.get("influence", study.parameters))[: _MOST_PANELS - 1]
    numbers, met = np.arange(check.sizes["start"]) + 1, check.final_feasible.values
    best = numbers == int(check.best_start)
    columns = [("final eigenvalue", check.final_eigenvalue.values)] + [
        (with_unit(name, study.unit(name)), check.final_parameters.sel(parameter=name).values)
        for name in names
    ]
    groups = (
        (met & ~best, "o", GREY, "others"),
        (~met, "x", ORANGE, "holds missed"),
        (best, "D", BLUE, "best"),
    )
    with figure(folder, "starts", len(columns), height=2.3) as axes:
        for panel, (label, values) in zip(axes, columns, strict=True):
            for chosen, marker, colour, group in groups:
                if chosen.any():
                    panel.plot(numbers[chosen], values[chosen], marker, color=colour, label=group)
            by_iteration(panel, label)
            panel.set_xlabel("start")
        # Against the whole range, so that starts which agree are seen to.
        axes[0].axhline(float(check.start_eigenvalue), color=ORANGE, linestyle="--", label="before")
        for panel, name in zip(axes[1:], names, strict=True):
            bounds = study.settings.parameters[name]
            for bound in (bounds.lower, bounds.upper):
                panel.axhline(bound, color=GREY, linestyle=":")
            if bounds.upper > 20 * bounds.lower > 0:
                panel.set_yscale("log")
        handles, labels = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
