"""The arrays of the fitted rows, and of the rows that ``predict`` is asked about."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslong._checks import plural, warn
from bayeslong._typing import Array, Frame, Indices
from bayeslong.design import rank
from bayeslong.design.frames import Source
from bayeslong.design.grid import Grid
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError, InferenceWarning
from bayeslong.models.alr.process import Batch, Covariates, Steps
from bayeslong.models.alr.series import Series, count_before, skipped
from bayeslong.models.alr.states import UNKNOWN

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def taken(table: Table, rows: Indices) -> Table:
    """Some rows of a table, in this order and perhaps repeated."""
    frame = table.frame.iloc[rows].reset_index(drop=True)
    return Table(frame, table.positions[rows], table.source_index)


class Fitted:
    """The fitted table. Its `modelled` rows are sorted, and `steps` holds their situations."""

    def __init__(self, model: "ALR", series: Series) -> None:
        self.model, self.series = model, series
        self.modelled = series.modelled(model.first)
        self.codes = series.codes[self.modelled]

    @cached_property
    def caller_order(self) -> Indices:
        """The permutation that puts the modelled rows in the caller's order."""
        return np.argsort(self.series.panel.order[self.modelled])

    @cached_property
    def table(self) -> Table:
        """The modelled rows, in the caller's order."""
        return taken(self.series.table, self.series.panel.order[self.modelled[self.caller_order]])

    @cached_property
    def covariates(self) -> Covariates:
        order = self.series.panel.order[self.modelled]
        return self.model.covariates(taken(self.series.table, order))

    @cached_property
    def memory(self) -> Indices:
        return self.model.history.recall(self.series.panel, self.series.codes, self.modelled)

    def some_steps(self, rows: Any) -> Steps:
        """The situations of some of the modelled rows."""
        visits = self.series.panel.visits[self.modelled[rows]]
        return self.model.process.steps(visits, self.memory[rows], self.covariates[rows])

    @cached_property
    def steps(self) -> Steps:
        return self.some_steps(slice(None))

    def outcomes(self, batch: Batch) -> Indices:
        """The place of each row's state among the outcomes of its tier."""
        places = np.full(len(self.series.states), -1)
        places[batch.tier.outcomes] = np.arange(len(batch.tier.outcomes))
        return places[self.codes[batch.rows]]

    @cached_property
    def regressions(self) -> list[tuple[Array, Array]]:
        """For each open batch, an orthonormal basis and the maps from a working point to it."""
        found = []
        for batch in self.steps.open:
            factor, rows = rank.triangle(batch.features), len(batch.rows)
            kept = rank.independent(factor)
            inverse = rank.orthonormalizer(factor[:, kept], rows, [])
            onto = (factor[:, kept] @ inverse).T @ factor / rows
            maps = onto @ batch.tier.coefficients(self.model.layout.transform)
            padded = np.zeros((factor.shape[1], inverse.shape[1]))
            padded[kept] = inverse
            found.append((batch.features @ padded, maps))
        return found

    @cached_property
    def _by_visit(self) -> list[tuple[Indices, Covariates]]:
        """The sorted rows of each modelled visit, with their covariates, ended or not."""
        series, first = self.series, self.model.first
        panel = series.panel
        rows = np.argsort(panel.visits, kind="stable")
        # Subjects absorbed from the start never move, whatever their covariates.
        moving = ~series.states.absorbs[series.codes[panel.starts[panel.codes[rows]]]]
        rows = rows[moving & (panel.visits[rows] >= first)]
        covariates = self.model.covariates(taken(series.table, panel.order[rows]))
        ends = np.cumsum(np.bincount(panel.visits[rows] - first))
        return [(rows[x], covariates[x]) for x in np.split(np.arange(len(rows)), ends[:-1])]

    def simulate(self, values: Array, rng: np.random.Generator) -> Indices:
        """New states for every row of the table, each drawn given the new ones before it."""
        process, panel = self.model.process, self.series.panel
        history, codes = process.history, self.series.codes[panel.starts[panel.codes]]
        memory = history.blank(len(panel.sizes))
        if self.model.first:
            firsts = panel.starts[:-1]
            memory = history.advance(memory, panel.visits[firsts], codes[firsts])
        for rows, covariates in self._by_visit:
            if panel.visits[rows[0]]:
                codes[rows] = codes[rows - 1]
            live = np.flatnonzero(~process.states.absorbs[codes[rows]])
            rows = rows[live]
            subjects, visits = panel.codes[rows], panel.visits[rows]
            codes[rows] = process.steps(visits, memory[subjects], covariates[live]).draw(
                values, rng
            )
            memory[subjects] = history.advance(memory[subjects], visits, codes[rows])
        return codes[np.argsort(panel.order)]


