"""Small dense linear algebra that several stages share."""

import numpy as np
from scipy.linalg import lapack

from bayeslong._typing import Array


def solve_positive(matrix: Array, vector: Array) -> Array | None:
    """Solve by Cholesky, or give None if `matrix` is not positive definite."""
    if not len(matrix):
        return np.zeros_like(vector)
    _, solution, failed = lapack.dposv(matrix, vector)
    return None if failed or not np.isfinite(solution).all() else solution


def inverse_root(matrix: Array) -> Array | None:
    """An upper triangle U with U U' the inverse of `matrix`; None if not positive definite."""
    if not len(matrix):
        return matrix.copy()
    if not np.isfinite(matrix).all():
        return None
    factor, failed = lapack.dpotrf(matrix)
    return None if failed else lapack.dtrtri(factor)[0]


def inverse_root_or_nan(matrix: Array) -> Array:
    """`inverse_root`, with NaN throughout in place of None."""
    root = inverse_root(matrix)
    return np.full_like(matrix, np.nan) if root is None else root


def qr_triangle(matrix: Array) -> Array:
    """The R of the QR decomposition of a small matrix with no more columns than rows."""
    return np.triu(lapack.dgeqrf(matrix)[0][: matrix.shape[1]]) if matrix.size else matrix[:0]


def triangular_root(root: Array) -> Array:
    """A lower-triangular root of ``root @ root.T``, found without squaring."""
    return np.linalg.qr(root.T, mode="r").T


def block_diagonal(*blocks: Array) -> Array:
    """SciPy's ``block_diag`` for matrices, without its checks, which take longer than the rest."""
    matrix = np.zeros((sum(len(x) for x in blocks), sum(x.shape[1] for x in blocks)))
    row = column = 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return matrix


def made_positive(matrix: Array, floor: float = 1e-8) -> Array:
    """`matrix` with each eigenvalue made positive and at least `floor` times the largest."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.maximum(scale, 1e-8 * scale.max(initial=0.0) + 1e-150)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    values = np.maximum(np.abs(values), floor * max(np.abs(values).max(), 1.0))
    vectors = vectors * scale[:, None]
    return (vectors * values) @ vectors.T
