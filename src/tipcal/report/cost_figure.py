"""The paper's figure of cost against the number of parameters."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.ticker import NullFormatter

from tipcal.report.style import BLUE, GREY, ORANGE, figure

_GRID_POINTS = 10


def draw_cost(cost: xr.Dataset, folder: Path) -> None:
    sizes, single = cost["size"].values, float(cost.baseline_length)
    unfinished = cost.trajectory_length.isnull().values
    with figure(folder, "cost", 1, height=4.2) as (panel,):
        panel.loglog(
            cost.n_parameters,
            cost.trajectory_length,
            ".",
            color=BLUE,
            alpha=0.4,
            label="each subset",
        )
        if unfinished.any():
            at_least = cost.n_parameters[unfinished], cost.length_at_least[unfinished]
            panel.plot(*at_least, "^", color=ORANGE, label="unfinished: at least this")
        if cost.mean_length.notnull().any():
            panel.plot(sizes, cost.mean_length, "o", color=BLUE, markersize=8, label="mean")
        panel.plot(
            1, single, "o", color=BLUE, markersize=8, mfc="none", label="baseline (not fitted)"
        )
        if np.isfinite(cost.exponent):
            low, high = cost.exponent_interval.values
            label = f"exponent {float(cost.exponent):.2f} (95 %: {low:.2f} to {high:.2f})"
            panel.plot(
                sizes,
                float(cost.prefactor) * sizes ** float(cost.exponent),
                color=BLUE,
                label=label,
            )
        top = 30 * max(float(cost.length_at_least.max()), single)
        counts = np.linspace(1, min(sizes.max(), 1 + np.log10(10 * top / single)), 50)
        label = f"grid search, {_GRID_POINTS} values each"
        panel.plot(counts, single * _GRID_POINTS ** (counts - 1), "--", color=GREY, label=label)
        ticks = np.unique(np.geomspace(1, sizes.max(), 9).round().astype(int))
        panel.set_xticks(ticks, map(str, ticks))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.set(xlabel="number of parameters", ylabel="trajectory length (steps)")
        panel.set_ylim(top=min(top, panel.get_ylim()[1]))
        panel.figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
