"""Fitting and predicting with a generalised linear model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special

from bayeslong._checks import choose
from bayeslong._typing import Array, Frame
from bayeslong.design.table import Table
from bayeslong.engine.newton import Objective
from bayeslong.errors import DataError, OptionError
from bayeslong.models.family_model import FamilyModel, Rows
from bayeslong.models.glm.clusters import cluster_codes
from bayeslong.models.glm.covariance import estimate_of
from bayeslong.models.glm.profile import Profile
from bayeslong.models.graph import Graph
from bayeslong.models.priors import Priors
from bayeslong.results.estimate import Estimate

KINDS = ("response", "count", "link", "conditional", "zero", "dispersion")


class GLMCore(FamilyModel):
    """All of `GLM` but its public face, which needs the class of its fits."""

    #: The caller's frame as it was, for a column of clusters. It is never saved.
    _snapshot: Frame | None = None

    @property
    def _title(self) -> str:
        return f"GLM: {self._likelihood.title}"

    def _learn(self, table: Table) -> None:
        super()._learn(table)
        found, rows = self._likelihood, self._data
        if found.inflated and found.family.support == "successes" and np.all(rows.trials == 1):
            mixed = np.sqrt(np.arange(2.0, 2 + len(self._designs["mean"].names)))
            eta = (rows.matrices["mean"] * mixed).sum(axis=1) + rows.offsets["mean"]
            if len(self._designs["zero"].names) == 1 and len(np.unique(eta)) <= len(mixed):
                raise DataError(
                    "Every row has one trial and the mean can fit each group exactly, so a "
                    "structural zero cannot be told from a failure. Give trials=, or leave out "
                    "zero_inflation."
                )

    def _facts(self) -> dict[str, str]:
        options, facts = self._options, super()._facts()
        if self._size != self.nobs:
            facts["Rows"] += f", weighted to {self._size:,.10g} observations"
        if self._likelihood.family.dispersion:
            facts["Dispersion"] = (
                f"log({self._likelihood.family.dispersion}) {options['dispersion']}"
            )
        if self._likelihood.inflated:
            facts["Zero part"] = f"logit(share of structural zeros) {options['zero_inflation']}"
        named = ("trials", "offset", "weights")
        return facts | {x.capitalize(): str(options[x]) for x in named if options[x] is not None}

    def _rebuilt(self, formula: str | None = None, **options: Any) -> Self:
        twin = super()._rebuilt(formula, **options)
        twin._snapshot = self._snapshot
        return twin

    def _objective(self) -> Objective:
        return self._sample().objective(self._likelihood)

    def _warm(self, start: Estimate) -> dict[str, Array]:
        """The working coordinates of those parts of `start` that are off the boundary."""
        layout = self._layout
        point, edge = layout.split(layout.working(start.finite)), set(start.boundary)
        return {name: point[name] for name, x in layout.parts.items() if edge.isdisjoint(x.names)}

    def _estimate(self, priors: Priors | None, start: Estimate | None, **options: Any) -> Estimate:
        """A refit has the model's own errors, since nothing reads those of a replicate."""
        cov_type = options.get("cov_type", "model") if start is None else "model"
        clusters = None
        if cov_type == "cluster":
            clusters = cluster_codes(options["groups"], self._table, self._snapshot)
        top = self._fixed_maximum(priors, None if start is None else self._warm(start))
        estimate = estimate_of(top, self._sample(), self._size, cov_type, clusters)
        estimate = self._on_boundary(estimate, top.likelihood)
        return replace(estimate, private={} if clusters is None else {"clusters": clusters})

    def _profile(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        optional = self._likelihood.optional
        if not optional or self._fit_priors is not None:
            return super()._profile(estimate, name, cutoff)
        return Profile(self._layout, self._objective(), estimate, name, optional).limits(cutoff)

    def _kind(self, kind: str = "response", **unknown: Any) -> str:
        for name in unknown:
            raise OptionError(f"predict() has no option {name!r}. A GLM's own option is kind=.")
        choose("kind", kind, KINDS)
        if kind in ("zero", "dispersion") and kind not in self._likelihood.parts:
            raise OptionError(f"kind={kind!r} does not apply: this model has no {kind} part.")
        return kind

    def _needs(self, **options: Any) -> list[str]:
        counted = self._kind(**_own(options)) == "count" or options.get("interval") == "prediction"
        return super()._needs(kind="count" if counted else None)

    def _predict(self, estimate: Estimate, rows: Rows, **options: Any) -> Array:
        kind, given = self._kind(**options), self._predictors(estimate, rows)
        if kind == "link":
            return given["mean"]
        if kind == "conditional":
            return self._likelihood.inverse_link(**given)
        if kind in ("zero", "dispersion"):
            if np.isneginf(self._layout.split(estimate.values)[kind]).any():
                return np.zeros(len(given[kind]))
            return special.expit(given[kind]) if kind == "zero" else np.exp(given[kind])
        return self._likelihood.expectation(trials=rows.trials if kind == "count" else 1.0, **given)

    def _range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        kind = self._kind(**options)
        own = {"link": (-np.inf, np.inf), "zero": (0.0, 1.0), "dispersion": (0.0, np.inf)}
        low, high = own.get(kind) or super()._range(rows)
        return low, high * rows.trials if kind == "count" else high

    def _simulate(self, estimate: Estimate, rows: Rows, rng: np.random.Generator) -> Array:
        return self._distribution(estimate, rows).draw(rng)

    def _build(self, graph: Graph) -> None:
        densities = self._observe(graph, self._fixed_tensors(graph))
        graph.units["row"] = (self._modelled().index, densities)


def _own(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != "interval"}
