"""Rao's score test of added columns, for any family's likelihood.

It takes the expected information for categories, whose observed information is erratic when some
are rare, and otherwise the observed information.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.core import estimation
from bayeslong.engine.newton import ridge
from bayeslong.families.arrays import ModelArrays
from bayeslong.gof.score.efficient import EfficientScore
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.model import RegressionModel


def _expected_less_observed(
    model: RegressionModel, estimate: Estimate, matrices: Mapping[str, Any], point: Array
) -> Array:
    """The difference between the two informations of categories, given any predicted effects."""
    likelihood, rows = model.likelihood, model.rows
    fixed, whole = model.fixed_predictors(estimate, rows), model.predictors(estimate, rows)
    offsets = {
        name: x if name in likelihood.wide else x + whole[name] - fixed[name]
        for name, x in rows.offsets.items()
    }
    total: Any = 0.0
    for code, share in enumerate(likelihood.response_mean(1.0, **whole).T):
        weights = (share - (model.y == code)) * (1.0 if rows.weights is None else rows.weights)
        data = model.data | {"y": np.full(len(share), float(code))}
        arrays = ModelArrays.of(likelihood, data, weights, matrices, offsets)
        total = total + arrays.objective(likelihood)(point).curvature()
    return total


def added_columns_score(
    model: RegressionModel,
    estimate: Estimate,
    part: str,
    columns: Array,
    tested: Mask | None = None,
) -> EfficientScore:
    """The efficient score for adding `columns` to one `part` of a model.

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
    arrays = ModelArrays.of(likelihood, model.data, rows.weights, matrices, rows.offsets)
    objective, others = model.objective_near(estimate, likelihood, arrays)
    coefficients = widened(layout.working(estimate.finite[:size]), 0.0)
    point = np.r_[coefficients, others]
    penalty = np.r_[widened(estimation.penalty_diagonal(layout, estimate), 0.0), 0.0 * others]
    at_null = objective(point) + ridge(point, penalty)
    information, own = at_null.curvature(), slice(len(coefficients))
    if model.categories is not None:
        information[own, own] += _expected_less_observed(model, estimate, matrices, coefficients)
    estimated = np.r_[widened(np.ones(size), 0.0), np.ones(len(others))]
    order = np.r_[np.flatnonzero(estimated), np.flatnonzero(widened(np.zeros(size), tested))]
    information = information[np.ix_(order, order)]
    return EfficientScore.of(at_null.gradient[order], information, int(tested.sum()))
