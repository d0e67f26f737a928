"""Which columns of a matrix are independent, and coordinates in which they are orthonormal."""

import numpy as np
from scipy.linalg import lapack

from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import inverse_root, qr_triangle

#: A column is aliased when the earlier ones leave less than this share of its length.
TOLERANCE = 1e-10
#: The Gram matrix, whose condition number is that of X squared, keeps enough digits while the
#: inverse root of its correlations has no entry above this.
_LARGEST_INVERSE_ROOT = 1e3
#: A penalised block that the free columns span is scaled as if this share of it were left.
_LEAST_REMAINDER = 1e-8
#: Keeps the scale of a block of zeros finite.
_TINY = 1e-300
#: A column takes part in a combination if its share is above this fraction of the largest.
_LEAST_SHARE = 1e-6


def triangle(matrix: Array) -> Array:
    """R with R'R = X'X. The Gram matrix serves if it is well conditioned, and QR if not."""
    gram = matrix.T @ matrix
    scale = np.sqrt(np.diag(gram))
    if scale.all() and np.isfinite(scale).all():
        root = inverse_root(gram / np.outer(scale, scale))
        if root is not None and np.abs(root).max(initial=0.0) < _LARGEST_INVERSE_ROOT:
            return np.linalg.cholesky(gram).T
    return np.linalg.qr(matrix, mode="r")


def independent(matrix: Array) -> Indices:
    """The columns that are not combinations of earlier ones."""
    rows, size = matrix.shape
    if rows >= size:
        remainders = np.abs(qr_triangle(matrix).diagonal())
        if (remainders > TOLERANCE * np.linalg.norm(matrix, axis=0)).all():
            return np.arange(size)
    orthonormal = np.empty((rows, min(rows, size)), order="F")
    selected: list[int] = []
    for k, column in enumerate(matrix.T):
        length, basis = np.linalg.norm(column), orthonormal[:, : len(selected)]
        for _ in range(2):  # a second pass removes the rounding error of the first
            column = column - basis @ (basis.T @ column)
        if (rest := np.linalg.norm(column)) > TOLERANCE * length and len(selected) < rows:
            orthonormal[:, len(selected)] = column / rest
            selected.append(k)
    return np.array(selected, dtype=np.intp)


def partners(matrix: Array, column: int, selected: Indices) -> Indices:
    """The `selected` columns of which `column` is a combination."""
    lengths = np.linalg.norm(matrix[:, selected], axis=0)
    shares = np.linalg.lstsq(matrix[:, selected] / lengths, matrix[:, column], rcond=None)[0]
    return selected[np.abs(shares) > _LEAST_SHARE * np.abs(shares).max(initial=0.0)]


def all_but(size: int, blocks: list[Indices]) -> Indices:
    """Those of so many columns that are in none of the `blocks`."""
    kept = np.ones(size, dtype=bool)
    for block in blocks:
        kept[block] = False
    return np.flatnonzero(kept)


def orthonormalizer(factor: Array, rows: int, blocks: list[Indices]) -> Array:
    """T such that the free columns of X T are orthogonal, with a mean square of one.

    `factor` is the `triangle` of X. Each penalised block is made orthogonal to the free columns
    and scaled as a whole, so that its penalty is still a sum of squares.
    """
    size = factor.shape[1]
    free = all_but(size, blocks)
    q, r = np.linalg.qr(factor[:, free]) if blocks else (np.empty(0), qr_triangle(factor))
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)
    inverse = lapack.dtrtri(r * signs[:, None])[0] if len(free) else r
    transform = np.zeros((size, size))
    transform[np.ix_(free, free)] = inverse * np.sqrt(rows)
    for block in blocks:
        shared = (q * signs).T @ factor[:, block]
        rest = factor[:, block] - (q * signs) @ shared
        length = np.linalg.norm(rest) + _LEAST_REMAINDER * np.linalg.norm(factor[:, block])
        scale = np.sqrt(rows * len(block)) / (length + _TINY)
        transform[block, block] = scale
        transform[np.ix_(free, block)] = -scale * inverse @ shared
    return transform
