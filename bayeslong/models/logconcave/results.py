"""The result of fitting a log-concave model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import show, warn
from bayeslong._options import choose, enforce_limit
from bayeslong._typing import Array, Frame, Indices, Seed
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.inference import intervals
from bayeslong.models.logconcave import inference, plots
from bayeslong.models.logconcave.bootstrap import Bootstrap
from bayeslong.models.logconcave.distribution import TiltedDistribution
from bayeslong.results.fit import Fit, LikelihoodFit
from bayeslong.results.prediction import Limits
from bayeslong.results.questions.estimates import Description
from bayeslong.results.signatures import documented_like, explaining_options
from bayeslong.results.summary import pvalue_phrase
from bayeslong.results.testing import Checks, TestResult

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM  # noqa: F401

_MEANING = (
    "A coefficient tilts the density of the response and is not a slope: the slope of the mean is "
    "the coefficient times the variance of the response at those covariates. The average effect on "
    "the mean is that slope averaged over the rows, or for a level of a factor, the average change "
    "from the baseline level. There is no intercept, since the density absorbs it."
)
_CRITERIA = "AIC and BIC leave the density uncounted, so they compare only log-concave fits."


def _numbers(option: str, values: Any) -> Array:
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not len(numbers) or np.isnan(numbers).any():
        shown = "a data frame" if hasattr(values, "columns") else show(values)
        raise OptionError(
            f"{option} must be a number or a list of numbers, not {shown}. Give new rows as new=."
        )
    return numbers


def _limits(draws: Array, alpha: float) -> dict[str, Array]:
    lower, upper = intervals.central_limits(draws, alpha, discrete=True)
    return {"lower": lower, "upper": upper}


class LogConcaveFit(LikelihoodFit["LogConcaveGLM"]):
    """A fitted `LogConcaveGLM`.

    `edf` counts its coefficients, and not its knots. So its AIC and BIC rank only log-concave fits,
    and `bayeslong.compare` refuses to set it against another kind of model; compare their
    posteriors by LOO instead. It has no deviance residuals.
    """

    _residual_kinds: ClassVar[tuple[str, ...]] = ("response", "pearson", "quantile")

    @property
    def knots(self) -> Array:
        """The responses at which the log-density has a kink, with the smallest and the largest."""
        return np.array(self.estimate.extras["knots"])

    @property
    def log_density(self) -> pd.Series:
        """The log-density at the knots, with the covariates at their means; straight in between."""
        index = pd.Index(self.knots, name=self.model.response_label)
        return pd.Series(self.estimate.extras["log_density"], index, name="log_density", copy=True)

    @documented_like(Fit.conf_int)
    def effects(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        *,
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Estimate each column's average effect on the mean, in the units of the response.

        For a number, it is the slope of the mean in that column, averaged over the fitted rows. For
        a level of a factor, or a column of 0 and 1, it is the average change in the mean from the
        baseline. The other columns are held fixed, so for a variable that also enters a power, an
        interaction or a spline, use `slopes` or `means`.

        Parameters
        ----------
        method : {"wald", "bootstrap"}, default "wald"
            "wald" uses the standard errors, and warns if the fit is too overfitted for that.
            "bootstrap" is the studentised interval that `conf_int` describes.

        Returns
        -------
        pandas.DataFrame
            The columns ``estimate``, ``se``, ``lower`` and ``upper``. Splines are left out.

        Examples
        --------
        >>> fit = bl.LogConcaveGLM("dist ~ speed", bl.datasets.load("cars")).fit()
        >>> float(fit.effects().loc["speed", "estimate"].round(1))
        4.0
        """
        table = self._effects(alpha)
        if not self._wants_bootstrap(method, alpha):
            self._warn_if_biased(table.index)
            return table
        bootstrap = self._bootstrap(
            replicates=replicates, random_seed=random_seed, n_jobs=n_jobs, progressbar=progressbar
        )
        draws = bootstrap.effects()[:, self._places(table.index)]
        return table.assign(**_limits(draws, alpha))

    def _places(self, names: Iterable[str]) -> Indices:
        return pd.Index(self.estimate.names).get_indexer(list(names))

    def _bootstrap(self, **resampling: Any) -> Bootstrap:
        return Bootstrap(self.model, self.estimate, **resampling)

    def _bootstrap_combinations(self, matrix: Array, where: Indices, **resampling: Any) -> Array:
        chosen = np.eye(len(self.estimate.names))[where]
        return self._bootstrap(**resampling).combinations(matrix @ chosen)

    def _effects(self, alpha: float = 0.05) -> pd.DataFrame:
        estimate = self.estimate
        value, se = estimate.extras["effects"].T
        return intervals.band(estimate, value, se, alpha, estimate.names).drop(
            estimate.spline_names
        )

    def _warn_if_biased(self, names: Iterable[str]) -> None:
        for doubt in inference.bias_doubts(self.model, self.estimate, list(names)):
            warn(doubt, InferenceWarning)

    def _description(self) -> Description:
        description = super()._description()
        doubts = inference.bias_doubts(self.model, self.estimate, self._effects().index.tolist())
        return replace(description, notes=[*description.notes, *doubts])

    def _require_coefficients(self) -> None:
        if not self.estimate.names:
            raise OptionError(f"{self.model.formula!r} has no coefficients to test. Add a term.")

    def _hypothesis(self, hypothesis: Mapping[str, float] | Iterable[str] | str) -> pd.Series:
        self._require_coefficients()
        return super()._hypothesis(hypothesis)

    def lr_test(
        self, hypothesis: Mapping[str, float] | Iterable[str] | str | None = None
    ) -> TestResult:
        """Test values of the coefficients by the likelihood ratio, with the density re-estimated.

        The fit must have no priors and no penalised spline.

        Parameters
        ----------
        hypothesis : dict, str or list of str, optional
            ``{name: value, ...}``, or a term or a list of names to test at zero. By default every
            coefficient is tested at zero.

        Returns
        -------
        TestResult
            The statistic is referred to chi-square, with a degree of freedom for each coefficient
            tested and none for the knots. That limit is supported by simulation, not by proof.

        Warns
        -----
        InferenceWarning
            If overfitting could explain a p-value just under 0.05. Then use `permutation_test`,
            or `bayeslong.anova` with ``replicates=``.
        """
        null = self._hypothesis(self.estimate.names if hypothesis is None else hypothesis)
        self.warn_if_unconverged("This test")
        return inference.lr_test(self.model, self.estimate, null, self.failure)

    @documented_like(Fit.conf_int)
    def permutation_test(
        self,
        replicates: int = 999,
        *,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> TestResult:
        """Test exactly that every coefficient is zero, by refitting to shuffled responses.

        The statistic is that of `lr_test`. A shuffle whose likelihood has no maximum counts as more
        extreme than the data.

        Parameters
        ----------
        replicates : int, default 999
            The number of shuffles. The p-value cannot be below 1 / (replicates + 1).

        Returns
        -------
        TestResult
            Its ``null_distribution`` holds the statistic of each shuffle.
        """
        self._require_coefficients()
        self.warn_if_unconverged("This test")
        return inference.permutation_test(
            self.model, self.estimate, replicates, random_seed, n_jobs, progressbar, self.failure
        )

    @documented_like(Fit.conf_int)
    def conf_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        names: str | Iterable[str] | None = None,
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Find confidence intervals of the coefficients.

        Parameters
        ----------
        method : {"wald", "profile", "bootstrap"}, optional
            "wald", the default, holds the knots fixed. "profile" re-estimates the density at each
            value. Both warn if the fit is overfitted. "bootstrap" allows for that.

        Notes
        -----
        Overfitting pushes a coefficient away from zero by a share of roughly (knots +
        coefficients) / rows. The warning comes when that exceeds 0.35 standard errors.

        The bootstrap interval is studentised (Efron and Tibshirani 1993). Its responses are drawn
        from a smoothed fit, like that of Dümbgen and Rufibach (2009): the density is convolved with
        a normal one that restores that share of the variance, and the coefficients are shrunk by
        the same share.

        References
        ----------
        Dümbgen and Rufibach (2009). Maximum likelihood estimation of a log-concave density and its
        distribution function: basic properties and uniform consistency. Bernoulli.

        Efron and Tibshirani (1993). An Introduction to the Bootstrap. Chapman and Hall.
        """
        if not (method == "bootstrap" and self._wants_bootstrap(method, alpha)):
            table = super().conf_int(alpha, method, names=names)
            self._warn_if_biased(table.index)
            return table
        chosen = self._named(names)
        draws = self._bootstrap_combinations(
            np.eye(len(chosen)),
            self._places(chosen),
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        return pd.DataFrame(_limits(draws, alpha), index=chosen)

    @explaining_options
    @documented_like(Fit.predict, Fit.conf_int)
    def predict(
        self,
        new: Frame | None = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        method: str = "wald",
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> Any:
        """Predict the mean response of new rows, or of the fitted ones.

        Parameters
        ----------
        method : {"wald", "bootstrap"}, default "wald"
            How the `interval` is found. "wald" uses the standard error of the mean, which includes
            the error of the density; a prediction interval is the fitted quantiles, widened by it.
            "bootstrap" is the studentised interval that `conf_int` describes.

        Notes
        -----
        The fitted density is zero outside the observed range. So however extreme the covariates
        are, neither a predicted mean nor a Wald interval leaves that range. A new response falls
        outside it with probability 2 / (rows + 1), and a Wald prediction interval warns if that
        exceeds `alpha`. The bootstrap's limits can pass the observed range, and so also a natural
        bound such as zero.
        """
        if not self._wants_bootstrap(method, alpha):
            return self._predict(new, interval, alpha)
        choose("interval", interval, ("confidence", "prediction"))
        model, estimate = self.model, self.estimate
        table, rows = model.new_rows(new)
        bootstrap = self._bootstrap(
            replicates=replicates, random_seed=random_seed, n_jobs=n_jobs, progressbar=progressbar
        )
        draws = bootstrap.means(rows) if interval == "confidence" else bootstrap.responses(rows)
        columns = {
            "mean": model.predict_rows(estimate, rows),
            "se": model.mean_errors(estimate, rows),
        }
        return table.labelled(columns | _limits(draws, alpha), complete=new is not None)

    @explaining_options
    @documented_like(Fit.check, Fit.conf_int)
    def check(
        self,
        *,
        alpha: float = 0.05,
        replicates: int = 99,
        random_seed: Seed = 0,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> Checks:
        """Test the shape, the spread and the linearity of the fit, on one parametric bootstrap.

        Parameters
        ----------
        replicates : int, default 99
            The number of the bootstrap's refits.
        random_seed : int or numpy.random.Generator, default 0
            The same seed gives the same bootstrap, whatever `n_jobs` is.

        Notes
        -----
        The test named "shape" takes the Cramér-von Mises distance of the fitted probabilities from
        uniform, and detects two modes, heavy tails or rounding. "spread" takes the trend of their
        distance from one half with the tilt, and detects a spread that tilting cannot give.
        "linearity" takes the trend of the residuals with the squared tilt, and detects a missing
        curve or interaction.
        """
        return self._check(
            alpha,
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )

    def _tabulated(self, method: Callable[..., Array], at: pd.Index, new: Frame | None) -> Any:
        """A `method` of the rows' distribution, with a column for each of the values `at`."""
        table, rows = self.model.new_rows(new)
        remedy = "Ask for fewer values, or give fewer rows as new=."
        enforce_limit("DRAW_CELLS", len(table) * len(at), "Rows times values", remedy)
        values = method(self.model.distribution(self.estimate, rows), at.to_numpy()[:, None])
        frame = table.labelled(dict(enumerate(values)), complete=new is not None)
        return frame.set_axis(at, axis=1)

    def quantile(self, q: Any = (0.25, 0.5, 0.75), new: Frame | None = None) -> pd.DataFrame:
        """Find quantiles of the response's fitted distribution.

        Parameters
        ----------
        q : float or list of float, default (0.25, 0.5, 0.75)
            The probabilities, from 0 to 1.
        new : DataFrame, optional
            The rows of covariates. By default they are the fitted rows.

        Returns
        -------
        pandas.DataFrame
            A row for each row of covariates, and a column for each of `q`.
        """
        levels = _numbers("q", q)
        if (bad := (levels < 0) | (levels > 1)).any():
            raise OptionError(f"q={show(levels[bad][0])} must lie from 0 to 1, such as 0.9.")
        return self._tabulated(TiltedDistribution.quantile, pd.Index(levels, name="q"), new)

    def _responses(self, y: Any) -> pd.Index:
        values = np.linspace(self.knots[0], self.knots[-1], 101) if y is None else _numbers("y", y)
        return pd.Index(values, name=self.model.response_label)

    def density(self, y: Any = None, new: Frame | None = None) -> pd.DataFrame:
        """Evaluate the fitted density of the response, which is zero outside the observed range.

        Parameters
        ----------
        y : float or list of float, optional
            Values of the response. By default they are a grid over the observed range.
        new : DataFrame, optional
            The rows of covariates. By default they are the fitted rows.

        Returns
        -------
        pandas.DataFrame
            A row for each row of covariates, and a column for each of `y`.
        """
        return self._tabulated(TiltedDistribution.pdf, self._responses(y), new)

    @documented_like(density)
    def cdf(self, y: Any = None, new: Frame | None = None) -> pd.DataFrame:
        """Find the fitted probability of a response no larger than each of `y`."""
        return self._tabulated(TiltedDistribution.cdf, self._responses(y), new)

    def _mean_errors(self, rows: Any, **options: Any) -> Array:
        self._warn_if_biased(self._effects().index)
        return self.model.mean_errors(self.estimate, rows)

    def _confidence_limits(
        self, rows: Any, mean: Array, se: Array, alpha: float, **options: Any
    ) -> Limits:
        half_width = intervals.critical_value(self.estimate, alpha) * se
        return intervals.bounded_limits(mean, half_width, *self.knots[[0, -1]])

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        estimate, half_width = self.estimate, intervals.critical_value(self.estimate, alpha) * se
        self._warn_if_range_is_short(alpha)
        levels = np.array([[alpha / 2], [1 - alpha / 2]])
        gaps = self.model.distribution(estimate, rows).quantile(levels) - mean
        lower, upper = (mean + np.sign(gaps) * np.hypot(gaps, half_width)).clip(
            *self.knots[[0, -1]]
        )
        return lower, upper

    def _warn_if_range_is_short(self, alpha: float) -> None:
        if (outside := 2 / (self.nobs + 1)) > alpha:
            warn(
                f"The fitted density ends at the observed range, which {outside:.1%} of new "
                f"responses fall outside, so a {100 * (1 - alpha):g}% prediction interval is too "
                "short. With method='bootstrap' the limits can pass that range.",
                InferenceWarning,
            )

    def plot(self, *, axes: Any = None) -> Any:
        """Draw the fitted densities over the data, the log-density, and checks of the residuals.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes, optional
            Six axes to draw on, or three for a model with no terms. By default a new figure is
            made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.
        """
        return plots.overview(self.model, self.estimate, axes)

    def plot_densities(self, *, groups: int = 3, ax: Any = None) -> Any:
        """Draw histograms of the response in bands of the tilt, with the fitted densities.

        Parameters
        ----------
        groups : int, default 3
            The number of bands, which hold about equal numbers of rows.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plots.densities(self.model, self.estimate, groups, ax)

    @property
    def notes(self) -> list[str]:
        """Whatever the summary has to say about the data and the estimate."""
        doubts = inference.bias_doubts(self.model, self.estimate, list(self._effects().index))
        return [*super().notes, *[_MEANING] * bool(self.estimate.names), *doubts, _CRITERIA]

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        if not self.estimate.names:
            table = self.log_density.reset_index(name="log-density")
            return {"Knots": table.set_axis(range(1, len(table) + 1))}
        tables = super()._tables(alpha)
        first = {"Tilt coefficients": tables.pop("Mean", pd.DataFrame())}
        return first | {"Average effect on the mean": self._effects(alpha)} | tables

    def _facts(self) -> dict[str, str]:
        knots, count = self.knots, len(self.estimate.names)
        facts = {"Density": f"{len(knots)} knots, from {knots[0]:g} to {knots[-1]:g}"}
        facts |= super()._facts()
        counted = f"{round(self.edf, 2):g} coefficient{'' if self.edf == 1 else 's'}"
        facts["Log-likelihood"] = f"{self.llf:.3f} with {counted} and the density"
        if count and inference.is_plain(self.model):
            statistic = max(2 * (self.llf - self.estimate.extras["llf_null"]), 0.0)
            p = pvalue_phrase(scipy.stats.chi2.sf(statistic, count))
            facts["Likelihood ratio"] = f"{statistic:.2f} on {count} df against no tilt, {p}"
        return facts
