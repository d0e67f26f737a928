"""The rows of [X y], with many subjects of one pattern replaced by a few that stand for them.

The likelihood and all its derivatives depend on a pattern's subjects only through their number and
the sum of the products of their rows, by pair of visits. Those sums have a low rank: in a trial,
about the number of visits plus that of arms and covariates. So the cost of an iteration does not
grow with the number of subjects.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayeslong._typing import Array, Indices
from bayeslong.covariance.patterns import Patterns, distinct_rows

#: A pattern is condensed if it has this many subjects, and at most so many numbers for each.
_FEWEST_SUBJECTS, _MOST_NUMBERS = 12, 3000


def _same_products(rows: Array) -> Array:
    """As few rows as have the same cross-products, by a pivoted Cholesky factor."""
    products = rows.T @ rows
    used = np.flatnonzero(products.diagonal())
    if not len(used):
        return rows[:1]
    scale = np.sqrt(products.diagonal()[used])
    factor, pivots, rank, _ = lapack.dpstrf(products[np.ix_(used, used)] / np.outer(scale, scale))
    result = np.zeros((rank, rows.shape[1]))
    result[:, used[pivots - 1]] = np.triu(factor[:rank]) * scale[pivots - 1]
    return result if rank < len(rows) else rows


class Batch(NamedTuple):
    """Some patterns of m visits in one `group`, with n stand-ins from each.

    `rows` is shaped (patterns, m, n) and `entries` (patterns, m, m). `subjects` is how many
    subjects the n stand for.
    """

    group: int
    rows: Indices
    entries: Indices
    subjects: Array


@dataclass(frozen=True)
class Condensed:
    """The stand-ins' rows, pattern by pattern. `counts` is the number that each pattern has."""

    patterns: Patterns
    columns: Array
    counts: Indices

    @classmethod
    def of(cls, patterns: Patterns, columns: Array) -> "Condensed":
        """From the `columns` of the panel's sorted rows."""
        panel, sizes, counts = patterns.panel, patterns.sizes, np.bincount(patterns.codes)
        columns = columns[np.argsort(patterns.codes[panel.codes], kind="stable")]
        ends, width = np.cumsum(counts * sizes), columns.shape[1]
        pieces, done = [], 0
        for s in np.flatnonzero((counts >= _FEWEST_SUBJECTS) & (sizes * width <= _MOST_NUMBERS)):
            first = ends[s] - counts[s] * sizes[s]
            stand_ins = _same_products(columns[first : ends[s]].reshape(counts[s], -1))
            pieces += [columns[done:first], stand_ins.reshape(-1, width)]
            counts[s], done = len(stand_ins), ends[s]
        return cls(patterns, np.vstack([*pieces, columns[done:]]), counts)

    @cached_property
    def layout(self) -> tuple[Indices, Indices, Indices]:
        """The stand-ins' starts and patterns, and the patterns' bounds, for `WhitenShared`."""
        codes = np.repeat(np.arange(len(self.counts)), self.counts)
        return np.r_[0, np.cumsum(self.patterns.sizes[codes])], codes, self.patterns.bounds

    @cached_property
    def _shares(self) -> Array:
        return np.bincount(self.patterns.codes) / self.counts

    @cached_property
    def repeats(self) -> Array:
        """How many rows each row stands for."""
        return np.repeat(self._shares, self.counts * self.patterns.sizes)

    def batches(self, groups: Indices, room: int) -> Iterator[Batch]:
        """Every stand-in once, in batches of about `room` numbers. `groups` are the subjects'."""
        sizes, width = self.patterns.sizes, self.columns.shape[1]
        firsts = np.cumsum(self.counts * sizes) - self.counts * sizes
        kinds = np.column_stack([groups[self.patterns.examples], sizes, self.counts])
        codes, examples = distinct_rows(kinds)
        by_kind = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for members, (group, m, count) in zip(by_kind, kinds[examples].tolist(), strict=True):
            n = min(max(room // (m * width), 1), count)
            step = max(room // (m * max(m, n * width)), 1)
            for some in (members[k : k + step] for k in range(0, len(members), step)):
                entries = self.patterns.bounds[some, None, None] + np.arange(m * m).reshape(m, m)
                for own in (np.arange(k, min(k + n, count)) for k in range(0, count, n)):
                    rows = firsts[some, None, None] + np.arange(m)[:, None] + m * own
                    yield Batch(group, rows, entries, self._shares[some] * len(own))
