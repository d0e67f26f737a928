"""The priors of a mixed model's variances and effects, in coordinates that have no funnel.

Suppose that a level's log-likelihood is ``p'b - b'P b / 2``. Then u, in b = L u, has the posterior
precision ``Q = I + L'P L = C C'`` and the mean ``Q^-1 L'p``. The coordinates z are C'(u - that
mean), after Tan (2021). So the effects are centred where a level's data are strong, and
non-centred where they are weak.

Matrices of a few rows are written out entry by entry, each a number or a vector over the levels.
PyTensor fuses such arithmetic into a few loops, and so compiles it far sooner than small products.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import betaln

from bayeslong._typing import Array, Tensor
from bayeslong.core.laws import (
    Law,
    Mapped,
    default_transform,
    law_of,
    normal_logp,
    standard_normals,
)
from bayeslong.engine import compat
from bayeslong.random_effects.components import VarianceComponents

#: A matrix by its row and column, of numbers or of tensors. It may leave out zeros.
Entries = dict[tuple[int, int], Any]


def _cholesky(entries: Entries) -> Entries:
    root: Entries = {}
    for a, b in sorted(entries):
        shared = [k for k in range(b) if (a, k) in root and (b, k) in root]
        rest = entries[a, b] - sum(root[a, k] * root[b, k] for k in shared)
        root[a, b] = pt.sqrt(rest) if a == b else rest / root[b, b]
    return root


def _solve(root: Entries, right: Sequence[Any], transposed: bool = False) -> list[Any]:
    solution: dict[int, Any] = {}
    for a in sorted(range(len(right)), reverse=transposed):
        keys = {k: (k, a) if transposed else (a, k) for k in solution}
        known = sum(root[key] * solution[k] for k, key in keys.items() if key in root)
        solution[a] = (right[a] - known) / root[a, a]
    return [solution[a] for a in range(len(right))]


def _entries(matrix: Array) -> Entries:
    return {key: x for key, x in np.ndenumerate(matrix) if x}


def _transposed(matrix: Entries) -> Entries:
    return {(b, a): x for (a, b), x in matrix.items()}


def _product(left: Entries, right: Entries) -> Entries:
    terms: dict[tuple[int, int], list[Any]] = {}
    for (a, j), x in left.items():
        for (k, b), y in right.items():
            if j == k:
                terms.setdefault((a, b), []).append(x * y)
    return {key: sum(rest, first) for key, (first, *rest) in terms.items()}


def _applied(matrix: Entries, vector: Sequence[Any]) -> list[Any]:
    column = _product(matrix, {(a, 0): x for a, x in enumerate(vector)})
    return [column[a, 0] for a in range(len(vector))]


def diagonal_block(matrix: Entries, where: slice) -> Entries:
    """The rows and columns `where`, numbered from zero."""
    first, span = where.start, range(where.start, where.stop)
    return {(a - first, b - first): x for (a, b), x in matrix.items() if a in span and b in span}


def _half_normal(scale: float, pilot: float) -> Law:
    """In coordinates that are like x, but like log(x) far below the `pilot`.

    A plain logarithm would stretch the values near zero into a tail that a sampler crosses slowly.
    """
    unit = pilot / 4

    def at(z: Tensor) -> Mapped:
        value = unit * pt.softplus(z)
        return Mapped(value, normal_logp(value, scale) + np.log(2), np.log(unit) - pt.softplus(-z))

    def coordinates(value: Tensor) -> Tensor:
        return value / unit + pt.log(-pt.expm1(-value / unit))

    return Law(at, coordinates, scale * pt.abs(standard_normals()))


def symmetric_beta(shape: Any) -> Law:
    """The beta distribution on (-1, 1), or a vector of them."""

    def at(z: Tensor) -> Mapped:
        log_rest = np.log(4) - pt.softplus(z) - pt.softplus(-z)  # of 1 - value^2
        logp = (shape - 1) * log_rest - (2 * shape - 1) * np.log(2) - betaln(shape, shape)
        return Mapped(2 * pt.sigmoid(z) - 1, logp.sum(), (log_rest - np.log(2)).sum())

    draw = 2 * compat.pymc().Beta.dist(shape, shape).astype("float64") - 1
    return Law(at, lambda value: pt.log1p(value) - pt.log1p(-value), draw)


def _scaled(law: Law, unit: float) -> Law:
    """The law of a variable over its `unit`."""

    def at(z: Tensor) -> Mapped:
        value, logp, log_jacobian, _ = law.at(z)
        return Mapped(value / unit, logp + np.log(unit), log_jacobian - np.log(unit))

    return Law(at, lambda value: law.coordinates(value * unit), law.draw / unit)


@dataclass(frozen=True)
class Variances:
    """The covariance of all the effects, which is ``B L L' B'`` for the `basis` B.

    The priors are on the standard deviations and partial correlations of L L'. By default those are
    half-normal, and make the correlation matrix uniform (Lewandowski, Kurowicka and Joe 2009).

    Attributes
    ----------
    chosen
        The user's priors, by the position of their parameter.
    pilot
        The pilot's L.
    """

    components: VarianceComponents
    basis: Array
    scale: float
    chosen: Mapping[int, Tensor]
    pilot: Array

    @property
    def _keys(self) -> list[tuple[int, int]]:
        """The entry of a lower triangle for each parameter."""
        first, second = (x.tolist() for x in self.components.pairs)
        return [*((k, k) for k in range(len(self.basis))), *zip(second, first, strict=True)]

    def _laws(self) -> Entries:
        laws, owner = {}, self.components.owner
        for k, (a, b) in enumerate(self._keys):
            if k in self.chosen:
                law = law_of(self.chosen[k], default_transform(self.chosen[k]))
                laws[a, b] = _scaled(law, self.basis[a, a]) if a == b else law
            elif a == b:
                laws[a, b] = _half_normal(self.scale, float(np.linalg.norm(self.pilot[a])))
            else:
                laws[a, b] = symmetric_beta(float((owner[b:] == owner[b]).sum()) / 2)
        return laws

    def _root(self, values: Entries) -> tuple[Entries, Any]:
        """L, from its standard deviations and partial correlations, and the map's log-Jacobian."""
        root, jacobian = {}, 0.0
        for a in range(len(self.basis)):
            rest = values[a, a]
            for b in sorted(b for row, b in values if row == a and b < a):
                shrinkage = pt.sqrt(1 - values[a, b] ** 2)
                jacobian += pt.log(rest / shrinkage)
                root[a, b], rest = rest * values[a, b], rest * shrinkage
            root[a, a] = rest
        return root, jacobian

    def _free_value(self, root: Entries) -> tuple[Tensor, Any]:
        """The free variable at L, and the log-Jacobian of that map."""
        size, owner, scales = len(self.basis), self.components.owner, np.abs(self.basis.diagonal())
        if len(root) == size:
            return scales * pt.stack([root[k, k] for k in range(size)]), np.log(scales).sum()
        whole = _product(_entries(self.basis), root)
        jacobian = size * np.log(2)
        for k, block in enumerate(owner):
            members = np.flatnonzero(owner == block)
            volume = np.linalg.slogdet(self.basis[np.ix_(members, members)])[1]
            jacobian += int((members >= k).sum()) * pt.log(root[k, k]) + volume * (
                1 + 1 / len(members)
            )
        covariance = _product(whole, _transposed(whole))
        return pt.stack([covariance[key] for key in self._keys]), jacobian

    def root_of(self, value: Tensor | Sequence[Tensor]) -> Entries:
        """L, from the free variable: the standard deviations, or with correlations, covariances."""
        size, keys, inverse = len(self.basis), self._keys, np.linalg.inv(self.basis)
        if len(keys) == size:
            return {(k, k): value[k] * abs(inverse[k, k]) for k in range(size)}
        entries = {key: value[k] for k, (a, b) in enumerate(keys) for key in ((a, b), (b, a))}
        working = _product(_product(_entries(inverse), entries), _entries(inverse.T))
        return _cholesky({key: working[key] for key in keys})

    def law(self, root: Entries | None = None) -> Law:
        """The law of the free variable. A sampler takes the tensors in `root` to be the exact L."""
        laws = self._laws()

        def at(z: Tensor) -> Mapped:
            mapped = {key: law.at(z[k]) for k, (key, law) in enumerate(laws.items())}
            triangle, first = self._root({key: x.value for key, x in mapped.items()})
            value, second = self._free_value(triangle)
            logp = sum(x.logp for x in mapped.values())
            jacobian = sum(x.log_jacobian for x in mapped.values())
            implied = {tensor: triangle[key] for key, tensor in (root or {}).items()}
            return Mapped(value, logp - first - second, jacobian + first + second, implied)

        def coordinates(value: Tensor) -> Tensor:
            triangle, pieces = self.root_of(value), []
            for (a, b), law in laws.items():
                first = b if b < a else 0
                rest = pt.sqrt(sum(x**2 for (i, j), x in triangle.items() if i == a and j >= first))
                pieces.append(law.coordinates(rest if a == b else triangle[a, b] / rest))
            return pt.stack(pieces)

        draws = self._root({key: law.draw for key, law in laws.items()})[0]
        return Law(at, coordinates, self._free_value(draws)[0])


