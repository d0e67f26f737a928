"""A transition model's PyMC graph, in which each visit's history is a function of the response."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.core.graph import Graph, Units
from bayeslong.core.laws import Law
from bayeslong.design.panel import Panel
from bayeslong.families.categorical import Categorical
from bayeslong.models.alr.forward import Forward
from bayeslong.models.alr.history import History, LagHistory
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import Covariates, TransitionBatch
from bayeslong.random_effects.graph import add_variances
from bayeslong.random_effects.laws import effects_law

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


def _add_effects(model: "ALR", graph: Graph, params: Tensor) -> Tensor:
    """Add the subjects' effects and their standard deviation, and give the effects."""
    effects, pilot, subject = model.effects, graph.pilot, model.subject
    priors = model.variance_priors(graph.priors)
    variances, root = add_variances(graph, priors, model.variance_parameters)
    precision, score, slopes = effects.parabolas(pilot)

    def law(score: Any) -> Law:
        return effects_law(root, variances.basis, len(precision), {(0, 0): precision}, [score])

    levels = graph.dimension(graph.unused(subject, "_level", model.response_label), effects.labels)
    dims = [levels, graph.dimension(f"{subject}_effect_term", ["Intercept"])]
    variable = graph.free(f"{subject}_effects", law(score), lambda x: x.private["effects"][0], dims)
    # For our own sampler, the effects' centres follow the coefficients.
    graph.laws[variable] = law(score + pt.dot(slopes, params - pilot.finite[:-1]))
    graph.local.append(variable.name)
    graph.marginal = lambda draws: effects.log_likelihoods(draws).sum(axis=1)
    return variable[:, 0]


class _Response:
    """The density and the draws of the modelled states, given the parameters and the covariates.

    The covariates and the offset are those of the modelled rows in the caller's order, and then
    those of the missed visits.
    """

    def __init__(self, model: "ALR") -> None:
        self.rows, self.process, self.nodes = model.rows, model.process, model.rows.on_grid()
        rows = model.rows
        #: Where the modelled rows are among those at risk; and then the missed visits too.
        self.seen = rows.seen[rows.caller_order]
        self.order = np.r_[self.seen, np.setdiff1d(np.arange(len(rows.rows)), self.seen)]
        self.places = np.argsort(self.order)

    def _batch_logp(
        self,
        batch: TransitionBatch,
        edges: Indices,
        outcome: Tensor,
        states: Tensor,
        *inputs: Tensor,
    ) -> Tensor:
        (params, matrix, offset), regression, process = inputs, batch.regression, self.process
        outcome, logp = outcome[edges][:, regression.outcomes].T, 0.0
        if len(regression.outcomes) > 1:
            histories, visit = self.nodes.histories, regression.first_visit
            nodes, panel = histories.sources[edges], self.rows.series.panel
            own, rows = (
                self.places[histories.owners[nodes]],
                histories.rows[histories.owners[nodes]],
            )
            past = _history_columns(process.history, panel, states, rows, visit)
            past += process.history.features(histories.unseen[nodes], visit)
            features = pt.concatenate([np.ones((len(own), 1)), past, matrix[own]], axis=1)
            padded = pt.concatenate([params, np.zeros(1)])[regression.parameter_index]
            logits = pt.dot(padded * regression.signs, features.T)
            logp = process.logits.logp(outcome, logits + process.logits.sign * offset[own])
        return logp + pt.log(outcome.sum(axis=0))

    def _given_past(self, states: Tensor, *inputs: Tensor) -> Tensor:
        """The log-likelihood of each row at risk, given every sorted row's indicators."""
        histories, codes = self.nodes.histories, np.arange(len(self.process.states))
        rows = histories.rows[histories.owners[histories.sources]]
        unseen = np.where(self.rows.series.codes[rows] == UNKNOWN, histories.states, UNKNOWN)
        outcome = states[rows] + (unseen[:, None] == codes)
        # An edge that is in no batch was absorbed at a missed visit.
        logs = pt.log((outcome * (histories.absorbed_in[histories.sources, None] == codes)).sum(1))
        for batch in self.nodes.transitions.batches:
            edges = np.flatnonzero(np.isin(histories.sources, batch.rows))
            logp = self._batch_logp(batch, edges, outcome, states, *inputs)
            logs = pt.set_subtensor(logs[edges], logp)
        return pt.log(Forward()(pt.exp(logs), *histories.links)[0]) if self.rows.has_gaps else logs

    def logp(self, y: Tensor, *inputs: Tensor) -> Tensor:
        codes, panel, space = self.rows.series.codes, self.rows.series.panel, self.process.states
        current, values = self.rows.rows[self.seen], space.values
        series = pt.as_tensor(np.append(values, values.min() - 1)[codes])
        series = pt.set_subtensor(series[current], pt.specify_shape(y, len(current)))
        states = pt.eq(series[:, None], values).astype("float64")
        logs = self._given_past(states, *inputs)[self.seen]
        # Other responses may be absorbed earlier than the fitted ones, and must then stay.
        before = np.maximum.accumulate(np.arange(len(codes)) * (codes != UNKNOWN))[current - 1]
        absorbed = pt.dot(states[before], 1.0 * space.absorbs[:-1]) * (panel.visits[current] > 0)
        return pt.switch(absorbed > 0, pt.switch(pt.eq(y, series[before]), 0.0, -np.inf), logs)

    def random(
        self, params: Array, matrix: Array, offset: Array, rng: np.random.Generator
    ) -> Array:
        rows = self.rows
        by_visit = rows.by_visit(rows.rows[self.order], Covariates(matrix, offset))
        return self.process.states.values[rows.walk(params, rng, by_visit)[rows.rows[self.seen]]]

    def replicate(self, params: Array, _: Array, offset: Array, rng: np.random.Generator) -> Array:
        """Each visit given the seen ones before it, and any effect, which is in the `offset`."""
        if self.rows.has_gaps:
            codes = Categorical(self.rows.probabilities(params)).draw(rng).astype(np.intp)
        else:
            transitions, offset = (
                self.nodes.transitions,
                self.process.logits.sign * offset[self.places],
            )
            batches = [replace(x, offset=offset[x.rows]) for x in transitions.batches]
            codes = replace(transitions, batches=batches).draw(params, rng)[self.seen]
        return self.process.states.values[codes]


