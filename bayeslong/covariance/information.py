"""The expected information of subjects whose covariance is L L'.

With A = L^-1 dL for each coefficient of the covariance, I_ab = tr(A_a A_b') + tr(A_a A_b). Those
coefficients are orthogonal to the mean's, whose information is that of L^-1 X.

A kernel takes x, z and w, the derivatives of the mean, the log-variance and phi by their
coefficients. It overwrites x with L^-1 x, and fills in the entries of A on the `diagonal` and
`below` it, with a column for each coefficient of z and then of w.
"""

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.engine.kernels import kernel
from bayeslong.engine.linalg import block_diagonal


@kernel
def _by_substitution(
    starts: Indices,
    sigma: Array,
    entries: tuple[Array, Array, Array, Array],
    x: Array,
    z: Array,
    w: Array,
    diagonal: Array,
    below: Array,
) -> None:
    """For L_jk = sigma_j c_jk prod_{l<k} s_jl, with c_jj = 1, as in `density`.

    `entries` holds c, s, and the derivatives of c and of log s by phi.
    """
    (c, s, dc, dlog_s), count, first_of_w = entries, diagonal.shape[1], z.shape[1]
    pair = 0
    for i in range(len(starts) - 1):
        first, subjects_pairs = starts[i], pair
        for j in range(first, starts[i + 1]):
            # Along the row, `diagonal` holds the derivatives of the log of the running product.
            product, own_pairs, earlier_pairs = sigma[j], pair, subjects_pairs
            for a in range(first_of_w):
                diagonal[j, a] = 0.5 * z[j, a]
            for k in range(first, j):
                # Row j of dL, less L_jk times row k of A.
                entry = product * c[pair]
                for a in range(count):
                    below[pair, a] = entry * (diagonal[j, a] - diagonal[k, a])
                for a in range(first_of_w, count):
                    below[pair, a] += product * dc[pair] * w[pair, a - first_of_w]
                    diagonal[j, a] += dlog_s[pair] * w[pair, a - first_of_w]
                for m in range(k - first):
                    for a in range(count):
                        below[own_pairs + m, a] -= entry * below[earlier_pairs + m, a]
                for a in range(x.shape[1]):
                    x[j, a] -= entry * x[k, a]
                product *= s[pair]
                pair, earlier_pairs = pair + 1, earlier_pairs + k - first
            for m in range(own_pairs, pair):
                for a in range(count):
                    below[m, a] /= product
            for a in range(x.shape[1]):
                x[j, a] /= product


@kernel
def _autoregressive(
    starts: Indices,
    sigma: Array,
    phi: Array,
    x: Array,
    z: Array,
    w: Array,
    diagonal: Array,
    below: Array,
) -> None:
    """For L^-1 = D^-1 (I - Phi), where A = D^-1 dPhi (I - Phi)^-1 D below the diagonal."""
    first_of_w, end = z.shape[1], len(phi)
    for i in range(len(starts) - 2, -1, -1):
        first = starts[i]
        for j in range(starts[i + 1] - 1, first - 1, -1):
            own_pairs = earlier_pairs = end = end - (j - first)
            for a in range(first_of_w):
                diagonal[j, a] = 0.5 * z[j, a]
            for k in range(j - 1, first - 1, -1):
                pair, earlier_pairs = own_pairs + k - first, earlier_pairs - (k - first)
                for a in range(first_of_w, below.shape[1]):
                    solved = below[pair, a] + w[pair, a - first_of_w]
                    for m in range(k - first):
                        below[own_pairs + m, a] += solved * phi[earlier_pairs + m]
                    below[pair, a] = solved * sigma[k] / sigma[j]
                for a in range(x.shape[1]):
                    x[j, a] -= phi[pair] * x[k, a]
            for a in range(x.shape[1]):
                x[j, a] /= sigma[j]


def _entries(structure: str, phi: Array) -> tuple[Array, Array, Array, Array]:
    if structure == "acd":
        return phi, np.ones_like(phi), np.ones_like(phi), np.zeros_like(phi)
    cosines, sines = np.cos(phi), np.sin(phi)
    return cosines, sines, -sines, cosines / sines


def expected_information(covariances: SubjectCovariances, x: Array, z: Array, w: Array) -> Array:
    """The information for the coefficients of the mean, the log-variance and phi."""
    count, structure = z.shape[1] + w.shape[1], covariances.structure
    of_mean, of_covariance = np.zeros((x.shape[1],) * 2), np.zeros((count, count))
    with np.errstate(all="ignore"):
        for rows, pairs, starts in covariances.panel.runs():
            sigma, phi = np.exp(0.5 * covariances.log_variance[rows]), covariances.phi[pairs]
            whitened = np.array(x[rows], order="C")
            diagonal, below = np.zeros((len(sigma), count)), np.zeros((len(phi), count))
            arrays = whitened, *map(np.ascontiguousarray, (z[rows], w[pairs])), diagonal, below
            if structure == "mcd":
                _autoregressive(starts, sigma, phi, *arrays)
            else:
                _by_substitution(starts, sigma, _entries(structure, phi), *arrays)
            of_mean += whitened.T @ whitened
            # A is triangular, so tr(A_a A_b) counts its diagonal a second time.
            of_covariance += 2.0 * diagonal.T @ diagonal + below.T @ below
    return block_diagonal(of_mean, of_covariance)
