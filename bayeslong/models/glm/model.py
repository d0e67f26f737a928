"""The generalised linear model."""

from typing import Any

import numpy as np

from bayeslong._typing import Array, Frame
from bayeslong.engine.predictors import PredictorObjective
from bayeslong.models import estimation
from bayeslong.models.family_model import FamilyModel, Rows
from bayeslong.models.glm.fit import GLMFit
from bayeslong.models.graph import Graph
from bayeslong.models.priors import Priors
from bayeslong.results.estimate import Estimate


class GLM(FamilyModel):
    """A generalised linear model, perhaps with a formula for its dispersion and excess zeros."""

    _fit_class = GLMFit

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | None = None,
        offset: str | None = None,
        weights: str | None = None,
        zero_inflation: str | None = None,
        dispersion: str = "~ 1",
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            family=family,
            link=link,
            trials=trials,
            offset=offset,
            weights=weights,
            zero_inflation=zero_inflation,
            dispersion=dispersion,
        )

    @property
    def _title(self) -> str:
        return f"GLM: {self._likelihood.title}"

    def fit(self) -> GLMFit:
        """The maximum-likelihood estimate, or the posterior mode if the model was given priors."""
        return self._fitted()

    def _objective(self) -> PredictorObjective:
        return self._fixed_objective()

    def _estimate(self, priors: Priors | None, start: Estimate | None, **options: Any) -> Estimate:
        layout = self._layout
        point = layout.centre if start is None else layout.working(start.finite)
        return estimation.solve(layout, self._objective(), point, priors).estimate()

    def _predict(self, estimate: Estimate, rows: Rows, **options: Any) -> Array:
        return self._likelihood.expectation(trials=1.0, **self._fixed_predictors(estimate, rows))

    def _simulate(self, estimate: Estimate, rows: Rows, rng: np.random.Generator) -> Array:
        return self._likelihood.at(rows.trials, **self._fixed_predictors(estimate, rows)).draw(rng)

    def _build(self, graph: Graph) -> None:
        graph.units["row"] = (
            self._modelled().index,
            self._observe(graph, self._fixed_tensors(graph)),
        )
