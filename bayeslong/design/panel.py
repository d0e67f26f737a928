"""Subjects and their visits: the order of rows, and the pairs of visits within a subject."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import nearest, plural, show
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.design.labels import positions_among
from bayeslong.design.table import Table
from bayeslong.errors import DataError, OptionError

#: How many numbers of a batch of matrices, and how many rows and pairs of a run, fit a CPU cache.
_BATCH_CELLS, _RUN_LENGTH = 200_000, 65_536
#: A misspelt subject is compared with at most this many labels, which keeps the error quick.
_MOST_SUGGESTIONS = 5000


def column_option(option: str, value: Any) -> str:
    """Return `value` if it can be a column's name."""
    if isinstance(value, str):
        return value
    raise OptionError(
        f"{option} must be the name of a column, as text, not {type(value).__name__}."
    )


def panel_columns(subject: Any, time: Any) -> tuple[str, str]:
    """The options ``subject`` and ``time``, if they can name two columns."""
    if column_option("subject", subject) == column_option("time", time):
        raise OptionError(f"subject and time are both {time!r}. Name two columns.")
    return subject, time


def subjects_fact(subjects: int, fewest: int, most: int) -> str:
    """A panel's size, as a summary states it."""
    visits = plural(most, "visit") if fewest == most else f"{fewest} to {most} visits"
    return f"{subjects:,}, with {visits} each"


def group_codes(column: pd.Series) -> tuple[Indices, pd.Index]:
    """The number of each row's group, and the groups' labels in sorted order."""
    plain = column.dtype in (np.int64, np.float64)
    codes, labels = pd.factorize(column.to_numpy() if plain else column, sort=True)
    return codes.astype(np.intp), pd.Index(np.asarray(labels), name=column.name)


@dataclass(frozen=True)
class Panel:
    """Rows sorted by subject and time; tied times keep the caller's order.

    Attributes
    ----------
    order
        The table's row at each sorted position.
    starts
        Where each subject begins among the sorted rows, and finally their number.
    times
        Sorted like the rows.
    subjects
        The subjects' labels.
    """

    order: Indices
    starts: Indices
    times: Array
    subjects: pd.Index

    @classmethod
    def of(cls, table: Table, subject: str, time: str | None) -> "Panel":
        """With no `time`, a subject's rows count 0, 1, ... in the order given."""
        codes, labels = group_codes(table.frame[subject])
        times = np.zeros(len(table)) if time is None else table.frame[time].to_numpy(dtype=float)
        order = np.lexsort((times, codes))
        starts = np.r_[0, np.cumsum(np.bincount(codes))].astype(np.intp)
        if time is None:
            return cls(order, starts, np.arange(len(table)) - starts[codes[order]] + 0.0, labels)
        return cls(order, starts, times[order], labels)

    @classmethod
    def of_unrelated_rows(cls, times: Array) -> "Panel":
        """Each row is the one visit of a subject of its own."""
        rows = np.arange(len(times) + 1)
        return cls(rows[:-1], rows, times, pd.Index(rows[:-1]))

    @cached_property
    def sizes(self) -> Indices:
        """The number of visits of each subject."""
        return np.diff(self.starts)

    @cached_property
    def codes(self) -> Indices:
        """The subject of each sorted row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def visits(self) -> Indices:
        """How many rows of the same subject come before each sorted row."""
        return np.arange(len(self.order)) - self.starts[self.codes]

    @cached_property
    def ties(self) -> Indices:
        """The sorted rows whose time repeats that of the subject's previous row."""
        return 1 + np.flatnonzero((np.diff(self.times) == 0) & (self.visits[1:] > 0))

    @cached_property
    def pair_starts(self) -> Indices:
        """Where each subject begins among the `pairs`, and finally their number."""
        return np.r_[0, np.cumsum(self.sizes * (self.sizes - 1) // 2)].astype(np.intp)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """The later and the earlier sorted row of each pair: lower triangles, row by row."""
        later = np.repeat(np.arange(len(self.order)), self.visits)
        shifts = self.starts[self.codes] - (np.cumsum(self.visits) - self.visits)
        earlier = np.repeat(shifts, self.visits)
        earlier += np.arange(len(later))
        return later, earlier

    @cached_property
    def pairs_by_visit(self) -> list[Indices]:
        """The `pairs` whose earlier row is a first visit, a second visit, and so on."""
        visits = self.visits[self.pairs[1]]
        return np.split(np.argsort(visits, kind="stable"), np.cumsum(np.bincount(visits))[:-1])

    def unsort(self, values: Array) -> Array:
        """Values of the sorted rows (on the last axis), back in the table's order."""
        result = np.empty_like(values)
        result[..., self.order] = values
        return result

    def totals(self, values: Array) -> Array:
        """Each subject's sum of values of the sorted rows (on the first axis)."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def batches(self) -> Iterator[tuple[Indices, Indices]]:
        """Subjects with the same number m of visits, and their rows, shaped (subjects, m).

        A batch is small enough for an m-by-m matrix a subject to stay in the CPU cache.
        """
        for size in np.unique(self.sizes):
            members = np.flatnonzero(self.sizes == size)
            count = max(_BATCH_CELLS // (size * size), 1)
            for first in range(0, len(members), count):
                chosen = members[first : first + count]
                yield chosen, self.starts[chosen, None] + np.arange(size)

    def runs(self) -> Iterator[tuple[slice, slice, Indices]]:
        """Consecutive whole subjects, with few enough rows and pairs to stay in the CPU cache.

        Each run is its sorted rows, its `pairs`, and the `starts` counted from its own first row.
        """
        run_numbers = (self.starts + self.pair_starts)[:-1] // _RUN_LENGTH
        cuts = np.r_[np.flatnonzero(np.diff(run_numbers, prepend=-1)), len(run_numbers)]
        for first, last in pairwise(cuts):
            starts = self.starts[first : last + 1]
            pairs = slice(self.pair_starts[first], self.pair_starts[last])
            yield slice(starts[0], starts[-1]), pairs, starts - starts[0]

    def require_short_series(self) -> None:
        """Refuse a subject with too many visits to have a covariance matrix."""
        what = f"The number of visits of {self.subject_of(self.starts[self.sizes.argmax()])}"
        enforce_limit("JOINT_VISITS", int(self.sizes.max()), what, self.size_remedy)

    @property
    def size_remedy(self) -> str:
        """What a message advises if the subjects have too many visits."""
        return f"Check that {self.subjects.name!r} names the subjects, or thin the longest series."

    def find(self, subject: Any) -> int:
        """The number of the subject with this label."""
        number = positions_among([subject], self.subjects)[0]
        if number < 0:
            raise DataError(
                f"There is no subject {show(subject)} in column {self.subjects.name!r}."
                f"{nearest(subject, self.subjects[:_MOST_SUGGESTIONS])}"
            )
        return int(number)

    def subject_of(self, row: int | np.integer) -> str:
        """The subject of a sorted row, as a message names it."""
        return f"{self.subjects.name} {show(self.subjects[self.codes[row]])}"
