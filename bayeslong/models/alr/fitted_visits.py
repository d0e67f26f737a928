"""The fitted visits of a transition model: their designs, and new series drawn for them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.design import rank
from bayeslong.design.table import Table
from bayeslong.models.alr.series import StateSeries
from bayeslong.models.alr.transitions import Covariates, TransitionBatch, Transitions

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

#: For each visit in turn, some sorted rows and their covariates.
ByVisit = list[tuple[Indices, Covariates]]


class FittedVisits:
    """The fitted table as arrays.

    Attributes
    ----------
    modelled
        The rows that the likelihood describes, among those sorted by subject and time.
    codes, covariates, memory, transitions
        The state, the covariates, the memory and the design of each modelled row, in that order.
    """

    def __init__(self, model: "ALR", series: StateSeries) -> None:
        self.model, self.series = model, series
        self.modelled = series.modelled(model.first_modelled_visit)
        self.codes = series.codes[self.modelled]

    @cached_property
    def caller_order(self) -> Indices:
        """The permutation that puts the modelled rows in the caller's order."""
        return np.argsort(self.series.panel.order[self.modelled])

    @cached_property
    def table(self) -> Table:
        """The modelled rows, in the caller's order."""
        return self.series.table.take(self.series.panel.order[self.modelled[self.caller_order]])

    @cached_property
    def covariates(self) -> Covariates:
        order = self.series.panel.order[self.modelled]
        return self.model.covariates(self.series.table.take(order))

    @cached_property
    def memory(self) -> Indices:
        return self.model.history.recall(self.series.panel, self.series.codes, self.modelled)

    def transitions_of(self, rows: Any) -> Transitions:
        """The transitions into some of the modelled rows."""
        visits = self.series.panel.visits[self.modelled[rows]]
        return self.model.process.transitions(visits, self.memory[rows], self.covariates[rows])

    @cached_property
    def transitions(self) -> Transitions:
        return self.transitions_of(slice(None))

    def probabilities(self, params: Array) -> Array:
        """The probability of every state in each modelled row, in the caller's order."""
        return self.transitions.probabilities(params)[self.caller_order]

    def outcomes(self, batch: TransitionBatch) -> Indices:
        """The position of each row's state among the outcomes of its regression."""
        positions = np.full(len(self.series.states), -1)
        positions[batch.regression.outcomes] = np.arange(len(batch.regression.outcomes))
        return positions[self.codes[batch.rows]]

    @cached_property
    def orthonormal_designs(self) -> list[tuple[Array, Array]]:
        """For each informative batch, an orthonormal basis of its features, and `maps`.

        The logits' coefficients on that basis are ``maps @ point``, for a point in working
        coordinates.
        """
        designs = []
        for batch in self.transitions.informative_batches:
            factor, rows = rank.triangle(batch.features), len(batch.rows)
            independent = rank.independent(factor)
            inverse = rank.orthonormalizer(factor[:, independent], rows, [])
            projection = (factor[:, independent] @ inverse).T @ factor / rows
            maps = projection @ batch.regression.coefficients(self.model.layout.transform)
            padded = np.zeros((factor.shape[1], inverse.shape[1]))
            padded[independent] = inverse
            designs.append((batch.features @ padded, maps))
        return designs

    def by_visit(self, rows: Indices, covariates: Covariates) -> ByVisit:
        """Some sorted `rows` with their `covariates`, split into one set for each visit."""
        visits = self.series.panel.visits[rows]
        order = np.argsort(visits, kind="stable")
        sets = np.split(order, np.flatnonzero(np.diff(visits[order])) + 1)
        return [(rows[x], covariates[x]) for x in sets]

    @cached_property
    def _every_visit(self) -> ByVisit:
        """The rows of each modelled visit, even after absorption."""
        series, first_visit = self.series, self.model.first_modelled_visit
        panel = series.panel
        rows = np.argsort(panel.visits, kind="stable")
        # Subjects absorbed from the start never move, whatever their covariates.
        moving = ~series.states.absorbs[series.codes[panel.starts[panel.codes[rows]]]]
        rows = rows[moving & (panel.visits[rows] >= first_visit)]
        return self.by_visit(rows, self.model.covariates(series.table.take(panel.order[rows])))

    def simulate(
        self, params: Array, rng: np.random.Generator, wanted: ByVisit | None = None
    ) -> Indices:
        """New states for the `wanted` rows or all, each drawn given the new ones before it."""
        process, panel = self.model.process, self.series.panel
        history, codes = process.history, self.series.codes[panel.starts[panel.codes]]
        memory = history.initial(len(panel.sizes))
        if self.model.first_modelled_visit:
            first_rows = panel.starts[:-1]
            memory = history.advance(memory, panel.visits[first_rows], codes[first_rows])
        for rows, covariates in wanted or self._every_visit:
            if panel.visits[rows[0]]:
                codes[rows] = codes[rows - 1]
            at_risk = np.flatnonzero(~process.states.absorbs[codes[rows]])
            rows = rows[at_risk]
            subjects, visits = panel.codes[rows], panel.visits[rows]
            codes[rows] = process.transitions(visits, memory[subjects], covariates[at_risk]).draw(
                params, rng
            )
            memory[subjects] = history.advance(memory[subjects], visits, codes[rows])
        return codes[np.argsort(panel.order)]
