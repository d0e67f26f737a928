"""The log-density of subjects whose covariance factors are given, with its recursion as a kernel.

All three structures solve a lower-triangular system for each subject:

    e_j = (u_j - sum_{k<j} P_jk c_jk b_k) / P_jj,    P_jk = prod_{l<k} s_jl

where b is e itself, or u for the autoregressive (modified Cholesky) structure. Rows are sorted by
subject and time; `c` and `s` hold each subject's lower triangle, row by row.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.engine.kernels import KernelOp, kernel
from bayeslong.engine.linker import Linked, link
from bayeslong.families.links import LINKS


@kernel
def _forward(
    u: Array, c: Array, s: Array, starts: Indices, autoregressive: Array
) -> tuple[Array, Array]:
    e, diagonal = np.empty_like(u), np.empty_like(u)
    b, pair = u if autoregressive[0] else e, 0
    for i in range(len(starts) - 1):
        for j in range(starts[i], starts[i + 1]):
            numerator, product = u[j], 1.0
            for k in range(starts[i], j):
                numerator -= product * c[pair] * b[k]
                product *= s[pair]
                pair += 1
            e[j], diagonal[j] = numerator / product, product
    return e, diagonal


@kernel
def _backward(
    u: Array,
    c: Array,
    s: Array,
    starts: Indices,
    autoregressive: Array,
    e: Array,
    de: Array,
    dp: Array,
) -> tuple[Array, Array, Array]:
    """The reverse pass: from the gradients by e and by the diagonal to those by u, c and s."""
    de, du, dc, ds = de.copy(), np.empty_like(u), np.empty_like(c), np.empty_like(c)
    du[:] = 0.0
    b, db, end = u if autoregressive[0] else e, du if autoregressive[0] else de, len(c)
    for i in range(len(starts) - 2, -1, -1):
        for j in range(starts[i + 1] - 1, starts[i] - 1, -1):
            first, product = end - (j - starts[i]), 1.0
            for pair in range(first, end):
                ds[pair] = product  # holds P_jk until the loop below needs it
                product *= s[pair]
            dnumerator = de[j] / product
            dproduct = dp[j] - dnumerator * e[j]
            du[j] += dnumerator
            for pair in range(end - 1, first - 1, -1):
                k, product = starts[i] + pair - first, ds[pair]
                ds[pair], dc[pair] = dproduct * product, -dnumerator * product * b[k]
                db[k] -= dnumerator * product * c[pair]
                dproduct = dproduct * s[pair] - dnumerator * c[pair] * b[k]
            end = first
    return du, dc, ds


class _WhitenReverse(KernelOp):
    loop, ndims = staticmethod(_backward), (1, 1, 1)


class Whiten(KernelOp):
    """From (u, c, s, starts, autoregressive) to e and the diagonal P_jj."""

    loop, ndims = staticmethod(_forward), (1, 1)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return _WhitenReverse()(*inputs, outputs[0], *cotangents)


def whiten(
    structure: str, residual: Tensor, log_variance: Tensor, phi: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor]:
    """L^-1 times the residuals, and the log of the diagonal of L, where L L' is the covariance."""
    scale, autoregressive = pt.exp(-0.5 * log_variance), np.array([float(structure == "mcd")])
    if structure == "hpc":
        e, diagonal = Whiten()(residual * scale, pt.cos(phi), pt.sin(phi), starts, autoregressive)
        return e, 0.5 * log_variance + pt.log(pt.abs(diagonal))
    if structure == "acd":
        e = Whiten()(residual * scale, phi, pt.ones_like(phi), starts, autoregressive)[0]
    else:
        e = scale * Whiten()(residual, phi, pt.ones_like(phi), starts, autoregressive)[0]
    return e, 0.5 * log_variance


def whitened_log_density(e: Tensor, log_diagonal: Tensor, repeats: Tensor = 1.0) -> Tensor:
    """The normal log-density of rows with whitened residuals `e`, given the log of each L_jj.

    A row may stand for several, its `repeats`, whose squared residuals sum to its own.
    """
    return -0.5 * pt.sqr(e) - repeats * (log_diagonal + 0.5 * np.log(2 * np.pi))


def log_density(
    structure: str, residual: Tensor, log_variance: Tensor, phi: Tensor, starts: Tensor
) -> Tensor:
    """The log-density of each row given its subject's earlier rows."""
    return whitened_log_density(*whiten(structure, residual, log_variance, phi, starts))


@cache
def linked_score(structure: str, link_name: str) -> Linked:
    """From y, the three predictors and starts, to the log-likelihood and its gradient by each."""
    y, *predictors = pt.dvectors("y", "mean", "variance", "correlation")
    starts, mean = pt.lvector("starts"), LINKS[link_name].mean(predictors[0])
    total = log_density(structure, y - mean, predictors[1], predictors[2], starts).sum()
    return link([y, *predictors, starts], [total, *pytensor.grad(total, predictors)])


@cache
def linked_whiten(structure: str) -> Linked:
    """`whiten` on arrays."""
    inputs = [*pt.dvectors("residual", "variance", "correlation"), pt.lvector("starts")]
    return link(inputs, whiten(structure, *inputs))
