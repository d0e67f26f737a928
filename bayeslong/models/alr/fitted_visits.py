"""The fitted visits of a transition model: their designs, and new series drawn for them."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.design.table import Table
from bayeslong.errors import OptionError
from bayeslong.models.alr.filtering import VisitsAtRisk
from bayeslong.models.alr.series import StateSeries
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import Covariates, TransitionBatch, Transitions

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel

#: For each visit in turn, some sorted rows and their covariates.
ByVisit = list[tuple[Indices, Covariates]]


class FittedVisits(VisitsAtRisk):
    """The fitted table as arrays. Its `rows` are the modelled visits and the missed ones.

    Attributes
    ----------
    modelled, codes
        The sorted rows whose states the likelihood describes, and those states.
    seen
        Where they are among `rows`.
    """

    def __init__(self, model: "TransitionModel", series: StateSeries) -> None:
        super().__init__(model, series, series.at_risk(model.first_modelled_visit))
        self.seen = np.flatnonzero(series.codes[self.rows] != UNKNOWN)
        self.modelled = self.rows[self.seen]
        self.codes = series.codes[self.modelled]
        self.has_gaps = len(self.seen) < len(self.rows)

    @cached_property
    def caller_order(self) -> Indices:
        """The permutation that puts the modelled rows in the caller's order."""
        return np.argsort(self.series.panel.order[self.modelled])

    @cached_property
    def table(self) -> Table:
        """The modelled rows, in the caller's order."""
        return self.model.table.take(self.series.panel.order[self.modelled[self.caller_order]])

    @property
    def transitions(self) -> Transitions:
        """The transition into each modelled row, for a test that takes them as separate trials."""
        if self.has_gaps or self.model.has_effects:
            cause = "sums over missed visits" if self.has_gaps else "has an effect for each subject"
            raise OptionError(
                f"This test takes each transition as a separate trial, but the model {cause}. Use "
                "the fit's check(), whose tests allow for that."
            )
        return self.on_grid().transitions

    def outcomes(self, batch: TransitionBatch) -> Indices:
        """For a batch of `transitions`, the position of each state among its outcomes."""
        return batch.regression.positions(self.codes[batch.rows])

    def probabilities(self, params: Array) -> Array:
        """The probability of every state in each modelled row, in the caller's order."""
        return self.filter(params).probabilities(params)[self.seen[self.caller_order]]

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
        return self.by_visit(rows, self.model.covariates(series.covariates_of(rows)))

    def walk(
        self, params: Array, rng: np.random.Generator, wanted: ByVisit, effects: Array | None = None
    ) -> Indices:
        """The state of every sorted row, with the `wanted` ones drawn given the new ones before.

        `effects` holds each subject's standardised effect.
        """
        process, panel = self.model.process, self.series.panel
        history, codes = process.history, self.series.codes[panel.starts[panel.codes]]
        memory = history.initial(len(panel.sizes))
        if self.model.first_modelled_visit:
            first_rows = panel.starts[:-1]
            memory = history.advance(memory, panel.visits[first_rows], codes[first_rows])
        for rows, covariates in wanted:
            if panel.visits[rows[0]]:
                codes[rows] = codes[rows - 1]
            at_risk = np.flatnonzero(~process.states.absorbs[codes[rows]])
            rows = rows[at_risk]
            subjects, visits = panel.codes[rows], panel.visits[rows]
            own = None if effects is None else effects[subjects]
            transitions = process.transitions(visits, memory[subjects], covariates[at_risk], own)
            codes[rows] = transitions.draw(params, rng)
            memory[subjects] = history.advance(memory[subjects], visits, codes[rows])
        return codes

    def simulate(self, params: Array, rng: np.random.Generator) -> Indices:
        """New states for the rows of the table, with any effects drawn anew."""
        model, series = self.model, self.series
        effects = rng.standard_normal(len(series.panel.sizes)) if model.has_effects else None
        codes = self.walk(params, rng, self._every_visit, effects)
        return codes[series.sorted_positions[: len(model.table)]]
