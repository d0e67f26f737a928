"""Responses with the matrices of their predictors: all that a family's likelihood needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.engine.newton import Objective, restricted
from bayeslong.engine.predictors import PredictorObjective
from bayeslong.families.likelihood import Likelihood


def _taken(values: Any, rows: Any) -> Any:
    return np.asfortranarray(values[rows]) if np.ndim(values) else values


@dataclass(frozen=True)
class ModelArrays:
    """Rows to fit. `matrices` are in working coordinates, so their free columns are orthonormal."""

    y: Array
    trials: Any
    weights: Array | None
    matrices: Mapping[str, Array]
    offsets: Mapping[str, Any]

    def take(self, rows: Any) -> "ModelArrays":
        """Some of the rows."""
        return ModelArrays(
            self.y[rows],
            _taken(self.trials, rows),
            _taken(self.weights, rows),
            {name: _taken(x, rows) for name, x in self.matrices.items()},
            {name: _taken(x, rows) for name, x in self.offsets.items()},
        )

    def with_response(self, y: Array) -> "ModelArrays":
        """The same rows, with other responses of one trial each."""
        return replace(self, y=y, trials=1.0)

    def average(self, values: Any) -> float:
        """The mean of `values` over the rows, counting each by its weight."""
        return float(np.average(np.broadcast_to(values, self.y.shape), weights=self.weights))

    def is_constant(self, name: str) -> bool:
        """Whether one part's predictor is the same in every row, whatever its coefficients."""
        matrix = self.matrices[name]
        single = matrix.shape[1] == 1 and not np.ndim(self.offsets[name])
        return single and bool((matrix == matrix[0]).all())

    def predictor(self, name: str, working: Array) -> Array:
        """One part's linear predictor."""
        return self.matrices[name] @ working + self.offsets[name]

    def rowwise(self, likelihood: Likelihood, **held: Any) -> PredictorObjective:
        """The log-likelihood of the coefficients of every part whose predictor is not `held`."""
        matrices = {name: self.matrices[name] for name in likelihood.parts if name not in held}
        fixed = {"y": self.y, "trials": self.trials, **held}
        return PredictorObjective(likelihood.density, matrices, self.offsets, fixed, self.weights)

    def objective(self, likelihood: Likelihood) -> Objective:
        """The log-likelihood of all the coefficients."""
        if not (likelihood.family.separable and self.is_constant("dispersion")):
            return self.rowwise(likelihood)
        kernel, rest = likelihood.separated
        matrices = {name: self.matrices[name] for name in likelihood.parts}
        fixed = {"y": self.y, "trials": self.trials}
        rows = PredictorObjective(kernel, matrices, self.offsets, fixed, self.weights)
        codes, distinct = pd.factorize(self.y)
        column = {"dispersion": matrices["dispersion"][: len(distinct)]}
        counts = np.bincount(codes, self.weights).astype(float)
        values = PredictorObjective(rest, column, self.offsets, {"y": distinct}, counts)
        size = sum(x.shape[1] for x in matrices.values())
        # The dispersion's coordinate, picked out of all of them.
        pick = np.eye(size)[rows.slices["dispersion"]]
        padded = restricted(values, np.zeros(1), pick)
        return lambda point: rows(point) + padded(point)
