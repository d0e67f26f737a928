"""Subjects' covariance factors L, and the variances and correlations that follow from them.

Subjects with the same number of visits are worked on together, so that one long series does not
slow the short ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.covariance.density import linked_whiten
from bayeslong.design.panel import Panel


@cache
def _lower_indices(size: int) -> tuple[Indices, ...]:
    return np.tril_indices(size, -1)


def _triangles(values: Array, size: int) -> Array:
    """Strictly lower-triangular matrices, from their entries on the last axis."""
    matrices = np.zeros((*values.shape[:-1], size, size))
    later, earlier = _lower_indices(size)
    matrices[..., later, earlier] = values
    return matrices


def _inverse(lower: Array) -> Array:
    """Invert lower-triangular matrices by substitution, which never fails on a singular one."""
    inverse, size = np.zeros_like(lower), lower.shape[-1]
    for j in range(size):
        inverse[:, j, :j] = -(lower[:, j, None, :j] @ inverse[:, :j, :j])[:, 0]
        inverse[:, j, j] = 1.0
        inverse[:, j, : j + 1] /= lower[:, j, j, None]
    return inverse


@dataclass
class CovarianceFactors:
    """The factors L of n subjects with m visits each.

    `rows` (n, m) and `pairs` (n, m (m - 1) / 2) number their sorted rows and pairs of visits.
    `sigma` is shaped (n, m), and `phi` holds strictly lower triangles, shaped (n, m, m).
    """

    structure: str
    rows: Indices
    pairs: Indices
    sigma: Array
    phi: Array

    def _unscaled_factor(self) -> Array:
        """L without its scale: T for hpc, I + Phi for acd, and (I - Phi)^-1 for mcd."""
        if self.structure == "hpc":
            cosines = np.cos(self.phi)
            cosines[..., 1:] *= np.cumprod(np.sin(self.phi[..., :-1]), axis=-1)
            return cosines
        identity = np.eye(self.phi.shape[-1])
        return identity + self.phi if self.structure == "acd" else _inverse(identity - self.phi)

    @cached_property
    def factor(self) -> Array:
        """L, shaped (n, m, m)."""
        scale = self.sigma[:, None, :] if self.structure == "mcd" else self.sigma[:, :, None]
        return self._unscaled_factor() * scale


@dataclass(frozen=True)
class SubjectCovariances:
    """Each subject's covariance L L', from the `log_variance` of sorted rows and `phi` of pairs."""

    structure: str
    panel: Panel
    log_variance: Array
    phi: Array

    def factors(self, subjects: Indices) -> CovarianceFactors:
        """The factors of some subjects who have the same number of visits."""
        panel = self.panel
        size = int(panel.sizes[subjects[0]])
        rows = panel.starts[subjects, None] + np.arange(size)
        pairs = panel.pair_starts[subjects, None] + np.arange(size * (size - 1) // 2)
        sigma, phi = np.exp(0.5 * self.log_variance[rows]), _triangles(self.phi[pairs], size)
        return CovarianceFactors(self.structure, rows, pairs, sigma, phi)

    def batches(self) -> Iterator[CovarianceFactors]:
        """The factors of all the subjects, in batches: see `Panel.batches`."""
        for subjects, _ in self.panel.batches():
            yield self.factors(subjects)

    def variances(self) -> Array:
        """The variance of each sorted row."""
        variance = np.exp(self.log_variance)
        if self.structure != "hpc":
            for batch in self.batches():
                variance[batch.rows] = (batch.factor**2).sum(axis=2)
        return variance

    def moments(self) -> tuple[Array, Array]:
        """The variance of each sorted row, and the correlation of each pair."""
        variance, correlation = np.empty(len(self.log_variance)), np.empty(len(self.phi))
        for batch in self.batches():
            variance[batch.rows] = (batch.factor**2).sum(axis=2)
            unit_rows = batch.factor / np.sqrt(variance[batch.rows])[:, :, None]
            later, earlier = _lower_indices(batch.rows.shape[1])
            correlation[batch.pairs] = (unit_rows @ unit_rows.swapaxes(1, 2))[:, later, earlier]
        return variance, correlation

    def whiten(self, residuals: Array) -> Array:
        """L^-1 times the `residuals` of the sorted rows."""
        whiten = linked_whiten(self.structure)
        return whiten(residuals, self.log_variance, self.phi, self.panel.starts)[0]

    def unwhiten(self, e: Array) -> Array:
        """L e, the residuals whose whitened values are `e`."""
        panel, sigma, phi = self.panel, np.exp(0.5 * self.log_variance), self.phi
        if self.structure == "mcd":
            # (I - Phi)^-1 is the whitening matrix of the moving-average structure with -phi.
            return SubjectCovariances("acd", panel, np.zeros(len(e)), -phi).whiten(e * sigma)
        later, earlier = panel.pairs
        diagonal, off_diagonal = np.ones(len(e)), phi
        if self.structure == "hpc":
            sines, off_diagonal = np.sin(phi), np.cos(phi)
            for pairs in panel.pairs_by_visit:
                off_diagonal[pairs] *= diagonal[later[pairs]]
                diagonal[later[pairs]] *= sines[pairs]
        return sigma * (diagonal * e + np.bincount(later, off_diagonal * e[earlier], len(e)))
