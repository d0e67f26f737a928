"""The mean of a model with a family, as marginal means need it."""

from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.design.reference_grid import FittedRows
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.mean_function import MeanFunction


class FamilyMean(MeanFunction):
    """The mean of one trial's response, with any zeros included; or each category's probability."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.link = model.likelihood.link.name
        self.categories = model.categories
        if "mean" in model.likelihood.wide:
            self.logits = model.categories[1:]

    @property
    def parts(self) -> list[str]:
        return [part for part in self.model.likelihood.parts if part in self.model.layout.parts]

    def fitted_rows(self) -> FittedRows:
        frame, ones = super().fitted_rows()
        weights = self.model.rows.weights if self.model.response.frequencies else None
        return frame, ones if weights is None else weights

    def response(self, estimate: Estimate, eta: Array) -> Array:
        likelihood, logits = self.model.likelihood, len(self.categories or ()) - 1
        given: dict[str, Any] = dict.fromkeys(likelihood.parts, 0.0)
        for part in self.parts:
            wide = part in likelihood.wide
            own, eta = np.hsplit(eta, [logits if wide else 1])
            given[part] = own if wide else np.ascontiguousarray(own[:, 0])
        return likelihood.response_mean(1.0, **given).reshape(len(eta), -1)

    def notes(self) -> list[str]:
        return [] if self.model.response.has_trials else super().notes()
