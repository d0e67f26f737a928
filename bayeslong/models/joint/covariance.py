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
from bayeslong.design.panel import Panel
from bayeslong.models.joint.density import linked_whiten


@cache
def _below(size: int) -> tuple[Indices, ...]:
    return np.tril_indices(size, -1)


def _triangles(values: Array, size: int) -> Array:
    """Strictly lower-triangular matrices, from their entries on the last axis."""
    matrices = np.zeros((*values.shape[:-1], size, size))
    later, earlier = _below(size)
    matrices[..., later, earlier] = values
    return matrices


def _before(values: Array, ufunc: np.ufunc) -> Array:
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
class Batch:
    """Subjects with m visits each: their sorted rows (n, m), pairs, sigma and phi (n, m, m)."""

    structure: str
    rows: Indices
    pairs: Indices
    sigma: Array
    phi: Array

    @cached_property
    def _sines(self) -> tuple[Array, Array]:
        sines = np.sin(self.phi)
        return sines, _before(sines, np.multiply)

    @cached_property
    def _unit(self) -> Array:
        """L without its scale: T for hpc, I + Phi for acd, and (I - Phi)^-1 for mcd."""
        if self.structure == "hpc":
            return np.cos(self.phi) * self._sines[1]
        identity = np.eye(self.phi.shape[-1])
        return identity + self.phi if self.structure == "acd" else _inverse(identity - self.phi)

    @cached_property
    def factor(self) -> Array:
        """L, shaped (n, m, m)."""
        lagged = self.structure == "mcd"
        return self._unit * (self.sigma[:, None, :] if lagged else self.sigma[:, :, None])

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
            w = self._unit * _before(cotangents * w, np.add) - products * sines * w
        changes = [0.5 * z[..., None] * self.factor, self.sigma[:, :, None] * w]
        return self.whitener @ np.concatenate(changes)


def batch_of(
    structure: str, panel: Panel, log_variance: Array, phi: Array, members: Indices
) -> Batch:
    """The batch of some subjects who have the same number of visits."""
    size = int(panel.sizes[members[0]])
    rows = panel.starts[members, None] + np.arange(size)
    pairs = panel.pair_starts[members, None] + np.arange(size * (size - 1) // 2)
    sigma = np.exp(0.5 * log_variance[rows])
    return Batch(structure, rows, pairs, sigma, _triangles(phi[pairs], size))


def batches(
    structure: str, panel: Panel, log_variance: Array, phi: Array, width: int = 1
) -> Iterator[Batch]:
    """All the subjects of `panel`, in batches."""
    for members, _ in panel.batches(width):
        yield batch_of(structure, panel, log_variance, phi, members)


def expected_information(
    structure: str, panel: Panel, log_variance: Array, phi: Array, x: Array, z: Array, w: Array
) -> Array:
    """The information for the coefficients of the mean, log-variance and phi.

    `x`, `z` and `w` are the derivatives of those three by their coefficients. With A = L^-1 dL, the
    covariance parameters have I_ab = tr(A_a A_b') + tr(A_a A_b), and none with the mean's.
    """
    count = z.shape[1] + w.shape[1]
    mean, spread = np.zeros((x.shape[1],) * 2), np.zeros((count, count))
    with np.errstate(all="ignore"):
        for batch in batches(structure, panel, log_variance, phi, max(count, 1)):
            (subjects, size), rows = batch.rows.shape, batch.rows
            whitened = (batch.whitener @ x[rows]).reshape(rows.size, x.shape[1])
            mean += whitened.T @ whitened
            changes = batch.relative_changes(z.T[:, rows], _triangles(w.T[:, batch.pairs], size))
            changes[..., range(size), range(size)] *= np.sqrt(2.0)
            changes = changes.reshape(count, subjects * size * size)
            spread += changes @ changes.T
    return block_diag(mean, spread)


def moments(structure: str, panel: Panel, log_variance: Array, phi: Array) -> tuple[Array, Array]:
    """The variance of each sorted row, and the correlation of each pair."""
    variance, correlation = np.empty(len(log_variance)), np.empty(len(phi))
    for batch in batches(structure, panel, log_variance, phi):
        variance[batch.rows] = (batch.factor**2).sum(axis=2)
        unit = batch.factor / np.sqrt(variance[batch.rows])[:, :, None]
        later, earlier = _below(batch.rows.shape[1])
        correlation[batch.pairs] = (unit @ unit.swapaxes(1, 2))[:, later, earlier]
    return variance, correlation


def colour(structure: str, panel: Panel, log_variance: Array, phi: Array, e: Array) -> Array:
    """L e, the residuals whose whitened values are `e`."""
    if structure == "mcd":
        # (I - Phi)^-1 is the whitening matrix of the moving-average structure with -phi.
        scaled, flat = e * np.exp(0.5 * log_variance), np.zeros(len(e))
        return linked_whiten("acd")(scaled, flat, -phi, panel.starts)[0]
    later, earlier = panel.pairs
    diagonal = np.ones(len(e))
    if structure == "hpc":
        sines, phi = np.sin(phi), np.cos(phi)
        for pairs in panel.pairs_by_visit:
            phi[pairs] *= diagonal[later[pairs]]
            diagonal[later[pairs]] *= sines[pairs]
    return np.exp(0.5 * log_variance) * (
        diagonal * e + np.bincount(later, phi * e[earlier], len(e))
    )
