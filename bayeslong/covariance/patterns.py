"""Subjects who have the same visits, and so share one covariance matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Indices
from bayeslong.design.panel import Panel


def distinct_rows(matrix: Array | Indices) -> tuple[Indices, Indices]:
    """A number for each row of `matrix` that equal rows share, and one row with each number."""
    codes = np.zeros(len(matrix), np.intp)
    for column in matrix.T:
        codes = pd.factorize(codes * len(matrix) + pd.factorize(column)[0])[0]
    examples = np.empty(codes.max(initial=-1) + 1, np.intp)
    examples[codes] = np.arange(len(codes))
    return codes, examples


@dataclass(frozen=True)
class Patterns:
    """The distinct schedules of a panel, from the shortest to the longest.

    Their matrices are stored whole, row by row, one after another in a flat array.

    Attributes
    ----------
    codes
        Each subject's pattern.
    examples
        A subject with each pattern.
    """

    panel: Panel
    codes: Indices
    examples: Indices

    @classmethod
    def of(cls, panel: Panel, keys: Indices) -> "Patterns":
        """Subjects share a pattern if their sorted rows have the same `keys`."""
        codes, examples = np.empty(len(panel.sizes), np.intp), np.zeros(0, np.intp)
        for size in np.unique(panel.sizes):
            members = np.flatnonzero(panel.sizes == size)
            own, firsts = distinct_rows(keys[panel.starts[members, None] + np.arange(size)])
            codes[members] = len(examples) + own
            examples = np.r_[examples, members[firsts]]
        return cls(panel, codes, examples)

    @cached_property
    def sizes(self) -> Indices:
        """The number of visits in each pattern."""
        return self.panel.sizes[self.examples]

    @cached_property
    def bounds(self) -> Indices:
        """Where each pattern's matrix begins in the flat array, and finally its length."""
        return np.r_[0, np.cumsum(self.sizes**2)].astype(np.intp)

    @cached_property
    def offsets(self) -> Indices:
        """Where each subject's matrix begins in the flat array."""
        return self.bounds[self.codes]

    @property
    def layout(self) -> tuple[Indices, Indices, Indices]:
        """The subjects' starts and patterns, and the `bounds`, as `WhitenShared` takes them."""
        return self.panel.starts, self.codes, self.bounds

    def schedules(self) -> Iterator[Indices]:
        """For each length m, the sorted rows of the `examples`, shaped (patterns, m)."""
        for size in np.unique(self.sizes):
            yield self.panel.starts[self.examples[self.sizes == size], None] + np.arange(size)

    def places(self, rows: Indices, others: Indices) -> Indices:
        """Where the entry of two sorted rows of one subject is in the flat array."""
        panel = self.panel
        subjects = panel.codes[rows]
        within = panel.visits[rows] * panel.sizes[subjects] + panel.visits[others]
        return self.offsets[subjects] + within
