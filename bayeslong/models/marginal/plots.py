"""Pictures of a working correlation, and of an empirical likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._typing import Array
from bayeslong.engine.linalg import triangular_root
from bayeslong.plots import canvas
from bayeslong.plots.canvas import FAINT, FITTED, OBSERVED


def correlations(ax: Any, table: pd.DataFrame, name: str, step: str) -> None:
    """The working correlation at each lag, and the residuals' own with its 95% interval."""
    ax.axhline(0, color=FAINT, linewidth=0.8)
    ax.plot(table.index, table["working"], "s-", color=FITTED, label=f"working, {name}")
    half_width = scipy.stats.norm.ppf(0.975) * table["se"]
    ax.errorbar(
        table.index, table["empirical"], half_width, fmt="o", color=OBSERVED, label="empirical, 95%"
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    canvas.label(ax, "Correlation", f"lag (a step is {step})", "correlation", legend=True)


def squared_residuals(ax: Any, mean: Array, residuals: Array, scale: float) -> None:
    """Squared Pearson residuals, which average the scale everywhere if the variance is right."""
    points = [(mean[rows].mean(), np.mean(residuals[rows] ** 2)) for rows in canvas.bins(mean)]
    ax.axhline(scale, color=FITTED, label="scale")
    ax.plot(*zip(*points, strict=True), "o", color=OBSERVED, label="observed, binned")
    ax.set_ylim(bottom=0)
    canvas.label(ax, "Variance", "fitted mean", "mean squared Pearson residual", legend=True)


def profile(ax: Any, table: pd.DataFrame, alpha: float, variant: str) -> None:
    """A profile statistic beside Wald's parabola, with the cut-off of the interval."""
    cutoff = scipy.stats.chi2.ppf(1 - alpha, 1)
    ax.plot(table.index, table["statistic"], color=FITTED, linewidth=2, label=variant)
    ax.plot(table.index, table["wald"], "--", color=OBSERVED, label="Wald")
    ax.axhline(cutoff, color=FAINT, linewidth=1, label=f"{100 * (1 - alpha):g}% cut-off")
    ax.set_ylim(0, 2 * cutoff)
    canvas.label(ax, "Profile", table.index.name, "-2 log ratio", legend=True)


def region(
    ax: Any, edge: Array, estimate: pd.Series, root: Array, alpha: float, variant: str
) -> None:
    """A joint region beside Wald's ellipse. `root` is that of the two coefficients' covariance."""
    names: Sequence[str] = list(estimate.index)
    angles = np.linspace(0, 2 * np.pi, 120)
    circle = np.sqrt(scipy.stats.chi2.ppf(1 - alpha, 2)) * np.array(
        [np.cos(angles), np.sin(angles)]
    )
    ellipse = estimate.to_numpy()[:, None] + triangular_root(root) @ circle
    bounded = np.isfinite(edge).all()
    if bounded:
        ax.fill(*edge.T, color=FITTED, alpha=0.15, linewidth=0)
    ax.plot(*edge.T, color=FITTED, linewidth=2, label=variant + ", unbounded" * (not bounded))
    ax.plot(*ellipse, "--", color=OBSERVED, label="Wald")
    ax.plot(*estimate, "+", color="black")
    canvas.label(ax, f"{100 * (1 - alpha):g}% joint region", *names, legend=True)
