"""What all figures share. Colours are Okabe and Ito's, and never the only difference."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tipcal.arrays import Array
from tipcal.records.netcdf import replacing

BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#6b6b6b"
VERSION_STYLE: dict[str, dict[str, Any]] = {
    "initial": {"color": ORANGE, "linestyle": "--"},
    "calibrated": {"color": BLUE, "linestyle": "-"},
}


@contextmanager
def figure(
    folder: Path, name: str, panels: int, columns: int = 3, height: float = 2.9
) -> Iterator[Array]:
    """Axes to draw on; the figure is saved when the block ends."""
    columns = min(columns, panels)
    rows = -(-panels // columns)
    page = Figure(figsize=(max(6.4, 3.7 * columns), height * rows + 0.3), layout="constrained")
    axes = np.array([page.add_subplot(rows, columns, i + 1) for i in range(panels)])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(useOffset=False)
    yield axes
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        with replacing(folder / f"{name}.{kind}") as temporary:
            page.savefig(temporary, format=kind, dpi=130, metadata=metadata)
        page.set_layout_engine(None)  # Laying it out again would double the time.


def plain(text: str) -> str:
    """Keep a user's dollar signs from being read as mathematics."""
    return text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return plain(name if unit == "1" else f"{name} ({unit})")


def by_iteration(panel: Any, label: str) -> None:
    panel.set(xlabel="iteration", ylabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def marker_for(points: int) -> dict[str, Any]:
    return {"marker": "o", "markersize": 3.5} if points <= 40 else {"linewidth": 1.1}
