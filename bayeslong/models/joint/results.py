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
    """A fitted `JointModel`."""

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

    def plot(self, *, axes: Any = None) -> Any:
        """The mean, variance and correlation against the data, then three checks of the residuals.

        It draws on six `axes` if given, and returns the figure.
        """
        return plots.overview(self.model, self.estimate, self.curve("mean"), axes)
