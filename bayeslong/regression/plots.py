"""The picture of a fit whose response comes from a family."""

from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.plots import canvas, counts
from bayeslong.regression.frequencies import frequency_table
from bayeslong.regression.model import RegressionModel

#: Fitted means that span more than this ratio are drawn on a log axis.
_LOG_AXIS_RATIO = 50


def plot_fit(model: RegressionModel, estimate: Estimate, residuals: Array, axes: Any) -> Any:
    """The data against the fit, and two plots of the quantile `residuals`; returns the figure."""
    predictors = model.predictors(estimate, model.rows)
    mean = model.likelihood.expectation(trials=1.0, **predictors)
    figure, (first, second, third) = canvas.panels(3, axes)
    if model.discrete and not model.single_trials:
        counts.rootogram(first, frequency_table(model, estimate))
    else:
        shown, groups = canvas.thinned(len(mean)), canvas.bins(mean)
        weights = np.ones(len(mean)) if model.rows.weights is None else model.rows.weights
        means = [
            [np.average(x[rows], weights=weights[rows]) for rows in groups] for x in (mean, model.y)
        ]
        first.scatter(mean[shown], model.y[shown], 6, canvas.FAINT, alpha=0.5, linewidth=0)
        first.axline((mean[0], mean[0]), slope=1, color=canvas.FITTED, linewidth=1)
        first.plot(*means, "o", color=canvas.OBSERVED, markersize=4)
        canvas.label(first, "Data, with binned means", "fitted mean", model.response_label)
    canvas.residuals_against(second, mean, residuals, "fitted mean", "quantile residual")
    if model.likelihood.link.name == "log" and mean.max() > _LOG_AXIS_RATIO * mean.min() > 0:
        second.set_xscale("log")
    canvas.normal_quantiles(third, residuals, "quantile residual")
    return figure
