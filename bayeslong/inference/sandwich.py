"""The sandwich covariance of an estimate that solves a sum of estimating functions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import triangular_root

#: A cluster whose leverage is this close to one determines some coefficient by itself.
FULL_LEVERAGE = 1e-8
#: A robust error under this fraction of the model-based one is rounding noise about zero.
_NO_VARIATION = 1e-6


def cluster_totals(scores: Array, clusters: Indices, count: int | None = None) -> Array:
    """The sums of the rows of `scores` within `clusters`, which are numbered from zero."""
    count = int(clusters.max()) + 1 if count is None else count
    totals = np.empty((count, scores.shape[1]))
    for column, values in enumerate(scores.T):
        totals[:, column] = np.bincount(clusters, values, count)
    return totals


@dataclass(frozen=True)
class Sandwich:
    """The covariance B^-1 (sum of g_i g_i') B^-1 (White 1982; Liang and Zeger 1986).

    Covariances are passed as roots, as in `Estimate`: the covariance is ``root @ root.T``.

    Attributes
    ----------
    model_root
        A root of B^-1, the model-based covariance. B is the information plus any `penalty`.
    scores
        The estimating functions g_i, with one row for each independent cluster.
    penalty
        The diagonal of the splines' penalty matrix. It is added to the sum of g_i g_i' as well as
        to B, so that a curve's band allows for smoothing bias.
    """

    model_root: Array
    scores: Array
    penalty: Array | None = None

    @property
    def _penalty_rows(self) -> Array:
        """Rows whose cross product is the penalty matrix."""
        if self.penalty is None:
            return np.empty((0, len(self.model_root)))
        return np.diag(np.sqrt(self.penalty))[self.penalty > 0]

    def root(self) -> Array:
        """A root of the plain sandwich (HC0 or CR0). It is not finite if `model_root` is not."""
        if not np.isfinite(self.model_root).all():
            return self.model_root
        whitened = np.vstack([self.scores, self._penalty_rows]) @ self.model_root
        return self.model_root @ triangular_root(whitened.T)

    def influence(self) -> Array:
        """B^-1 g_i for each cluster, then rows for any penalty. Their cross product is `root`'s."""
        return np.vstack([self.scores, self._penalty_rows]) @ self.model_root @ self.model_root.T

    def is_degenerate(self) -> bool:
        """Whether the g_i span fewer dimensions than there are coefficients."""
        size = self.model_root.shape[1]
        if not size or not np.isfinite(self.model_root).all():
            return bool(size)
        singular_values = np.linalg.svd(self.scores @ self.model_root, compute_uv=False)
        return bool(len(singular_values) < size or singular_values[-1] < _NO_VARIATION)

    def dfbeta(self, leverages: Iterable[tuple[Indices, Array]]) -> Array:
        """(B - B_i)^-1 g_i: about how far leaving out each cluster would move the estimate.

        `leverages` gives the clusters in batches: their numbers, and a stack of their matrices
        R' B_i R, where R is `model_root` and B_i is the cluster's term of the information.
        The row of a cluster that determines a coefficient by itself is NaN.
        """
        whitened = self.scores @ self.model_root
        changes, identity = np.empty_like(whitened), np.eye(whitened.shape[1])
        for clusters, leverage in leverages:
            remainder = identity - leverage
            singular = np.linalg.eigvalsh(remainder).min(axis=1, initial=1.0) < FULL_LEVERAGE
            remainder[singular] = identity
            changes[clusters] = np.linalg.solve(remainder, whitened[clusters, :, None])[..., 0]
            changes[clusters[singular]] = np.nan
        return changes @ self.model_root.T

    def bias_corrected_root(self, dfbeta: Array) -> Array:
        """A root of the covariance of Mancl and DeRouen (2001), the cross product of `dfbeta`."""
        penalty = self._penalty_rows @ self.model_root @ self.model_root.T
        return triangular_root(np.vstack([dfbeta, penalty]).T)
