"""A transition model's linear predictors: the logits of each visit, given those before it."""

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.models.alr.predicted_visits import PredictedVisits
from bayeslong.models.alr.transitions import TransitionProcess


def _model_logits(process: TransitionProcess, outcomes: Indices) -> tuple[Indices, Array]:
    """Match the model's K - 1 logits to those of a regression that has only these `outcomes`.

    For each logit of the model, give its number in the regression, or -1 if the regression has no
    such logit; and the infinite or undefined value that it then takes.
    """
    states = np.arange(len(process.states))
    if process.ordinal:
        below = np.searchsorted(outcomes, states[:-1], side="right")
        return np.where(below < len(outcomes), below - 1, -1), np.where(below, np.inf, -np.inf)
    positions = np.full(len(states), -1)
    positions[outcomes] = np.arange(len(outcomes))
    positions = np.delete(positions, process.reference)
    if process.reference in outcomes:
        return np.maximum(positions - 1, -1), np.full(len(positions), -np.inf)
    return np.full(len(positions), -1), np.where(positions >= 0, np.inf, np.nan)


def visit_logits(visits: PredictedVisits, params: Array) -> LinearPredictor:
    """The logits of `visits`, shaped (rows, K - 1), with their derivatives by `params`.

    Any effect is zero. A visit that depends on a missed one has no one logit, and gets NaN.
    """
    nodes, process = visits.visits.on_grid(), visits.visits.model.process
    positions = np.full(len(visits.visits.rows), -1)
    positions[visits.chosen] = visits.positions
    positions = np.where(visits.visits.continues(), -1, positions)[nodes.histories.owners]
    value = np.full((len(visits.absorbed_in), len(process.states) - 1), np.nan)
    jacobian = np.zeros((*value.shape, len(params)))
    for state in np.flatnonzero(process.states.absorbs):
        value[visits.absorbed_in == state] = _model_logits(process, np.array([state]))[1]
    for batch in nodes.transitions.batches:
        known = positions[batch.rows] >= 0
        rows = positions[batch.rows][known]
        numbers, limits = _model_logits(process, batch.regression.outcomes)
        value[rows] = limits
        columns = np.flatnonzero(numbers >= 0)
        cells, numbers = (rows, columns[:, None]), numbers[columns]
        value[cells] = batch.logits(params)[numbers][:, known]
        jacobian[cells] = batch.logit_jacobian(np.eye(len(params)))[numbers][:, known]
    jacobian[np.isnan(value)] = np.nan
    return LinearPredictor(value, jacobian)
