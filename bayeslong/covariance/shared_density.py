"""The log-density of subjects who share covariance matrices, each of which is factored once.

The flat array `entries` holds the matrices as `Patterns` lays them out, and only their lower
triangles are read. Subject i has the rows from ``starts[i]`` and the matrix from
``bounds[codes[i]]``. A matrix that is not positive definite gives NaN.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.covariance.density import whitened_log_density
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.covariance.patterns import Patterns
from bayeslong.engine.kernels import KernelOp, kernel
from bayeslong.engine.linker import Linked, link


@kernel
def _forward(
    entries: Array, values: Array, starts: Indices, codes: Indices, bounds: Indices
) -> tuple[Array, Array, Array]:
    factors = np.zeros_like(entries)
    for s in range(len(bounds) - 1):
        m = round(np.sqrt(bounds[s + 1] - bounds[s]))
        for j in range(m):
            row = bounds[s] + j * m
            for k in range(j + 1):
                other, rest = bounds[s] + k * m, entries[row + k]
                for t in range(k):
                    rest -= factors[row + t] * factors[other + t]
                factors[row + k] = np.sqrt(rest) if j == k else rest / factors[other + k]
    whitened, diagonal = values.copy(), np.empty(len(values))
    for i in range(len(codes)):
        first, m = starts[i], starts[i + 1] - starts[i]
        for j in range(m):
            row = bounds[codes[i]] + j * m
            for k in range(j):
                for c in range(values.shape[1]):
                    whitened[first + j, c] -= factors[row + k] * whitened[first + k, c]
            diagonal[first + j] = factors[row + j]
            for c in range(values.shape[1]):
                whitened[first + j, c] /= factors[row + j]
    return whitened, diagonal, factors


@kernel
def _backward(
    starts: Indices,
    codes: Indices,
    bounds: Indices,
    whitened: Array,
    factors: Array,
    by_whitened: Array,
    by_diagonal: Array,
    by_factors: Array,
) -> tuple[Array, Array]:
    """The reverse pass: from the gradients by the results to those by `entries` and `values`."""
    by_values, by_entries = by_whitened.copy(), by_factors.copy()
    for i in range(len(codes)):
        first, m = starts[i], starts[i + 1] - starts[i]
        for j in range(m - 1, -1, -1):
            row = bounds[codes[i]] + j * m
            by_entries[row + j] += by_diagonal[first + j]
            for c in range(whitened.shape[1]):
                by_values[first + j, c] /= factors[row + j]
                by_entries[row + j] -= by_values[first + j, c] * whitened[first + j, c]
            for k in range(j):
                for c in range(whitened.shape[1]):
                    by_entries[row + k] -= by_values[first + j, c] * whitened[first + k, c]
                    by_values[first + k, c] -= by_values[first + j, c] * factors[row + k]
    for s in range(len(bounds) - 1):
        m = round(np.sqrt(bounds[s + 1] - bounds[s]))
        for j in range(m - 1, -1, -1):
            row = bounds[s] + j * m
            for k in range(j, -1, -1):
                other = bounds[s] + k * m
                by_rest = by_entries[row + k] / (factors[other + k] * (2.0 if j == k else 1.0))
                by_entries[other + k] -= by_rest * factors[row + k] if k < j else 0.0
                by_entries[row + k] = by_rest
                for t in range(k):
                    by_entries[row + t] -= by_rest * factors[other + t]
                    by_entries[other + t] -= by_rest * factors[row + t]
    return by_entries, by_values


class _WhitenSharedReverse(KernelOp):
    loop, ndims = staticmethod(_backward), (1, 2)


class WhitenShared(KernelOp):
    """From (entries, values, starts, codes, bounds) to L^-1 values, every L_jj, and every L."""

    loop, ndims = staticmethod(_forward), (2, 1, 1)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return _WhitenSharedReverse()(*inputs[2:], outputs[0], outputs[2], *cotangents)


def log_density(entries: Tensor, residuals: Tensor, *layout: Tensor) -> Tensor:
    """That of each row given its subject's earlier rows. `layout` is (starts, codes, bounds)."""
    whitened, diagonal, _ = WhitenShared()(entries, residuals[:, None], *layout)
    return whitened_log_density(whitened.sum(axis=1), pt.log(diagonal))


def log_determinant(matrix: Tensor) -> Tensor:
    """That of one positive definite matrix."""
    ends = np.arange(2) * matrix.shape[0]
    diagonal = WhitenShared()(matrix.ravel(), matrix[:, :0], ends, np.zeros(1, np.intp), ends**2)[1]
    return 2 * pt.log(diagonal).sum()


@cache
def linked_whiten() -> Linked:
    """`WhitenShared` on arrays."""
    inputs = [pt.dvector("entries"), pt.dmatrix("values"), *pt.lvectors(3)]
    return link(inputs, WhitenShared()(*inputs))


def subject_covariances(patterns: Patterns, entries: Array, weights: Array) -> SubjectCovariances:
    """Each subject's own factor, with its sorted rows divided by the roots of their `weights`."""
    panel = patterns.panel
    _, diagonal, factors = linked_whiten()(entries, np.empty((len(weights), 0)), *patterns.layout)
    phi = factors[patterns.places(*panel.pairs)] / diagonal[panel.pairs[0]]
    return SubjectCovariances("acd", panel, np.log(diagonal**2 / weights), phi)
