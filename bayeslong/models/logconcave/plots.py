"""The picture of a log-concave fit."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._options import whole_number
from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.residuals import residuals
from bayeslong.plots import canvas
from bayeslong.plots.canvas import FAINT, FITTED, OBSERVED, PALETTE

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM


def densities(model: "LogConcaveGLM", estimate: Estimate, groups: int, ax: Any) -> Any:
    """See `LogConcaveFit.plot_densities`. A band's curve is the average of its rows' densities."""
    eta, knots = model.rows.eta(estimate.values), estimate.extras["knots"]
    bands = canvas.bins(eta.round(10), whole_number("groups", groups))
    ax = canvas.one_axes(ax)
    mean, grid = model.predict_rows(estimate, model.rows), np.linspace(knots[0], knots[-1], 300)
    grid = np.union1d(grid, knots)
    for rows, colour in zip(bands, cycle(PALETTE)):
        shown = np.sort(eta[rows])[canvas.thinned(len(rows), 500)]
        curve = model.tilted_by(estimate, shown).pdf(grid[:, None]).mean(axis=1)
        count = int(np.clip(np.sqrt(len(rows)) + 1, 4, 40))
        ax.hist(model.y[rows], count, density=True, color=colour, alpha=0.2, histtype="stepfilled")
        name = " to ".join(dict.fromkeys(f"{x:.3g}" for x in (mean[rows].min(), mean[rows].max())))
        ax.plot(grid, curve, color=colour, linewidth=2, label=f"fitted mean {name}")
    title = "Fitted densities over the data"
    canvas.label(ax, title, model.response_label, "density", legend=len(bands) > 1)
    return ax


def _log_density(ax: Any, model: "LogConcaveGLM", estimate: Estimate) -> None:
    knots, heights = estimate.extras["knots"], estimate.extras["log_density"]
    ax.plot(knots, heights, "o-", color=FITTED, markersize=4)
    y = np.sort(model.y)[canvas.thinned(model.nobs, 500)]
    ax.plot(y, np.full(len(y), 0.02), "|", color=FAINT, transform=ax.get_xaxis_transform())
    where = " at the average tilt" if estimate.names else ""
    canvas.label(ax, f"Log-density and knots{where}", model.response_label, "log-density")


def _quantiles(ax: Any, model: "LogConcaveGLM", estimate: Estimate, eta: Array) -> None:
    grid, shown = np.linspace(eta.min(), eta.max(), 100), canvas.thinned(len(eta))
    tilted = model.tilted_by(estimate, grid)
    mean, (lower, upper) = tilted.mean, tilted.quantile([[0.05], [0.95]])
    ax.scatter(eta[shown] / model.scale, model.y[shown], s=9, color=OBSERVED, linewidth=0)
    canvas.band(ax, grid / model.scale, mean, lower, upper, "mean, and 5% to 95%")
    canvas.label(ax, "Response against the tilt", "tilt", model.response_label, legend=True)


def overview(model: "LogConcaveGLM", estimate: Estimate, axes: Any) -> Any:
    """See `LogConcaveFit.plot`."""
    figure, axes = canvas.panels(6 if estimate.names else 3, axes)
    scores, label = (
        residuals("quantile", model.distribution(estimate, model.rows), model.y),
        "quantile residual",
    )
    densities(model, estimate, 3, axes[0])
    _log_density(axes[1], model, estimate)
    canvas.normal_quantiles(axes[-1], scores, label)
    if estimate.names:
        mean = model.predict_rows(estimate, model.rows)
        _quantiles(axes[2], model, estimate, model.rows.eta(estimate.values))
        canvas.residuals_against(axes[3], mean, scores, "fitted mean", label)
        canvas.residuals_against(
            axes[4], mean, scores**2 - 1, "fitted mean", "squared residual - 1"
        )
        axes[4].set_title("Spread, with binned means", fontsize="medium")
    return figure
