"""The log-likelihood of the transitions, and the point from which it is maximised."""

from functools import cache, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslong._messages import show
from bayeslong._typing import Array, Indices
from bayeslong.design import rank
from bayeslong.engine.linker import Linked, link
from bayeslong.engine.newton import Evaluation, Objective
from bayeslong.errors import EstimationError
from bayeslong.models.alr import wording
from bayeslong.models.alr.filtering import Filter, along_scores
from bayeslong.models.alr.forward import Forward
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import TransitionBatch

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel


def _orthonormal_design(batch: TransitionBatch, transform: Array) -> tuple[Array, Array]:
    """An orthonormal basis of a batch's features, and `maps`.

    The logits' coefficients on that basis are ``maps @ point``, for a point in working coordinates.
    """
    factor, rows = rank.triangle(batch.features), len(batch.rows)
    independent = rank.independent(factor)
    inverse = rank.orthonormalizer(factor[:, independent], rows, [])
    projection = (factor[:, independent] @ inverse).T @ factor / rows
    padded = np.zeros((factor.shape[1], inverse.shape[1]))
    padded[independent] = inverse
    return batch.features @ padded, projection @ batch.regression.coefficients(transform)


def _total(terms: list[Objective], size: int) -> Objective:
    nothing = Evaluation(0.0, np.zeros(size), lambda: np.zeros((size, size)))
    return lambda point: reduce(add, (term(point) for term in terms), nothing)


def _of_known_histories(known: Filter, transform: Array) -> Objective:
    """The log-likelihood of seen visits that depend on no missed one."""
    logits, terms = known.transitions.process.logits, []
    for batch in known.transitions.informative_batches:
        outcomes = batch.regression.positions(known.histories.states[batch.rows])
        basis, maps = _orthonormal_design(batch, transform)
        terms.append(logits.objective(outcomes, basis, batch.offset, maps))
    return _total(terms, len(transform))


@cache
def _summed() -> Linked:
    """The log-likelihood, and its gradient by the edges' log-probabilities.

    That gradient is the probability of each edge, given all that was seen.
    """
    inputs = [*pt.dvectors(2), *pt.lvectors(3)]
    value = pt.log(Forward()(*inputs)[0]).sum()
    return link(inputs, [value, inputs[0] * pytensor.grad(value, inputs[0])])


class _OfGaps:
    """The log-likelihood of the visits in and after gaps, summed over the unseen states.

    Its score is the expected score of the complete data, and its information is theirs less the
    variance of that score (Louis 1982).
    """

    def __init__(self, gaps: Filter, transform: Array) -> None:
        self._gaps, self._transform, histories = gaps, transform, gaps.histories
        self._jacobians = gaps.transitions.jacobians(transform)
        self._designs: list[tuple[Indices, tuple[Indices, Array, Array, Array]]] = []
        for batch in gaps.transitions.informative_batches:
            edges = np.flatnonzero(np.isin(histories.sources, batch.rows))
            nodes = np.searchsorted(batch.rows, histories.sources[edges])
            outcomes = batch.regression.positions(histories.states[edges])
            basis, maps = _orthonormal_design(batch, transform)
            # A state that the regression cannot give is reached only by an earlier absorption.
            edges, nodes, outcomes = (x[outcomes >= 0] for x in (edges, nodes, outcomes))
            self._designs.append((edges, (outcomes, basis[nodes], batch.offset[nodes], maps)))

    def __call__(self, point: Array) -> Evaluation:
        gaps, params, links = self._gaps, self._transform @ point, self._gaps.histories.links
        chances, logits = gaps.by_edge(gaps.by_node(params)), gaps.transitions.process.logits
        value, weights = _summed()(chances, *links)
        terms = [logits.objective(*design, weights[edges]) for edges, design in self._designs]
        complete = _total(terms, len(point))(point)

        def information() -> Array:
            scores = gaps.by_edge(gaps.transitions.scores(params, self._jacobians, len(point))[1])
            lost = along_scores(lambda x: _summed()(x, *links)[1] @ scores, chances, scores)
            return complete.curvature() - (lost + lost.T) / 2

        return Evaluation(float(value), complete.gradient, information)


def log_likelihood(model: "TransitionModel") -> Objective:
    """The log-likelihood of a model without effects, in working coordinates."""
    rows, transform = model.rows, model.layout.transform
    if not rows.has_gaps:
        return _of_known_histories(rows.on_grid(), transform)
    in_gap = rows.continues() | (rows.series.codes[rows.rows] == UNKNOWN)
    known, gaps = (rows.subset(np.flatnonzero(x)).on_grid() for x in (~in_gap, in_gap))
    return _total([_of_known_histories(known, transform), _OfGaps(gaps, transform)], len(transform))


def starting_point(model: "TransitionModel") -> Array:
    """Intercepts that give each regression its observed shares of the outcomes, and no slopes."""
    rows, process, params = model.rows, model.process, np.zeros(len(model.layout.names))
    numbers = process.regression_numbers(rows.series.panel.visits[rows.modelled])
    offset = process.logits.sign * rows.covariates.offset[rows.seen]
    for number, regression in enumerate(process.regressions):
        if len(outcomes := regression.outcomes) == 1:
            continue
        covered = numbers == number
        counts = np.bincount(rows.codes[covered], minlength=len(process.states))[outcomes]
        if not counts.all():
            absent = model.state_space.labels[outcomes[counts.argmin()]]
            where = wording.visits_covered(model, regression)
            raise EstimationError(f"The state {show(absent)} never occurs at {where}.")
        start = process.logits.start(counts) - offset[covered].mean()
        params[regression.parameter_index[:, 0]] = start
    return model.layout.working(params)
