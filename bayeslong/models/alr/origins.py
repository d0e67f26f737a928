"""Where subjects stand when their future is followed, if that is not known for certain."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._typing import Array, Indices, Mask
from bayeslong.errors import DataError
from bayeslong.models.alr.filtering import VisitsAtRisk, along_scores
from bayeslong.models.alr.future import FutureVisits
from bayeslong.models.alr.histories import effect_grid
from bayeslong.models.alr.series import StateSeries, count_before
from bayeslong.models.alr.states import UNKNOWN

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel


def depends_on_past(
    model: "TransitionModel", series: StateSeries, subjects: Indices, visits: Indices
) -> Mask:
    """Whether the visits before `visits` bear on an unseen state or effect that still matters."""
    if model.has_effects:
        return visits > model.first_modelled_visit
    last = series.panel.starts[subjects] + np.maximum(visits - 1, 0)
    return count_before(series.panel, series.codes == UNKNOWN, model.history.depth - 1)[last] > 0


class Origins:
    """Each unit of a future, split by the memories and the effects that it may have.

    Attributes
    ----------
    future
        The visits to come, with a unit for each of those possibilities.
    owners
        The original unit of each.
    """

    def __init__(
        self,
        model: "TransitionModel",
        series: StateSeries,
        subjects: Indices,
        future: FutureVisits,
        points: int,
    ) -> None:
        panel, history, at_risk = series.panel, model.history, future.absorbed_in == UNKNOWN
        last, self._transform = panel.starts[subjects] + future.visits - 1, model.transform
        filtered = at_risk & depends_on_past(model, series, subjects, future.visits)
        past = VisitsAtRisk(model, series, last[:0])
        if filtered.any():
            past = VisitsAtRisk.predictable(model, series, model.has_effects)
            needed = np.full(len(panel.sizes), -1)
            np.maximum.at(needed, subjects[filtered], last[filtered])
            past = past.subset(np.flatnonzero(past.rows <= needed[panel.codes[past.rows]]))
        self._filter = past.on_grid(points) if len(past.rows) else None
        known = past.rows if self._filter is None else past.rows[~self._filter.undetermined]
        unknown = filtered & ~np.isin(last, known)
        unknown |= (future.visits == 0) & (model.first_modelled_visit > 0)
        if unknown.any():
            who = panel.subject_of(panel.starts[subjects[unknown.argmax()]])
            also = ", or a covariate," * (model.has_effects or model.sums_gaps)
            raise DataError(
                f"The state {series.states.name!r}{also} of {who} is missing at a visit that the "
                "next one depends on. Fill it in, or leave the subject out."
            )
        # The possibilities are numbered through the grid of effects, and then the filter's nodes.
        effects, self._prior = effect_grid(points)
        first, counts = np.zeros(len(last), np.intp), np.full(len(last), points)
        if self._filter is not None:
            histories = self._filter.histories
            node_rows = histories.rows[histories.owners]
            begin, end = (np.searchsorted(node_rows, last[filtered] + k) for k in (0, 1))
            first[filtered], counts[filtered] = points + begin, end - begin
        self.owners = np.arange(len(last)).repeat(counts)
        self._numbers = (
            np.arange(len(self.owners)) + (first + counts - counts.cumsum())[self.owners]
        )
        split = future.take(self.owners)
        if self._filter is not None:
            own = filtered[self.owners]
            nodes, rows = self._numbers[own] - points, last[self.owners[own]]
            split.memory[own] = history.advance(
                self._filter.memory[nodes], panel.visits[rows], series.codes[rows]
            )
            if histories.effects is not None:
                effects = np.append(effects, histories.effects)
        self.future = replace(split, effects=effects[self._numbers] if points > 1 else None)

    def _chosen(self, hindsight: Array) -> Array:
        return np.append(self._prior, hindsight)[self._numbers]

    def weights(self, params: Array) -> Array:
        """The probability of each possibility, given what was seen of its subject."""
        if (past := self._filter) is None:
            return self._prior[self._numbers]
        return self._chosen(past.hindsight(past.by_edge(past.by_node(params))))

    @cached_property
    def _jacobians(self) -> list[Array]:
        assert self._filter is not None
        return self._filter.transitions.jacobians(self._transform)

    def weight_jacobian(self, params: Array) -> Array | None:
        """The derivatives of `weights` by the working coordinates; None if they are all zero."""
        if (past := self._filter) is None:
            return None
        scores = past.transitions.scores(params, self._jacobians, len(params))[1]
        chances = past.by_edge(past.by_node(params))
        return along_scores(
            lambda x: self._chosen(past.hindsight(x)), chances, past.by_edge(scores)
        )

    def draw(self, weights: Array, rng: np.random.Generator) -> FutureVisits:
        """The future with one possibility for each original unit, drawn by its `weights`."""
        units = np.arange(self.owners[-1] + 1)
        if len(units) == len(self.owners):
            return self.future
        # Each unit's weights add up to one, so those of unit k accumulate from k to k + 1.
        chosen = np.searchsorted(weights.cumsum(), units + rng.random(len(units)))
        first, end = (np.searchsorted(self.owners, units + k) for k in (0, 1))
        return self.future.take(chosen.clip(first, end - 1))
