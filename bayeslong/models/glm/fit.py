"""The result of fitting a generalised linear model."""

from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.errors import EstimationError, OptionError
from bayeslong.models.family_fit import FamilyFit
from bayeslong.models.glm.core import GLMCore
from bayeslong.results import intervals
from bayeslong.results.fit import LikelihoodFit


class GLMFit(FamilyFit[GLMCore], LikelihoodFit[GLMCore]):
    """A fitted `GLM`.

    Its ``predict`` takes ``kind=``: "response" (the mean; for proportions, a probability), "count"
    (that times the trials), "link" (the mean's linear predictor), "conditional" (the mean without
    structural zeros), "zero" (their probability) or "dispersion".
    """

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with each row counted as often as its weight says."""
        return -2 * self.llf + float(np.log(self.model._size)) * self.edf

    @property
    def df_resid(self) -> float:
        """The observations less the mean's parameters, with splines counted by their edf."""
        mean, smooths = self.model._layout.parts["mean"], self._estimate.extras["smooths"]
        shrunk = sum(len(x.columns) - smooths[x.label]["edf"] for x in mean.blocks)
        return self.model._size - len(mean.columns) + shrunk

    def _total(self, values: Array) -> float:
        weights = self.model._data.weights
        return float(values.sum() if weights is None else values @ weights)

    @property
    def deviance(self) -> float:
        """The sum of squares of the deviance residuals."""
        return self._total(self._unit_deviances())

    @property
    def pearson_chi2(self) -> float:
        """The sum of squares of the Pearson residuals."""
        return self._total(self.residuals("pearson").to_numpy() ** 2)

    @property
    def scale(self) -> float:
        """Pearson's dispersion, which is behind a Gaussian or gamma mean's errors; otherwise 1."""
        return self._estimate.extras.get("scale", 1.0)

    def _constant(self, part: str) -> float:
        if part not in self.model._likelihood.parts:
            return 0.0
        design = self.model._designs[part]
        if design.names != ["Intercept"] or design.offsets:
            raise OptionError(
                f"The {part} part has a formula, so it has no single value. Use "
                f"predict(kind={part!r})."
            )
        return float(np.exp(self.params[f"{part}~Intercept"]))

    @property
    def dispersion(self) -> float:
        """A constant dispersion on its own scale, by maximum likelihood; 0 if the family has none.

        It is the Gaussian variance, the gamma's 1/shape, c in the negative binomial's variance
        mu + c mu^2, or the beta-binomial's theta = rho / (1 - rho).
        """
        return self._constant("dispersion")

    @property
    def zero_probability(self) -> float:
        """A constant probability of a structural zero; 0 without zero inflation."""
        odds = self._constant("zero")
        return odds / (1 + odds)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Constant dispersions and zero parts on their own scales too."""
        tables, found, rows = super()._tables(alpha), self.model._likelihood, {}
        labels = {"dispersion": found.family.dispersion, "zero": "share of structural zeros"}
        for part in found.parts[1:]:
            design, name = self.model._designs[part], f"{part}~Intercept"
            if design.names == ["Intercept"] and not design.offsets:
                logs = np.r_[self.params[name], self._wald_limits([name], alpha)[0]]
                with np.errstate(over="ignore"):
                    rows[labels[part]] = 1 / (np.exp(-logs) + (part == "zero"))
        natural = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"])
        return tables | {"On their own scales": natural}

    def _bootstrap_task(self) -> Any:
        return GLMFit(self.model._unweighted("A bootstrap"), self._estimate)._refits()

    def _refits(self) -> Any:
        return super()._bootstrap_task()

    def _confidence_limits(
        self, rows: Any, mean: Array, se: Array, alpha: float, **options: Any
    ) -> tuple[Array, Array]:
        model, estimate, kind = self.model, self._estimate, options.get("kind", "response")
        found = model._likelihood
        absent = np.isneginf(model._layout.split(estimate.values).get("zero", -np.inf)).any()
        if kind in ("link", "zero", "dispersion") or not (absent or kind == "conditional"):
            return super()._confidence_limits(rows, mean, se, alpha, **options)
        eta = model._predict(estimate, rows, kind="link")
        spread = rows.matrices["mean"] @ estimate.root[model._layout.slices["mean"]]
        reach = intervals.critical_value(estimate, alpha) * np.linalg.norm(spread, axis=1)
        low, high = found.valid
        if found.link.name == "inverse":  # the mean is infinite where the predictor changes sign
            low, high = np.where(eta > 0, 0.0, -np.inf), np.where(eta > 0, np.inf, -0.0)
        sides = (np.clip(eta + sign * reach, low, high) for sign in (-1, 1))
        ends = np.sort([found.inverse_link(mean=x) for x in sides], axis=0)
        lower, upper = ends * rows.trials if kind == "count" else ends
        return lower, upper

    def _prediction_limits(self, rows: Any, alpha: float, **options: Any) -> tuple[Array, Array]:
        model, estimate, kind = self.model, self._estimate, options.get("kind", "response")
        if kind not in ("response", "count"):
            raise OptionError(
                f"A prediction interval is for a new response, so kind={kind!r} does not apply. "
                "Use interval='confidence'."
            )
        if not self.converged:
            raise EstimationError(
                f"A prediction interval needs a converged fit, but {estimate.reason}."
            )
        if model._likelihood.family.name == "gaussian":
            mean = model._predict(estimate, rows)
            se = intervals.delta_method(estimate, lambda x: model._predict(x, rows))
            variance = estimate.extras.get("scale") or model._distribution(estimate, rows).d
            reach = intervals.critical_value(estimate, alpha) * np.sqrt(se**2 + variance)
            return mean - reach, mean + reach
        lower, upper = super()._prediction_limits(rows, alpha)
        return (lower, upper) if kind == "count" else (lower / rows.trials, upper / rows.trials)
