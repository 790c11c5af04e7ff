"""Each record, and its autocorrelation beside the model's."""

from pathlib import Path

import xarray as xr

from tipcal.config.study import Study
from tipcal.report.style import GREY, VERSION_STYLE, figure, plain, with_unit

_MOST = 6


def draw_records(study: Study, check: xr.Dataset, folder: Path) -> None:
    names, time = study.observed[:_MOST], study.model.time_unit
    moved = (check.checked_initial_parameters != check.accepted_parameters).any()
    after = "earliest" if study.latest_study else "calibrated"
    labels = {"initial": "model as given"} | ({"calibrated": after} if moved else {})
    with figure(folder, "observed", 2 * len(names), columns=2, height=2.7) as axes:
        for name, (left, right) in zip(names, axes.reshape(-1, 2), strict=True):
            own = check.sel(observed=name)
            times = own.checked_record_time.values
            steps = own.checked_record_time.diff("record_sample")
            values = own.checked_record_value.values.copy()
            alone = (steps > 3 * steps.median()).values  # No line crosses a gap.
            left.plot(times[1:][alone], values[1:][alone], ".", color="black", markersize=1.5)
            values[1:][alone] = float("nan")
            left.plot(times, values, color="black", lw=0.7)
            left.set(
                xlabel=with_unit("time since its start", time),
                ylabel=with_unit(name, study.unit(name)),
            )
            lags = own.checked_record_lag
            right.axhline(0, color=GREY, lw=0.7)
            for version, label in labels.items():
                low, middle, high = own.checked_record_band.sel(version=version).values
                style = VERSION_STYLE[version]
                right.fill_between(lags, low, high, color=style["color"], alpha=0.18, lw=0)
                right.plot(lags, middle, label=f"{label}, with 95 % band", **style)
            right.plot(lags, own.checked_record_autocorrelation, color="black", label="record")
            right.set(xlabel=with_unit("lag", time), ylabel=plain(f"autocorrelation of {name}"))
        handles, texts = axes[1].get_legend_handles_labels()
        axes[0].figure.legend(
            handles, texts, loc="outside upper center", ncols=3, frameon=False, fontsize="small"
        )
