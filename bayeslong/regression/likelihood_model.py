"""What the likelihood models of a family share: kinds of prediction, and summaries of a fit."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from bayeslong._checks import choose
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.model import FamilyModel
from bayeslong.regression.results import FamilyFit
from bayeslong.results.fit import Fit, LikelihoodFit

KINDS = ("response", "count", "link", "conditional", "zero", "dispersion")


class RegressionModel(FamilyModel):
    """A family model with a likelihood, whose ``predict`` takes one of the `KINDS`."""

    def facts(self) -> dict[str, str]:
        options, facts = self.options, super().facts()
        if self.observations != self.nobs:
            facts["Rows"] += f", weighted to {self.observations:,.10g} observations"
        if self.likelihood.family.dispersion:
            facts["Dispersion"] = (
                f"log({self.likelihood.family.dispersion}) {options.get('dispersion', '~ 1')}"
            )
        if self.likelihood.inflated:
            facts["Zero part"] = f"logit(share of structural zeros) {options['zero_inflation']}"
        named = ("trials", "offset", "weights")
        return facts | {
            x.capitalize(): str(options[x]) for x in named if options.get(x) is not None
        }

    def lacks(self, estimate: Estimate, part: str) -> bool:
        """Whether `estimate` has no such part, or has it at minus infinity."""
        if part not in self.likelihood.parts:
            return True
        names = set(self.layout.parts[part].names)
        return any(
            x == -np.inf
            for name, x in zip(estimate.names, estimate.values, strict=True)
            if name in names
        )

    def _kind(self, kind: str = "response") -> str:
        choose("kind", kind, KINDS)
        if kind in ("zero", "dispersion") and kind not in self.likelihood.parts:
            raise OptionError(f"kind={kind!r} does not apply: this model has no {kind} part.")
        return kind

    def needed_columns(self, **options: Any) -> list[str]:
        interval = options.pop("interval", None)
        counted = self._kind(**options) == "count" or interval == "prediction"
        return super().needed_columns(kind="count" if counted else None)

    def predict_rows(self, estimate: Estimate, rows: Any, **options: Any) -> Array:
        kind = self._kind(**options)
        return self._of_kind(estimate, rows, kind, self.predictors(estimate, rows))

    def _of_kind(
        self, estimate: Estimate, rows: Any, kind: str, predictors: dict[str, Array]
    ) -> Array:
        """One of the `KINDS` of prediction, at these `predictors`."""
        if kind == "link":
            return predictors["mean"]
        if kind == "conditional":
            return self.likelihood.without("zero").expectation(trials=1.0, **predictors)
        if kind in ("zero", "dispersion"):
            if self.lacks(estimate, kind):
                return np.zeros(len(predictors[kind]))
            return special.expit(predictors[kind]) if kind == "zero" else np.exp(predictors[kind])
        return self.likelihood.expectation(
            trials=rows.trials if kind == "count" else 1.0, **predictors
        )

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        kind = self._kind(**options)
        own = {"link": (-np.inf, np.inf), "zero": (0.0, 1.0), "dispersion": (0.0, np.inf)}
        low, high = own.get(kind) or super().prediction_range(rows)
        return low, high * rows.trials if kind == "count" else high

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        weights = self.rows.weights
        if self.single_trials:
            return {"share of events": lambda y: float(np.average(y, weights=weights))}
        if weights is None:
            return super().discrepancies()

        def sd(y: Array) -> float:
            return float(np.sqrt(np.cov(y, aweights=weights, ddof=0)))

        zeros = {"share of zeros": lambda y: np.average(y == 0, weights=weights)}
        return {
            **(zeros if self.response.support.counts_from_zero else {}),
            "standard deviation": sd,
        }


M = TypeVar("M", bound=RegressionModel)


class RegressionFit(FamilyFit[M], LikelihoodFit[M]):
    """The fit of a `RegressionModel`."""

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with each row counted as often as its weight says."""
        return -2 * self.llf + float(np.log(self.model.observations)) * self.edf

    def _total(self, values: Array) -> float:
        weights = self.model.rows.weights
        return float(values.sum() if weights is None else values @ weights)

    @property
    def deviance(self) -> float:
        """The sum of squares of the deviance residuals."""
        return self._total(self.residuals("deviance").to_numpy() ** 2)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squares of the Pearson residuals."""
        return self._total(self.residuals("pearson").to_numpy() ** 2)

    def _constant(self, part: str) -> float:
        if part not in self.model.likelihood.parts:
            return 0.0
        design = self.model.designs[part]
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
        tables, likelihood, rows = super()._tables(alpha), self.model.likelihood, {}
        labels = {"dispersion": likelihood.family.dispersion, "zero": "share of structural zeros"}
        for part in likelihood.parts[1:]:
            design, name = self.model.designs[part], f"{part}~Intercept"
            if design.names == ["Intercept"] and not design.offsets:
                logs = np.r_[self.params[name], self._wald_limits([name], alpha)[0]]
                with np.errstate(over="ignore"):
                    rows[labels[part]] = 1 / (np.exp(-logs) + (part == "zero"))
        natural = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"])
        return tables | {"On their own scales": natural}

    def _bootstrap_task(self) -> Any:
        twin = copy.copy(self)
        twin.model = self.model.unweighted("A bootstrap")
        return Fit._bootstrap_task(twin)
