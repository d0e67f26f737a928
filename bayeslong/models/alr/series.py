"""A table as a transition model sees it: each subject's run of visits and states."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslong._messages import plural, show
from bayeslong._typing import Array, Indices, Mask
from bayeslong.design.grid import Grid
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.models.alr.states import UNKNOWN, StateSpace

#: Numbers of steps are rounded to this many decimals, to absorb rounding error.
_STEP_DECIMALS = 6


def unique_rows(columns: Array | Indices) -> tuple[Indices, Indices]:
    """Where each distinct row first occurs, in sorted order, and each row's number."""
    numbers, first_rows = np.zeros(len(columns), dtype=np.intp), np.arange(min(len(columns), 1))
    for column in columns.T:
        codes, levels = pd.factorize(column, sort=True)
        _, first_rows, numbers = np.unique(numbers * len(levels) + codes, True, True)
    return first_rows, numbers


def count_before(panel: Panel, flags: Mask, depth: float = np.inf) -> Indices:
    """For each sorted row, how many of its subject's last `depth` rows before it are flagged."""
    before, rows = np.cumsum(flags) - flags, np.arange(len(flags))
    return before - before[rows - np.minimum(panel.visits, depth).astype(np.intp)]


@dataclass(frozen=True)
class StateSeries:
    """Visits sorted by subject and time.

    Attributes
    ----------
    table
        The rows, which `panel` sorts. A visit that is absent from them stands in ``panel.order``
        as the row that follows it.
    codes
        The state of each sorted row, which is `UNKNOWN` at a missed visit or one to come.
    covariates, covariate_rows
        The rows that have every covariate, and where each sorted row is among them (-1 if not).
    """

    states: StateSpace
    table: Table
    panel: Panel
    codes: Indices
    covariates: Table
    covariate_rows: Indices

    @cached_property
    def after_absorption(self) -> Mask:
        """Whether a sorted row comes after its subject was absorbed."""
        if not self.states.absorbing:
            return np.zeros(len(self.codes), dtype=bool)
        return count_before(self.panel, self.states.absorbs[self.codes]) > 0

    @cached_property
    def absorbed_in(self) -> Indices:
        """The absorbing state in which each subject ends, or else `UNKNOWN`."""
        absorbed_in = np.full(len(self.panel.sizes), UNKNOWN)
        entries = self.states.absorbs[self.codes] & ~self.after_absorption
        absorbed_in[self.panel.codes[entries]] = self.codes[entries]
        return absorbed_in

    @cached_property
    def listed(self) -> Mask:
        """Whether a sorted row is one of the table's."""
        return np.diff(self.panel.order, append=-1) != 0

    @cached_property
    def sorted_positions(self) -> Indices:
        """Where each row of the table is among the sorted rows."""
        positions = np.empty(len(self.table), np.intp)
        positions[self.panel.order[self.listed]] = np.flatnonzero(self.listed)
        return positions

    def covariates_of(self, rows: Indices) -> Table:
        """The covariates of some sorted `rows`, which must have them."""
        return self.covariates.take(self.covariate_rows[rows])

    def at_risk(self, first_visit: int) -> Indices:
        """The sorted rows from `first_visit` on, whose subjects are not known to be absorbed."""
        panel = self.panel
        absorbed_at_entry = (panel.visits == 0) & self.states.absorbs[self.codes]
        return np.flatnonzero(
            (panel.visits >= first_visit) & ~self.after_absorption & ~absorbed_at_entry
        )

    def with_codes(self, y: Array) -> "StateSeries":
        """These series with other states, given for the table's first rows, which are seen."""
        codes = self.codes.copy()
        codes[self.sorted_positions[: len(y)]] = y
        return replace(self, codes=codes)

    def time_text(self, row: int | np.integer, time: str, origin: pd.Timestamp | None) -> str:
        value = self.panel.times[row]
        if origin is None:
            return f"{time} = {value:.10g}"
        return f"{time} = {(origin + pd.Timedelta(days=value)).date()}"

    def refuse_returns(self) -> None:
        """Refuse a subject who leaves an absorbing state."""
        panel, labels = self.panel, self.states.labels
        absorbed_in = self.absorbed_in[panel.codes]
        if (
            leaves := self.after_absorption & (self.codes != absorbed_in) & (self.codes != UNKNOWN)
        ).any():
            row, count = int(leaves.argmax()), len(np.unique(panel.codes[leaves]))
            raise DataError(
                f"{panel.subject_of(row)} leaves the absorbing state "
                f"{show(labels[absorbed_in[row]])}: {self.states.name!r} is "
                f"{show(labels[self.codes[row]])} at a later visit, in "
                f"{self.table.row(panel.order[row])} ({plural(count, 'subject')} in all). Correct "
                "the state or its time, or take that state out of absorbing=."
            )

    def refuse_gaps(
        self,
        after_gap: Mask,
        grid: Grid,
        time: str,
        origin: pd.Timestamp | None,
        remedy: str,
        missing: int = 0,
    ) -> None:
        """Refuse a visit missed before absorption; `after_gap` marks the rows that follow one."""
        if not (after_gap := after_gap & ~self.after_absorption).any():
            return
        row, count = int(after_gap.argmax()), len(np.unique(self.panel.codes[after_gap]))
        dropped = f" {plural(missing, 'row')} with a missing value had to be dropped." * bool(
            missing
        )
        rank = "" if grid.step is None else ", or pass spacing='rank' to count only the visits made"
        raise DataError(
            f"A visit is missed: {self.panel.subject_of(row)} has a gap between "
            f"{self.time_text(row - 1, time, origin)} and "
            f"{self.time_text(row, time, origin)}, where a step is "
            f"{grid.describe()} ({plural(count, 'subject')} in all).{dropped} A lag cannot cross a "
            "gap. Fill in the visit, keep only the visits before it, give those after it "
            f"a new subject id{rank}.{remedy}"
        )


def follows_gap(panel: Panel, steps: Array | Indices, summed: bool) -> Mask:
    """Whether a sorted row is not one step after the last, or if gaps are `summed`, whole steps."""
    moves = np.diff(steps, prepend=0).round(_STEP_DECIMALS)
    return (moves % 1 != 0 if summed else moves != 1) & (panel.visits > 0)
