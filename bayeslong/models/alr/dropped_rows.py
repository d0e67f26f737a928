"""The rows that were dropped for a missing value, some of which matter to a transition model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeslong._messages import listing, plural
from bayeslong._typing import Frame, Mask
from bayeslong.design.frames import Source
from bayeslong.design.panel import Panel, group_codes
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.models.alr.missed_visits import (
    TableWithGaps,
    lacking_covariates,
    set_times,
    stacked,
    varying_columns,
)
from bayeslong.models.alr.series import count_before

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel


def _tied(panel: Panel) -> Mask:
    """Whether a sorted row shares its time with another of its subject."""
    return np.isin(np.arange(len(panel.order)), np.r_[panel.ties, panel.ties - 1])


class DroppedRows:
    """Every row of `data` that has a subject and a time, sorted, beside the complete `table`."""

    def __init__(self, model: "TransitionModel", table: Table, data: Frame) -> None:
        self._model, self._table, self._data = model, table, data
        self._rows = model.scope.schema.read(data, [model.subject, model.time])
        panel = self._panel = Panel.of(self._rows, model.subject, model.time)
        positions = self._positions = self._rows.positions[panel.order]
        with_state = model.scope.schema.read(data, model.response.roles())
        absorbs = model.response.expression.column(with_state).isin(model.options["absorbing"])
        self._has_state = np.isin(positions, with_state.positions)
        self._absorbs = np.isin(positions, with_state.positions[absorbs.to_numpy()])
        kept = self._kept = np.isin(positions, table.positions)
        before = count_before(panel, kept)
        self._at_risk = ~kept & (before > 0) & (count_before(panel, kept & self._absorbs) == 0)
        later = before < panel.totals(kept.astype(int))[panel.codes]
        self._interior = self._at_risk & later & ~_tied(panel)

    def _name(self, rows: Mask) -> tuple[str, str]:
        """The first of some sorted `rows` and its subject, as a message names them."""
        row = int(rows.argmax())
        return self._rows.row(self._panel.order[row]), self._panel.subject_of(row)

    def refuse_gaps(self) -> None:
        """Dropped rows must not hide a missed visit, as they can under ranks."""
        if self._interior.any():
            row, who = self._name(self._interior)
            raise DataError(
                f"A visit is missed: {row} has a missing value, and dropping it leaves a gap in "
                f"the series of {who}. A lag cannot cross a gap. Fill in the value, or keep only "
                f"the visits before it.{self._model.gap_remedy}"
            )

    def lost_absorptions(self) -> str:
        """A sentence, if some subjects' absorption was dropped."""
        if not (lost := self._at_risk & self._absorbs).any():
            return ""
        return (
            f"The absorption of {plural(len(np.unique(self._panel.codes[lost])), 'subject')} was "
            "dropped for a missing covariate, so the risk of absorption is understated."
        )

    def with_missed_visits(self) -> Table:
        """The table, with the rows within a series that have no state."""
        model, table = self._model, self._table
        names = list(dict.fromkeys(model.needed_columns()))
        if (seen := self._interior & self._has_state).any():
            row, who = self._name(seen)
            raise DataError(
                f"In the series of {who}, {row} has a state but lacks one of {listing(names)} "
                f"({plural(int(seen.sum()), 'row')} in all). gaps='sum' sums over missing states, "
                "and needs the covariates at every visit. Fill them in."
            )
        if not len(rows := np.flatnonzero(self._interior)):
            return table
        # Each begins as a copy of the subject's next complete row.
        kept, positions = np.flatnonzero(self._kept), self._positions[rows]
        following = self._positions[kept[np.searchsorted(kept, rows)]]
        copies = table.take(np.searchsorted(table.positions, following))
        missed = Table(copies.frame, positions, table.source_index)
        set_times(missed, model.time, self._panel.times[rows])
        source = Source(self._data)
        columns = {name: source[name].iloc[positions].array for name in [model.subject, *names]}
        given = model.scope.schema.read(pd.DataFrame(columns, source.index[positions]), names)
        complete = np.isin(np.arange(len(rows)), given.positions)
        listed = missed.take(complete)
        for name in set(names) - {model.subject, model.time} if len(given) else ():
            listed.frame[name] = given.frame[name]
        if not complete.all():
            known, names = stacked(table, listed).frame, [x for x in names if x != model.time]
            if varying := varying_columns(known, names, group_codes(known[model.subject])[0]):
                row, who = self._name(np.isin(self._positions, positions[~complete]))
                raise lacking_covariates(varying, who, row, int((~complete).sum()))
        return TableWithGaps.of(table, stacked(listed, missed.take(~complete)))
