"""The picture of a fit to repeated measures."""

from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Indices
from bayeslong.covariance.model import RepeatedMeasuresModel
from bayeslong.design.panel import Panel
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.plots import canvas
from bayeslong.plots.canvas import FAINT, FITTED, OBSERVED


def _means(values: Array, groups: list[Indices]) -> Array:
    return np.array([values[rows].mean() for rows in groups])


def _correlations(values: Array, panel: Panel, groups: list[Indices]) -> Array:
    later, earlier = (values[rows] for rows in panel.pairs)
    scale = np.sqrt(_means(later**2, groups) * _means(earlier**2, groups))
    return _means(later * earlier, groups) / scale


def _points(ax: Any, x: Array, y: Array) -> None:
    ax.plot(x, y, "o", color=OBSERVED, markersize=4.5, label="observed, binned", zorder=5)


def overview(
    model: RepeatedMeasuresModel, estimate: Estimate, mean: pd.DataFrame, axes: Any
) -> Any:
    """The `mean` curve, the variance and the correlation against the data, and the residuals.

    Fitted variances and correlations are binned as the data are.
    """
    figure, axes = canvas.panels(6, axes)
    rows, panel, time = model.rows, model.rows.panel, model.time
    y, whitened = model.y[panel.order], model.whitened_residuals(estimate)
    residuals = y - model.predict_rows(estimate, rows)[panel.order]
    lags = panel.times[panel.pairs[0]] - panel.times[panel.pairs[1]]
    by_time, by_lag = canvas.bins(panel.times), canvas.bins(lags)
    times, mean_lags = _means(panel.times, by_time), _means(lags, by_lag)

    for subject in canvas.thinned(len(panel.sizes), 150):
        visits = slice(*panel.starts[subject : subject + 2])
        axes[0].plot(panel.times[visits], y[visits], color=FAINT, alpha=0.35, linewidth=0.6)
    canvas.band(axes[0], mean.index, mean["estimate"], mean["lower"], mean["upper"], "fitted, 95%")
    _points(axes[0], times, _means(y, by_time))
    canvas.label(axes[0], "Mean", time, model.response_label, legend=True)

    def binned(perturbed: Estimate) -> Array:
        variance, correlation = model.covariances(perturbed, rows).moments()
        return np.r_[_means(variance, by_time), _means(correlation, by_lag)]

    fitted = binned(estimate)
    se = intervals.delta_method(estimate, binned)
    half_width = intervals.critical_value(estimate, 0.05) * se
    curves = np.array([fitted, fitted - half_width, fitted + half_width])
    canvas.band(axes[1], times, *curves[:, : len(times)])
    _points(axes[1], times, _means(residuals**2, by_time))
    axes[1].set_ylim(bottom=0)
    canvas.label(axes[1], "Variance", time, "variance")
    sd = np.sqrt(model.covariances(estimate, rows).variances())
    canvas.band(axes[2], mean_lags, *curves[:, len(times) :])
    _points(axes[2], mean_lags, _correlations(residuals / sd, panel, by_lag))
    axes[2].axhline(0, color=FAINT, linewidth=0.8)
    canvas.label(axes[2], "Correlation", f"lag in {time}", "correlation")

    canvas.residuals_against(axes[3], panel.times, whitened, time, "whitened residual")
    canvas.normal_quantiles(axes[4], whitened, "whitened residual")
    null_limit = 1.96 / np.sqrt([len(pairs) for pairs in by_lag])
    axes[5].fill_between(
        mean_lags,
        -null_limit,
        null_limit,
        color=FITTED,
        alpha=0.2,
        linewidth=0,
        label="95% if none",
    )
    _points(axes[5], mean_lags, _correlations(whitened, panel, by_lag))
    canvas.label(
        axes[5], "Correlation left after whitening", f"lag in {time}", "correlation", legend=True
    )
    if (entry := model.schema.columns[time])["kind"] == "visits":
        for ax in (axes[0], axes[1], axes[3]):
            ax.set_xticks(entry["factor"]["values"], map(canvas.literal, entry["factor"]["levels"]))
    return figure
