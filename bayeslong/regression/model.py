"""What the models with a family's likelihood share: its maximum, its graph and its predictions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing
from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.core.layout import Layout
from bayeslong.core.priors import Priors
from bayeslong.core.simulation import frame_with_response
from bayeslong.design.censoring import CensoredResponse
from bayeslong.engine.newton import Objective
from bayeslong.errors import DataError, OptionError
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.boundary import constant_columns
from bayeslong.regression.caveats import with_caveats
from bayeslong.regression.family_model import FamilyModel
from bayeslong.regression.search import Maximum, MaximumSearch

_ABSENT = {"dispersion": "over-dispersion", "zero": "excess zeros"}
KINDS = ("response", "count", "link", "conditional", "zero", "dispersion")


def _share(value: float, weights: Array | None, y: Array) -> float:
    return float(np.average(y == value, weights=weights))


class RegressionModel(FamilyModel):
    """A family model with a likelihood, whose ``predict`` takes one of the `KINDS`."""

    def facts(self) -> dict[str, str]:
        options, facts = self.options, super().facts()
        if self.observations != self.nobs:
            facts["Rows"] += f", weighted to {self.observations:,.10g} observations"
        for part, (_, predictor) in self.likelihood.meanings.items():
            formula = options.get(self.formula_option(part), "~ 1")
            facts["Zero part" if part == "zero" else part.capitalize()] = f"{predictor} {formula}"
        named = ("nominal", "censored", "trials", "offset", "weights")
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

    def distribution(self, estimate: Estimate, rows: Any) -> Any:
        """The fitted distribution of each of `rows`, given `predictors`."""
        predictors = self.predictors(estimate, rows)
        if rows.table is self.stored_table:
            return self.likelihood.of_observed(self.data, predictors)
        return self.likelihood.at(rows.trials, **predictors)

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
            return self.likelihood.without("zero").response_mean(1.0, **predictors)
        if kind in ("zero", "dispersion"):
            if self.lacks(estimate, kind):
                return np.zeros(len(predictors[kind]))
            return self.likelihood.natural(kind, predictors[kind])
        return self.likelihood.response_mean(rows.trials if kind == "count" else 1.0, **predictors)

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        kind = self._kind(**options)
        own = {"link": (-np.inf, np.inf), "zero": (0.0, 1.0), "dispersion": (0.0, np.inf)}
        low, high = own.get(kind) or super().prediction_range(rows)
        return low, high * rows.trials if kind == "count" else high

    @property
    def recording_limits(self) -> tuple[float, float] | None:
        """The range to which censoring clips a response; None if that differs between rows."""
        if not isinstance(self.response, CensoredResponse):
            return -np.inf, np.inf
        try:
            return self.response.limits(self.table)
        except DataError:
            return None

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        if (limits := self.recording_limits) is None:
            return {}
        weights = self.rows.weights
        if self.categories is not None:
            return {
                f"share of {label}": partial(_share, code, weights)
                for code, label in enumerate(self.categories)
            }
        if self.single_trials:
            return {"share of events": lambda y: float(np.average(y, weights=weights))}
        if weights is None and not self.likelihood.censored:
            return super().discrepancies()

        def censored(y: Array) -> float:
            return float(np.average((y <= limits[0]) | (y >= limits[1]), weights=weights))

        def sd(y: Array) -> float:
            return float(np.sqrt(np.cov(y, aweights=weights, ddof=0)))

        zeros = {"share of zeros": partial(_share, 0.0, weights)}
        return {
            **(zeros if self.response.support.counts_from_zero else {}),
            **({"share censored": censored} if self.likelihood.censored else {}),
            "standard deviation": sd,
        }

    def arrays(self) -> ModelArrays:
        rows = self.rows
        return ModelArrays.of(self.likelihood, self.data, rows.weights, rows.working, rows.offsets)

    def objective_near(
        self, estimate: Estimate, likelihood: Likelihood, arrays: ModelArrays
    ) -> tuple[Objective, Array]:
        """The log-likelihood of a neighbouring model, with its observed information.

        Its point is the coefficients, and then any further parameters, which come with it at
        their values in `estimate`.
        """
        return arrays.objective(likelihood), np.empty(0)

    def _fixed_maximum(self, priors: Priors | None = None, warm: Any = None) -> Maximum:
        """The maximum without random effects, from robust starts or the `warm` coordinates.

        Its likelihood is a simpler one if the dispersion or the zero part is on the boundary.
        """
        parts = {name: self.layout.parts[name] for name in self.likelihood.parts}
        return MaximumSearch(self.likelihood, self.arrays(), parts, warm).run(priors)

    def _fixed_start(self) -> dict[str, Array]:
        """Finite working coordinates of each part, near the fit that has no other effects."""
        parts = {name: self.layout.parts[name] for name in self.likelihood.parts}
        return MaximumSearch(self.likelihood, self.arrays(), parts, None).rough()

    def quick_refit(self, estimate: Estimate, y: Array) -> Estimate:
        """`refit`, for callers that read no standard errors, which a model may then skip."""
        return self.refit(estimate, y)

    def simulated_frame(self, estimate: Estimate, rng: np.random.Generator) -> pd.DataFrame:
        if not isinstance(response := self.response, CensoredResponse):
            return super().simulated_frame(estimate, rng)
        if (column := response.censored.bare_column) is None:
            raise OptionError(
                f"Simulated values of {response.censored.label!r} cannot be turned back into the "
                "columns of the data. Put the sides in a column of their own, and fit again."
            )
        y, sides = response.recorded(self.draw_responses(estimate, self.rows, rng), self.table)
        return frame_with_response(self, y).assign(**{column: sides["side"].astype(int)})

    def _on_boundary(self, estimate: Estimate, simpler: Likelihood) -> Estimate:
        """An `estimate` of a `simpler` likelihood, with the parts that it lacks at minus infinity.

        Their other coefficients then have no meaning, and are NaN. Parameters of `estimate` that
        are outside `layout` come last. Every estimate passes through here, and gains its
        response's caveats.
        """
        estimate = with_caveats(estimate, self)
        absent = [name for name in self.likelihood.parts if name not in simpler.parts]
        if not absent:
            return estimate
        shape = self.likelihood.family.shape
        lacking = _ABSENT | ({"shape": shape.absence} if shape else {})
        absent_layout = Layout([self.layout.parts[name] for name in absent])
        names = pd.Index(list(dict.fromkeys([*self.layout.names, *estimate.names])))
        values, root = np.full(len(names), np.nan), np.zeros((len(names), estimate.root.shape[1]))
        places = names.get_indexer(estimate.names)
        values[places], root[places] = estimate.values, estimate.root
        for name, part in absent_layout.parts.items():
            columns = constant_columns(self.rows.working[name], part)
            values[names.get_indexer(part.names)[columns]] = -np.inf
        smooths = {
            label: {"names": [part.names[k] for k in block.columns], "edf": 0.0, "penalty": 1.0}
            for label, (part, block) in absent_layout.curves.items()
        }
        sentence = (
            f"The data show no {' and no '.join(lacking[name] for name in absent)}, so the "
            f"estimate of {listing(absent_layout.names)} is on the boundary and has no standard "
            f"error. The other estimates are those of the simpler model ({simpler.title})."
        )
        return replace(
            estimate,
            names=list(names),
            values=values,
            root=root,
            df=estimate.df + sum(len(part.free) for part in absent_layout.parts.values()),
            extras=estimate.extras | {"smooths": estimate.extras.get("smooths", {}) | smooths},
        ).with_boundary(absent_layout.names, sentence)