def _covariates(model: "ALR", graph: Graph, order: Indices) -> tuple[Tensor, Any]:
    """Add the data of the modelled rows. Those of the missed visits follow as constants."""
    covariates, count = model.rows.covariates[order], model.nobs
    matrix, offset = covariates.matrix, covariates.offset
    if matrix.shape[1]:
        columns = graph.dimension("covariate", model.designs["mean"].names[1:])
        matrix = pt.concatenate(
            [graph.data("mean_design", matrix[:count], ["row", columns]), matrix[count:]]
        )
    if offset.any():
        offset = pt.concatenate(
            [graph.data("mean_offset", offset[:count], ["row"]), offset[count:]]
        )
    return pt.specify_shape(matrix, covariates.matrix.shape), offset


def build_graph(model: "ALR", graph: Graph) -> None:
    """Add the priors and the likelihood of each visit. The subjects and their visits are fixed."""
    rows, response, integrated = model.rows, _Response(model), None
    panel = rows.series.panel
    subjects, codes = np.unique(panel.codes[rows.rows[response.seen]], return_inverse=True)
    matrix, offset = _covariates(model, graph, response.order)
    params = _parameters(model, graph)
    if model.has_effects:
        offset = offset + _add_effects(model, graph, params)[codes]

        def integrated(draws: dict[str, Array]) -> Array:
            return model.effects.log_likelihoods(np.hstack([draws[x] for x in graph.sources]))

    y, inputs = model.modelled_responses(), [params, matrix, offset]
    graph.observe(y, response.logp, inputs, response.random, replicate=response.replicate)
    graph.units[model.subject] = Units(panel.subjects[subjects], codes, integrated)
    graph.notes.append("Each visit is replicated given the observed visits before it.")
