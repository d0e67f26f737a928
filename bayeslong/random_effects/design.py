"""The random effects of some rows, as arrays: who belongs where, and what multiplies each effect.

The effects of a level are b = L u, with u standard normal and L lower triangular, so that a zero
variance is an ordinary value. The free entries of all the L are the ``cholesky_entries``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel
from bayeslong.random_effects.cholesky import SparsityPattern


@kernel
def gather(scaled_columns: Array, index: Indices, u: Array) -> Array:
    """A u, where row i of A holds ``scaled_columns[i]`` at ``index[i]``."""
    result = np.zeros(len(scaled_columns))
    for i in range(len(scaled_columns)):
        for k in range(scaled_columns.shape[1]):
            result[i] += scaled_columns[i, k] * u[index[i, k]]
    return result


@kernel
def scatter(scaled_columns: Array, index: Indices, values: Array, size: int) -> Array:
    """A' times a vector."""
    result = np.zeros(size)
    for i in range(len(scaled_columns)):
        for k in range(scaled_columns.shape[1]):
            result[index[i, k]] += scaled_columns[i, k] * values[i]
    return result


@kernel
def scatter_columns(scaled_columns: Array, index: Indices, values: Array, size: int) -> Array:
    """A' times a matrix."""
    result = np.zeros((size, values.shape[1]))
    for i in range(len(scaled_columns)):
        for k in range(scaled_columns.shape[1]):
            for c in range(values.shape[1]):
                result[index[i, k], c] += scaled_columns[i, k] * values[i, c]
    return result


@dataclass(frozen=True)
class GroupingFactor:
    """One grouping factor.

    Attributes
    ----------
    codes, levels
        Each row's level, and how many there are.
    columns
        What multiplies each of a level's effects, shaped (rows, effects).
    blocks
        The sizes of the runs of columns whose effects are correlated.
    """

    codes: Indices
    levels: int
    columns: Array
    blocks: tuple[int, ...] = (1,)

    @property
    def width(self) -> int:
        return self.columns.shape[1]


def cholesky_positions(blocks: Sequence[int]) -> tuple[Indices, Indices]:
    """The row and the column of each free entry in the block-diagonal L: each triangle, by rows."""
    owner = np.repeat(np.arange(len(blocks)), blocks)
    rows, columns = np.nonzero(np.tril(owner[:, None] == owner))
    return rows, columns


class RandomEffectsDesign:
    """The factors of `rows` rows, side by side. There may be none.

    Attributes
    ----------
    columns, index
        Shaped (rows, width): every factor's columns, and the number of the effect that each
        multiplies. The factor with most effects is numbered first, and so eliminated first.
    positions
        `cholesky_positions`.
    """

    def __init__(self, factors: Sequence[GroupingFactor], rows: int) -> None:
        self.factors = list(factors)
        self.blocks = [size for factor in factors for size in factor.blocks]
        self.positions = cholesky_positions(self.blocks)
        sizes = np.array([factor.levels * factor.width for factor in factors], np.intp)
        order = np.argsort(-sizes, kind="stable")
        self._origins = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
        self.size, self._first = int(sizes.sum()), int(sizes.max(initial=0))
        ends = np.cumsum([factor.width for factor in factors], dtype=np.intp)
        self.slices = [slice(end - x.width, end) for end, x in zip(ends, factors, strict=True)]
        self.width = sum(self.blocks)
        self.columns = np.empty((rows, self.width))
        self.index = np.empty((rows, self.width), np.intp)
        for factor, where, origin in zip(factors, self.slices, self._origins, strict=True):
            self.columns[:, where] = factor.columns
            first = origin + factor.codes * factor.width
            self.index[:, where] = first[:, None] + np.arange(factor.width)

    @cached_property
    def pattern(self) -> SparsityPattern:
        return SparsityPattern(self.index, self.size, self._first)

    def root(self, cholesky_entries: Array) -> Array:
        """The block-diagonal L."""
        root = np.zeros((self.width, self.width))
        root[self.positions] = cholesky_entries
        return root

    def scaled_columns(self, cholesky_entries: Array) -> Array:
        """The non-zero entries of A = Z L."""
        return (
            self.columns * cholesky_entries
            if self.width == 1
            else self.columns @ self.root(cholesky_entries)
        )

    def split(self, u: Array) -> list[Array]:
        """Each factor's share of a vector over all effects, as a view shaped (levels, effects)."""
        return [
            u[origin : origin + x.levels * x.width].reshape(x.levels, x.width)
            for x, origin in zip(self.factors, self._origins, strict=True)
        ]

    def effects(self, cholesky_entries: Array, u: Array) -> list[Array]:
        """Each factor's b = L u."""
        root = self.root(cholesky_entries)
        return [x @ root[at, at].T for x, at in zip(self.split(u), self.slices, strict=True)]
