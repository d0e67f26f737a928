"""A piecewise-linear log-density under many tilts: its moments, probabilities and quantiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.engine.pointwise import row_blocks
from bayeslong.models.logconcave.density import integrate
from bayeslong.models.logconcave.nodes import TiltNodes

#: About how many arrays of tilts times knots are alive at once.
_ARRAYS = 10


class Tilted:
    """The densities proportional to exp(phi(y) + y eta), one for each of `eta`.

    phi joins `heights` at `knots`, so it is a sum of hat functions, which are the sufficient
    statistics of the heights. Arrays have a row for each tilt.

    Attributes
    ----------
    normaliser
        A(eta), the log of each density's integral before it is normalised.
    hats
        The expected value of each hat function.
    mass, place, spread
        The probability of each segment, and the mean and variance of the position within it, as a
        share of its width.
    """

    def __init__(self, knots: Array, heights: Array, eta: Array) -> None:
        remedy = "The covariates all but determine the response: fit a sample of the rows."
        size = _ARRAYS * len(eta) * len(knots)
        enforce_limit("DESIGN_CELLS", size, "The table of tilts by knots", remedy)
        self.knots, self.widths = knots, np.diff(knots)
        self._heights, self._eta = heights, eta
        # One memory layout, so that Numba compiles the loop once.
        integrals = integrate(*(np.require(x, float, ["C", "W"]) for x in (eta, heights, knots)))
        self.normaliser, self.hats, self.mass, self.place, self.spread = integrals

    @cached_property
    def ends(self) -> Array:
        """The normalised log-density at each knot."""
        return self._heights + self._eta[:, None] * self.knots - self.normaliser[:, None]

    @cached_property
    def mean(self) -> Array:
        return self.hats @ self.knots

    @cached_property
    def covariances(self) -> Array:
        """The covariance of y with each hat function: the slope of the mean in each height."""
        deviations = self.mass * (self.knots[:-1] + self.widths * self.place - self.mean[:, None])
        right = deviations * self.place + self.mass * self.spread * self.widths
        covariances = np.zeros_like(self.hats)
        covariances[:, :-1] = deviations - right
        covariances[:, 1:] += right
        return covariances

    @cached_property
    def variance(self) -> Array:
        return (self.covariances * (self.knots - self.mean[:, None])).sum(axis=1)

    def information(self, weights: Array) -> Array:
        """The weighted sum of the hat functions' covariance matrices."""
        shared = weights @ (self.mass * (self.place * (1 - self.place) - self.spread))
        matrix = -(self.hats.T * weights) @ self.hats
        matrix[np.diag_indices_from(matrix)] += weights @ self.hats
        k = np.arange(len(shared))
        for rows, columns, sign in ((k, k, -1), (k + 1, k + 1, -1), (k, k + 1, 1), (k + 1, k, 1)):
            matrix[rows, columns] += sign * shared
        return matrix

    def _segments(self, y: Array) -> tuple[Indices, Array, Array, Array]:
        """For each y: its segment, its distance into that, and the log-density there and at y."""
        inside = y.clip(self.knots[0], self.knots[-1])
        k = np.searchsorted(self.knots[1:-1], inside, side="right")
        left, right = (np.take_along_axis(self.ends, at, axis=1) for at in (k, k + 1))
        distance = inside - self.knots[k]
        return k, distance, left, left + (right - left) * distance / self.widths[k]

    def log_density(self, y: Array) -> Array:
        """The log-density at `y`, which has a row for each tilt."""
        outside = (y < self.knots[0]) | (y > self.knots[-1])
        return np.where(outside, -np.inf, self._segments(y)[3])

    def cdf(self, y: Array) -> Array:
        """The distribution function at `y`, which has a row for each tilt."""
        k, distance, left, at_y = self._segments(y)
        before = np.take_along_axis(self.mass.cumsum(axis=1) - self.mass, k, axis=1)
        probability = before + distance * np.exp(np.maximum(left, at_y)) * exprel(
            -np.abs(at_y - left)
        )
        return np.where(y >= self.knots[-1], 1.0, probability.clip(0.0, 1.0))

    def quantile(self, q: Array) -> Array:
        """The inverse of `cdf`."""
        total = self.mass.cumsum(axis=1)
        k = np.zeros(q.shape, dtype=np.intp)
        for column in total.T[:-1]:
            k += q > column[:, None]
        mass, after, rise = (
            np.take_along_axis(x, k, axis=1) for x in (self.mass, total, np.diff(self.ends))
        )
        beyond = ((after - q) / np.maximum(mass, 1e-300)).clip(0.0, 1.0)
        # Measure from the segment's higher end, so that nothing overflows.
        share, fall = np.where(rise > 0, beyond, 1 - beyond), np.maximum(np.abs(rise), 1e-100)
        with np.errstate(divide="ignore"):
            depth = np.minimum(-np.log1p(share * np.expm1(-fall)) / fall, 1.0)
        y = self.knots[k] + self.widths[k] * np.where(rise > 0, 1 - depth, depth)
        return np.where(q <= 0, self.knots[0], np.where(q >= 1, self.knots[-1], y))


@dataclass(frozen=True)
class Baseline:
    """The log-density phi before any tilt: `heights` at `knots`, and straight in between."""

    knots: Array
    heights: Array

    def tilted(self, eta: Array) -> Tilted:
        return Tilted(self.knots, self.heights, eta)

    def at_nodes(self, eta: Array) -> tuple[TiltNodes, Tilted]:
        """The few tilts from which the moments under all of `eta` follow."""
        nodes = TiltNodes(eta, self.knots[-1] - self.knots[0])
        return nodes, self.tilted(nodes.eta)

    def by_row(self, method: Callable[[Tilted, Array], Array], eta: Array, values: Array) -> Array:
        """A method of `Tilted` at `values`, which has a row for each of `eta`, in blocks."""
        blocks = row_blocks(len(eta), 2048)
        return np.concatenate([method(self.tilted(eta[rows]), values[rows]) for rows in blocks])
