"""The results of fitting a marginal model."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._options import enforce_limit, whole_number
from bayeslong._typing import Array, Frame
from bayeslong.core.layout import Layout
from bayeslong.errors import EstimationError, OptionError
from bayeslong.models.marginal import plots, scoring
from bayeslong.models.marginal.dropout import Dropout
from bayeslong.models.marginal.equations import EstimatingEquations
from bayeslong.plots import canvas
from bayeslong.regression.results import RatioFit
from bayeslong.results.fit import Fit
from bayeslong.results.prediction import Limits
from bayeslong.results.signatures import documented_like, explaining_options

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
    if dispersion is not None and not dispersion.converged:
        raise EstimationError("The refit did not converge: a scale is heading for zero.")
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
        Packages differ in the constant and the scale, so compare values only within one package. A
        posterior mode has no QIC, and gives NaN.

        References
        ----------
        Pan, W. (2001). Akaike's information criterion in generalized estimating equations.
        Biometrics 57, 120-125.
        """
        return float(self.estimate.extras["qic"])

    def correlation(self, subject: Any = None) -> pd.DataFrame:
        """Give the fitted working correlation matrix.

        Parameters
        ----------
        subject : label, optional
            The subject whose visits are wanted. By default the matrix covers all the steps in use.
            With ``stationary=False`` each subject has a matrix of their own, so name one.

        Returns
        -------
        pandas.DataFrame
            A subject's matrix is labelled by their times, and the whole one by steps of the grid,
            from 1. A pair of steps that the data say nothing of is NaN.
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
        """Compare the working correlation with that of the residuals, at each lag.

        Parameters
        ----------
        lags : int, default 12
            How many lags to give, starting from the shortest.

        Returns
        -------
        pandas.DataFrame
            A row for each lag, with the ``working`` and ``empirical`` correlations, the latter's
            ``se`` by subject, and the number of ``pairs`` of visits.

        Examples
        --------
        >>> data = bl.datasets.load("ohio")
        >>> fit = bl.GEE("resp ~ age", data, subject="id", time="visit", family="binomial").fit()
        >>> fit.lag_correlations().round(2)
             working  empirical    se  pairs
        lag
        1       0.36       0.40  0.04   1611
        2       0.36       0.32  0.04   1074
        3       0.36       0.30  0.05    537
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
        """Predict the population's mean response, for new or fitted rows.

        Parameters
        ----------
        kind : {"response", "count", "link", "dispersion"}, default "response"
            "response" is the mean, which for binomial data is a probability. "count" is that times
            the trials, and "link" is the linear predictor. "dispersion" is each row's scale, in a
            `GEE` that has a formula for it.

        Notes
        -----
        A prediction interval must assume a distribution, which `GEEFit` describes.
        """
        return self._predict(new, interval, alpha, kind=kind)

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
        """Plot the `lag_correlations`: the working correlation against the empirical one.

        Parameters
        ----------
        lags : int, default 12
            How many lags to show, starting from the shortest.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        table, ax = self.lag_correlations(lags), canvas.one_axes(ax)
        name = self.model.correlation_title
        plots.correlations(ax, table, name, self.model.learned["step"])
        return ax

    def plot(self, *, axes: Any = None) -> Any:
        """Plot checks of the mean, the variance function and the working correlation.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Three axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It shows the Pearson residuals and their squares against the fitted mean,
            and then `plot_correlation`.
        """
        mean, residuals = self.predict().to_numpy(), self.residuals("pearson").to_numpy()
        figure, (first, second, third) = canvas.panels(3, axes)
        canvas.residuals_against(first, mean, residuals, "fitted mean", "Pearson residual")
        plots.squared_residuals(second, mean, residuals, float(np.mean(residuals**2)))
        self.plot_correlation(ax=third)
        return figure


class GEEFit(MarginalFit):
    """A fitted `GEE`.

    It has `qic` in place of ``llf``, ``aic`` and ``bic``. Its bootstrap intervals resample whole
    subjects.

    Notes
    -----
    `check` tests the mean against adding the squared predictor, and by cumulative residuals. It
    tests the variance function, and a stationary working correlation at the four shortest lags. It
    also names a subject who moves a coefficient by a standard error or more. Only a wrong mean
    invalidates robust inference.

    The model has no distribution, so `simulate` and prediction intervals assume one. It is the
    family's own, made negative binomial or beta-binomial by a scale above 1. `simulate` joins a
    subject's visits by a normal copula, which is tuned to give about the working correlation. Both
    refuse a Poisson or binomial response that is not whole.
    """

    _interval_methods: ClassVar[tuple[str, ...]] = ("wald", "bootstrap")
