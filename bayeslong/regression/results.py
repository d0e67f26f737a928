"""What the fits of the models with a family share."""

import copy
from collections.abc import Iterable
from types import EllipsisType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Frame, Seed
from bayeslong.errors import EstimationError, OptionError
from bayeslong.inference.residuals import residuals
from bayeslong.plots import canvas, counts
from bayeslong.regression.family_model import FamilyModel
from bayeslong.regression.frequencies import frequency_table
from bayeslong.regression.model import RegressionModel
from bayeslong.regression.plots import plot_fit
from bayeslong.results.fit import Fit, LikelihoodFit
from bayeslong.results.signatures import documented_like, explaining_options

M = TypeVar("M", bound=FamilyModel)
R = TypeVar("R", bound=RegressionModel)

#: The parts in which the exponential of a coefficient is a ratio.
_RATIO_PARTS = ("mean", "threshold", "dispersion", "zero")


class RatioFit(Fit[M]):
    """A fit whose model has a link, under which a coefficient may be the log of a ratio."""

    @documented_like(Fit.conf_int)
    def exponentiated(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        names: str | Iterable[str] | EllipsisType | None = ...,
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Give the coefficients as ratios, with their confidence intervals.

        The exponential of a coefficient of the mean is a ratio of means, rates or risks under the
        log link, an odds ratio under the logit, and a hazard ratio under the complementary log-log.
        In the zero part it is an odds ratio, and in the dispersion a ratio of dispersions. That of
        an intercept is the rate, odds or dispersion itself.

        Parameters
        ----------
        names : str, list of str or None, optional
            The parameters or terms wanted. By default they are the coefficients of the mean, the
            thresholds, the dispersion and the zero part, without those of splines. None means every
            parameter, whether or not its exponential is a ratio.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, with its ``estimate``, ``lower`` and ``upper``.

        Raises
        ------
        OptionError
            If the link is none of those three, so that an exponential is no ratio.

        Examples
        --------
        >>> trips = bl.datasets.load("recreation")
        >>> fit = bl.GLM("trips ~ ski + quality", trips, family="negative_binomial").fit()
        >>> fit.exponentiated(names="ski").round(2)
             estimate  lower  upper
        ski      1.17   0.84   1.63
        """
        link, layout = self.model.likelihood.link.name, self.model.layout
        if link not in ("log", "logit", "cloglog"):
            raise OptionError(
                f"With link={link!r} the exponential of a coefficient is no ratio. Use link='log' "
                "or 'logit', or read the coefficients as they are."
            )
        if names is ...:
            shown = self.params.drop(self.estimate.spline_names)
            parts = [part for name, part in layout.parts.items() if name in _RATIO_PARTS]
            names = [x for part in parts for x in part.names if x in shown]
        table = self.conf_int(
            alpha,
            method,
            names=names,
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        table.insert(0, "estimate", self.params)
        with np.errstate(over="ignore"):
            return np.exp(table)


class RegressionFit(RatioFit[R], LikelihoodFit[R]):
    """The fit of a `RegressionModel`."""

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with each row counted as often as its weight says."""
        return -2 * self.llf + float(np.log(self.model.observations)) * self.edf

    def _total(self, values: Array) -> float:
        weights = self.model.rows.weights
        return float(values.sum() if weights is None else values @ weights)

    @property
    def deviance(self) -> float:
        """The sum of squares of the deviance residuals."""
        return self._total(self.residuals("deviance").to_numpy() ** 2)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squares of the Pearson residuals; for categories, over every row's cells."""
        model = self.model
        if model.categories is None:
            return self._total(self.residuals("pearson").to_numpy() ** 2)
        return self._total(1 / model.distribution(self.estimate, model.rows).pmf(model.y) - 1)

    def _constant(self, part: str) -> float:
        if part not in self.model.likelihood.parts:
            return 0.0
        design = self.model.designs[part]
        if design.names != ["Intercept"] or design.offsets:
            raise OptionError(
                f"The {part} part has a formula, so it has no single value. Use "
                f"predict(kind={part!r})."
            )
        return float(self.model.likelihood.natural(part, self.params[f"{part}~Intercept"]))

    @property
    def dispersion(self) -> float:
        """The maximum-likelihood dispersion on its own scale, or 0 if the family has none.

        It is, for example, the Gaussian variance, the gamma's 1/shape, or d in the negative
        binomial's variance mu + d mu^2. The summary names it. If the dispersion has covariates, use
        ``predict(kind="dispersion")``.
        """
        return self._constant("dispersion")

    @property
    def zero_probability(self) -> float:
        """The probability of a structural zero, or under a hurdle that of any zero.

        It is 0 if the model has no zero part. If that part has covariates, use
        ``predict(kind="zero")``.
        """
        return self._constant("zero")

    @property
    def shape(self) -> float:
        """The degrees of freedom nu of Student's t, or the Tweedie power p; otherwise NaN.

        In `params` it is ``shape~Intercept``, which is log(1 / nu) or logit(2 - p).
        """
        return self._constant("shape") if "shape" in self.model.likelihood.parts else np.nan

    @property
    def _has_infinite_variance(self) -> bool:
        fitted = self.model.distribution(self.estimate, self.model.rows)
        return bool(np.isinf(fitted.variance).any())

    @explaining_options
    @documented_like(Fit.predict)
    def predict(
        self,
        new: Frame | None = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        kind: str = "response",
    ) -> Any:
        """Predict the mean response, or another part of the model, for new or fitted rows.

        Parameters
        ----------
        kind : str, default "response"
            What to predict.

            - "response": the mean, with the zero part's zeros included. For a proportion it is a
              probability.
            - "count": that times the trials.
            - "conditional": the mean without structural zeros. Under a hurdle it is the mean of the
              positive responses.
            - "link": the mean's linear predictor.
            - "zero": the probability of a structural zero, or under a hurdle that of any zero.
            - "dispersion": the dispersion, on its own scale.

        Notes
        -----
        Confidence limits are found on the link's scale. For a mean that depends on several parts,
        they are found on the log or logit scale.

        A prediction interval covers a new response, and allows for the uncertainty of the
        estimates. It is a t interval for a Gaussian response. Otherwise it comes from 4,000 seeded
        simulations, for up to 25,000 rows at a time.

        For a categorical response the result is a frame, with each category's probability, and
        there is no prediction interval. A multinomial model's "link" has a column for each logit.

        Examples
        --------
        >>> trips = bl.datasets.load("recreation")
        >>> fit = bl.GLM("trips ~ ski", trips, family="poisson", hurdle="~ ski").fit()
        >>> for kind in ("zero", "conditional", "response"):
        ...     print(kind, fit.predict({"ski": [0, 1]}, kind=kind).round(2).tolist())
        zero [0.68, 0.56]
        conditional [5.76, 6.55]
        response [1.87, 2.9]
        """
        return self._predict(new, interval, alpha, kind=kind)

    def residuals(self, kind: str = "response", *, random_seed: Seed = 0) -> Any:
        """Give the residuals of the fitted rows, in the caller's order.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile"}, default "response"
            "response" is y, or y / trials, less `predict`. "pearson" is y less its mean, over its
            standard deviation. "deviance" is the signed root of twice what the row's log-density
            would gain from a mean of its own. "quantile" residuals are standard normal if the model
            holds (Dunn and Smyth 1996).
        random_seed : int or numpy.random.Generator, default 0
            For the quantile residuals of counts, zeros and censored rows, which are randomised.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            One residual for each fitted row, under the data's index. The response and Pearson
            residuals of a multinomial model are a frame, with a column for the indicator of each
            category.

        Notes
        -----
        As in R's ``glm``, a constant Gaussian, gamma or inverse Gaussian dispersion is left out of
        the Pearson and deviance residuals, and so out of `pearson_chi2` and `deviance`. That is not
        done under a hurdle or censoring.

        A weighted row has the residual of one observation. A censored row's response and Pearson
        residuals are those of its limit, so prefer the quantile ones.

        An ordinal y is its category's position, counted from 0. The deviance residual of a category
        is the root of -2 log P(y), which has a sign only if the categories are ordered.

        References
        ----------
        Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. Journal of Computational
        and Graphical Statistics 5, 236-244.
        """
        model, family = self.model, self.model.likelihood.family
        if kind == "quantile":
            model.require_distribution("A quantile residual")
        if kind == "pearson" and family.shape and self._has_infinite_variance:
            raise EstimationError(
                f"With {family.shape.name} = {self.shape:.3g} the variance is infinite, so there "
                "are no Pearson residuals. Use kind='quantile'."
            )
        if model.categories is None or family.ordered or kind not in ("response", "pearson"):
            values = super().residuals(kind, random_seed=random_seed)
            unsigned = kind == "deviance" and model.categories and not family.ordered
            return values.abs() if unsigned else values
        fitted = model.distribution(self.estimate, model.rows).indicators()
        values = residuals(kind, fitted, model.y[:, None] == np.arange(len(model.categories)))
        return model.new_rows(None)[0].labelled(values)

    def simulate(self, draws: int = 1, *, random_seed: Seed = None) -> pd.DataFrame:
        """New responses for the fitted rows, from the fitted model.

        Parameters
        ----------
        draws : int, default 1
            The number of sets of responses.
        random_seed : int or numpy.random.Generator, optional
            For the draws.

        Returns
        -------
        pandas.DataFrame
            A column for each draw. Categories come as their labels, and no value is censored.
        """
        model, values = self.model, super().simulate(draws, random_seed=random_seed)
        if model.categories is None:
            return values
        labels = {k: model.response.as_labels(y.to_numpy(), model.table) for k, y in values.items()}
        return pd.DataFrame(labels, index=values.index)

    def frequencies(self, largest: int | None = None) -> pd.DataFrame:
        """Tabulate how often each count is observed, and how often the model expects it.

        Parameters
        ----------
        largest : int, optional
            The last count in the table. By default it is the 99th percentile of the response, or
            the maximum if that is near.

        Returns
        -------
        pandas.DataFrame
            The ``observed`` and ``expected`` numbers of rows. Each line covers the counts from its
            label up to its ``to``, so neighbours are pooled where there are many. For a categorical
            response there is a line for each category.

        Examples
        --------
        The Poisson expects far too few children with sound teeth.

        >>> fit = bl.GLM("dmft ~ 1", bl.datasets.load("dmft"), family="poisson").fit()
        >>> fit.frequencies(2).round()
              to  observed  expected
        dmft
        0      0     172.0      29.0
        1      1      73.0      95.0
        2      2      96.0     159.0
        """
        return frequency_table(self.model, self.estimate, largest)

    def rootogram(self, largest: int | None = None, *, ax: Any = None) -> Any:
        """Draw the `frequencies` as a hanging rootogram (Kleiber and Zeileis 2016).

        Each bar is the root of an observed frequency, and hangs from the root of the expected one.
        A bar that ends below zero is a count that occurs more often than the model expects.

        Parameters
        ----------
        largest : int, optional
            The last count to show, as for `frequencies`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        References
        ----------
        Kleiber, C. and Zeileis, A. (2016). Visualizing count data regressions using rootograms. The
        American Statistician 70, 296-303.
        """
        if self.model.categories is not None:
            raise OptionError("A rootogram is for counts. For categories, use plot().")
        frequencies, ax = self.frequencies(largest), canvas.one_axes(ax)
        counts.rootogram(ax, frequencies)
        return ax

    def plot(self, *, axes: Any = None) -> Any:
        """Plot the data against the fit, and then two views of the quantile residuals.

        For counts the first panel is a `rootogram`. For categories it shows each one's observed
        share against its fitted probability. A quasi-likelihood has no quantile residuals, so it
        shows Pearson's, divided by the root of its scale.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Three axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.
        """
        return plot_fit(self.model, self.estimate, axes)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Constant dispersions and zero parts on their own scales too."""
        tables, likelihood, rows = super()._tables(alpha), self.model.likelihood, {}
        for part, (label, _) in likelihood.meanings.items():
            design, name = self.model.designs[part], f"{part}~Intercept"
            if design.names == ["Intercept"] and not design.offsets:
                limits = likelihood.natural(part, self._wald_limits([name], alpha)[0])
                rows[label] = [likelihood.natural(part, self.params[name]), *np.sort(limits)]
        if "mean" in likelihood.wide:
            tables = self._tables_by_category(alpha) | {"Splines": tables["Splines"]}
        natural = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"])
        return tables | {"On their own scales": natural}

    def _tables_by_category(self, alpha: float) -> dict[str, pd.DataFrame]:
        baseline, *others = self.model.categories or []
        table, hidden = self._coefficient_table(alpha), self.estimate.spline_names
        rows = np.split(np.arange(len(table)), len(others))
        return {
            f"{label} against {baseline}": table.iloc[own]
            .drop(hidden, errors="ignore")
            .rename(index=lambda name, prefix=f"{label}~": name.removeprefix(prefix))
            for label, own in zip(others, rows, strict=True)
        }

    def _facts(self) -> dict[str, str]:
        return Fit._facts(self) if self.model.likelihood.family.quasi else super()._facts()

    def _bootstrap_task(self) -> Any:
        twin = copy.copy(self)
        twin.model = self.model.unweighted("A bootstrap")
        return Fit._bootstrap_task(twin)
