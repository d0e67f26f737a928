"""The results of fitting a marginal model."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._options import enforce_limit, whole_number
from bayeslong._typing import Array
from bayeslong.core.layout import Layout
from bayeslong.errors import EstimationError, OptionError
from bayeslong.models.marginal import plots, scoring
from bayeslong.models.marginal.dropout import Dropout
from bayeslong.models.marginal.equations import EstimatingEquations
from bayeslong.plots import canvas
from bayeslong.regression.results import RatioFit
from bayeslong.results.fit import Limits

if TYPE_CHECKING:
    from bayeslong.models.marginal.model import MarginalModel  # noqa: F401

#: A summary shows at most this many correlation parameters.
_MAX_SHOWN = 20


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
