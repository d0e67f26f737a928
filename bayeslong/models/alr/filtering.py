"""The probability of each state at a visit, given all that was seen of the subject before it."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bayeslong._typing import Array, Indices, Mask
from bayeslong.design.aliasing import check_estimable
from bayeslong.models.alr.forward import forward
from bayeslong.models.alr.histories import Histories
from bayeslong.models.alr.series import StateSeries, count_before
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import Covariates, TransitionProcess

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel

#: The largest change in the log-probability of an edge, in a central difference.
_STEP = 1e-5


def along_scores(function: Callable[[Array], Array], chances: Array, scores: Array) -> Array:
    """The derivatives of a `function` of some `chances`, given those of their logs as columns."""
    steps = _STEP / np.maximum(np.abs(scores).max(axis=0), _STEP)
    slopes = [
        (function(chances * (1 + h * x)) - function(chances * (1 - h * x))) / (2 * h)
        for h, x in zip(steps, scores.T, strict=True)
    ]
    return np.stack(slopes, axis=-1)


class Filter:
    """The transitions out of some `histories`, and their average over each row's histories.

    Attributes
    ----------
    memory, transitions
        Of each node. One that is already absorbed is in none of the batches.
    """

    def __init__(
        self,
        process: TransitionProcess,
        series: StateSeries,
        histories: Histories,
        covariates: Covariates,
    ) -> None:
        self.histories, self.memory = histories, histories.memory(process.history, series)
        owners, self._absorbed = histories.owners, np.flatnonzero(histories.absorbed_in != UNKNOWN)
        visits = series.panel.visits[histories.rows[owners]]
        visits[self._absorbed] = -1
        self.transitions = process.transitions(
            visits, self.memory, covariates[owners], histories.effects
        )

    def _with_absorbed(self, probabilities: Array) -> Array:
        probabilities[self._absorbed, self.histories.absorbed_in[self._absorbed]] = 1.0
        return probabilities

    def by_node(self, params: Array) -> Array:
        """The probability of every state after each history, shaped (nodes, states)."""
        return self._with_absorbed(self.transitions.probabilities(params))

    def by_edge(self, by_node: Array) -> Array:
        """What each edge takes of an array that begins with the axes (nodes, states)."""
        return by_node[self.histories.sources, self.histories.states]

    def _weights(self, chances: Array) -> Array:
        return forward(chances, *self.histories.links)[1]

    @cached_property
    def _row_sums(self) -> sparse.csr_array:
        owners = self.histories.owners
        cells = owners, np.arange(len(owners))
        return sparse.csr_array(
            (np.ones(len(owners)), cells), (len(self.histories.rows), len(owners))
        )

    def probabilities(self, params: Array) -> Array:
        """The probability of every state, shaped (rows, states)."""
        by_node = self.by_node(params)
        if self.histories.certain:
            return by_node
        return (self._row_sums @ (self._weights(self.by_edge(by_node))[:, None] * by_node)).clip(
            0, 1
        )

    def scores(self, params: Array, jacobians: list[Array], width: int) -> tuple[Array, Array]:
        """`Transitions.scores`, of `probabilities`."""
        by_node, scores = self.transitions.scores(params, jacobians, width)
        if self.histories.certain:
            return by_node, scores
        chances = self.by_edge(self._with_absorbed(by_node))
        weights = self._weights(chances)[:, None]
        moves = along_scores(self._weights, chances, self.by_edge(scores))
        slopes = by_node[:, :, None] * (moves[:, None] + weights[:, None] * scores)
        mean = self._row_sums @ (weights * by_node)
        slopes = (self._row_sums @ slopes.reshape(len(slopes), -1)).reshape(*mean.shape, width)
        return mean, slopes / np.where(mean > 0, mean, np.inf)[:, :, None]

    def hindsight(self, chances: Array) -> Array:
        """The probability of each node given its own row's state too, from those of the edges."""
        histories = self.histories
        likelihoods, weights = forward(chances, *histories.links)
        leaving = np.bincount(histories.sources, chances, len(weights))
        with np.errstate(invalid="ignore"):
            return weights * leaving / likelihoods[histories.owners]

    @cached_property
    def undetermined(self) -> Mask:
        """Whether a row, or one that it continues from, needs a coefficient that was aliased."""
        undetermined = self.transitions.undetermined
        if self.histories.certain or not undetermined.any():
            return self._row_sums @ undetermined > 0
        chances = np.where(undetermined, np.nan, 1.0)[self.histories.sources]
        return np.isnan(forward(chances, *self.histories.links)[0])


