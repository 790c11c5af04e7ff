"""Figures, drawn from the result files and saved as PNG and PDF."""

from tipcal.plots.cost import draw_cost
from tipcal.plots.study import draw_study

__all__ = ["draw_cost", "draw_study"]
