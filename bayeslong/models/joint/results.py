"""The result of fitting a joint model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._options import choose
from bayeslong._typing import Array, Frame, Seed
from bayeslong.inference import intervals
from bayeslong.models.joint import curves, plots
from bayeslong.models.joint.forecast import JointForecast
from bayeslong.models.joint.visits import PARTS
from bayeslong.results.fit import LikelihoodFit, Limits

if TYPE_CHECKING:
    from bayeslong.models.joint.model import JointModel  # noqa: F401


class JointFit(LikelihoodFit["JointModel"]):
    """A fitted `JointModel`."""

    _residual_kinds: ClassVar[tuple[str, ...]] = ("response", "pearson", "whitened")

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        variance = self.model.distribution(self.estimate, rows).variance
        return self._normal_limits(mean, se**2 + variance, alpha)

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

    def covariance(self, subject: Any) -> pd.DataFrame:
        """The fitted covariance matrix of one subject's visits, labelled by their times."""
        model, panel = self.model, self.model.rows.panel
        number = panel.find(subject)
        batch = model.covariances(self.estimate, model.rows).factors(np.array([number]))
        times = pd.Index(panel.times[batch.rows[0]], name=model.time)
        return pd.DataFrame(batch.factor[0] @ batch.factor[0].T, index=times, columns=times)

    def correlation(self, subject: Any) -> pd.DataFrame:
        """The fitted correlation matrix of one subject's visits, labelled by their times."""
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
        """A fitted curve's ``estimate``, ``se`` and pointwise band (``lower``, ``upper``).

        Parameters
        ----------
        part
            "mean" or "variance" (sigma^2, not its log) against time, or "correlation", which is
            phi against lag. The correlations themselves depend on the visits; see `correlation`.
        x
            Times or lags; by default a grid over their range. Dates count in days.
        at
            Values for other covariates. Those not given are averaged over the fitted rows, on the
            scale of the predictor.
        """
        return curves.curve(
            self.model, self.estimate, choose("part", part, PARTS), x, at or {}, alpha
        )

    def forecast(
        self, new: Frame, *, history: Frame | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Forecast subjects' next visits from their earlier ones.

        Parameters
        ----------
        new
            The visits to come: subject, time and covariates. The model is defined on a subject's
            whole schedule, so list every planned visit; leaving one out changes the later ones.
        history
            The earlier visits, with their responses; by default the fitted rows. A subject with
            none gets the population's mean and variance.

        Returns
        -------
        DataFrame
            For each row of `new`: the ``mean``, the ``sd`` and interval (``lower``, ``upper``) of
            the response, which include the uncertainty of the parameters, and the number of
            ``earlier_visits`` used.
        """
        forecast, estimate = JointForecast(self.model, new, history), self.estimate
        mean, se = forecast.mean(estimate), intervals.delta_method(estimate, forecast.mean)
        sd = np.sqrt(forecast.variance(estimate) + se**2)
        half_width = intervals.critical_value(estimate, alpha) * sd
        columns = {
            "mean": mean,
            "sd": sd,
            "lower": mean - half_width,
            "upper": mean + half_width,
            "earlier_visits": forecast.earlier_visits,
        }
        return forecast.table.labelled(columns, complete=True)

    def plot(self, *, axes: Any = None) -> Any:
        """The mean, variance and correlation against the data, then three checks of the residuals.

        It draws on six `axes` if given, and returns the figure.
        """
        whitened = self.residuals("whitened").to_numpy()
        return plots.overview(self.model, self.estimate, self.curve("mean"), whitened, axes)
