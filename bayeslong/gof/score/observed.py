"""Rao's score test of added columns, for any family's likelihood, by the observed information."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.core import estimation
from bayeslong.engine.newton import restricted, ridge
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
    arrays = ModelArrays.of(likelihood, model.data, rows.weights, matrices, rows.offsets)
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
    directions = np.hstack([np.eye(len(point))[:, x > 0] for x in places])
    objective = arrays.objective(likelihood)
    plane = restricted(lambda x: objective(x) + ridge(x, penalty), point, directions)
    at_null = plane(np.zeros(directions.shape[1]))
    return EfficientScore.of(at_null.gradient, at_null.curvature(), int(tested.sum()))
