"""Responses with the matrices of their predictors: all that a family's likelihood needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.engine.newton import Objective, restricted
from bayeslong.engine.predictors import PredictorObjective, RowwiseObjective, is_constant
from bayeslong.families.binomial import Binomial
from bayeslong.families.likelihood import Likelihood, Named
from bayeslong.families.links import LINKS


def _taken(values: Any, rows: Any) -> Any:
    return np.asfortranarray(values[rows]) if np.ndim(values) else values


@dataclass(frozen=True)
class ModelArrays:
    """Rows to fit, with a matrix and an offset for each of a likelihood's predictors.

    `matrices` are in working coordinates, so a part's free columns are orthonormal. `others` holds
    whatever else the density needs of each row, such as the side on which it is censored.
    """

    y: Array
    trials: Any
    weights: Array | None
    matrices: Mapping[str, Array]
    offsets: Mapping[str, Any]
    others: Named = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        data: Named,
        weights: Array | None,
        matrices: Named,
        offsets: Named,
    ) -> "ModelArrays":
        """The arrays of rows with these `data`, given the matrix and the offset of each part."""
        others = {name: x for name, x in data.items() if name not in ("y", "trials")}
        matrices, offsets = likelihood.by_predictor(data, matrices, offsets)
        return cls(data["y"], data["trials"], weights, matrices, offsets, others)

    @property
    def data(self) -> dict[str, Any]:
        """All that the density takes besides the predictors."""
        return {"y": self.y, "trials": self.trials, **self.others}

    def take(self, rows: Any) -> "ModelArrays":
        """Some of the rows."""
        return ModelArrays(
            self.y[rows],
            _taken(self.trials, rows),
            _taken(self.weights, rows),
            {name: _taken(x, rows) for name, x in self.matrices.items()},
            {name: _taken(x, rows) for name, x in self.offsets.items()},
            {name: _taken(x, rows) for name, x in self.others.items()},
        )

    def zeros(self) -> tuple[Likelihood, "ModelArrays"]:
        """The logistic regression of whether y is zero, whose mean is this zero part."""
        matrices, offsets = {"mean": self.matrices["zero"]}, {"mean": self.offsets["zero"]}
        binary = ModelArrays(np.asarray(self.y == 0, float), 1.0, self.weights, matrices, offsets)
        return Likelihood.of(Binomial(), LINKS["logit"]), binary

    def split_at_zero(self, hurdle: Likelihood) -> list[tuple[Likelihood, "ModelArrays"]]:
        """The two factors of a hurdle's likelihood: `zeros`, and that of the positive rows."""
        return [self.zeros(), (hurdle.without("zero"), self.take(self.y > 0))]

    def ignoring_zeros(self) -> "ModelArrays":
        """Every row, but with each zero turned into a one that has no weight."""
        positive = np.asarray(self.y > 0, float)
        weights = positive if self.weights is None else positive * self.weights
        return replace(self, y=self.y + (1 - positive), weights=weights)

    def on_log_scale(self, plain: Likelihood) -> tuple[Likelihood, "ModelArrays"]:
        """The simpler likelihood of log y and its rows, if the family has one; else no change."""
        if (family := plain.family.of_logs) is None:
            return plain, self
        return Likelihood.of(family, LINKS["identity"]), replace(self, y=np.log(self.y))

    def average(self, values: Any) -> float:
        """The mean of `values` over the rows, counting each by its weight."""
        return float(np.average(np.broadcast_to(values, self.y.shape), weights=self.weights))

    def is_constant(self, name: str) -> bool:
        """Whether one part's predictor is the same in every row, whatever its coefficients."""
        return is_constant(self.matrices[name], self.offsets[name])

    def predictor(self, name: str, working: Array) -> Array:
        """One part's linear predictor."""
        return self.matrices[name] @ working + self.offsets[name]

    def predictors(self, point: Mapping[str, Array]) -> dict[str, Array]:
        """The `predictor` of each part that `point` has coordinates for."""
        return {name: self.predictor(name, working) for name, working in point.items()}

    def rowwise(self, likelihood: Likelihood, **held: Any) -> RowwiseObjective:
        """The log-likelihood of the coefficients of every part whose predictor is not `held`."""
        return likelihood.objective(self.data | held, self.matrices, self.offsets, self.weights)

    def objective(self, likelihood: Likelihood) -> Objective:
        """The log-likelihood of all the coefficients."""
        if not (likelihood.family.separable and self.is_constant("dispersion")):
            return self.rowwise(likelihood)
        kernel, rest = likelihood.separated
        matrices = {name: self.matrices[name] for name in likelihood.parts}
        rows = PredictorObjective(kernel, matrices, self.offsets, self.data, self.weights)
        codes, distinct = pd.factorize(self.y)
        column = {"dispersion": matrices["dispersion"][: len(distinct)]}
        counts = np.bincount(codes, self.weights).astype(float)
        values = PredictorObjective(rest, column, self.offsets, {"y": distinct}, counts)
        size = sum(x.shape[1] for x in matrices.values())
        # The dispersion's coordinate, picked out of all of them.
        pick = np.eye(size)[rows.slices["dispersion"]]
        padded = restricted(values, np.zeros(1), pick)
        return lambda point: rows(point) + padded(point)
