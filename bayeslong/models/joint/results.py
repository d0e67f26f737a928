"""The result of fitting a joint model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslong._options import choose
from bayeslong.covariance import plots
from bayeslong.covariance.results import RepeatedMeasuresFit
from bayeslong.models.joint import curves
from bayeslong.models.joint.visits import PARTS

if TYPE_CHECKING:
    from bayeslong.models.joint.model import JointModel  # noqa: F401


class JointFit(RepeatedMeasuresFit["JointModel"]):
    """A fitted `JointModel`.

    Its `params` are named like ``time``, ``variance~time`` and ``correlation~lag``. `predict` gives
    the population's mean, and `forecast` a subject's own, given their earlier visits.

    Notes
    -----
    A p-value tests a parameter against zero, so that of an angle's intercept means nothing. Test it
    against pi/2 instead, with ``fit.test({"correlation~Intercept": 1.5708})``.

    `bic` counts rows. The literature's BIC counts subjects, and is an option of
    ``bl.select.degrees``.

    `check` tests the whitened residuals for normality, for correlation between successive visits,
    and for a spread that changes with the mean. The last two tests allow for the estimated
    parameters (Pierce 1982).

    References
    ----------
    Pierce, D. A. (1982). The asymptotic effect of substituting estimators for parameters in certain
    types of statistics. The Annals of Statistics 10, 475-478.
    """

    def covariance(self, subject: Any) -> pd.DataFrame:
        """Give the fitted covariance matrix of one subject's visits.

        Parameters
        ----------
        subject : label
            A value of the model's column of subjects.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each visit, labelled by its time as a number. Dates count in
            days, and labels by their position from 0.
        """
        model, panel = self.model, self.model.rows.panel
        number = panel.find(subject)
        batch = model.covariances(self.estimate, model.rows).factors(np.array([number]))
        times = pd.Index(panel.times[batch.rows[0]], name=model.time)
        return pd.DataFrame(batch.factor[0] @ batch.factor[0].T, index=times, columns=times)

    def correlation(self, subject: Any) -> pd.DataFrame:
        """Give the fitted correlation matrix of one subject's visits.

        Parameters
        ----------
        subject : label
            A value of the model's column of subjects.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each visit, labelled by its time as a number. Dates count in
            days, and labels by their position from 0.
        """
        matrix = self.covariance(subject)
        sd = np.sqrt(np.diag(matrix))
        return matrix / np.outer(sd, sd)

    def curve(
        self,
        part: str = "mean",
        x: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Evaluate the fitted mean or variance over time, or the dependence over the lag.

        Parameters
        ----------
        part : {"mean", "variance", "correlation"}, default "mean"
            "variance" gives sigma^2, not its log. "correlation" gives phi. The correlations
            themselves depend on a subject's visits, and come from `correlation`.
        x : array_like, optional
            The times or lags; by default a grid over their range. Dates count in days.
        at : dict, optional
            Values for the other covariates. Those not given are averaged over the fitted rows, on
            the scale of the predictor.
        alpha : float, default 0.05
            The pointwise band has level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each of `x`, with its ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> data = bl.datasets.load("macs_cd4pct").drop_duplicates(["id", "time"])
        >>> fit = bl.JointModel("cd4pct ~ time + smoke", data, subject="id", time="time").fit()
        >>> fit.curve("mean", [1, 3], at={"smoke": 1}).round(1)
              estimate   se  lower  upper
        time
        1.0       34.5  0.8   33.0   36.1
        3.0       29.2  0.8   27.6   30.8
        """
        return curves.curve(
            self.model, self.estimate, choose("part", part, PARTS), x, at or {}, alpha
        )

    def plot(self, *, axes: Any = None) -> Any:
        """Plot the mean, variance and correlation against the data, and check the residuals.

        The correlations depend on each subject's schedule, so the plot shows their averages over
        the observed pairs of visits.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Six axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with three panels of the fit and three of the whitened residuals.
        """
        return plots.overview(self.model, self.estimate, self.curve("mean"), axes)
