"""Residuals of a log-concave fit."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.models.logconcave.tilted import Tilted

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM

KINDS = ("response", "pearson", "quantile")


def probabilities(model: "LogConcaveGLM", estimate: Estimate) -> Array:
    """Each response's place in its fitted distribution, strictly between 0 and 1.

    The fitted support ends at the extreme responses, which would get 0 and 1. About one new row in
    all would fall past each end, and so a row at an end gets half of its own share of that.
    """
    baseline, eta = model.baseline(estimate), model.rows.eta(estimate.values)
    y, ends = model.standard(model.y), baseline.knots[[0, -1]]
    found = baseline.by_row(Tilted.cdf, eta, y[:, None])[:, 0]
    logs = baseline.by_row(Tilted.log_density, eta, np.broadcast_to(ends, (len(y), 2)))
    low, high = special.softmax(logs, axis=0).T / 2
    found = np.where(y <= ends[0], low, np.where(y >= ends[1], 1 - high, found))
    return found.clip(1e-15, 1 - 1e-15)


def residuals(model: "LogConcaveGLM", estimate: Estimate, kind: str) -> Array:
    """See `LogConcaveFit.residuals`."""
    if kind == "quantile":
        return special.ndtri(probabilities(model, estimate))
    nodes, tilted = model.baseline(estimate).at_nodes(model.rows.eta(estimate.values))
    gaps = model.standard(model.y) - nodes.spread(tilted.mean)
    return gaps * (model.scale if kind == "response" else nodes.spread(tilted.variance) ** -0.5)
