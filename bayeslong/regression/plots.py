"""The picture of a fit whose response comes from a family."""

from itertools import cycle
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.residuals import residuals
from bayeslong.plots import canvas, counts
from bayeslong.regression.frequencies import frequency_table
from bayeslong.regression.model import RegressionModel

#: Fitted means that span more than this ratio are drawn on a log axis.
_LOG_AXIS_RATIO = 50
#: Weighted rows are repeated to no more than this many residuals.
_MOST_REPEATS = 4000


def _binned_means(model: RegressionModel, fitted: Array, observed: Array) -> list[list[float]]:
    """The means of both, in bins of `fitted`."""
    weights = np.ones(len(fitted)) if model.rows.weights is None else model.rows.weights
    groups = canvas.bins(fitted)
    return [[np.average(x[k], weights=weights[k]) for k in groups] for x in (fitted, observed)]


def _data_against_fit(ax: Any, model: RegressionModel, mean: Array) -> None:
    """A censored row is a triangle that points to where its value lies."""
    y, shown = model.as_predicted(model.y, model.rows), canvas.thinned(len(mean))
    side = np.broadcast_to(model.data.get("side", 0.0), len(y))
    exact = shown[side[shown] == 0]
    ax.scatter(mean[exact], y[exact], 6, canvas.FAINT, alpha=0.5, linewidth=0)
    ax.axline((mean[0], mean[0]), slope=1, color=canvas.FITTED, linewidth=1)
    for sign, marker in ((-1, "v"), (1, "^")):
        rows = shown[side[shown] == sign]
        ax.scatter(mean[rows], y[rows], 14, canvas.OBSERVED, marker=marker, alpha=0.6, linewidth=0)
    if not side.any():
        ax.plot(*_binned_means(model, mean, y), "o", color=canvas.OBSERVED, markersize=4)
    title = "Data, with censored limits" if side.any() else "Data, with binned means"
    canvas.label(ax, title, "fitted mean", model.response_label)


def _calibration(ax: Any, model: RegressionModel, probabilities: Array) -> None:
    ax.axline((0, 0), slope=1, color=canvas.FAINT, linewidth=1)
    for code, (label, colour) in enumerate(zip(model.categories or (), cycle(canvas.PALETTE))):
        means = _binned_means(model, probabilities[:, code], model.y == code)
        ax.plot(*means, "o", color=colour, markersize=4, label=canvas.literal(label))
    legend = probabilities.shape[1] <= len(canvas.PALETTE)
    canvas.label(ax, "Categories, in bins", "fitted probability", "observed share", legend=legend)


def _shown_residuals(model: RegressionModel, estimate: Estimate, kind: str) -> tuple[Any, Array]:
    """Rows and their residuals. Weighted rows are taken in proportion to their weights."""
    data, predictors = model.data, model.predictors(estimate, model.rows)
    rows: Any = slice(None)
    if (weights := model.rows.weights) is not None:
        size = max(len(weights), min(int(weights.sum()), _MOST_REPEATS))
        rows = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size * weights.sum())
        data, predictors = (
            {name: x[rows] if np.ndim(x) else x for name, x in named.items()}
            for named in (data, predictors)
        )
    values = residuals(kind, model.likelihood.of_observed(data, predictors), data["y"])
    scale = estimate.extras.get("scale", 1.0) if kind == "pearson" else 1.0
    return rows, values / np.sqrt(scale)


def plot_fit(model: RegressionModel, estimate: Estimate, axes: Any) -> Any:
    """The data against the fit, and two plots of the residuals; returns the figure."""
    likelihood, label = model.likelihood, "fitted mean"
    mean = likelihood.response_mean(1.0, **model.predictors(estimate, model.rows))
    figure, (first, second, third) = canvas.panels(3, axes)
    if model.categories is not None:
        _calibration(first, model, mean)
        mean, label = mean[:, -1], f"fitted probability of {model.categories[-1]}"
        if likelihood.family.ordered:
            mean, label = model.predictors(estimate, model.rows)["mean"], "linear predictor"
    elif model.discrete and not (model.single_trials or likelihood.family.quasi):
        counts.rootogram(first, frequency_table(model, estimate))
    else:
        _data_against_fit(first, model, mean)
    kind = "Pearson" if likelihood.family.quasi else "quantile"
    rows, values = _shown_residuals(model, estimate, kind.lower())
    canvas.residuals_against(second, mean[rows], values, label, f"{kind} residual")
    if likelihood.link.name == "log" and mean.max() > _LOG_AXIS_RATIO * mean.min() > 0:
        second.set_xscale("log")
    canvas.normal_quantiles(third, values, f"{kind} residual")
    return figure