class VisitsAtRisk:
    """Some sorted `rows` of a series, with every row from which one of them continues."""

    def __init__(self, model: "TransitionModel", series: StateSeries, rows: Indices) -> None:
        self.model, self.series, self.rows = model, series, rows
        self._filters: dict[tuple[int, bool], Filter] = {}

    @classmethod
    def predictable(
        cls, model: "TransitionModel", series: StateSeries, learning: bool
    ) -> "VisitsAtRisk":
        """The rows of `series` of which enough is known, also for `learning` about an effect."""
        panel, unknown = series.panel, series.codes == UNKNOWN
        usable = ~series.after_absorption & (series.covariate_rows >= 0)
        usable &= panel.visits >= model.first_modelled_visit
        if not model.sums_gaps:
            usable &= count_before(panel, unknown, model.history.depth) == 0
        rows, design = np.flatnonzero(usable), model.designs["mean"]
        if design.aliasing is not None:
            usable[rows] = check_estimable(series.covariates_of(rows), [design])
        everyone = np.arange(len(usable))
        first = np.maximum.accumulate(everyone * ~_continues(model, series, learning))
        lacking = np.cumsum(~usable)
        return cls(model, series, everyone[usable[first] & (lacking == lacking[first])])

    def subset(self, positions: Indices | slice) -> "VisitsAtRisk":
        """Those at some positions, which must not part a row from one that it continues."""
        subset = VisitsAtRisk(self.model, self.series, self.rows[positions])
        subset.covariates, subset._continuing = self.covariates[positions], self._continuing
        return subset

    @cached_property
    def covariates(self) -> Covariates:
        return self.model.covariates(self.series.covariates_of(self.rows))

    @cached_property
    def _continuing(self) -> list[Mask]:
        return [_continues(self.model, self.series, learning) for learning in (False, True)]

    def continues(self, learning: bool = False) -> Mask:
        """Whether a row depends on a missed visit, or if `learning` an effect, on any earlier."""
        return self._continuing[learning][self.rows]

    def histories_of(self, possible: Mask, points: int = 1, learning: bool = False) -> Histories:
        history, continues = self.model.history, self.continues(learning)
        return Histories.of(history, self.series, self.rows, continues, possible, points)

    @cached_property
    def histories(self) -> Histories:
        """The histories of a subject whose effect is zero."""
        return self.histories_of(self.model.process.possible)

    def on_grid(self, points: int = 1, learning: bool = True) -> Filter:
        """The filter with an effect on so many `points`, about which it is `learning` or not."""
        key, process = (points, learning and points > 1), self.model.process
        if key not in self._filters:
            histories = self.histories if points == 1 else self.histories_of(process.possible, *key)
            self._filters[key] = Filter(process, self.series, histories, self.covariates)
        return self._filters[key]

    def filter(self, params: Array, effects: str = "predicted") -> Filter:
        """The filter for these parameters, with any effect as the option `effects` says."""
        learning = effects == "predicted"
        visits = int(self.series.panel.sizes.max()) if learning else 1
        points = 1 if effects == "zero" else self.model.grid_points(params, visits)
        return self.on_grid(points, learning)


def _continues(model: "TransitionModel", series: StateSeries, learning: bool) -> Mask:
    if learning:
        return series.panel.visits > model.first_modelled_visit
    return count_before(series.panel, series.codes == UNKNOWN, model.history.depth) > 0
