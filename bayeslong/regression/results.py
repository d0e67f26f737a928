"""What the fits of the models with a family share: residuals, ratios, frequencies and plots."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayeslong._checks import whole_number
from bayeslong.engine.pointwise import row_blocks
from bayeslong.errors import OptionError
from bayeslong.plots import canvas, counts
from bayeslong.regression.model import FamilyModel
from bayeslong.results.fit import Fit

M = TypeVar("M", bound=FamilyModel)

#: A rootogram pools neighbouring counts so as to have no more bars than this.
_MOST_BARS = 60


class RatioFit(Fit[M]):
    """A fit whose model has a link, under which a coefficient may be the log of a ratio."""

    def exponentiated(
        self, alpha: float = 0.05, method: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """The exponential of each coefficient on a log or logit scale, with its interval.

        That is a rate, risk or odds ratio in the mean (a hazard ratio under the complementary
        log-log link), an odds ratio in the zero part, and the dispersion itself or a ratio of
        dispersions. Spline coefficients are left out. The arguments are those of `conf_int`.
        """
        link, layout = self.model.likelihood.link.name, self.model.layout
        if link not in ("log", "logit", "cloglog"):
            raise OptionError(
                f"With link={link!r} the exponential of a coefficient is no ratio. Use link='log' "
                "or 'logit', or read the coefficients as they are."
            )
        hidden = self.estimate.spline_names
        parts = [x for name, x in layout.parts.items() if name in self.model.likelihood.parts]
        names = [x for part in parts for x in part.names if x not in hidden and x in self.params]
        options.setdefault("names", names)
        table = self.conf_int(alpha, method, **options)
        table.insert(0, "estimate", self.params)
        with np.errstate(over="ignore"):
            return np.exp(table)


class FamilyFit(RatioFit[M]):
    """A fit whose rows have the distributions that its model's `predictors` give."""

    def frequencies(self, largest: int | None = None) -> pd.DataFrame:
        """How often each count is ``observed`` and ``expected``, up to `largest`.

        By default `largest` is the 99th percentile, or the maximum if that is near. Where there
        are many counts, a row pools those from its label up to its ``to``.
        """
        model = self.model
        if not model.discrete:
            raise OptionError(
                f"Frequencies and rootograms are for counts, not for family="
                f"{model.likelihood.family.name!r}. Use plot() for a normal quantile plot."
            )
        y, weights = model.y, model.rows.weights
        weights = np.ones(len(y)) if weights is None else weights
        if largest is None:
            usual = np.quantile(y, 0.99, weights=weights, method="inverted_cdf")
            last = int(y.max() if y.max() <= max(1.5 * usual, 20) else max(usual, 20))
        else:
            last = whole_number("largest", largest, 0)
        lowest = min(model.likelihood.family.support.low, last)
        first = int(y.min() if _MOST_BARS < y.min() <= last else lowest)
        width = -(-(last - first + 1) // _MOST_BARS)
        edges = np.r_[np.arange(first, last + 1, width), last + 1] - 1.0
        fitted = model.distribution(self.estimate, model.rows)
        expected, observed = np.zeros((2, len(edges)))
        for rows in row_blocks(len(y), 4096):
            block = fitted.take((rows, None))
            below = block.cdf(edges) if width > 1 else np.cumsum(block.pmf(edges), axis=1)
            expected += weights[rows] @ below
            observed += weights[rows] @ (y[rows, None] <= edges)
        columns = {
            "to": edges[1:].astype(np.int64),
            "observed": np.diff(observed),
            "expected": np.maximum(np.diff(expected), 0.0),
        }
        index = pd.Index(edges[:-1].astype(np.int64) + 1, name=model.response_label)
        return pd.DataFrame(columns, index=index)

    def rootogram(self, largest: int | None = None, *, ax: Any = None) -> Any:
        """A hanging rootogram of `frequencies`; returns the axes.

        A bar that hangs below zero is a count that occurs more often than the model expects.
        """
        frequencies, ax = self.frequencies(largest), canvas.one_axes(ax)
        counts.rootogram(ax, frequencies)
        return ax

    def plot(self, *, axes: Any = None) -> Any:
        """Three checks: the data against the fit, and two plots of the quantile residuals.

        The first is a rootogram for counts. It draws on three `axes` if given, and returns the
        figure.
        """
        model, name = self.model, "quantile residual"
        residuals = Fit.residuals(self, "quantile").to_numpy()
        predictors = model.predictors(self.estimate, model.rows)
        mean = model.likelihood.expectation(trials=1.0, **predictors)
        figure, (first, second, third) = canvas.panels(3, axes)
        if model.discrete and not model.single_trials:
            counts.rootogram(first, self.frequencies())
        else:
            shown, groups = canvas.thinned(len(mean)), canvas.bins(mean)
            weights = np.ones(len(mean)) if model.rows.weights is None else model.rows.weights
            means = [
                [np.average(x[rows], weights=weights[rows]) for rows in groups]
                for x in (mean, model.y)
            ]
            first.scatter(mean[shown], model.y[shown], 6, canvas.FAINT, alpha=0.5, linewidth=0)
            first.axline((mean[0], mean[0]), slope=1, color=canvas.FITTED, linewidth=1)
            first.plot(*means, "o", color=canvas.OBSERVED, markersize=4)
            canvas.label(first, "Data, with binned means", "fitted mean", model.response_label)
        canvas.residuals_against(second, mean, residuals, "fitted mean", name)
        if model.likelihood.link.name == "log" and mean.max() > 50 * mean.min() > 0:
            second.set_xscale("log")
        canvas.normal_quantiles(third, residuals, name)
        return figure
