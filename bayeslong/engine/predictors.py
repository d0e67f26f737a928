"""Exact Newton steps for a row-wise log-density of several linear predictors."""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import Evaluation
from bayeslong.engine.pointwise import MATRIX_BLOCK, Pointwise, row_blocks


def weighted_gram(left: Array, weights: Array, right: Array) -> Array:
    """``left' diag(weights) right``, a block of rows at a time so that it stays in the cache."""
    return sum(
        (
            left[rows].T @ (right[rows] * weights[rows, None])
            for rows in row_blocks(len(left), MATRIX_BLOCK)
        ),
        np.zeros((left.shape[1], right.shape[1])),
    )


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
        self.constant = {
            name: not np.ndim(offsets[name]) and x.shape[1] == 1 and bool((x == x[0]).all())
            for name, x in matrices.items()
        }
        self.pairs = list(combinations_with_replacement(matrices, 2))
        derivatives = [(), *((name,) for name in matrices), *self.pairs]
        self.function = density.bind(derivatives, list(matrices), fixed)

    def predictors(self, point: Array) -> dict[str, Any]:
        """Each linear predictor at `point`."""
        predictors = {}
        for name, matrix in self.matrices.items():
            eta = (matrix[0] if self.constant[name] else matrix) @ point[self.slices[name]]
            offset = self.offsets[name]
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
        terms, gradient = self.function(*self.predictors(point).values()), np.zeros(len(point))
        with np.errstate(all="ignore"):
            value, *rest = terms if self.weights is None else [x * self.weights for x in terms]
            scores, second_derivatives = rest[: len(self.matrices)], rest[len(self.matrices) :]
            for (name, matrix), score in zip(self.matrices.items(), scores, strict=True):
                gradient[self.slices[name]] += score @ matrix
            total = float(value.sum())

        def curvature() -> Array:
            matrix = np.zeros((len(point), len(point)))
            for (a, b), weights in zip(self.pairs, second_derivatives, strict=True):
                block = weighted_gram(self.matrices[a], weights, self.matrices[b])
                matrix[self.slices[a], self.slices[b]] -= block
                if a != b:
                    matrix[self.slices[b], self.slices[a]] -= block.T
            return matrix

        return Evaluation(total, gradient, curvature)
