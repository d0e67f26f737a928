"""Adaptive Gauss-Hermite quadrature over the effects of one factor (Liu and Pierce 1994).

Each level's nodes are centred on its conditional mode, and scaled by its conditional covariance.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayeslong._typing import Array
from bayeslong.random_effects.modes import ConditionalMode, RowDerivatives


@cache
def gauss_hermite(points: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / weights.sum()


def normal_average(
    function: Callable[[dict[str, Array]], Array], given: dict[str, Array], sds: Mapping[str, Array]
) -> Array:
    """The mean of `function`, as some of the predictors `given` vary with independent `sds`."""
    if not sds:
        return function(given)
    (name, sd), *rest = sds.items()
    points = int(np.clip(12 + 6 * sd.max(initial=0.0) ** 2, 12, 300))
    total: Any = 0.0
    for node, weight in zip(*gauss_hermite(points), strict=True):
        moved = given | {name: given[name] + node * sd}
        total = total + weight * normal_average(function, moved, dict(rest))
    return total


@cache
def _product_rule(points: int, dimensions: int) -> list[tuple[Array, float]]:
    """Each node of the rule for several standard normals, with its weight over their density."""
    pairs = product(zip(*gauss_hermite(points), strict=True), repeat=dimensions)
    rule = (np.array(pair).T for pair in pairs)
    return [(x.copy(), float(np.log(weights).sum() + x @ x / 2)) for x, weights in rule]


def conditional_covariances(mode: ConditionalMode) -> list[Array]:
    """For each factor, the conditional covariance of each level's u, shaped (levels, q, q)."""
    random_design = mode.precision.design.random_design
    inverse, places = mode.precision.sparse.inverse(), random_design.pattern.pair_positions
    covariances = []
    for factor, where in zip(random_design.factors, random_design.slices, strict=True):
        example = np.empty(factor.levels, np.intp)
        example[factor.codes] = np.arange(len(factor.codes))
        own = np.arange(where.start, where.stop)
        high, low = np.maximum.outer(own, own), np.minimum.outer(own, own)
        covariances.append(inverse[places.T[example][:, high * (high + 1) // 2 + low]])
    return covariances


class Node(NamedTuple):
    """One node of every level's rule.

    Attributes
    ----------
    displacement
        Its u less the conditional mode, in the order of that.
    mass
        For each level. Its masses add up to its likelihood, over Laplace's approximation to that.
    derivatives
        Those of each row's log-density that were asked for, after the log-density itself.
    """

    displacement: Array
    mass: Array
    derivatives: Sequence[Array]


def nodes(mode: ConditionalMode, terms: RowDerivatives, points: int) -> Iterator[Node]:
    """The rule with `points` along each effect. `terms` gives the rows' log-densities first."""
    design = mode.precision.design
    (factor,) = design.random_design.factors
    if factor.width == 1:
        axes = 1.0 / mode.precision.sparse.diagonal[None]
    else:
        roots = np.linalg.cholesky(conditional_covariances(mode)[0])
        axes = np.ascontiguousarray(roots.reshape(-1, factor.width).T)
    row_axes = np.array([design.random_design.gather(design.scaled_columns, axis) for axis in axes])

    def by_level(squares: Array) -> Array:
        return squares if factor.width == 1 else squares.reshape(factor.levels, -1).sum(axis=1)

    at_mode = np.bincount(factor.codes, mode.logp, factor.levels) - by_level(mode.u**2) / 2
    for node, log_weight in _product_rule(points, factor.width):
        logp, *derivatives = terms(mode.eta + node.dot(row_axes))
        displacement = node.dot(axes)
        log_mass = np.bincount(factor.codes, logp, factor.levels) - at_mode
        log_mass += log_weight - by_level((mode.u + displacement) ** 2) / 2
        mass = np.exp(np.fmax(log_mass, -np.inf))  # a node outside the link's range has none
        yield Node(displacement, mass, derivatives)


def laplace_by_level(mode: ConditionalMode) -> Array:
    """Laplace's approximation to the log-likelihood of each level."""
    (factor,) = mode.precision.design.random_design.factors
    own = np.log(mode.precision.sparse.diagonal) + 0.5 * mode.u**2
    total = np.bincount(factor.codes, mode.logp, factor.levels)
    return total - own.reshape(factor.levels, -1).sum(axis=1)


def log_correction(mode: ConditionalMode, terms: RowDerivatives, points: int) -> Array:
    """What the rule of `nodes` adds to `laplace_by_level`."""
    return np.log(sum(node.mass for node in nodes(mode, terms, points)))
