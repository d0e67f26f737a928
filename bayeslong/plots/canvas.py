"""Figures, colours, labels and the marks that many plots share."""

from typing import Any

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.errors import OptionError

# Okabe and Ito's colours, which colour-blind readers can tell apart.
FITTED, OBSERVED, FAINT = "#0072B2", "#D55E00", "#999999"
PALETTE = (FITTED, OBSERVED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def literal(text: Any) -> str:
    """A user's text as a label: no mathematics, and not hidden from legends by an underscore."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def panels(
    count: int, axes: Any = None, *, columns: int = 3, size: tuple[float, float] = (4.0, 3.2)
) -> tuple[Any, list[Any]]:
    """A figure and `count` axes: the caller's `axes` if given, else new ones in a grid."""
    if axes is not None:
        given = list(np.ravel(axes))
        if len(given) < count:
            raise OptionError(f"This plot needs {count} axes, but was given {len(given)}.")
        return given[0].figure, given[:count]
    from matplotlib import pyplot

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, made


def one_axes(ax: Any = None, size: tuple[float, float] = (5.5, 3.8)) -> Any:
    """The caller's axes, or those of a new figure."""
    return panels(1, ax, size=size)[1][0]


def label(ax: Any, title: Any = "", x: Any = "", y: Any = "", *, legend: bool = False) -> None:
    """Name a plot and its axes, taking all text literally."""
    ax.set_title(literal(title), fontsize="medium")
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if legend:
        ax.legend(frameon=False, fontsize="small")


def band(
    ax: Any, x: Any, mean: Any, lower: Any, upper: Any, name: Any = "fitted", colour: str = FITTED
) -> None:
    """A curve with its interval."""
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0, zorder=3)
    ax.plot(x, mean, color=colour, linewidth=2, label=literal(name), zorder=4)


def thinned(size: int, most: int = 4000) -> Any:
    """Evenly spaced positions of at most `most` of `size` items."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).astype(int))


def bins(x: Array, count: int = 12) -> list[Any]:
    """The rows of up to `count` groups of about equal size, in order of `x`; ties stay together."""
    distinct = np.unique(x)
    edges = distinct if len(distinct) <= count else np.quantile(x, np.arange(count) / count)
    codes = np.searchsorted(np.unique(edges), x, side="right")
    return [np.flatnonzero(codes == code) for code in np.unique(codes)]


def residuals_against(ax: Any, x: Array, residuals: Array, x_label: Any, y_label: Any) -> None:
    """A scatter of residuals, with their means in bins."""
    shown, groups = thinned(len(x)), bins(x)
    ax.scatter(x[shown], residuals[shown], s=6, color=FAINT, alpha=0.5, linewidth=0)
    ax.axhline(0, color=FITTED, linewidth=1)
    means = [(x[rows].mean(), residuals[rows].mean()) for rows in groups]
    ax.plot(*zip(*means, strict=True), "o-", color=OBSERVED, markersize=4, linewidth=1)
    label(ax, "Residuals, with binned means", x_label, y_label)


def normal_quantiles(ax: Any, residuals: Array, y_label: Any) -> None:
    """Sorted residuals against the quantiles of a standard normal."""
    shown = thinned(len(residuals))
    expected = scipy.stats.norm.ppf((shown + 0.5) / len(residuals))
    ax.scatter(expected, np.sort(residuals)[shown], s=8, color=OBSERVED, linewidth=0)
    ax.axline((0, 0), slope=1, color=FITTED, linewidth=1)
    label(ax, "Normal quantiles", "standard normal", y_label)