def effects_law(
    root: Entries, basis: Array, levels: int, precision: Entries, score: Sequence[Any]
) -> Law:
    """One factor's effects ``B L u`` on the user's scale, shaped (levels, effects).

    `root` is L. Each entry of P in `precision`, and of p in `score`, is a vector over the levels.
    """
    size, whole = len(basis), _product(_entries(basis), root)
    information = _product(_transposed(root), _product(precision, root))
    pairs = [(a, b) for a in range(size) for b in range(a + 1)]
    factor = _cholesky({(a, b): float(a == b) + information.get((a, b), 0.0) for a, b in pairs})
    centre = _solve(factor, _applied(_transposed(root), score))
    volume = levels * (sum(pt.log(root[a, a]) for a in range(size)) + np.linalg.slogdet(basis)[1])

    def at(z: Tensor) -> Mapped:
        u = _solve(factor, [z[:, a] + x for a, x in enumerate(centre)], transposed=True)
        jacobian = volume - pt.sum([pt.log(factor[a, a]).sum() for a in range(size)])
        return Mapped(pt.stack(_applied(whole, u), 1), sum(map(normal_logp, u)) - volume, jacobian)

    def spherical(value: Tensor) -> list[Tensor]:
        columns = [value[:, a] for a in range(size)]
        return _solve(root, _applied(_entries(np.linalg.inv(basis)), columns))

    def coordinates(value: Tensor) -> Tensor:
        z = _applied(_transposed(factor), spherical(value))
        return pt.stack([x - y for x, y in zip(z, centre, strict=True)], axis=1)

    def logp(value: Tensor) -> Tensor:
        return sum(map(normal_logp, spherical(value))) - volume

    draws = _applied(whole, [standard_normals(levels) for _ in range(size)])
    return Law(at, coordinates, pt.stack(draws, axis=1), logp)
