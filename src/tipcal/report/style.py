"""What all figures share. The colours are Okabe and Ito's, which suit colour-blind readers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tipcal.arrays import Array
from tipcal.records.netcdf import replacing

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
GREY = "#6b6b6b"

VERSION_STYLE: dict[str, dict[str, Any]] = {
    "initial": {"color": ORANGE, "linestyle": "--"},
    "calibrated": {"color": BLUE, "linestyle": "-"},
}
"""The lines for the model before and after calibration. They differ in more than their colour."""
END_STYLE: dict[str, dict[str, Any]] = {
    "earliest": {"color": BLUE, "linestyle": "-"},
    "latest": {"color": GREEN, "linestyle": "-."},
}
"""The lines for the two ends of a range."""
SCENARIO_COLOURS = BLUE, GREEN, "#E69F00", ORANGE, "#CC79A7", "#56B4E9", "#000000"

MAX_ROWS = 6
"""Each series takes a row of panels, and more rows than this would not fit on a page."""


@contextmanager
def figure(
    folder: Path, name: str, panel_count: int, columns: int = 3, height: float = 2.9
) -> Iterator[Array]:
    """Yield a vector of axes to draw on, and then save the figure as NAME.png and NAME.pdf.

    `height` is that of each row of panels, in inches.
    """
    columns = min(columns, panel_count)
    rows = math.ceil(panel_count / columns)
    page = Figure(figsize=(max(5.6, 3.7 * columns), height * rows + 0.3), layout="constrained")
    panels = np.array([page.add_subplot(rows, columns, i + 1) for i in range(panel_count)])
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(useOffset=False)
    yield panels
    # Without its date, the PDF is the same whenever it is drawn.
    for file_format, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        with replacing(folder / f"{name}.{file_format}") as temporary:
            page.savefig(temporary, format=file_format, dpi=130, metadata=metadata)
        page.set_layout_engine(None)  # Laying it out again for the PDF would double the time.


def escape_dollars(text: str) -> str:
    """Return a user's text with its dollar signs escaped, or matplotlib would see mathematics."""
    return text.replace("$", r"\$")


def axis_label(name: str, unit: str) -> str:
    """Return a label such as "q (Sv)". The unit "1" means dimensionless, and is left out."""
    return escape_dollars(name if unit == "1" else f"{name} ({unit})")


def label_iteration_axes(panel: Any, ylabel: str) -> None:
    """Label a panel whose x axis counts iterations, and give that axis whole-numbered ticks."""
    panel.set(xlabel="iteration", ylabel=ylabel)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def legend_above(panel: Any, columns: int, **options: Any) -> None:
    """Put the legend of one panel above the whole figure."""
    handles, labels = panel.get_legend_handles_labels()
    panel.figure.legend(
        handles, labels, loc="outside upper center", ncols=columns, frameon=False, **options
    )


def log_scale_if_wide(panel: Any, lowest: float, highest: float) -> None:
    """Make the y axis logarithmic if its values are positive and span more than a factor of 20."""
    if highest > 20 * lowest > 0:
        panel.set_yscale("log")


def curve_style(point_count: int) -> dict[str, Any]:
    """Return the style of a curve, which has markers unless they would crowd each other."""
    return {"marker": "o", "markersize": 3.5} if point_count <= 40 else {"linewidth": 1.1}


Models = dict[str, xr.Dataset]
"""One version of a result for each model that a figure shows, by its label."""
MODEL_STYLES = (ORANGE, "--", "o"), (BLUE, "-", "s"), (GREEN, "-.", "^")
"""The colour, the line and the marker of each of those, in turn."""
