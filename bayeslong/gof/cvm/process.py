"""The residual process D(t) of Hansen (2012), and the mean of its square.

A discrete row adds a step of +1 at V = G(y - 1), and one of -g(j) at G(j - 1) for each count j.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.families import enumeration
from bayeslong.families.categorical import Categorical
from bayeslong.families.distribution import Distribution
from bayeslong.families.fitted import FamilyDistribution

#: Up to this many steps are sorted. More are added into a fixed grid of `_GRID` cells.
_MOST_SORTED = 200_000
_GRID = 2**20
#: The cells on which a process without steps is worked out.
_COARSE_GRID = 2**13

#: Past `_MANY_STEPS`, a row with more than `_WIDE_SUPPORT` counts treats those less likely than
#: `_SMALL_MASS` as continuous. That bounds the time, and moves W2 by a fraction of `_SMALL_MASS`.
_MANY_STEPS, _WIDE_SUPPORT, _SMALL_MASS = 5_000_000, 5_000, 2e-4
#: A step of less probability than this is left out.
_NEGLIGIBLE_MASS = 1e-14


@dataclass(frozen=True)
class ResidualProcess:
    """D(t) / sqrt(n), which has the value ``heights[k]`` from ``positions[k]`` on, and its W2."""

    positions: Array
    heights: Array
    statistic: float

    def at(self, t: Array) -> Array:
        """Its values at `t`."""
        return np.r_[0.0, self.heights][np.searchsorted(self.positions, t, side="right")]


@dataclass(frozen=True)
class _Continuous(ResidualProcess):
    def at(self, t: Array) -> Array:
        return super().at(t) - self.heights[-1] * t


def _with_atoms(fitted: Distribution, y: Array, weights: Array) -> ResidualProcess:
    """Where a value has mass of its own, such as a censored one, its step is spread over that."""
    above, size = fitted.cdf(y), weights.sum()
    last = np.clip(np.ceil(above * _COARSE_GRID), 1, _COARSE_GRID).astype(np.intp)
    first = np.clip((above - fitted.pmf(y)) * _COARSE_GRID, 0, last - 1).astype(np.intp)
    slopes = [np.bincount(x, weights / (last - first), _COARSE_GRID + 1) for x in (first, last)]
    counted = np.cumsum(np.cumsum(slopes[0] - slopes[1]))[:-1]
    positions = np.arange(1, _COARSE_GRID + 1) / _COARSE_GRID
    heights = (counted - size * positions) / np.sqrt(size)
    return ResidualProcess(positions, heights, float(np.mean(heights**2)))


def _of_steps(blocks: Iterable[tuple[Array, Array]], size: float) -> ResidualProcess:
    """The process with steps at these positions and of these sizes."""
    positions, sizes = (np.concatenate(x) for x in zip(*blocks, strict=True))
    order = np.argsort(positions)
    positions, heights = np.minimum(positions[order], 1.0), np.cumsum(sizes[order]) / np.sqrt(size)
    return ResidualProcess(positions, heights, float(heights**2 @ np.diff(positions, append=1.0)))


def _categorical(fitted: Categorical, y: Array, weights: Array) -> ResidualProcess:
    mass = fitted.probabilities
    expected = (np.cumsum(mass, axis=1) - mass).ravel(), -(mass * weights[:, None]).ravel()
    return _of_steps([(fitted.cdf(y - 1), weights), expected], weights.sum())


def _continuous(fitted: Distribution, y: Array, weights: Array) -> ResidualProcess:
    positions = fitted.cdf(y)
    order = np.argsort(positions)
    positions, weights, size = positions[order], weights[order], weights.sum()
    counted = np.cumsum(weights)
    deviations = positions - (counted - weights / 2) / size
    statistic = weights @ deviations**2 + (weights**3).sum() / (12 * size**2)
    return _Continuous(positions, counted / np.sqrt(size), float(statistic))


def _distinct(fitted: FamilyDistribution, weights: Array) -> tuple[FamilyDistribution, Array, Any]:
    """Each distribution once, with its total weight, and which one each row has."""
    keys = [x for x in (fitted.trials, fitted.mu, fitted.d, fitted.omega) if np.ndim(x)]
    order = np.lexsort(keys)
    is_new = np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)]
    codes = np.empty(len(order), np.intp)
    codes[order] = np.cumsum(is_new) - 1
    return fitted.take(order[is_new]), np.bincount(codes, weights), codes


def _likely(
    fitted: FamilyDistribution, mode: Array, first: Array, last: Array
) -> tuple[Array, Array]:
    """The counts around the mode whose probabilities are at least `_SMALL_MASS`, by bisection."""
    ends = []
    for outer in (first - 1, last + 1):
        inner = mode
        while (np.abs(outer - inner) > 1).any():
            middle = inner + np.trunc((outer - inner) / 2)
            likely = enumeration.log_mass(fitted, middle) >= np.log(_SMALL_MASS)
            inner, outer = np.where(likely, middle, inner), np.where(likely, outer, middle)
        ends.append(inner)
    return ends[0], ends[1]


def _steps(
    fitted: FamilyDistribution, weights: Array, first: Array, last: Array
) -> Iterator[tuple[Array, Array]]:
    """The positions and sizes of the downward steps, a block at a time."""
    omega, skips = np.broadcast_to(fitted.omega, first.shape), first > 0
    below = np.zeros(len(first))
    if skips.any():
        below[skips] = fitted.take(skips).cdf(first[skips] - 1)
        yield np.zeros(1), -np.array([weights[skips] @ omega[skips]])
    for rows, _, mass in enumeration.tables(fitted, first, last):
        mass = mass * (1 - omega[rows, None])
        mass[:, 0] += np.where(skips[rows], 0.0, omega[rows])
        positions = below[rows, None] + np.cumsum(mass, axis=1) - mass
        matters = mass > _NEGLIGIBLE_MASS
        yield positions[matters], -(mass * weights[rows, None])[matters]


def _cells(positions: Array) -> Any:
    return np.rint(np.clip(positions, 0.0, 1.0) * _GRID).astype(np.intp)


def residual_process(fitted: Any, y: Array, weights: Array | None = None) -> ResidualProcess:
    """The process of responses `y` with these distributions, each counted `weights` times."""
    weights = np.ones(len(y)) if weights is None else weights
    if isinstance(fitted, Categorical):
        return _categorical(fitted, y, weights)
    if not fitted.discrete:
        return (_with_atoms if fitted.pmf(y).any() else _continuous)(fitted, y, weights)
    size, observed = weights.sum(), fitted.cdf(y - 1)
    distinct, totals, codes = _distinct(fitted, weights)
    first, last = enumeration.count_range(distinct)
    steps = (last - first + 1).sum() + len(y)
    if steps <= _MOST_SORTED:
        return _of_steps([(observed, weights), *_steps(distinct, totals, first, last)], size)
    grid = np.zeros(_GRID + 1)
    wide = (last - first > _WIDE_SUPPORT) & (steps > _MANY_STEPS)
    mode = distinct.family.mode(distinct.trials, distinct.mu, distinct.d)
    if wide.any() and mode is not None:
        smooth = distinct.take(wide)
        first[wide], last[wide] = _likely(smooth, mode[wide], first[wide], last[wide])
        # Outside those counts a row's F(t) is t, and its V the middle of its step.
        omega = np.where(first[wide] > 0, smooth.omega, 0.0)
        corners = (omega, smooth.cdf(first[wide] - 1), smooth.cdf(last[wide]))
        for positions, sign in zip(corners, (-1, 1, -1), strict=True):
            np.add.at(grid, _cells(positions), sign * totals[wide] / _GRID)
        grid = np.cumsum(grid)
        outside = wide[codes] & (y > 0) & ((y < first[codes]) | (y > last[codes]))
        observed[outside] += fitted.take(outside).pmf(y[outside]) / 2
    np.add.at(grid, _cells(observed), weights)
    for positions, sizes in _steps(distinct, totals, first, last):
        np.add.at(grid, _cells(positions), sizes)
    heights = np.cumsum(grid[:_GRID]) / np.sqrt(size)
    return ResidualProcess(np.arange(_GRID) / _GRID, heights, float(heights @ heights / _GRID))
