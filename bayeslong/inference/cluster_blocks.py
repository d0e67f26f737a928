"""The rows of independent clusters, as stacks of small matrices, for the CR2 sandwich."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices

#: Stands in for a variance that rounds to zero, as that of a fitted probability near one may.
SMALLEST_VARIANCE = 1e-100
#: About this many numbers are held at once in a stack of the clusters' matrices.
_BATCH_CELLS = 500_000
#: A cluster of up to this many rows is quicker to use whole than to project.
_SMALL_CLUSTER = 150
#: The shifts of a projection lie this far apart on the log scale, and reach this far past the
#: eigenvalues of the covariance.
_SHIFT_STEP, _SHIFT_MARGIN = 0.4, 1.5


class ClusterBlocks(NamedTuple):
    """Clusters of n rows each, in a model of p coefficients.

    Attributes
    ----------
    derivatives
        D_i, the derivatives of the means by the coefficients, shaped (clusters, n, p).
    residuals
        e_i, the responses less their means, shaped (clusters, n).
    covariance
        V_i, the fitted or working covariance, shaped (clusters, n, n), or (n, n) if it is shared.
    """

    derivatives: Array
    residuals: Array
    covariance: Array

    def batches(self) -> Iterator["ClusterBlocks"]:
        """The same clusters, a few at a time."""
        count = _batch_size(max(self.derivatives.shape[1:]))
        for first in range(0, len(self.residuals), count):
            some = slice(first, first + count)
            covariance = self.covariance if self.covariance.ndim == 2 else self.covariance[some]
            yield ClusterBlocks(self.derivatives[some], self.residuals[some], covariance)


class SharedEffects(NamedTuple):
    """Rows j and k with the same `levels` covary by ``variance * columns[j] @ columns[k]``.

    The `variance` may be negative, as an exchangeable correlation may.
    """

    levels: Indices
    columns: Array
    variance: float = 1.0


def _batch_size(side: int) -> int:
    return max(_BATCH_CELLS // side**2, 1)


def require_room(rows: int, columns: int) -> None:
    """Refuse a cluster for which CR2 would need several matrices of this shape."""
    what = f"The number of cells that CR2 needs for a cluster of {rows:,} rows"
    enforce_limit("DESIGN_CELLS", 8.0 * rows * columns, what, "Use the plain sandwich.")


def _whole(
    rows: Indices,
    derivatives: Array,
    residuals: Array,
    variances: Array,
    effects: Sequence[SharedEffects],
) -> ClusterBlocks:
    """The clusters whose `rows` are given, shaped (clusters, n)."""
    require_room(rows.shape[1], rows.shape[1])
    covariance = variances[rows, None] * np.eye(rows.shape[1])
    for levels, columns, variance in effects:
        same = levels[rows][:, :, None] == levels[rows][:, None, :]
        covariance += variance * same * (columns[rows] @ columns[rows].swapaxes(1, 2))
    return ClusterBlocks(derivatives[rows], residuals[rows], covariance)


class _LargeCovariance:
    """V = diag(v) + Z diag(k) Z' for the `rows` of one cluster, with Z sparse."""

    def __init__(self, rows: Indices, variances: Array, effects: Sequence[SharedEffects]) -> None:
        sparse = scipy.sparse
        blocks, self.k, self.v = [sparse.csr_array((len(rows), 0))], np.zeros(0), variances[rows]
        for levels, columns, variance in effects:
            codes = np.unique(levels[rows], return_inverse=True)[1]
            for column in columns[rows].T:
                blocks.append(sparse.csr_array((column, (np.arange(len(rows)), codes))))
                self.k = np.r_[self.k, np.full(codes.max() + 1, variance)]
        self.z = sparse.hstack(blocks, format="csr")

    def times(self, values: Array) -> Array:
        return self.v[:, None] * values + self.z @ (self.k[:, None] * (self.z.T @ values))

    def solve(self, shift: float, values: Array) -> Array:
        """(V + shift I)^-1 values, by Woodbury's identity."""
        inverse = 1 / (self.v + shift)[:, None]
        if not len(self.k):
            return inverse * values
        scaled = self.z.multiply(inverse).multiply(self.k).tocsr()
        core = scipy.sparse.identity(len(self.k)) + self.z.T @ scaled
        solved = scipy.sparse.linalg.splu(core.tocsc()).solve(self.z.T @ (inverse * values))
        return inverse * values - scaled @ solved

    def shifts(self) -> Array:
        """Zero, and values that are spread over the range of the eigenvalues of V."""
        largest = self.v + abs(self.z) @ (np.abs(self.k) * abs(self.z).sum(axis=0))
        low, high = np.log([self.v.min(), largest.max()])
        if low == high:
            return np.zeros(0)
        logs = np.arange(low - _SHIFT_MARGIN, high + _SHIFT_MARGIN, _SHIFT_STEP)
        return np.r_[0.0, np.exp(logs)]


def _projected(
    derivatives: Array, residuals: Array, covariance: _LargeCovariance, shifts: Array
) -> ClusterBlocks:
    """One large cluster, in an orthonormal basis of the few directions that CR2 depends on.

    The adjustment needs only smooth functions of V times the columns of D. Those lie, to about
    ten digits, in the rational Krylov space of (V + s I)^-1 D, for s among the `shifts`.
    """
    require_room(len(residuals), derivatives.shape[1] * (len(shifts) + 1) // 2)
    span = [derivatives, *(covariance.solve(shift, derivatives) for shift in shifts)]
    basis = scipy.linalg.qr(np.hstack(span), mode="economic", overwrite_a=True)[0]
    del span
    return ClusterBlocks(
        (basis.T @ derivatives)[None], (residuals @ basis)[None], basis.T @ covariance.times(basis)
    )


def blocks_of(
    clusters: Indices,
    derivatives: Array,
    residuals: Array,
    variances: Array,
    effects: Sequence[SharedEffects] = (),
) -> Iterator[ClusterBlocks]:
    """The blocks of rows whose covariance is their own `variances` plus that of shared `effects`.

    `clusters` numbers each row's cluster from zero. Memory is linear in the rows, however large
    a cluster is.
    """
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts, columns = np.cumsum(sizes) - sizes, derivatives.shape[1]
    for size in np.unique(sizes):
        firsts, count = starts[sizes == size], 1 if size > _SMALL_CLUSTER else _batch_size(size)
        for first in range(0, len(firsts), count):
            rows = order[firsts[first : first + count, None] + np.arange(size)]
            if size > _SMALL_CLUSTER:
                covariance = _LargeCovariance(rows[0], variances, effects)
                if columns * (len(shifts := covariance.shifts()) + 1) < size:
                    yield _projected(derivatives[rows[0]], residuals[rows[0]], covariance, shifts)
                    continue
            yield _whole(rows, derivatives, residuals, variances, effects)
