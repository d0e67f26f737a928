"""The random effects of some rows, as arrays: who belongs where, and what multiplies each effect.

The effects of a level are b = L u, with u standard normal and L lower triangular, so that a zero
variance is an ordinary value. The free entries of all the L are the ``cholesky_entries``. Each
effect enters the predictor of one part, and A = Z L has the rows of those predictors end to end.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel
from bayeslong.random_effects.cholesky import SparsityPattern


@kernel
def _gather(columns: Array, index: Indices, targets: Indices, u: Array, result: Array) -> None:
    for k in range(columns.shape[1]):
        predictor = result[targets[k] * len(columns) :]
        for i in range(len(columns)):
            predictor[i] += columns[i, k] * u[index[i, k]]


@kernel
def _scatter(
    columns: Array, index: Indices, targets: Indices, values: Array, result: Array
) -> None:
    for k in range(columns.shape[1]):
        own, effect, total = values[targets[k] * len(columns) :], 0, 0.0
        for i in range(len(columns)):  # a run of one level's rows is summed in a register
            if index[i, k] != effect:
                result[effect] += total
                effect, total = index[i, k], 0.0
            total += columns[i, k] * own[i]
        result[effect] += total


@kernel
def _scatter_matrix(
    columns: Array, index: Indices, targets: Indices, values: Array, result: Array
) -> None:
    for i in range(len(columns)):
        for k in range(columns.shape[1]):
            row = targets[k] * len(columns) + i
            for c in range(values.shape[1]):
                result[index[i, k], c] += columns[i, k] * values[row, c]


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
    parts
        The part whose predictor each column enters. By default all enter the mean's.
    """

    codes: Indices
    levels: int
    columns: Array
    blocks: tuple[int, ...] = (1,)
    parts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", self.parts or ("mean",) * self.width)

    def of_parts(self, *parts: str) -> "GroupingFactor":
        """The factor with only those effects that enter `parts`."""
        chosen = np.isin(self.parts, parts)
        return replace(
            self,
            columns=self.columns[:, chosen],
            blocks=tuple(compress(self.blocks, chosen[np.cumsum(self.blocks) - 1])),
            parts=tuple(compress(self.parts, chosen)),
        )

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
    predictors, targets
        The mean and the other parts that have effects, and the place of each column's among them.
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
        parts = [part for factor in factors for part in factor.parts]
        self.predictors = tuple(dict.fromkeys(["mean", *parts]))
        self.targets = np.array([self.predictors.index(part) for part in parts], np.intp)
        self.columns = np.empty((rows, self.width))
        self.index = np.empty((rows, self.width), np.intp)
        for factor, where, origin in zip(factors, self.slices, self._origins, strict=True):
            self.columns[:, where] = factor.columns
            first = origin + factor.codes * factor.width
            self.index[:, where] = first[:, None] + np.arange(factor.width)

    @cached_property
    def pattern(self) -> SparsityPattern:
        return SparsityPattern(self.index, self.targets, self.size, self._first)

    def within(self, parts: Collection[str]) -> "RandomEffectsDesign":
        """The same effects, of which those outside `parts` multiply zeros in the mean."""
        if set(self.predictors) <= set(parts):
            return self
        factors = [
            replace(
                factor,
                columns=factor.columns * [part in parts for part in factor.parts],
                parts=tuple(part if part in parts else "mean" for part in factor.parts),
            )
            for factor in self.factors
        ]
        return RandomEffectsDesign(factors, len(self.columns))

    def of_parts(self, *parts: str) -> "RandomEffectsDesign":
        """The effects that enter `parts`."""
        if set(self.predictors) <= set(parts):
            return self
        factors = [x.of_parts(*parts) for x in self.factors if set(parts) & set(x.parts)]
        return RandomEffectsDesign(factors, len(self.columns))

    def gather(self, columns: Array, u: Array) -> Array:
        """A u, where A has the non-zero entries `columns`."""
        result = np.zeros(len(self.predictors) * len(columns))
        _gather(columns, self.index, self.targets, u, result)
        return result

    def scatter(self, columns: Array, values: Array) -> Array:
        """A' times a vector or a matrix."""
        result = np.zeros((self.size, *values.shape[1:]))
        add = _scatter if values.ndim == 1 else _scatter_matrix
        add(columns, self.index, self.targets, values, result)
        return result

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
