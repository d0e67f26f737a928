"""The result of fitting a log-concave model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import show, warn
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Frame, Seed
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.inference import intervals
from bayeslong.models.logconcave import inference, plots
from bayeslong.models.logconcave.distribution import TiltedDistribution
from bayeslong.models.logconcave.effects import error_root
from bayeslong.results.fit import LikelihoodFit, Limits
from bayeslong.results.questions.estimates import Description
from bayeslong.results.summary import pvalue_phrase
from bayeslong.results.testing import TestResult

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


class LogConcaveFit(LikelihoodFit["LogConcaveGLM"]):
    """A fitted `LogConcaveGLM`. `edf` counts its coefficients, and not its knots.

    The intervals of ``predict`` allow for the error of the density, and stay within the observed
    range. It has no deviance residuals.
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

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each column's average effect on the mean: ``estimate``, ``se``, ``lower``, ``upper``.

        It is the slope of the mean in that column, with the other columns held fixed, averaged over
        the fitted rows. For a level of a factor, or a column of 0 and 1, it is the average change
        in the mean from the baseline. Splines are left out.
        """
        table = self._effects(alpha)
        self._warn_if_biased(table.index)
        return table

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
        """The likelihood-ratio test of ``{name: value, ...}``, with the density re-estimated.

        A term or a list of names is tested at zero, and by default every coefficient is. The
        statistic is referred to chi-square, on one degree of freedom for each coefficient tested.
        """
        null = self._hypothesis(self.estimate.names if hypothesis is None else hypothesis)
        self.warn_if_unconverged("This test")
        return inference.lr_test(self.model, self.estimate, null)

    def permutation_test(
        self,
        replicates: int = 999,
        *,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> TestResult:
        """The exact test that every coefficient is zero, by refitting to shuffled responses.

        The statistic is that of `lr_test`. A shuffle whose likelihood has no maximum counts as more
        extreme than the data.
        """
        self._require_coefficients()
        self.warn_if_unconverged("This test")
        return inference.permutation_test(
            self.model, self.estimate, replicates, random_seed, n_jobs, progressbar
        )

    def conf_int(
        self, alpha: float = 0.05, method: str | None = None, *, names: Any = None, **options: Any
    ) -> pd.DataFrame:
        """Confidence intervals of the coefficients, as columns ``lower`` and ``upper``.

        Parameters
        ----------
        method
            "wald" (the default), "profile" (the density re-estimated) or "bootstrap" (studentised,
            which allows for the bias that the other two warn of in small samples).
        names
            The parameters or terms wanted; all by default.
        **options
            The bootstrap's `replicates`, `random_seed`, `n_jobs` and `progressbar`.
        """
        table = super().conf_int(alpha, method, names=names, **options)
        if method != "bootstrap":
            self._warn_if_biased(table.index)
        return table

    def _bootstrap_task(self) -> Any:
        return partial(inference.studentised, self.model, self.estimate)

    def _tabulated(self, method: Callable[..., Array], at: pd.Index, new: Frame | None) -> Any:
        """A `method` of the rows' distribution, with a column for each of the values `at`."""
        table, rows = self.model.new_rows(new)
        remedy = "Ask for fewer values, or give fewer rows as new=."
        enforce_limit("DRAW_CELLS", len(table) * len(at), "Rows times values", remedy)
        values = method(self.model.distribution(self.estimate, rows), at.to_numpy()[:, None])
        frame = table.labelled(dict(enumerate(values)), complete=new is not None)
        return frame.set_axis(at, axis=1)

    def quantile(self, q: Any = (0.25, 0.5, 0.75), new: Frame | None = None) -> pd.DataFrame:
        """Quantiles of the response, a column for each of `q`, for `new` or the fitted rows."""
        levels = _numbers("q", q)
        if (bad := (levels < 0) | (levels > 1)).any():
            raise OptionError(f"q={show(levels[bad][0])} must lie from 0 to 1, such as 0.9.")
        return self._tabulated(TiltedDistribution.quantile, pd.Index(levels, name="q"), new)

    def _responses(self, y: Any) -> pd.Index:
        values = np.linspace(self.knots[0], self.knots[-1], 101) if y is None else _numbers("y", y)
        return pd.Index(values, name=self.model.response_label)

    def density(self, y: Any = None, new: Frame | None = None) -> pd.DataFrame:
        """The density of the response, a column for each of `y`, for `new` or the fitted rows.

        `y` is by default a grid over the observed range, outside which the density is zero.
        """
        return self._tabulated(TiltedDistribution.pdf, self._responses(y), new)

    def cdf(self, y: Any = None, new: Frame | None = None) -> pd.DataFrame:
        """The probability of a response no larger than each of `y`, laid out as in `density`."""
        return self._tabulated(TiltedDistribution.cdf, self._responses(y), new)

    def _mean_errors(self, rows: Any, **options: Any) -> Array:
        self._warn_if_biased(self._effects().index)
        estimate = self.estimate
        nodes, tilted = self.model.baseline(estimate).at_nodes(rows.eta(estimate.values))
        slopes = nodes.spread(tilted.variance)[:, None] * rows.matrix
        root = error_root(estimate, slopes, nodes.spread(tilted.covariances))
        return self.model.scale * np.linalg.norm(root, axis=1)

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
                "short. The posterior from model.sample() has a wider support.",
                InferenceWarning,
            )

    def plot(self, *, axes: Any = None) -> Any:
        """The fitted densities over the data, the log-density, and checks of the residuals.

        It draws on six `axes` if given (three, for a model with no terms), and returns the figure.
        """
        return plots.overview(self.model, self.estimate, axes)

    def plot_densities(self, *, groups: int = 3, ax: Any = None) -> Any:
        """Histograms of the response in `groups` bands of the tilt, with the fitted densities."""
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