def _places(part: Table, whole: Table) -> Indices:
    """Where each row of `whole` is in `part`, both read from one frame; -1 if it is not."""
    places = np.full(len(whole.source_index), -1)
    places[part.positions] = np.arange(len(part))
    return places[whole.positions]


def read_series(model: "ALR", new: Frame, *, profiles: bool = False) -> Series:
    """New data, in which a state or a covariate may be missing.

    With `profiles`, each row of a frame that has neither subjects nor times is a first visit.
    """
    schema, source, keys = model.schema, Source(new, "new"), [model.subject, model.time]
    for name in model.response.roles():
        if name not in source.names:
            raise DataError(
                f"new has no column {name!r}. A transition model predicts from earlier states, so "
                "give each subject's visits from the first, with a missing state for those to come."
            )
    if profiles and not set(keys) & set(source.names):
        table, rows = schema.read(new, []), np.arange(len(source.index) + 1)
        panel = Panel(
            rows[:-1], rows, np.zeros(len(table)), source.index.to_flat_index().rename("row")
        )
    else:
        table = schema.read(new, keys)
        if not len(table):
            raise DataError(f"No row of new has both {keys[0]!r} and {keys[1]!r}. Fill them in.")
        panel = Panel.of(table, *keys)
    known, covariates = (
        schema.read(new, model.response.roles()),
        schema.read(new, model.needed_columns()),
    )
    found: Any = (
        model.state_space.codes(model.response.expression.column(known)) if len(known) else []
    )
    codes = np.append(found, UNKNOWN).astype(np.intp)[_places(known, table)][panel.order]
    sources = _places(covariates, table)[panel.order]
    series = Series(model.state_space, table, panel, codes, covariates, sources)
    if panel.sizes.max() > 1:
        fitted, origin = model.grid, schema.origin(model.time)
        spacing = "rank" if fitted.step is None else None if fitted.months else fitted.step
        grid = Grid.of(panel, spacing, model.time, origin)
        steps = grid.steps * ((grid.step or 1.0) / (fitted.step or 1.0))
        series.refuse_gaps(skipped(panel, np.round(steps, 6)), fitted, model.time, origin)
    series.refuse_returns()
    return series


@dataclass(frozen=True)
class ByState(Table):
    """A table whose results have a column for each of `states`."""

    states: pd.Index

    def labelled(self, values: Any, *, name: Any = None, complete: bool = False) -> Any:
        if isinstance(values, dict):
            frames = {key: self.labelled(x, complete=complete) for key, x in values.items()}
            return pd.concat(frames, axis=1)
        frame = super().labelled(dict(enumerate(values.T)), complete=complete)
        return frame.set_axis(self.states, axis=1)


@dataclass(frozen=True)
class Asked:
    """Rows to predict, in the caller's order.

    `steps` has the situations of the rows at `places`. Of the others, those whose subjects are
    already absorbed have that state in `final`, and the rest have no prediction.
    """

    steps: Steps
    places: Indices
    final: Indices

    @classmethod
    def fitted(cls, rows: Fitted) -> "Asked":
        return cls(rows.steps, np.argsort(rows.caller_order), np.full(len(rows.codes), UNKNOWN))

    @classmethod
    def of(cls, model: "ALR", series: Series) -> "Asked":
        panel, history = series.panel, model.history
        known = count_before(panel, series.codes == UNKNOWN, history.reach) == 0
        able = known & ~series.ended & (series.sources >= 0) & (panel.visits >= model.first)
        rows = np.flatnonzero(able)
        covariates = model.covariates(taken(series.covariates, series.sources[rows]))
        memory = history.recall(panel, series.codes, rows)
        steps = model.process.steps(panel.visits[rows], memory, covariates)
        if count := int(steps.undetermined.sum()):
            warn(
                f"No prediction for {plural(count, 'row')}, whose history or covariates need a "
                "coefficient that was dropped as aliased within its tier; see the summary.",
                InferenceWarning,
            )
        final = np.where(series.ended, series.final[panel.codes], UNKNOWN)
        return cls(steps, panel.order[rows], final[np.argsort(panel.order)])

    def probabilities(self, values: Array) -> Array:
        """Those of every state, shaped (rows, states)."""
        count = len(self.steps.process.states)
        found = np.vstack([np.eye(count), np.full(count, np.nan)])[self.final]
        found[self.places] = self.steps.probabilities(values)
        found[self.places[self.steps.undetermined]] = np.nan
        return found


def with_codes(series: Series, y: Array) -> Series:
    """`series` with other states, given in the order of its table."""
    return replace(series, codes=y.astype(np.intp)[series.panel.order])
