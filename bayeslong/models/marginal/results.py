"""The results of fitting a marginal model."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing
from bayeslong._options import choose, enforce_limit, probability, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.core.layout import Layout
from bayeslong.errors import EstimationError, OptionError
from bayeslong.models.marginal import calibration, plots, scoring
from bayeslong.models.marginal.dropout import Dropout
from bayeslong.models.marginal.equations import EstimatingEquations
from bayeslong.models.marginal.profile import RatioSurface, surface_of
from bayeslong.plots import canvas
from bayeslong.regression.results import RatioFit
from bayeslong.results.fit import Limits
from bayeslong.results.testing import TestResult

if TYPE_CHECKING:
    from bayeslong.models.marginal.model import MarginalModel  # noqa: F401

VARIANTS = {
    "plain": "empirical likelihood",
    "adjusted": "adjusted empirical likelihood",
    "extended": "extended empirical likelihood",
}
#: A summary shows at most this many correlation parameters.
_MAX_SHOWN = 20
#: A test notes the bound on the adjusted statistic if it rules out p-values under this.
_NOTABLE_PVALUE_FLOOR = 0.01
#: A profile has this many points on each side, out to this multiple of the distance to the limit,
#: or to this many standard errors if there is no limit.
_PROFILE_POINTS, _PROFILE_MARGIN, _PROFILE_SPAN = 21, 1.35, 8.0


def _bootstrap_coefficients(
    equations: EstimatingEquations, layout: Layout, start: Array, rng: np.random.Generator
) -> Array:
    subjects = len(equations.panel.sizes)
    sample = equations.of_subjects(rng.integers(subjects, size=subjects))
    solution, smoothed = scoring.solve(sample, start, list(layout.penalties.values()))
    optimum, mean = smoothed.optimum, Layout([layout.parts["mean"]])
    if not optimum.converged or mean.undetermined(optimum.curvature):
        raise EstimationError(f"The refit did not converge: {optimum.reason}.")
    dispersion = solution.equations.dispersion
    return layout.transform @ np.r_[optimum.point, () if dispersion is None else dispersion.point]


class MarginalFit(RatioFit["MarginalModel"]):
    """What the fits of `GEE` and `EmpiricalLikelihood` share. Neither has a log-likelihood."""

    _residual_kinds: ClassVar[tuple[str, ...]] = ("response", "pearson", "deviance")

    @property
    def scale(self) -> float:
        """The mean squared Pearson residual, with no correction for degrees of freedom.

        With ``dispersion=`` it is their overall mean; ``predict(kind="dispersion")`` gives each
        row's own scale.
        """
        return float(self.estimate.extras["scale"])

    @property
    def dropout(self) -> Any:
        """The logistic regression of staying for the next visit, as a fitted `GLM`."""
        return self._dropout_model.fit

    @property
    def dropout_weights(self) -> pd.Series:
        """One over each row's probability of being seen, by the `dropout` regression."""
        weights = self.model.panel.unsort(self._dropout_model.weights)
        return self.model.table.labelled(weights, name="weight")

    @property
    def _dropout_model(self) -> Dropout:
        if self.model.dropout is None:
            raise OptionError(
                "This model has no weights for dropout. Give it dropout='~ previous'."
            )
        return self.model.dropout

    @property
    def correlation_params(self) -> pd.Series:
        """The parameters of the working correlation."""
        labels = pd.Index(self.model.learned["labels"], dtype=str)
        return pd.Series(self.estimate.extras["alpha"], labels, name="correlation", copy=True)

    @property
    def qic(self) -> float:
        """Pan's (2001) criterion, for fits of the same rows and family; lower is better.

        It is the quasi-deviance plus twice the trace of the information under independence times
        the robust covariance, all at a scale of one. Any other common scale gives the same order.
        A posterior mode has none, and gives NaN.
        """
        return float(self.estimate.extras["qic"])

    def correlation(self, subject: Any = None) -> pd.DataFrame:
        """The working correlation matrix of one subject's visits, or of all the steps in use.

        A subject's is labelled by its times, and the whole one by steps of the grid, from 1. A
        pair of steps that the data say nothing of is NaN.
        """
        correlation, alpha = (
            self.model.fitted_correlation(self.estimate),
            self.estimate.extras["alpha"],
        )
        if subject is not None:
            number = correlation.panel.find(subject)
            rows = np.arange(*correlation.panel.starts[number : number + 2])
            labels = pd.Index(correlation.panel.times[rows], name=self.model.time)
            return pd.DataFrame(correlation.matrices(alpha, rows[None])[0], labels, labels)
        if not correlation.stationary:
            raise OptionError(
                "With stationary=False each subject has a matrix of its own. Name one subject."
            )
        steps = np.unique(correlation.steps)
        labels = pd.Index(steps + 1, name="visit")
        cells, what = len(steps) ** 2, "The number of cells of the matrix"
        enforce_limit("DESIGN_CELLS", 8.0 * cells, what, "Name one subject.")
        values = correlation.between(alpha, steps[:, None], steps[None, :])
        return pd.DataFrame(values, index=labels, columns=labels)

    def lag_correlations(self, lags: int = 12) -> pd.DataFrame:
        """For the shortest `lags`: the ``working`` and ``empirical`` correlations.

        The frame also has the empirical one's ``se``, by subject, and the number of ``pairs``.
        """
        solution = self.model.equations_at(self.estimate)
        correlation, residuals = solution.equations.correlation, solution.standardised
        shortest, (pairs, weights, sums, working) = correlation.by_lag(
            residuals, solution.alpha, whole_number("lags", lags)
        )
        totals = weights.sum(axis=0)
        empirical = sums.sum(axis=0) / totals
        influence = (sums - weights * empirical) / totals
        influence -= np.outer(correlation.scale_influence(residuals), empirical)
        columns = {
            "working": working.sum(axis=0) / totals,
            "empirical": empirical,
            "se": np.linalg.norm(influence, axis=0),
            "pairs": pairs.sum(axis=0).astype(int),
        }
        return pd.DataFrame(columns, index=pd.Index(shortest, name="lag"))

    def _columns(self, names: Iterable[str]) -> list[int]:
        return [self.estimate.names.index(name) for name in names]

    def _bootstrap_task(self) -> Any:
        model = self.model
        if model.fit_priors is not None:
            raise OptionError("A posterior mode has no bootstrap here. Use model.sample().")
        if model.dropout is not None:
            raise OptionError(
                "The bootstrap does not refit the model of dropout=. Use method='wald', or "
                "EmpiricalLikelihood's intervals, which both allow for it."
            )
        start = model.mean_point(self.estimate)
        return partial(_bootstrap_coefficients, model.equations, model.layout, start)

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        # Each row's limits need only its margin, so the fitted rows are taken as new ones.
        return super()._prediction_limits(self.model.rows_of(rows.table), mean, se, alpha)

    def _facts(self) -> dict[str, str]:
        qic = {} if np.isnan(self.qic) else {"QIC": f"{self.qic:.6g}"}
        return {"Scale": f"{self.scale:.5g}", **qic, **super()._facts()}

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        shown = self.correlation_params.head(_MAX_SHOWN).to_frame("estimate")
        rest = f" (the first {_MAX_SHOWN})" * (len(self.correlation_params) > _MAX_SHOWN)
        return super()._tables(alpha) | {f"Working correlation{rest}": shown}

    def plot_correlation(self, lags: int = 12, *, ax: Any = None) -> Any:
        """The working correlation against the empirical one at each lag; returns the axes."""
        table, ax = self.lag_correlations(lags), canvas.one_axes(ax)
        name = self.model.correlation_title
        plots.correlations(ax, table, name, self.model.learned["step"])
        return ax

    def plot(self, *, axes: Any = None) -> Any:
        """Checks of the mean, the variance function and the working correlation.

        It draws on three `axes` if given, and returns the figure.
        """
        mean, residuals = self.predict().to_numpy(), self.residuals("pearson").to_numpy()
        figure, (first, second, third) = canvas.panels(3, axes)
        canvas.residuals_against(first, mean, residuals, "fitted mean", "Pearson residual")
        plots.squared_residuals(second, mean, residuals, float(np.mean(residuals**2)))
        self.plot_correlation(ax=third)
        return figure


