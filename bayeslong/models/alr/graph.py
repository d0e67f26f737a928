"""A transition model's PyMC graph, in which each visit's history is a function of the response."""

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.core.graph import Graph, Units
from bayeslong.design.panel import Panel
from bayeslong.models.alr.history import History, LagHistory
from bayeslong.models.alr.transitions import Covariates, TransitionBatch

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def _history_columns(
    history: History, panel: Panel, states: Tensor, rows: Indices, visit: int
) -> Tensor:
    """`history.features` of some sorted `rows`, given each sorted row's indicators of `states`."""
    if isinstance(history, LagHistory):
        earlier = rows[:, None] - np.arange(1, min(visit, history.lags) + 1)
        dummies = states[:, history.states.transient[1:]][earlier.ravel()]
        return dummies.reshape((len(rows), len(history.columns(visit))))
    nothing = history.initial(len(panel.visits))
    increments = sum(
        states[:, [code]] * history.advance(nothing, panel.visits, np.full(len(nothing), code))
        for code in range(len(history.states))
    )
    before = pt.cumsum(increments, axis=0) - increments
    return before[rows] - before[rows - panel.visits[rows]]


def _parameters(model: "ALR", graph: Graph) -> Tensor:
    """The slopes, and then any cutpoints, which increase within each regression."""
    slopes = graph.coefficients("mean")
    if not model.process.ordinal:
        return slopes
    first = model.layout.slices["cut"].start
    sets = [x.parameter_index[:, 0] - first for x in model.process.regressions]
    return pt.concatenate([slopes, graph.coefficients("cut", [x for x in sets if len(x) > 1])])


def build_graph(model: "ALR", graph: Graph) -> None:
    """Add the priors and the likelihood of each visit. The subjects and their visits are fixed."""
    rows, process, order = model.rows, model.process, model.rows.caller_order
    panel, values, modelled = rows.series.panel, process.states.values, rows.modelled
    positions, covariates = np.argsort(order), rows.covariates[order]
    matrix, offset = covariates.matrix, np.broadcast_to(covariates.offset, len(order))
    if matrix.shape[1]:
        columns = graph.dimension("covariate", model.designs["mean"].names[1:])
        matrix = graph.data("mean_design", matrix, ["row", columns])
    if offset.any():
        offset = graph.data("mean_offset", offset, ["row"])
    inputs = [_parameters(model, graph), pt.specify_shape(matrix, covariates.matrix.shape), offset]

    def batch_logp(batch: TransitionBatch, states: Tensor, *inputs: Tensor) -> Tensor:
        (params, matrix, offset), regression = inputs, batch.regression
        sorted_rows, own = modelled[batch.rows], positions[batch.rows]
        outcome, logp = states[sorted_rows][:, regression.outcomes].T, 0.0
        if len(regression.outcomes) > 1:
            visit = regression.first_visit
            past = _history_columns(process.history, panel, states, sorted_rows, visit)
            features = pt.concatenate([np.ones((len(own), 1)), past, matrix[own]], axis=1)
            padded = pt.concatenate([params, np.zeros(1)])[regression.parameter_index]
            logits = pt.dot(padded * regression.signs, features.T)
            logp = process.logits.logp(outcome, logits + process.logits.sign * offset[own])
        return logp + pt.log(outcome.sum(axis=0))

    def logp(y: Tensor, *inputs: Tensor) -> Tensor:
        series = pt.as_tensor(values[rows.series.codes].astype(float))
        series = pt.set_subtensor(series[modelled], pt.specify_shape(y, len(order))[positions])
        states, logs = pt.eq(series[:, None], values).astype("float64"), pt.zeros_like(y)
        for batch in rows.transitions.batches:
            logs = pt.set_subtensor(logs[positions[batch.rows]], batch_logp(batch, states, *inputs))
        # Other responses may be absorbed earlier than the fitted ones, and must then stay.
        current, before = modelled[order], modelled[order] - 1
        absorbed = pt.dot(states[before], 1.0 * process.states.absorbs[: len(values)]) * (
            panel.visits[current] > 0
        )
        return pt.switch(absorbed > 0, pt.switch(pt.eq(y, series[before]), 0.0, -np.inf), logs)

    def random(params: Array, matrix: Array, offset: Array, rng: np.random.Generator) -> Array:
        by_visit = rows.by_visit(modelled[order], Covariates(matrix, offset))
        return values[rows.simulate(params, rng, by_visit)[panel.order[modelled[order]]]]

    def replicate(params: Array, *_: Array, rng: np.random.Generator) -> Array:
        return values[rows.transitions.draw(params, rng)[order]]

    y = model.modelled_responses()
    graph.observe(y, logp, inputs, random, replicate=replicate)
    subjects, codes = np.unique(panel.codes[modelled[order]], return_inverse=True)
    graph.units[model.subject] = Units(panel.subjects[subjects], codes)
    graph.notes.append("Each visit is replicated given the observed visits before it.")
