"""Rao's score test of added columns, for any family's likelihood.

It takes the expected information for categories, whose observed information is erratic when some
are rare, and otherwise the observed information.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.core import estimation
from bayeslong.engine.newton import Evaluation
from bayeslong.families.arrays import ModelArrays
from bayeslong.gof.score.efficient import EfficientScore
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.model import RegressionModel


def added_columns_score(
    model: RegressionModel,
    estimate: Estimate,
    part: str,
    columns: Array,
    tested: Mask | None = None,
) -> EfficientScore:
    """The efficient score for adding `columns` to one `part` of a model without random effects.

    For a wide part, `tested` says which columns are added to which logit, shaped (logits, columns).
    """
    layout, rows = model.layout, model.rows
    absent = [name for name in model.likelihood.optional if model.lacks(estimate, name)]
    likelihood = model.likelihood.without(*absent)
    matrices: Mapping[str, Any] = rows.working | {part: np.hstack([rows.working[part], columns])}
    tested = np.ones((1, columns.shape[1]), bool) if tested is None else tested

    def widened(vector: Array, added: Any) -> Array:
        """A `vector` laid out like the parameters, with the `added` elements in their places."""
        pieces = layout.split(vector)
        own = pieces[part].reshape(len(tested), -1)
        pieces[part] = np.hstack([own, np.broadcast_to(added, tested.shape)]).ravel()
        return np.concatenate([pieces[name] for name in likelihood.parts])

    size = len(layout.names)
    point = widened(layout.working(estimate.finite), 0.0)
    penalty = widened(estimation.penalty_diagonal(layout, estimate), 0.0)
    places = [widened(np.ones(size), 0.0), widened(np.zeros(size), tested)]
    order = np.concatenate([np.flatnonzero(x) for x in places])

    def at_null(y: Array, weights: Array | None) -> Evaluation:
        arrays = ModelArrays.of(likelihood, model.data | {"y": y}, weights, matrices, rows.offsets)
        return arrays.objective(likelihood)(point)

    observed = at_null(model.y, rows.weights)
    if model.categories is None:
        information = observed.curvature()
    else:
        shares = model.distribution(estimate, rows).probabilities.T
        shares = shares if rows.weights is None else shares * rows.weights
        information = sum(at_null(np.full(len(x), k), x).curvature() for k, x in enumerate(shares))
    score, information = observed.gradient - penalty * point, information + np.diag(penalty)
    return EfficientScore.of(score[order], information[np.ix_(order, order)], int(tested.sum()))
