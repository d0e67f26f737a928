"""The residual process D(t) of Hansen (2012), and the mean of its square.

A discrete row adds a step of +1 at V = G(y - 1), and one of -g(j) at G(j - 1) for each count j.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.families import enumeration
from bayeslong.families.fitted import FamilyDistribution

#: Up to this many steps are sorted. More are added into a fixed grid of `_GRID` cells.
_SORTED = 200_000
_GRID = 2**20

#: Past `_MANY` steps, a row with more counts than `_WIDE` takes those that are less likely than
#: `_SLIGHT` as continuous. That bounds the time, and moves W2 by a fraction of `_SLIGHT`.
_MANY, _WIDE, _SLIGHT = 5_000_000, 5_000, 2e-4


@dataclass(frozen=True)
class Process:
    """D(t) / sqrt(n), which has the value ``heights[k]`` from ``places[k]`` on, and its W2."""

    places: Array
    heights: Array
    statistic: float

    def at(self, t: Array) -> Array:
        """Its values at `t`."""
        return np.r_[0.0, self.heights][np.searchsorted(self.places, t, side="right")]


@dataclass(frozen=True)
class _Continuous(Process):
    def at(self, t: Array) -> Array:
        return super().at(t) - self.heights[-1] * t


def _continuous(fitted: FamilyDistribution, y: Array, weights: Array) -> Process:
    places = fitted.cdf(y)
    order = np.argsort(places)
    places, weights, size = places[order], weights[order], weights.sum()
    counted = np.cumsum(weights)
    gaps = places - (counted - weights / 2) / size
    statistic = weights @ gaps**2 + (weights**3).sum() / (12 * size**2)
    return _Continuous(places, counted / np.sqrt(size), float(statistic))


def _distinct(fitted: FamilyDistribution, weights: Array) -> tuple[FamilyDistribution, Array, Any]:
    """Each distribution once, with its total weight, and which one each row has."""
    keys = [x for x in (fitted.trials, fitted.mu, fitted.d, fitted.omega) if np.ndim(x)]
    order = np.lexsort(keys)
    fresh = np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)]
    codes = np.empty(len(order), np.intp)
    codes[order] = np.cumsum(fresh) - 1
    return fitted.take(order[fresh]), np.bincount(codes, weights), codes


def _likely(fitted: FamilyDistribution, mode: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The counts around the mode whose probabilities are at least `_SLIGHT`, by bisection."""
    ends = []
    for outer in (first - 1, last + 1):
        inner = mode
        while (np.abs(outer - inner) > 1).any():
            middle = inner + np.trunc((outer - inner) / 2)
            likely = enumeration.log_mass(fitted, middle) >= np.log(_SLIGHT)
            inner, outer = np.where(likely, middle, inner), np.where(likely, outer, middle)
        ends.append(inner)
    return ends[0], ends[1]


def _steps(
    fitted: FamilyDistribution, weights: Array, first: Array, last: Array
) -> Iterator[tuple[Array, Array]]:
    """The places and sizes of the downward steps, a block at a time."""
    omega, skips = np.broadcast_to(fitted.omega, first.shape), first > 0
    below = np.zeros(len(first))
    if skips.any():
        below[skips] = fitted.take(skips).cdf(first[skips] - 1)
        yield np.zeros(1), -np.array([weights[skips] @ omega[skips]])
    for rows, _, mass in enumeration.tables(fitted, first, last):
        mass = mass * (1 - omega[rows, None])
        mass[:, 0] += np.where(skips[rows], 0.0, omega[rows])
        places = below[rows, None] + np.cumsum(mass, axis=1) - mass
        kept = mass > 1e-14
        yield places[kept], -(mass * weights[rows, None])[kept]


def _cells(places: Array) -> Any:
    return np.rint(np.clip(places, 0.0, 1.0) * _GRID).astype(np.intp)


def residual_process(fitted: FamilyDistribution, y: Array, weights: Array | None = None) -> Process:
    """The process of responses `y` with these distributions, each counted `weights` times."""
    weights = np.ones(len(y)) if weights is None else weights
    if not fitted.family.discrete:
        return _continuous(fitted, y, weights)
    size, observed = weights.sum(), fitted.cdf(y - 1)
    kinds, totals, codes = _distinct(fitted, weights)
    first, last = enumeration.count_range(kinds)
    steps = (last - first + 1).sum() + len(y)
    if steps <= _SORTED:
        blocks = [(observed, weights), *_steps(kinds, totals, first, last)]
        places, sizes = (np.concatenate(x) for x in zip(*blocks, strict=True))
        order = np.argsort(places)
        places, heights = np.minimum(places[order], 1.0), np.cumsum(sizes[order]) / np.sqrt(size)
        return Process(places, heights, float(heights**2 @ np.diff(places, append=1.0)))
    grid = np.zeros(_GRID + 1)
    wide = (last - first > _WIDE) & (steps > _MANY)
    mode = kinds.family.mode(kinds.trials, kinds.mu, kinds.d)
    if wide.any() and mode is not None:
        smooth = kinds.take(wide)
        first[wide], last[wide] = _likely(smooth, mode[wide], first[wide], last[wide])
        # Outside those counts a row's F(t) is t, and its V the middle of its step.
        omega = np.where(first[wide] > 0, smooth.omega, 0.0)
        turns = (omega, smooth.cdf(first[wide] - 1), smooth.cdf(last[wide]))
        for places, sign in zip(turns, (-1, 1, -1), strict=True):
            np.add.at(grid, _cells(places), sign * totals[wide] / _GRID)
        grid = np.cumsum(grid)
        outside = wide[codes] & (y > 0) & ((y < first[codes]) | (y > last[codes]))
        observed[outside] += fitted.take(outside).pmf(y[outside]) / 2
    np.add.at(grid, _cells(observed), weights)
    for places, sizes in _steps(kinds, totals, first, last):
        np.add.at(grid, _cells(places), sizes)
    heights = np.cumsum(grid[:_GRID]) / np.sqrt(size)
    return Process(np.arange(_GRID) / _GRID, heights, float(heights @ heights / _GRID))