class GEEFit(MarginalFit):
    """A fitted `GEE`. Its bootstrap intervals resample whole subjects."""

    _interval_methods: ClassVar[tuple[str, ...]] = ("wald", "bootstrap")


class EmpiricalLikelihoodFit(MarginalFit):
    """A fitted `EmpiricalLikelihood`.

    Its estimates, ``bse`` and ``pvalues`` are those of GEE with the sandwich. `test`, `conf_int`
    and `profile` use the empirical likelihood ratio.
    """

    _interval_methods: ClassVar[tuple[str, ...]] = ("profile", "wald", "bootstrap")

    @cached_property
    def _surface(self) -> RatioSurface:
        return surface_of(self.model, self.estimate)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_surface"}

    @property
    def _variant(self) -> str:
        return VARIANTS["plain" if self.model.fit_priors else self.model.options["variant"]]

    @property
    def notes(self) -> list[str]:
        """Whatever the summary has to say about the data and the estimate."""
        return [
            *super().notes,
            f"The table's intervals and p-values are Wald's. For those of the {self._variant}, use "
            "conf_int() and test().",
        ]

    def test(
        self,
        hypothesis: Mapping[str, float] | Iterable[str] | str,
        *,
        method: str = "ratio",
        replicates: int | None = None,
        random_seed: Seed = None,
    ) -> TestResult:
        """The empirical likelihood ratio test of some coefficients, with the others re-optimised.

        Parameters
        ----------
        hypothesis : mapping, list of str, or str
            ``{name: value, ...}``. A term or a list of names is tested at zero.
        method : {"ratio", "wald"}, default "ratio"
            "wald" gives the Wald test.
        replicates : int, optional
            Calibrate the plain statistic by this many resamples of the subjects (Owen 2001), in
            place of chi-square, which rejects too often with few or uneven subjects.
        random_seed : int or Generator, optional
            Makes the resamples repeatable.

        Returns
        -------
        TestResult
            Its ``params`` gives all the coefficients under the hypothesis. Outside the convex hull
            the plain statistic is infinite.
        """
        if choose("method", method, ("ratio", "wald")) == "wald":
            if replicates is not None:
                raise OptionError("replicates calibrates method='ratio'. Leave out one of the two.")
            return super().test(hypothesis)
        null, surface = self._hypothesis(hypothesis), self._surface
        statistic, values, remote = surface.test(self._columns(null.index), null.to_numpy())
        notes = []
        if np.isinf(statistic):
            notes.append(
                "No weighting of the subjects makes these values solve the estimating equations: "
                "zero is outside the convex hull of their estimating functions, or a mean is out "
                "of its range."
            )
        if remote:
            notes.append(
                "The adjusted statistic levels off far from the estimate, and this minimum lies "
                "there, so the test is conservative. The plain or extended variant has more power."
            )
        if (
            np.isfinite(surface.bound)
            and scipy.stats.chi2.sf(surface.bound, len(null)) > _NOTABLE_PVALUE_FLOOR
        ):
            notes.append(
                f"With so few subjects the adjusted statistic cannot exceed {surface.bound:.3g}, "
                f"so no p-value can be under {scipy.stats.chi2.sf(surface.bound, len(null)):.3g}."
            )
        pvalue, details = float(scipy.stats.chi2.sf(statistic, len(null))), {}
        if replicates is None:
            notes += calibration.doubts(self.model, self.estimate, len(null), pvalue)
        else:
            columns = self._columns(null.index)
            resampled = calibration.resampled(
                self.model, self.estimate, columns, replicates, random_seed
            )
            details = {"pvalue_asymptotic": pvalue, **resampled.counts}
            pvalue = resampled.pvalue(min(statistic, calibration.OUTSIDE_HULL))
            notes.append(resampled.note("bootstrap resample"))
        stated = ", ".join(f"{name} = {value:g}" for name, value in null.items())
        return TestResult(
            f"{self._variant.capitalize()} ratio test",
            statistic,
            pvalue,
            len(null),
            finding=f"a departure from {stated}",
            notes=notes,
            params=self._series(values, "estimate"),
            **details,
        )

    def _one_coefficient(self, name: str) -> str:
        names = self._named(name)
        if len(names) != 1:
            raise OptionError(f"{name!r} is not one coefficient. Name one of {listing(names)}.")
        return names[0]

    def profile(self, name: str, values: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The profile ``statistic`` of one coefficient, and the ``wald`` statistic beside it.

        By default `values` run a little past the interval of level ``1 - alpha``.
        """
        name, surface = self._one_coefficient(name), self._surface
        column, se = self._columns([name]), self.bse[name]
        centre = float(surface.transform[column[0]] @ surface.centre)
        if values is None:
            ends = self.conf_int(alpha, names=name).to_numpy()[0] - centre
            ends = np.where(
                np.isfinite(ends), _PROFILE_MARGIN * ends, np.sign(ends) * _PROFILE_SPAN * se
            )
            below, above = (np.linspace(0, end, _PROFILE_POINTS) for end in ends)
            values = centre + np.r_[below[::-1], above[1:]]
        values = np.array(values, dtype=float, ndmin=1)
        if values.ndim > 1 or not np.isfinite(values).all():
            raise OptionError(f"values must be a list of finite values of {name!r}.")
        rays = {side: surface.ray(column, np.array([side])) for side in (-1.0, 1.0)}
        statistics = np.empty(len(values))
        for k in np.argsort(np.abs(values - centre)):
            ray = rays[1.0 if values[k] > centre else -1.0]
            statistics[k] = ray.statistic(abs(values[k] - centre) * ray.length)
        columns = {"statistic": statistics, "wald": ((values - self.params[name]) / se) ** 2}
        return pd.DataFrame(columns, index=pd.Index(values, name=name))

    def plot_profile(self, name: str, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The `profile` of one coefficient beside Wald's parabola; returns the axes."""
        table, ax = self.profile(name, alpha=probability("alpha", alpha)), canvas.one_axes(ax)
        plots.profile(ax, table, alpha, self._variant)
        return ax

    def region(
        self, first: str, second: str, *, alpha: float = 0.05, points: int = 48
    ) -> pd.DataFrame:
        """Points around the joint region of two coefficients, with the others re-optimised.

        The last point repeats the first. Where the region is unbounded they are NaN.
        """
        names = [self._one_coefficient(first), self._one_coefficient(second)]
        if names[0] == names[1]:
            raise OptionError(f"A region needs two coefficients, but both are {first!r}.")
        cutoff = float(scipy.stats.chi2.ppf(1 - probability("alpha", alpha), 2))
        count = whole_number("points", points, 3)
        edge = self._surface.region(self._columns(names), cutoff, count)
        return pd.DataFrame(edge, columns=names)

    def plot_region(self, first: str, second: str, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The `region` of two coefficients beside Wald's ellipse; returns the axes."""
        edge, ax = self.region(first, second, alpha=alpha), canvas.one_axes(ax)
        root = self.estimate.root[self._columns(edge.columns)]
        plots.region(ax, edge.to_numpy(), self.params[edge.columns], root, alpha, self._variant)
        return ax
