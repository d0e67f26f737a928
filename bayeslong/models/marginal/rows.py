"""From a marginal model's table to its estimating equations."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.design.panel import Panel
from bayeslong.models.marginal.correlation import PairWeights, WorkingCorrelation
from bayeslong.models.marginal.dispersion import ScaleEquations
from bayeslong.models.marginal.equations import EstimatingEquations
from bayeslong.models.marginal.special_correlations import (
    FixedCorrelation,
    NonStationaryCorrelation,
)

if TYPE_CHECKING:
    from bayeslong.models.marginal.moments import MomentModel


def correlation_of(
    model: "MomentModel", panel: Panel, steps: Indices, weights: PairWeights | None = None
) -> WorkingCorrelation:
    """The model's working correlation on these sorted rows, before any means are known."""
    rows = model.structure, panel, steps, weights
    if model.structure == "fixed":
        return FixedCorrelation.of(np.array(model.options["correlation"]), panel, steps, weights)
    if model.stationary:
        return WorkingCorrelation(*rows)
    return NonStationaryCorrelation(*rows, means=np.ones(len(steps)))


def equations_of(model: "MomentModel") -> EstimatingEquations:
    """The equations of the rows that were seen, and under dropout of those that were missed too."""
    table, panel, response, dropout = model.table, model.panel, model.response, model.dropout
    y, steps, dropout_weights = model.y[panel.order], model.grid[0].steps, None
    # Under independence a missed visit adds nothing, so the weights for dropout are plain weights.
    if dropout is not None and model.structure != "independence":
        table, panel, stand_ins, dropout_weights = dropout.whole_schedule(model.covariates())
        y, steps = y[stand_ins], np.unique(steps)[panel.visits]

    def in_order(values: Any) -> Array:
        return np.broadcast_to(values, len(y))[panel.order].astype(float)

    def design(part: str) -> tuple[Array, Array]:
        working = model.matrix(part, table) @ model.designs[part].transform
        return working.take(panel.order, axis=0), in_order(model.designs[part].offset(table))

    if (weights := response.weights(table)) is not None:
        weights = in_order(weights / weights.mean())
    correlation = model.working_correlation
    if weights is not None or dropout is not None:
        own = np.ones(len(y)) if weights is None else weights
        later = own if dropout_weights is None else own * dropout_weights
        if dropout is not None and dropout_weights is None:
            later = weights = own * dropout.weights
        correlation = correlation_of(model, panel, steps, PairWeights(later, own))
    dispersion = None
    if "dispersion" in model.designs:
        dispersion = ScaleEquations(*design("dispersion"), model.layout.parts["dispersion"].centre)
    return EstimatingEquations(
        model.likelihood,
        correlation,
        *design("mean"),
        y,
        in_order(response.trials(table)),
        weights,
        dispersion,
        dropout_weights,
        None if dropout is None else dropout.scores,
    )
