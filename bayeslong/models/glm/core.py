"""Fitting and predicting with a generalised linear model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayeslong._typing import Array, Frame
from bayeslong.core.graph import Graph
from bayeslong.core.priors import Priors
from bayeslong.design.table import Table
from bayeslong.engine.newton import Objective
from bayeslong.errors import DataError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glm.clusters import cluster_codes
from bayeslong.models.glm.covariance import estimate_of
from bayeslong.models.glm.profile import boundary_profile_limits
from bayeslong.regression.likelihood_model import RegressionModel
from bayeslong.regression.model import Rows


class GLMCore(RegressionModel):
    """All of `GLM` but its public face, which needs the class of its fits."""

    #: The caller's frame as it was, for a column of clusters. It is never saved.
    _snapshot: Frame | None = None

    @property
    def title(self) -> str:
        return f"GLM: {self.likelihood.title}"

    def _learn(self, table: Table) -> None:
        super()._learn(table)
        found, rows = self.likelihood, self.rows
        if found.inflated and self.single_trials:
            mixed = np.sqrt(np.arange(2.0, 2 + len(self.designs["mean"].names)))
            eta = (rows.matrices["mean"] * mixed).sum(axis=1) + rows.offsets["mean"]
            if len(self.designs["zero"].names) == 1 and len(np.unique(eta)) <= len(mixed):
                raise DataError(
                    "Every row has one trial and the mean can fit each group exactly, so a "
                    "structural zero cannot be told from a failure. Give trials=, or leave out "
                    "zero_inflation."
                )

    def rebuilt(self, formula: str | None = None, **options: Any) -> Self:
        twin = super().rebuilt(formula, **options)
        twin._snapshot = self._snapshot
        return twin

    def objective(self) -> Objective:
        return self.arrays().objective(self.likelihood)

    def _warm(self, start: Estimate) -> dict[str, Array]:
        """The working coordinates of those parts of `start` that are off the boundary."""
        layout = self.layout
        point, edge = layout.split(layout.working(start.finite)), set(start.boundary)
        return {name: point[name] for name, x in layout.parts.items() if edge.isdisjoint(x.names)}

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        """A refit has the model's own errors, since nothing reads those of a replicate."""
        cov_type = options.get("cov_type", "model") if start is None else "model"
        clusters = None
        if cov_type == "cluster":
            clusters = cluster_codes(options["groups"], self.table, self._snapshot)
        top = self._fixed_maximum(priors, None if start is None else self._warm(start))
        estimate = estimate_of(top, self.arrays(), self.observations, cov_type, clusters)
        estimate = self._on_boundary(estimate, top.likelihood)
        return replace(estimate, private={} if clusters is None else {"clusters": clusters})

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        optional = self.likelihood.optional
        if not optional or self.fit_priors is not None:
            return super().profile_limits(estimate, name, cutoff)
        objective = self.objective()
        return boundary_profile_limits(self.layout, objective, estimate, name, cutoff, optional)

    def draw_responses(self, estimate: Estimate, rows: Rows, rng: np.random.Generator) -> Array:
        return self.distribution(estimate, rows).draw(rng)

    def _build(self, graph: Graph) -> None:
        densities = self.observe(graph, self.fixed_tensors(graph))
        graph.units["row"] = (self.modelled_responses().index, densities)
        if self.rows.weights is not None:
            graph.notes.append(
                "A weighted row is simulated, and left out, as a whole, so these checks are weak. "
                "Repeat the rows for full power."
            )
