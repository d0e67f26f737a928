"""What the fits of normal repeated measures share."""

from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from bayeslong._options import choose
from bayeslong._typing import Array, Frame, Seed
from bayeslong.covariance.forecast import Forecast
from bayeslong.covariance.model import RepeatedMeasuresModel
from bayeslong.inference import intervals
from bayeslong.results.fit import LikelihoodFit
from bayeslong.results.prediction import Limits

M = TypeVar("M", bound=RepeatedMeasuresModel)


class RepeatedMeasuresFit(LikelihoodFit[M]):
    """A fitted `RepeatedMeasuresModel`."""

    _residual_kinds: ClassVar[tuple[str, ...]] = ("response", "pearson", "whitened")

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        variance = self.model.distribution(self.estimate, rows).variance
        return self._normal_limits(mean, se**2 + variance, alpha, rows)

    def residuals(self, kind: str = "response", *, random_seed: Seed = 0) -> pd.Series:
        """The residuals of the fitted rows, in the caller's order.

        Parameters
        ----------
        kind : {"response", "pearson", "whitened"}, default "response"
            "response" is y less its mean, and "pearson" is that over its standard deviation.
            "whitened" is the standardised error of predicting each visit from the earlier ones.
            Those are independent standard normals if the model holds.
        random_seed : int or numpy.random.Generator, default 0
            Has no effect, since none of these residuals is randomised.

        Returns
        -------
        pandas.Series
            One residual for each fitted row, under the data's index.
        """
        if choose("kind", kind, self._residual_kinds) != "whitened":
            return super().residuals(kind, random_seed=random_seed)
        model = self.model
        whitened = model.rows.panel.unsort(model.whitened_residuals(self.estimate))
        return model.table.labelled(whitened, name=kind)

    def forecast(
        self, new: Frame, *, history: Frame | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Forecast subjects' next visits from their earlier ones.

        Parameters
        ----------
        new : pandas.DataFrame or polars.DataFrame
            The visits to come, with their subject, time and covariates. A `JointModel` is defined
            on a subject's whole schedule, so list every planned visit: leaving one out changes the
            later ones.
        history : pandas.DataFrame or polars.DataFrame, optional
            The earlier visits, with their responses; by default the fitted rows. A subject with
            none gets the population's mean and variance.
        alpha : float, default 0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            For each row of `new`, the response's ``mean``, its ``sd``, its interval from ``lower``
            to ``upper``, and the number of ``earlier_visits`` used. The standard deviation and the
            interval include the uncertainty of the parameters.

        Examples
        --------
        Subject PT6 missed the last visit.

        >>> data = bl.datasets.load("fev")
        >>> fit = bl.MMRM("FEV1 ~ ARMCD * AVISIT", data, subject="USUBJID", time="AVISIT").fit()
        >>> missed = data.query("USUBJID == 'PT6' and AVISIT == 'VIS4'")
        >>> fit.forecast(missed).round(1)
            mean    sd  lower  upper  earlier_visits
        23  46.3  10.1   26.4   66.2               1
        """
        forecast, estimate = Forecast(self.model, new, history), self.estimate
        mean, slopes = forecast.mean(estimate), intervals.jacobian(estimate, forecast.mean)
        sd = np.sqrt(forecast.variance(estimate) + ((slopes @ estimate.root) ** 2).sum(axis=1))
        df = self.model.row_df(estimate, slopes)
        half_width = intervals.critical_value(estimate, alpha, df) * sd
        columns = {
            "mean": mean,
            "sd": sd,
            "lower": mean - half_width,
            "upper": mean + half_width,
            "earlier_visits": forecast.earlier_visits,
        }
        return forecast.table.labelled(columns, complete=True)
