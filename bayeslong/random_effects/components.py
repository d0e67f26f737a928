"""Standard deviations and correlations on the user's scale, and the Cholesky factor behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslong._typing import Array
from bayeslong.core.layout import qualified
from bayeslong.engine.linalg import block_diagonal
from bayeslong.inference.intervals import within_range
from bayeslong.random_effects.design import cholesky_positions
from bayeslong.random_effects.optimization import triangular

#: A standard deviation is zero if it is under this share of the terms that cancel in it.
_CANCELLED = 1e-7


@dataclass(frozen=True)
class CovarianceBlock:
    """Correlated effects in one part. They are `basis` times effects on orthonormal columns."""

    group: str
    effects: list[str]
    basis: Array
    part: str = "mean"


class VarianceComponents:
    """The variance parameters of some blocks: every standard deviation, then every correlation.

    Attributes
    ----------
    pairs
        The two effects of each correlation.
    owner, groups, parts
        The block, the grouping factor and the part of each effect.
    """

    def __init__(self, blocks: Sequence[CovarianceBlock]) -> None:
        self.blocks = list(blocks)
        self.sizes = [len(block.effects) for block in blocks]
        self.owner = np.repeat(np.arange(len(blocks)), self.sizes)
        self.width, self.positions = len(self.owner), cholesky_positions(self.sizes)
        self.pairs = np.nonzero(np.triu(self.owner[:, None] == self.owner, 1))
        self.groups = [block.group for block in blocks for _ in block.effects]
        self.effects = [effect for block in blocks for effect in block.effects]
        self.parts = [block.part for block in blocks for _ in block.effects]
        terms = [qualified(x, y) for x, y in zip(self.parts, self.groups, strict=True)]
        self.sds = [f"sd~{x}|{y}" for x, y in zip(terms, self.effects, strict=True)]
        self.correlations = [
            f"corr~{terms[a]}|{self.effects[a]},{self.effects[b]}"
            for a, b in zip(*self.pairs, strict=True)
        ]
        self.names = self.sds + self.correlations

    @cached_property
    def basis(self) -> Array:
        return block_diagonal(*(block.basis for block in self.blocks))

    def of_part(self, part: str) -> "VarianceComponents":
        """Those of the effects that enter one part."""
        return VarianceComponents([block for block in self.blocks if block.part == part])

    def parameters(self, cholesky_entries: Array) -> tuple[Array, Array]:
        """The parameters, and their derivatives by the entries of the Cholesky factor.

        A correlation with an effect that has no variance is NaN.
        """
        (rows, columns), (a, b) = self.positions, self.pairs
        root = np.zeros((self.width, self.width))
        root[self.positions] = cholesky_entries
        sizes, root = np.abs(self.basis) @ np.abs(root).sum(axis=1), self.basis @ root
        sd = np.sqrt((root**2).sum(axis=1))
        sd[sd <= _CANCELLED * sizes] = 0.0
        inverse = np.divide(1.0, sd, out=np.zeros(self.width), where=sd > 0)[:, None]
        unit, moves = root * inverse, self.basis[:, rows]
        by_sd = moves * unit[:, columns]
        if not len(a):
            return sd, by_sd
        corr = np.clip((unit[a] * unit[b]).sum(axis=1), -1.0, 1.0)
        by_corr = sum(
            (moves[x] * unit[y][:, columns] - corr[:, None] * by_sd[x]) * inverse[x]
            for x, y in ((a, b), (b, a))
        )
        defined = sd[a] * sd[b] > 0
        values = np.r_[sd, np.where(defined, corr, np.nan)]
        return values, np.vstack([by_sd, by_corr * defined[:, None]])

    def correlation(self, values: Array) -> Array:
        """The correlation matrix of all the effects."""
        matrix = np.eye(self.width)
        matrix[self.pairs] = matrix[self.pairs[::-1]] = values[self.width :]
        return matrix

    def root(self, values: Array) -> Array:
        """A block-diagonal root of the effects' covariance, or of the nearest one that exists."""
        root = np.eye(self.width)
        if len(self.correlations):
            spreads, axes = np.linalg.eigh(self.correlation(np.nan_to_num(values)))
            root = (axes * np.sqrt(np.where(spreads > 1e-15, spreads, 0.0))) @ axes.T
            root *= self.owner[:, None] == self.owner
        return np.abs(values[: self.width, None]) * root

    def cholesky_entries(self, values: Array) -> Array:
        """The inverse of `parameters`."""
        return triangular(np.linalg.solve(self.basis, self.root(values)))[self.positions]

    def within_range(self, names: list[str], ends: Array) -> Array:
        """Wald limits, made symmetric in the log of an SD and in Fisher's z of a correlation."""
        for chosen, low, high in ((self.sds, 0.0, np.inf), (self.correlations, -1.0, 1.0)):
            rows = np.isin(names, chosen)
            ends[rows] = within_range(ends[rows], low, high)
        return ends

    def boundary(self, cholesky_entries: Array, values: Array) -> tuple[list[str], str]:
        """The parameters on the edge of their range, and sentences that say so."""
        pivots, (a, b) = cholesky_entries[np.equal(*self.positions)], self.pairs
        if pivots.all():
            return [], ""
        zero, blocks = values[: self.width] == 0, len(self.blocks)
        rank = np.bincount(self.owner, pivots != 0, blocks)
        singular = rank < np.bincount(self.owner, ~zero, blocks)
        edge = np.r_[zero, zero[a] | zero[b] | singular[self.owner[a]]]
        sentences = [
            f"The variance of {qualified(self.parts[k], self.effects[k])} between the levels of "
            f"{self.groups[k]} is estimated at zero, its boundary: they differ no more than chance "
            "allows. The other estimates are those of the model without that effect."
            for k in np.flatnonzero(zero)
        ]
        sentences += [
            f"The effects of {self.blocks[k].group} are perfectly correlated (a singular fit, on "
            "the boundary), so their correlations have no standard error. Consider || in place "
            "of |, fewer random slopes, or sample()."
            for k in np.flatnonzero(singular)
        ]
        return [self.names[k] for k in np.flatnonzero(edge)], " ".join(sentences)
