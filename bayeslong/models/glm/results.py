"""The result of fitting a generalised linear model."""

from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.inference import intervals
from bayeslong.models.glm.core import GLMCore
from bayeslong.regression.likelihood_model import RegressionFit
from bayeslong.results.fit import Limits


class GLMFit(RegressionFit[GLMCore]):
    """A fitted `GLM`.

    Its ``predict`` takes ``kind=``: "response" (the mean; for proportions, a probability), "count"
    (that times the trials), "link" (the mean's linear predictor), "conditional" (the mean without
    structural zeros), "zero" (their probability) or "dispersion".
    """

    @property
    def df_resid(self) -> float:
        """The observations less the mean's parameters, with splines counted by their edf."""
        mean, smooths = self.model.layout.parts["mean"], self.estimate.extras["smooths"]
        shrunk = sum(len(x.columns) - smooths[x.label]["edf"] for x in mean.blocks)
        return self.model.observations - len(mean.columns) + shrunk

    @property
    def scale(self) -> float:
        """Pearson's dispersion, which is behind a Gaussian or gamma mean's errors; otherwise 1."""
        return self.estimate.extras.get("scale", 1.0)

    def _confidence_limits(
        self, rows: Any, mean: Array, se: Array, alpha: float, **options: Any
    ) -> Limits:
        model, estimate, kind = self.model, self.estimate, options.get("kind", "response")
        found = model.likelihood
        absent = model.lacks(estimate, "zero")
        if kind in ("link", "zero", "dispersion") or not (absent or kind == "conditional"):
            return super()._confidence_limits(rows, mean, se, alpha, **options)
        eta = model.predict_rows(estimate, rows, kind="link")
        spread = rows.matrices["mean"] @ estimate.root[model.layout.slices["mean"]]
        reach = intervals.critical_value(estimate, alpha) * np.linalg.norm(spread, axis=1)
        bounds: tuple[Any, Any] = found.valid
        if found.link.name == "inverse":  # the mean is infinite where the predictor changes sign
            bounds = np.where(eta > 0, 0.0, -np.inf), np.where(eta > 0, np.inf, -0.0)
        sides = (np.clip(eta + sign * reach, *bounds) for sign in (-1, 1))
        ends = np.sort([found.inverse_link(mean=x) for x in sides], axis=0)
        lower, upper = ends * rows.trials if kind == "count" else ends
        return lower, upper

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        model, estimate = self.model, self.estimate
        if model.likelihood.family.name != "gaussian":
            return super()._prediction_limits(rows, mean, se, alpha)
        variance = estimate.extras.get("scale") or model.distribution(estimate, rows).d
        return self._normal_limits(mean, se**2 + variance, alpha)
