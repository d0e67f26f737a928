"""A table as a transition model sees it: each subject's unbroken run of visits and states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslong._checks import plural, show
from bayeslong._typing import Array, Indices, Mask
from bayeslong.design.grid import Grid
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.models.alr.states import UNKNOWN, States


def distinct(columns: Array | Indices) -> tuple[Indices, Indices]:
    """Where each distinct row of a matrix first stands, in sorted order, and each row's number."""
    numbers, first = np.zeros(len(columns), dtype=np.intp), np.arange(min(len(columns), 1))
    for column in columns.T:
        codes, found = pd.factorize(column, sort=True)
        _, first, numbers = np.unique(numbers * len(found) + codes, True, True)
    return first, numbers


def count_before(panel: Panel, flags: Mask, reach: float = np.inf) -> Indices:
    """For each sorted row, how many of its subject's last `reach` rows before it are flagged."""
    before, rows = np.cumsum(flags) - flags, np.arange(len(flags))
    return before - before[rows - np.minimum(panel.visits, reach).astype(np.intp)]


@dataclass(frozen=True)
class Series:
    """Visits sorted by subject and time.

    Attributes
    ----------
    table
        The rows, which `panel` sorts.
    codes
        The state of each sorted row, which in new data may be `UNKNOWN`.
    covariates, sources
        The rows that have every covariate, and where each sorted row is among them (-1 if not).
    """

    states: States
    table: Table
    panel: Panel
    codes: Indices
    covariates: Table
    sources: Indices

    @cached_property
    def ended(self) -> Mask:
        """Whether a sorted row comes after its subject was absorbed."""
        if not self.states.absorbing:
            return np.zeros(len(self.codes), dtype=bool)
        return count_before(self.panel, self.states.absorbs[self.codes]) > 0

    @cached_property
    def final(self) -> Indices:
        """The absorbing state in which each subject ends, or else `UNKNOWN`."""
        found = np.full(len(self.panel.sizes), UNKNOWN)
        entries = self.states.absorbs[self.codes] & ~self.ended
        found[self.panel.codes[entries]] = self.codes[entries]
        return found

    def modelled(self, first: int) -> Indices:
        """The sorted rows that the likelihood describes, if it begins at visit `first`."""
        panel = self.panel
        absorbed_at_entry = (panel.visits == 0) & self.states.absorbs[self.codes]
        return np.flatnonzero((panel.visits >= first) & ~self.ended & ~absorbed_at_entry)

    def _at(self, row: int | np.integer, time: str, origin: pd.Timestamp | None) -> str:
        value = self.panel.times[row]
        if origin is None:
            return f"{time} = {value:.10g}"
        return f"{time} = {(origin + pd.Timedelta(days=value)).date()}"

    def refuse_returns(self) -> None:
        """Nobody may leave an absorbing state."""
        panel, labels = self.panel, self.states.labels
        final = self.final[panel.codes]
        if (left := self.ended & (self.codes != final) & (self.codes != UNKNOWN)).any():
            row, count = int(left.argmax()), len(np.unique(panel.codes[left]))
            raise DataError(
                f"{panel.subject_of(row)} leaves the absorbing state {show(labels[final[row]])}: "
                f"{self.states.name!r} is {show(labels[self.codes[row]])} at a later visit, in "
                f"{self.table.row(panel.order[row])} ({plural(count, 'subject')} in all). Correct "
                "the state or its time, or take that state out of absorbing=."
            )

    def refuse_gaps(
        self, skips: Mask, grid: Grid, time: str, origin: pd.Timestamp | None, missing: int = 0
    ) -> None:
        """No visit may be missed before absorption; `skips` marks the rows that follow one."""
        if not (skips := skips & ~self.ended).any():
            return
        row, count = int(skips.argmax()), len(np.unique(self.panel.codes[skips]))
        dropped = f" {plural(missing, 'row')} with a missing value had to be dropped." * bool(
            missing
        )
        rank = "" if grid.step is None else ", or pass spacing='rank' to count only the visits made"
        raise DataError(
            f"A visit is missed: {self.panel.subject_of(row)} has a gap between "
            f"{self._at(row - 1, time, origin)} and {self._at(row, time, origin)}, where a step is "
            f"{grid.describe()} ({plural(count, 'subject')} in all).{dropped} A lag cannot cross a "
            "gap. Fill in the visit, keep only the visits before it, give those after it a new "
            f"subject id{rank}."
        )


def skipped(panel: Panel, steps: Array | Indices) -> Mask:
    """Whether each sorted row is other than one step after its subject's last."""
    return (np.diff(steps, prepend=0) != 1) & (panel.visits > 0)
