"""The result of fitting a generalised linear model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array, Frame
from bayeslong.regression.results import RegressionFit
from bayeslong.results.fit import Fit
from bayeslong.results.prediction import Limits
from bayeslong.results.signatures import documented_like, explaining_options

if TYPE_CHECKING:
    from bayeslong.models.glm.model import GLM  # noqa: F401


class GLMFit(RegressionFit["GLM"]):
    """A fitted `GLM`.

    Its `params` begin with the coefficients of the mean. Those of other parts are named like
    ``dispersion~Intercept``, ``zero~x`` and ``threshold~1|2``. `check` says which family the data
    point to.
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
        """Predict the mean response, or another part of the model, for new or fitted rows.

        Parameters
        ----------
        kind : str, default "response"
            What to predict.

            - "response": the mean, with the zero part's zeros included. For a proportion it is a
              probability.
            - "count": that times the trials.
            - "conditional": the mean without structural zeros. Under a hurdle it is the mean of the
              positive responses.
            - "link": the mean's linear predictor.
            - "zero": the probability of a structural zero, or under a hurdle that of any zero.
            - "dispersion": the dispersion, on its own scale.

        Notes
        -----
        Confidence limits are found on the link's scale. For a mean that depends on several parts,
        they are found on the log or logit scale.

        A prediction interval covers a new response, and allows for the uncertainty of the
        estimates. It is a t interval for a Gaussian response. Otherwise it comes from 4,000 seeded
        simulations, for up to 25,000 rows at a time.

        For a categorical response the result is a frame, with each category's probability, and
        there is no prediction interval. A multinomial model's "link" has a column for each logit.

        Examples
        --------
        >>> trips = bl.datasets.load("recreation")
        >>> fit = bl.GLM("trips ~ ski", trips, family="poisson", hurdle="~ ski").fit()
        >>> for kind in ("zero", "conditional", "response"):
        ...     print(kind, fit.predict({"ski": [0, 1]}, kind=kind).round(2).tolist())
        zero [0.68, 0.56]
        conditional [5.76, 6.55]
        response [1.87, 2.9]
        """
        return self._predict(new, interval, alpha, kind=kind)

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
