"""What the fits of the models with a family share."""

import copy
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Seed
from bayeslong.errors import EstimationError, OptionError
from bayeslong.inference.residuals import residuals
from bayeslong.plots import canvas, counts
from bayeslong.regression.family_model import FamilyModel
from bayeslong.regression.frequencies import frequency_table
from bayeslong.regression.model import RegressionModel
from bayeslong.regression.plots import plot_fit
from bayeslong.results.fit import Fit, LikelihoodFit

M = TypeVar("M", bound=FamilyModel)
R = TypeVar("R", bound=RegressionModel)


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
        parts = [layout.parts[name] for name in self.model.likelihood.parts if name != "shape"]
        names = [x for part in parts for x in part.names if x not in hidden and x in self.params]
        options.setdefault("names", names)
        table = self.conf_int(alpha, method, **options)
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
        """A constant dispersion on its own scale, by maximum likelihood; 0 if the family has none.

        The summary names it. It is, for example, the Gaussian variance, the gamma's 1/shape, or d
        in the negative binomial's variance mu + d mu^2.
        """
        return self._constant("dispersion")

    @property
    def zero_probability(self) -> float:
        """A constant probability of a structural zero; under a hurdle, of any zero; else 0."""
        return self._constant("zero")

    @property
    def shape(self) -> float:
        """The nu of Student's t, or the Tweedie power; NaN for other families."""
        return self._constant("shape") if "shape" in self.model.likelihood.parts else np.nan

    @property
    def _has_infinite_variance(self) -> bool:
        fitted = self.model.distribution(self.estimate, self.model.rows)
        return bool(np.isinf(fitted.variance).any())

    def residuals(self, kind: str = "response", *, random_seed: Seed = 0) -> Any:
        """The residuals of the fitted rows, in the caller's order.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile"}, default "response"
            "response" is y, or y / trials, less `predict`. "quantile" residuals (Dunn and Smyth
            1996) are standard normal if the model holds. As in R's ``glm``, Pearson and deviance
            residuals are not divided by a constant Gaussian or gamma dispersion. An ordinal y is
            its category's position (0, 1, ...). A censored row's response and Pearson residuals
            are those of its limit.
        random_seed : int or numpy.random.Generator, default 0
            For the quantile residuals of discrete or censored responses, which are randomised.

        Returns
        -------
        pandas.Series
            One residual for each fitted row, under the data's index. A multinomial response has
            unsigned deviance residuals, and its response and Pearson residuals are a frame, with
            a column for the indicator of each category.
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
        """How often each count is ``observed`` and ``expected``, up to `largest`.

        By default `largest` is the 99th percentile, or the maximum if that is near. Where there
        are many counts, a row pools those from its label up to its ``to``. Categories have a
        row each.
        """
        return frequency_table(self.model, self.estimate, largest)

    def rootogram(self, largest: int | None = None, *, ax: Any = None) -> Any:
        """A hanging rootogram of `frequencies`; returns the axes.

        A bar that hangs below zero is a count that occurs more often than the model expects.
        """
        if self.model.categories is not None:
            raise OptionError("A rootogram is for counts. For categories, use plot().")
        frequencies, ax = self.frequencies(largest), canvas.one_axes(ax)
        counts.rootogram(ax, frequencies)
        return ax

    def plot(self, *, axes: Any = None) -> Any:
        """Three checks: the data against the fit, and two plots of the quantile residuals.

        The first is a rootogram for counts, and for categories it shows each one's observed share
        against its fitted probability. A quasi-likelihood has Pearson residuals instead, divided by
        the root of its scale. It draws on three `axes` if given, and returns the figure.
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
