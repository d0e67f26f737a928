"""A response from a family, in a PyMC graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.families.likelihood import Likelihood
from bayeslong.regression.model import RegressionModel


def fixed_tensors(model: RegressionModel, graph: Graph) -> dict[str, Tensor]:
    """`fixed_predictors` of the fitted rows, in the graph, with their data and priors."""
    rows, predictors = model.rows, {}
    for name, matrix in rows.matrices.items():
        design = graph.design(name, matrix, "row", model.designs[name].names)
        terms = design, graph.coefficients(name), graph.offset(name, rows.offsets[name])
        predictors[name] = model.likelihood.predictor(name, *terms)
    return predictors


def row_data(model: RegressionModel) -> dict[str, Any]:
    """What the density of each fitted row needs, beside its response and its predictors."""
    data = {**model.data, "weights": model.rows.weights}
    return {name: x for name, x in data.items() if name != "y" and x is not None}


def log_densities(likelihood: Likelihood, y: Tensor, weights: Any = 1.0, **given: Tensor) -> Tensor:
    """Each row's weighted log-density, `given` the predictors and the `row_data`."""
    return weights * likelihood.logp(y, **given)


def observe(model: RegressionModel, graph: Graph, predictors: Mapping[str, Tensor]) -> None:
    """Add the response to the graph."""
    likelihood, limits = model.likelihood, model.recording_limits or (-np.inf, np.inf)
    inputs = {x: graph.data(x, y, ["row"]) for x, y in row_data(model).items()}
    inputs = {name: x if x.ndim else x[None] for name, x in {**inputs, **predictors}.items()}

    def logp(y: Tensor, *values: Tensor) -> Tensor:
        return log_densities(likelihood, y, **dict(zip(inputs, values, strict=True)))

    def random(*values: Array, rng: np.random.Generator) -> Array:
        given = dict(zip(inputs, values, strict=True))
        y = likelihood.at(given["trials"], **{x: given[x] for x in predictors}).draw(rng)
        return y.clip(*limits)

    graph.observe(model.modelled_responses(), logp, list(inputs.values()), random, by_row=True)
