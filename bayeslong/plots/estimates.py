"""Plots of estimates with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.plots import canvas
from bayeslong.plots.canvas import FAINT, FITTED, PALETTE, literal

#: With more values along the horizontal axis than this, numbers are drawn as a curve with a band.
_MOST_POINTS = 12
#: Series are moved apart by this share of the smallest gap between two values.
_DODGE = 0.08
_MARKERS = "osD^vP*X"


@dataclass(frozen=True)
class Axis:
    """The axis of the estimates: its label, the null values to mark, and if it is of ratios."""

    label: str
    nulls: Array
    is_ratio: bool

    def apply(self, ax: Any, which: str) -> None:
        from matplotlib import ticker

        for null in self.nulls:
            line = ax.axvline if which == "x" else ax.axhline
            line(null, color=FAINT, linewidth=0.8, zorder=0)
        if self.is_ratio:
            ax.set(**{f"{which}scale": "log"})
            axis = getattr(ax, f"{which}axis")
            low, high = axis.get_view_interval()
            wide = ticker.LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,))
            axis.set_major_locator(wide if high > 6 * low else ticker.MaxNLocator(6))
            axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            axis.set_minor_locator(ticker.NullLocator())


def forest(names: Sequence[str], table: pd.DataFrame, axis: Axis, title: str, ax: Any) -> Any:
    """One horizontal interval for each row of `table`."""
    ax, y = canvas.one_axes(ax, (6.0, min(1.3 + 0.35 * len(names), 30))), np.arange(len(names))
    ax.hlines(y, table["lower"], table["upper"], color=FITTED)
    ax.plot(table["estimate"], y, "o", color=FITTED, markersize=5)
    ax.set_yticks(y, map(literal, names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=6)
    axis.apply(ax, "x")
    canvas.label(ax, title, axis.label)
    return ax


def _places(values: pd.Index) -> Array:
    """Where distinct `values` lie along an axis: times in days, and labels one unit apart."""
    if values.dtype.kind in "mM":
        return np.asarray(
            (values - values.min() if values.dtype.kind == "M" else values) / pd.Timedelta(days=1)
        )
    return np.asarray(values if values.dtype.kind in "iuf" else range(len(values)), float)


def profiles(
    x: pd.Series,
    series: pd.Series,
    table: pd.DataFrame,
    axis: Axis,
    title: str,
    joined: bool,
    ax: Any,
) -> Any:
    """The rows of `table` along `x`, in a colour for each of the `series`, and perhaps `joined`."""
    ax, (codes, values) = canvas.one_axes(ax), pd.factorize(x)
    places, names = _places(values), series.unique()
    as_curves = x.dtype.kind in "iufmM" and len(values) > _MOST_POINTS
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else 1.0
    for k, (name, colour, marker) in enumerate(zip(names, cycle(PALETTE), cycle(_MARKERS))):
        rows = (series == name).to_numpy()
        estimate, lower, upper = table.loc[rows, ["estimate", "lower", "upper"]].to_numpy().T
        along = places[codes[rows]]
        if as_curves:
            canvas.band(
                ax, x[rows] if x.dtype.kind == "M" else along, estimate, lower, upper, name, colour
            )
            continue
        along = along + _DODGE * gap * (k - (len(names) - 1) / 2)
        ax.plot([along, along], [lower, upper], color=colour)  # lines, which a legend avoids
        style = marker + "-" * joined
        ax.plot(along, estimate, style, color=colour, markersize=5, label=literal(name))
    if not as_curves:
        ticks = map("{:.4g}".format, places) if x.dtype.kind in "fm" else values.astype(str)
        ax.set_xticks(places, map(literal, ticks))
        ax.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    axis.apply(ax, "y")
    canvas.label(ax, title, x.name, axis.label)
    if series.name:
        ax.legend(title=literal(series.name), frameon=False, fontsize="small")
    return ax
