"""Fitted curves and surfaces."""

from typing import Any

import pandas as pd

from bayeslong.plots import canvas

#: About this many colours show a surface, and this many lines its standard error.
_COLOURS, _ERROR_LINES = 12, 4


def spline(ax: Any, table: pd.DataFrame, label: str) -> None:
    """The result of ``fit.spline`` on its default grid, whether it is a curve or a surface."""
    if table.index.nlevels > 1:
        surface(ax, table["estimate"], table["se"], label)
        return
    ax.axhline(0, color=canvas.FAINT, linewidth=0.8)
    canvas.band(ax, table.index, table["estimate"], table["lower"], table["upper"])
    canvas.label(ax, label, table.index.name, "effect on the predictor")


def surface(ax: Any, estimate: pd.Series, error: pd.Series, label: str) -> None:
    """A surface on a full grid in colour, under contours of its standard `error`."""
    heights, errors = estimate.unstack(0), error.unstack(0)
    filled = ax.contourf(heights.columns, heights.index, heights, _COLOURS, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="effect on the predictor")
    style = {"colors": "white", "linewidths": 0.8, "linestyles": "dashed"}
    lines = ax.contour(errors.columns, errors.index, errors, _ERROR_LINES, **style)
    ax.clabel(lines, fmt="±%g", fontsize="x-small")
    canvas.label(ax, label, *estimate.index.names)
