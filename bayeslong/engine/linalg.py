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


def made_positive(matrix: Array, floor: float = 1e-8) -> Array:
    """`matrix` with each eigenvalue made positive and at least `floor` times the largest."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.maximum(scale, 1e-8 * scale.max(initial=0.0) + 1e-150)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    values = np.maximum(np.abs(values), floor * max(np.abs(values).max(), 1.0))
    vectors = vectors * scale[:, None]
    return (vectors * values) @ vectors.T
