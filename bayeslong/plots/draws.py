"""Plots of draws and of comparisons."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.design.surfaces import whole_label
from bayeslong.plots import canvas, splines
from bayeslong.plots.canvas import FAINT, FITTED, OBSERVED, PALETTE, literal

_MOST_PANELS = 15


def replicated(ax: Any, replicates: Array, observed: Array, name: str, discrete: bool) -> None:
    """The distribution of the observed responses against those of simulated data sets."""
    replicates = replicates[canvas.thinned(len(replicates), 200)]
    largest = np.quantile(observed, 0.99)
    if discrete and largest - observed.min() <= 60:
        x = np.arange(observed.min(), np.ceil(largest) + 1)
        edges = np.r_[x - 0.5, x[-1] + 0.5]
    else:
        low, high = np.quantile(observed, [0.002, 0.998])
        edges = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 26)
        edges = np.unique(np.round(edges.clip(0))) - 0.5 if discrete else edges
        x = (edges[1:] + edges[:-1]) / 2
    counts = np.array([np.histogram(y[np.isfinite(y)], edges)[0] for y in replicates])
    middle, lower, upper = np.quantile(counts, [0.5, 0.025, 0.975], axis=0)
    canvas.band(ax, x, middle, lower, upper, "simulated, 95%")
    ax.plot(
        x, np.histogram(observed, edges)[0], "o", color=OBSERVED, ms=4, label="observed", zorder=5
    )
    canvas.label(ax, "Simulated and observed responses", name, "rows", legend=True)


def _whole(curves: Mapping[str, tuple[pd.Index, Array]]) -> dict[str, tuple[pd.Index, Array]]:
    """`curves`, with the pieces of each surface added up."""
    wholes: dict[str, tuple[pd.Index, Any]] = {}
    for label, (grid, values) in curves.items():
        wholes[whole_label(label)] = grid, values + wholes.get(whole_label(label), (grid, 0))[1]
    return wholes


def overview(
    draws: pd.DataFrame,
    curves: Mapping[str, tuple[pd.Index, Array]],
    replicates: Array | None,
    observed: Array | None,
    response: str,
    discrete: bool,
    kind: str,
    axes: Any,
    categories: list[Any] | None = None,
) -> Any:
    """Histograms of the first parameters, curves with their bands, and a predictive check."""
    names, curves, new_figure = draws.columns[:_MOST_PANELS], _whole(curves), axes is None
    figure, axes = canvas.panels(
        len(names) + len(curves) + (observed is not None), axes, columns=4, size=(3.2, 2.3)
    )
    for ax, name in zip(axes, names, strict=False):
        low, lower, upper, high = draws[name].quantile([0.002, 0.025, 0.975, 0.998])
        ax.hist(draws[name], 30, range=(low, high), color=FITTED, alpha=0.4, histtype="stepfilled")
        ax.plot([lower, upper], [0, 0], color=FITTED, linewidth=4, clip_on=False)
        ax.set_yticks([])
        ax.locator_params(axis="x", nbins=4)
        canvas.label(ax, name)
    for ax, (title, (grid, values)) in zip(axes[len(names) :], curves.items(), strict=False):
        if grid.nlevels > 1:
            heights = pd.DataFrame(values, columns=grid)
            splines.surface(ax, heights.mean(), heights.std(), title)
            continue
        canvas.band(ax, grid, *np.quantile(values, [0.5, 0.025, 0.975], axis=0))
        canvas.label(ax, title, grid.name)
    if replicates is not None and observed is not None:
        replicated(axes[-1], replicates, observed, response, discrete)
        if categories:  # the responses are their codes
            axes[-1].set_xticks(range(len(categories)), list(map(literal, categories)))
    if new_figure or len(axes) == len(figure.axes):
        shown = f", first {len(names)} of {draws.shape[1]}" if len(names) < draws.shape[1] else ""
        figure.suptitle(f"{kind.capitalize()} draws, with 95% intervals{shown}")
    return figure


def paired_intervals(tables: Mapping[str, pd.DataFrame], ax: Any) -> Any:
    """A forest plot of several tables with ``mean``, ``lower`` and ``upper`` and one index."""
    names = next(iter(tables.values())).index
    ax = canvas.one_axes(ax, (6.5, 1.2 + 0.4 * len(names)))
    for k, (name, table) in enumerate(tables.items()):
        y = np.arange(len(names)) + 0.3 * (k - (len(tables) - 1) / 2)
        ax.hlines(y, table["lower"], table["upper"], color=PALETTE[k])
        ax.plot(table["mean"], y, "o", color=PALETTE[k], markersize=4, label=literal(name))
    ax.axvline(0, color=FAINT, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    canvas.label(ax, "Estimates and intervals", legend=True)
    return ax


def ranking(table: pd.DataFrame, ax: Any) -> Any:
    """Each model's distance from the best, by LOO or by AIC and BIC."""
    ax, y = canvas.one_axes(ax, (6.0, 1.6 + 0.45 * len(table))), np.arange(len(table))
    if "elpd_diff" in table:
        ax.errorbar(table["elpd_diff"], y, xerr=2 * table["dse"], fmt="o", color=FITTED)
        canvas.label(ax, "Leave-one-out comparison", "elpd short of the best, ± 2 standard errors")
    else:
        ax.plot(table["aic_diff"], y - 0.1, "o", color=FITTED, label="AIC")
        ax.plot(table["bic_diff"], y + 0.1, "s", color=OBSERVED, label="BIC")
        canvas.label(ax, "Information criteria", "above the best", legend=True)
    ax.axvline(0, color=FAINT, linewidth=0.8, zorder=0)
    ax.set_yticks(y, [literal(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax
