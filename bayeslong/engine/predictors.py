"""Exact Newton steps for a row-wise log-density of several linear predictors."""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import Evaluation
from bayeslong.engine.pointwise import Pointwise, matrix_blocks, row_blocks


def weighted_gram(left: Array, weights: Array, right: Array) -> Array:
    """``left' diag(weights) right``, a block of rows at a time so that it stays in the cache."""
    first, *rest = (
        left[rows].T @ (right[rows] * weights[rows, None]) for rows in matrix_blocks(right)
    )
    return sum(rest, first)


def is_constant(matrix: Array, offset: Any) -> bool:
    """Whether a predictor is the same in every row, whatever its coefficients."""
    return not np.ndim(offset) and matrix.shape[1] == 1 and bool((matrix == matrix[0]).all())


class RowwiseObjective(Protocol):
    """A log-likelihood that is a weighted sum over rows."""

    def __call__(self, point: Array) -> Evaluation: ...
    def scores(self, point: Array) -> Array:
        """Each row's gradient, without its weight."""


class PredictorObjective:
    """The weighted sum of `density` over rows, as a function of all its predictors' coefficients.

    PyTensor differentiates the density by each predictor; BLAS forms X'g and X'WX from that.

    Parameters
    ----------
    matrices, offsets
        By the name of the density's argument, in the order of the coefficients.
    fixed
        The density's other arguments.
    part_of
        From an argument's name to that of its coefficients, if some arguments share theirs.
    """

    def __init__(
        self,
        density: Pointwise,
        matrices: Mapping[str, Array],
        offsets: Mapping[str, Any],
        fixed: Mapping[str, Any],
        weights: Array | None = None,
        part_of: Callable[[str], str] = str,
    ) -> None:
        self.matrices, self.offsets, self.weights = matrices, offsets, weights
        widths = {part_of(name): matrix.shape[1] for name, matrix in matrices.items()}
        ends = dict(zip(widths, np.cumsum(list(widths.values())), strict=True))
        self.slices = {
            name: slice(ends[part_of(name)] - matrix.shape[1], ends[part_of(name)])
            for name, matrix in matrices.items()
        }
        # A predictor that is the same in every row is passed as one number.
        self.constant = {name: is_constant(x, offsets[name]) for name, x in matrices.items()}
        self.pairs = list(combinations_with_replacement(matrices, 2))
        derivatives = [(), *((name,) for name in matrices), *self.pairs]
        self.function = density.bind(derivatives, list(matrices), fixed)
        self._blocks = row_blocks(max(map(len, matrices.values())))

    def predictors(self, point: Array, rows: slice = slice(None)) -> dict[str, Any]:
        """Each linear predictor at `point`."""
        predictors = {}
        for name, matrix in self.matrices.items():
            eta = (matrix[0] if self.constant[name] else matrix[rows]) @ point[self.slices[name]]
            offset = self.offsets[name]
            offset = offset[rows] if np.ndim(offset) else offset
            predictors[name] = eta + offset if np.ndim(offset) or offset else eta
        return predictors

    def scores(self, point: Array) -> Array:
        """Each row's gradient, without its weight."""
        _, *by_predictor = self.function(*self.predictors(point).values())
        scores = np.zeros((len(by_predictor[0]), len(point)))
        for (name, matrix), score in zip(self.matrices.items(), by_predictor, strict=False):
            scores[:, self.slices[name]] += matrix * score[:, None]
        return scores

    def __call__(self, point: Array) -> Evaluation:
        total, gradient, count = 0.0, np.zeros(len(point)), len(self.matrices)
        second_derivatives = []
        # A block's rows of the matrices are still in the cache when its scores need them.
        for rows in self._blocks:
            terms = self.function(*self.predictors(point, rows).values(), rows=rows)
            with np.errstate(all="ignore"):
                if self.weights is not None:
                    terms = [x * self.weights[rows] for x in terms]
                total += float(terms[0].sum())
                for (name, matrix), score in zip(self.matrices.items(), terms[1:], strict=False):
                    gradient[self.slices[name]] += score @ matrix[rows]
            second_derivatives.append(terms[1 + count :])

        def curvature() -> Array:
            matrix = np.zeros((len(point), len(point)))
            for rows, by_pair in zip(self._blocks, second_derivatives, strict=True):
                for (a, b), weights in zip(self.pairs, by_pair, strict=True):
                    block = weighted_gram(self.matrices[a][rows], weights, self.matrices[b][rows])
                    matrix[self.slices[a], self.slices[b]] -= block
                    if a != b:
                        matrix[self.slices[b], self.slices[a]] -= block.T
            return matrix

        return Evaluation(total, gradient, curvature)
