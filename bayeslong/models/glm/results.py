"""The result of fitting a generalised linear model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.regression.results import RegressionFit
from bayeslong.results.prediction import Limits

if TYPE_CHECKING:
    from bayeslong.models.glm.model import GLM  # noqa: F401


class GLMFit(RegressionFit["GLM"]):
    """A fitted `GLM`.

    Its `params` begin with the coefficients of the mean. Those of other parts are named like
    ``dispersion~Intercept``, ``zero~x`` and ``threshold~1|2``.

    `check` says which family the data point to, and suggests a hurdle if it finds too few zeros. It
    tests the variance of a truncated Poisson by a score test, which for a plain Poisson would be
    that of Dean and Lawless (1989).

    References
    ----------
    Dean, C. and Lawless, J. F. (1989). Tests for detecting overdispersion in Poisson regression
    models. Journal of the American Statistical Association 84, 467-472.
    """

    @property
    def df_resid(self) -> float:
        """The observations less the mean's parameters and any thresholds; splines count by edf."""
        parts, smooths = self.model.layout.parts, self.estimate.extras["smooths"]
        mean, thresholds = parts["mean"], parts["threshold"].names if "threshold" in parts else []
        shrunk = sum(len(x.columns) - smooths[x.label]["edf"] for x in mean.blocks)
        return self.model.observations - len(mean.columns) - len(thresholds) + shrunk

    @property
    def scale(self) -> float:
        """Pearson's dispersion, if the mean's standard errors rest on it, and otherwise 1."""
        return self.estimate.extras.get("scale", 1.0)

    def _confidence_limits(
        self, rows: Any, mean: Array, se: Array, alpha: float, **options: Any
    ) -> Limits:
        model, estimate, kind = self.model, self.estimate, options.get("kind", "response")
        likelihood = model.likelihood.without("zero")
        of_one_predictor = not (
            likelihood.family.mean_depends_on_dispersion or model.categories
        ) and (kind == "conditional" or model.lacks(estimate, "zero"))
        if kind in ("link", "zero", "dispersion") or not of_one_predictor:
            return super()._confidence_limits(rows, mean, se, alpha, **options)
        # As in R, the interval of the linear predictor is carried to the scale of the mean.
        predictor = model.linear_predictor(estimate, rows)
        eta = predictor.value
        half_width = self._critical_values(rows, alpha, **options) * predictor.standard_errors(
            estimate
        )
        bounds: tuple[Any, Any] = likelihood.valid
        if likelihood.link.name == "inverse":  # the mean is infinite where eta changes sign
            bounds = np.where(eta > 0, 0.0, -np.inf), np.where(eta > 0, np.inf, -0.0)
        sides = (np.clip(eta + sign * half_width, *bounds) for sign in (-1, 1))
        others = dict.fromkeys(likelihood.parts[1:], 0.0)
        means = [likelihood.expectation(trials=1.0, mean=x, **others) for x in sides]
        ends = np.sort(means, axis=0)
        lower, upper = ends * rows.trials if kind == "count" else ends
        return lower, upper

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        model, estimate = self.model, self.estimate
        if not (model.likelihood.plain and model.likelihood.family.normal):
            return super()._prediction_limits(rows, mean, se, alpha)
        variance = estimate.extras.get("scale") or model.distribution(estimate, rows).variance
        return self._normal_limits(mean, se**2 + variance, alpha, rows)
