"""One factor's effects as a function of standardised ones, and the gradient of that.

Suppose that a level's log-likelihood is ``s (p'b - b'P b / 2)``, where the score p falls linearly
with what is already in the predictor. Then u, in b = L u, has the posterior precision
``Q = I + s L'P L = C C'`` and the mean ``Q^-1 s L'p``. The standardised z is C'(u - that mean).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.engine.kernels import KernelOp, kernel
from bayeslong.random_effects.design import GroupingFactor


@kernel
def _effects(
    z: Array,
    root: Array,
    eta: Array,
    relative_precision: Array,
    score: Array,
    precision: Array,
    weighted: Array,
    columns: Array,
    codes: Indices,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The predictor with the effects, each level's log prior of z, then b, u, C and p."""
    (levels, q), s = z.shape, relative_precision[0]
    p, factor = score.copy(), np.zeros((levels, q, q))
    b, u, logs = np.zeros((levels, q)), np.zeros((levels, q)), np.zeros(levels)
    for i in range(len(eta)):
        for a in range(q):
            p[codes[i], a] -= weighted[i, a] * eta[i]
    for g in range(levels):
        for a in range(q):
            for c in range(a + 1):
                total = 1.0 if a == c else 0.0
                for j in range(a, q):
                    for k in range(c, q):
                        total += s * root[j, a] * precision[g, j, k] * root[k, c]
                for k in range(c):
                    total -= factor[g, a, k] * factor[g, c, k]
                factor[g, a, c] = np.sqrt(total) if a == c else total / factor[g, c, c]
            total = 0.0
            for k in range(q):
                total += s * root[k, a] * p[g, k] if k >= a else -factor[g, a, k] * u[g, k]
            u[g, a] = total / factor[g, a, a]
        for a in range(q - 1, -1, -1):
            total = u[g, a] + z[g, a]
            for k in range(a + 1, q):
                total -= factor[g, k, a] * u[g, k]
            u[g, a] = total / factor[g, a, a]
            logs[g] -= 0.5 * (u[g, a] ** 2 + np.log(2 * np.pi)) + np.log(factor[g, a, a])
            for k in range(a, q):
                b[g, k] += root[k, a] * u[g, a]
    result = eta.copy()
    for i in range(len(eta)):
        for a in range(q):
            result[i] += columns[i, a] * b[codes[i], a]
    return result, logs, b, u, factor, p


@kernel
def _reverse(
    by_eta: Array,
    by_logs: Array,
    by_b: Array,
    u: Array,
    factor: Array,
    p: Array,
    z: Array,
    root: Array,
    relative_precision: Array,
    precision: Array,
    weighted: Array,
    columns: Array,
    codes: Indices,
) -> tuple[Array, Array, Array, Array]:
    """The cotangents of z, L, the predictor and s."""
    (levels, q), s = z.shape, relative_precision[0]
    by_z, by_p, by_b = np.zeros((levels, q)), np.zeros((levels, q)), by_b.copy()
    by_root, by_s = np.zeros((q, q)), np.zeros(1)
    inverse, by_q, t, r = np.zeros((q, q)), np.zeros((q, q)), np.zeros(q), np.zeros(q)
    for i in range(len(by_eta)):
        for a in range(q):
            by_b[codes[i], a] += columns[i, a] * by_eta[i]
    for g in range(levels):
        for a in range(q):
            total, t[a], r[a] = -by_logs[g] * u[g, a], 0.0, 0.0
            for k in range(a, q):
                total += root[k, a] * by_b[g, k]
                t[a] += factor[g, k, a] * u[g, k]
                by_root[k, a] += by_b[g, k] * u[g, a]
            for k in range(a):
                total -= factor[g, a, k] * by_z[g, k]
            by_z[g, a] = total / factor[g, a, a]
            for c in range(a + 1):
                total = 1.0 if a == c else 0.0
                for k in range(c, a):
                    total -= factor[g, a, k] * inverse[k, c]
                inverse[a, c] = total / factor[g, a, a]
                r[c] += inverse[a, c] * by_z[g, a]
        # Through the Cholesky factor (Murray 2016); by_q is twice the cotangent of Q.
        by_q[:] = 0.0
        for a in range(q):
            for c in range(a + 1):
                entry = -t[a] * by_z[g, c] - by_z[g, a] * (t[c] - z[g, c])
                entry = (entry - by_logs[g]) / 2 if a == c else entry
                for j in range(a + 1):
                    for k in range(c + 1):
                        by_q[j, k] += entry * inverse[a, j] * inverse[c, k]
                        by_q[k, j] += entry * inverse[a, j] * inverse[c, k]
        for a in range(q):
            for c in range(a + 1):
                total = 0.0
                for j in range(q):
                    for k in range(j + 1):
                        total += precision[g, a, j] * root[j, k] * by_q[k, c]
                by_root[a, c] += s * (total + p[g, a] * r[c])
                by_s[0] += root[a, c] * (total / 2 + p[g, a] * r[c])
                by_p[g, a] += s * root[a, c] * r[c]
    result = by_eta.copy()
    for i in range(len(by_eta)):
        for a in range(q):
            result[i] -= weighted[i, a] * by_p[codes[i], a]
    return by_z, by_root, result, by_s


class _Reverse(KernelOp):
    loop, ndims = staticmethod(_reverse), (2, 2, 1, 1)


class _Effects(KernelOp):
    loop, ndims = staticmethod(_effects), (1, 1, 2, 2, 3, 2)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        z, root, _, relative_precision, _, *data = inputs
        gradients = _Reverse()(*cotangents[:3], *outputs[3:], z, root, relative_precision, *data)
        return [x.type.filter_variable(y) for x, y in zip(inputs, gradients, strict=False)]


@dataclass(frozen=True)
class StandardisedEffects:
    """One factor, with P in `precision`, and p as `score` less `weighted` times the predictor.

    Its methods take L, the predictor so far, and s as a vector of one number.
    """

    factor: GroupingFactor
    score: Array
    precision: Array
    weighted: Array

    @cached_property
    def _data(self) -> list[Any]:
        data = self.score, self.precision, self.weighted, self.factor.columns, self.factor.codes
        return [np.ascontiguousarray(x) for x in data]

    @cached_property
    def _constants(self) -> list[Tensor]:
        """Made once, so that the prior and the likelihood can share one evaluation."""
        return [pt.constant(x) for x in self._data]

    def tensors(self, z: Tensor, *given: Tensor) -> list[Tensor]:
        """The predictor with the effects, each level's log prior density of z, and the effects."""
        return _Effects()(z, *given, *self._constants)[:3]

    def standardised(self, u: Array, *given: Array) -> Array:
        """The z that gives these u."""
        arrays = [np.require(x, float, ["C", "W"]) for x in (np.zeros(u.shape), *given)]
        mean, factor = _effects(*arrays, *self._data)[3:5]
        return np.einsum("lab,la->lb", factor, u - mean)
