"""A response from a family, in a PyMC graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.regression.model import RegressionModel


def fixed_tensors(model: RegressionModel, graph: Graph) -> dict[str, Tensor]:
    """`fixed_predictors` of the fitted rows, in the graph, with their priors."""
    rows = model.rows
    return {
        name: pt.dot(x, graph.coefficients(name)) + rows.offsets[name]
        for name, x in rows.working.items()
    }


def observe(model: RegressionModel, graph: Graph, predictors: Mapping[str, Tensor]) -> Tensor:
    """Add the response to the graph, and give each row's weighted log-density."""
    likelihood, rows, names = model.likelihood, model.rows, list(predictors)

    def logp(y: Tensor, *values: Tensor) -> Tensor:
        density = likelihood.logp(
            y, pt.as_tensor(np.asarray(rows.trials)), **dict(zip(names, values, strict=True))
        )
        return density if rows.weights is None else rows.weights * density

    def random(*values: Array, rng: np.random.Generator, size: Any = None) -> Array:
        return likelihood.at(rows.trials, **dict(zip(names, values, strict=True))).draw(rng)

    return graph.observe(model.modelled_responses(), logp, list(predictors.values()), random=random)
