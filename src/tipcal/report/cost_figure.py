"""The figure of a cost study, after Pals et al.: run length against the number of parameters.

A cost study finds how long a run must be to estimate the effects of a subset of the parameters,
varied together, as precisely as baseline runs estimate the effect of each one alone.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import NullFormatter

from tipcal.report.style import BLUE, GREY, ORANGE, figure

_GRID_POINTS = 10
"""For comparison, the figure shows a grid search with this many values of each parameter."""


def draw_cost(cost: xr.Dataset, folder: Path) -> None:
    """Draw the lengths in cost.nc, their fitted power law, and the cost of a grid search."""
    largest_subset = cost["size"].values.max()
    baseline_length = float(cost.baseline_length)
    # The cost of a grid search grows exponentially, so the axis is cut off above the data.
    top = 30 * max(float(cost.length_at_least.max()), baseline_length)
    with figure(folder, "cost", 1, height=4.2) as (panel,):
        _draw_lengths(panel, cost)
        if np.isfinite(cost.exponent):
            _draw_power_law(panel, cost)
        count_beyond_top = 1 + np.log10(10 * top / baseline_length)
        counts = np.linspace(1, min(largest_subset, count_beyond_top), 50)
        grid_lengths = baseline_length * _GRID_POINTS ** (counts - 1)
        label = f"grid search, {_GRID_POINTS} values each"
        panel.plot(counts, grid_lengths, "--", color=GREY, label=label)

        ticks = np.unique(np.geomspace(1, largest_subset, 9).round().astype(int))
        panel.set_xticks(ticks, map(str, ticks))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.set(xlabel="number of parameters", ylabel="trajectory length (steps)")
        panel.set_ylim(top=min(top, panel.get_ylim()[1]))
        panel.figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")


def _draw_lengths(panel: Any, cost: xr.Dataset) -> None:
    """Draw the length for each subset, the mean for each size of subset, and the baseline."""
    counts = cost.n_parameters
    panel.loglog(counts, cost.trajectory_length, ".", color=BLUE, alpha=0.4, label="each subset")
    unfinished = cost.trajectory_length.isnull().values
    if unfinished.any():
        lower_bounds = cost.length_at_least[unfinished]
        label = "unfinished: at least this"
        panel.plot(counts[unfinished], lower_bounds, "^", color=ORANGE, label=label)
    circle = {"color": BLUE, "markersize": 8}
    if cost.mean_length.notnull().any():
        panel.plot(cost["size"].values, cost.mean_length, "o", label="mean", **circle)
    label = "baseline (not fitted)"
    panel.plot(1, float(cost.baseline_length), "o", markerfacecolor="none", label=label, **circle)


def _draw_power_law(panel: Any, cost: xr.Dataset) -> None:
    """Draw the fitted line, with its exponent and 95 % interval in the legend."""
    sizes = cost["size"].values
    exponent = float(cost.exponent)
    low, high = cost.exponent_interval.values
    label = f"exponent {exponent:.2f} (95 %: {low:.2f} to {high:.2f})"
    panel.plot(sizes, float(cost.prefactor) * sizes**exponent, color=BLUE, label=label)
