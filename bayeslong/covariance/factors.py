"""Subjects' covariance factors L, and the expected information that follows from them.

Subjects with the same number of visits are worked on together, so that one long series does not
slow the short ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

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


def _exclusive_scan(values: Array, ufunc: np.ufunc) -> Array:
    """The running sum or product of the earlier entries of each row."""
    result = np.full_like(values, ufunc.identity)
    ufunc.accumulate(values[..., :-1], axis=-1, out=result[..., 1:])
    return result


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

    @cached_property
    def _sines(self) -> tuple[Array, Array]:
        """sin(phi), and the product of the sines before each in its row."""
        sines = np.sin(self.phi)
        return sines, _exclusive_scan(sines, np.multiply)

    @cached_property
    def _unscaled_factor(self) -> Array:
        """L without its scale: T for hpc, I + Phi for acd, and (I - Phi)^-1 for mcd."""
        if self.structure == "hpc":
            return np.cos(self.phi) * self._sines[1]
        identity = np.eye(self.phi.shape[-1])
        return identity + self.phi if self.structure == "acd" else _inverse(identity - self.phi)

    @cached_property
    def factor(self) -> Array:
        """L, shaped (n, m, m)."""
        scale = self.sigma[:, None, :] if self.structure == "mcd" else self.sigma[:, :, None]
        return self._unscaled_factor * scale

    @cached_property
    def whitener(self) -> Array:
        """The inverse of L."""
        if self.structure == "mcd":
            return (np.eye(self.phi.shape[-1]) - self.phi) / self.sigma[:, :, None]
        return _inverse(self.factor)

    def relative_changes(self, z: Array, w: Array) -> Array:
        """L^-1 dL, for changes z (a, n, m) in the log-variance and then w (b, n, m, m) in phi."""
        if self.structure == "mcd":
            scaling = 0.5 * z[..., None] * np.eye(z.shape[-1])
            return np.concatenate([scaling, w @ self.factor / self.sigma[:, :, None]])
        if self.structure == "hpc":
            sines, products = self._sines
            cotangents = np.cos(self.phi) / np.where(sines == 0, 1.0, sines)
            w = (
                self._unscaled_factor * _exclusive_scan(cotangents * w, np.add)
                - products * sines * w
            )
        changes = [0.5 * z[..., None] * self.factor, self.sigma[:, :, None] * w]
        return self.whitener @ np.concatenate(changes)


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

    def batches(self, width: int = 1) -> Iterator[CovarianceFactors]:
        """The factors of all the subjects, in batches: see `Panel.batches`."""
        for subjects, _ in self.panel.batches(width):
            yield self.factors(subjects)

    def expected_information(self, x: Array, z: Array, w: Array) -> Array:
        """The information for the coefficients of the mean, log-variance and phi.

        `x`, `z` and `w` are the derivatives of those three by their coefficients. With
        A = L^-1 dL, the covariance parameters have I_ab = tr(A_a A_b') + tr(A_a A_b), and they
        are orthogonal to the mean's.
        """
        count = z.shape[1] + w.shape[1]
        of_mean, of_covariance = np.zeros((x.shape[1],) * 2), np.zeros((count, count))
        with np.errstate(all="ignore"):
            for batch in self.batches(max(count, 1)):
                (subjects, size), rows = batch.rows.shape, batch.rows
                whitened = (batch.whitener @ x[rows]).reshape(rows.size, x.shape[1])
                of_mean += whitened.T @ whitened
                a = batch.relative_changes(z.T[:, rows], _triangles(w.T[:, batch.pairs], size))
                # A is triangular, so tr(A_a A_b) counts its diagonal a second time.
                a[..., range(size), range(size)] *= np.sqrt(2.0)
                a = a.reshape(count, subjects * size * size)
                of_covariance += a @ a.T
        return block_diag(of_mean, of_covariance)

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
