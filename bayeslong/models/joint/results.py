"""The result of fitting a joint model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._checks import choose
from bayeslong._typing import Array, Frame
from bayeslong.inference import intervals
from bayeslong.models.joint import covariance, curves, plots
from bayeslong.models.joint.core import JointCore
from bayeslong.models.joint.density import linked_whiten
from bayeslong.models.joint.forecast import Forecast
from bayeslong.models.joint.visits import PARTS, Visits
from bayeslong.results.fit import LikelihoodFit, Limits


class JointFit(LikelihoodFit[JointCore]):
    """A fitted `JointModel`."""

    def _variances(self, rows: Visits) -> Array:
        return rows.panel.unsort(covariance.moments(*self.model.spread(self.estimate, rows))[0])

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        return self._normal_limits(mean, se**2 + self._variances(rows), alpha)

    def residuals(self, kind: str = "response") -> pd.Series:
        """The residuals of the fitted rows, in the caller's order.

        `kind` is "response" (y less its mean), "pearson" (that over its standard deviation) or
        "whitened" (each visit's standardised surprise given the earlier ones, so independent
        standard normals if the model holds).
        """
        choose("kind", kind, ("response", "pearson", "whitened"))
        model, rows = self.model, self.model.rows
        values = model.y - model.predict_rows(self.estimate, rows)
        if kind == "pearson":
            values = values / np.sqrt(self._variances(rows))
        elif kind == "whitened":
            structure, panel, *spread = model.spread(self.estimate, rows)
            values = panel.unsort(
                linked_whiten(structure)(values[panel.order], *spread, panel.starts)[0]
            )
        return model.table.labelled(values, name=kind)

    def covariance(self, subject: Any) -> pd.DataFrame:
        """The fitted covariance matrix of one subject's visits, labelled by their times."""
        model = self.model
        panel = model.rows.panel
        number = panel.find(subject)
        structure, _, log_variance, phi = model.spread(self.estimate, model.rows)
        batch = covariance.batch_of(structure, panel, log_variance, phi, np.array([number]))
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
        found, estimate = Forecast(self.model, new, history), self.estimate
        mean = found.mean(estimate)
        sd = np.sqrt(found.variance(estimate) + intervals.delta_method(estimate, found.mean) ** 2)
        reach = intervals.critical_value(estimate, alpha) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}
        return found.table.labelled(columns | {"earlier_visits": found.visits_known}, complete=True)

    def plot(self, *, axes: Any = None) -> Any:
        """The mean, variance and correlation against the data, then three checks of the residuals.

        It draws on six `axes` if given, and returns the figure.
        """
        whitened = self.residuals("whitened").to_numpy()
        return plots.overview(self.model, self.estimate, self.curve("mean"), whitened, axes)
